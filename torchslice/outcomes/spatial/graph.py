"""Which areas are neighbours: an undirected graph, its connected parts and a colouring."""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchslice.data.table import Table
from torchslice.data.values import Level, level_key
from torchslice.errors import InputError, listing


@dataclass(frozen=True, repr=False)
class Graph:
    """Areas and the pairs of them that are neighbours. An area in no pair is an island.

    Build one with `from_pairs`, which sorts both, so that the order of the input does not change a run. Every array
    that it gives is int64 and indexes `areas`. They are shared between calls, and must not be changed.
    """

    areas: tuple[Level, ...]
    first: tuple[int, ...]
    """The smaller index of each pair."""
    second: tuple[int, ...]
    """The larger index of each pair."""

    @classmethod
    def from_pairs(cls, pairs: Iterable[tuple[Level, Level]]) -> "Graph":
        """The graph of these pairs, in which repeats and direction mean nothing. `(a, a)` only declares the area a."""
        ends = [area for pair in pairs for area in pair]
        keys = {area: level_key(area) for area in ends}
        names = {key: area for area, key in reversed(keys.items())}  # the first spelling of each area
        rank = {key: index for index, key in enumerate(sorted(names))}
        index = {area: rank[key] for area, key in keys.items()}
        low, high = np.sort(np.array([index[area] for area in ends], dtype=np.int64).reshape(-1, 2)).T
        first, second = np.divmod(np.unique((low * len(rank) + high)[low != high]), max(len(rank), 1))
        return cls(tuple(names[key] for key in rank), tuple(first.tolist()), tuple(second.tolist()))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Graph":
        """The inverse of `as_plain`."""
        return cls(tuple(plain["areas"]), tuple(plain["first"]), tuple(plain["second"]))

    def as_plain(self) -> dict[str, list[Any]]:
        """The graph as lists of numbers and text, which a schema can hold."""
        return {"areas": list(self.areas), "first": list(self.first), "second": list(self.second)}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.areas, self.first, self.second)  # without the cached arrays

    def __repr__(self) -> str:
        return f"Graph({len(self.areas):,} areas, {len(self.first):,} pairs)"

    @cached_property
    def edges(self) -> np.ndarray:
        """`[pairs, 2]`: each pair once."""
        return np.array([self.first, self.second], dtype=np.int64).T.copy()

    @cached_property
    def degrees(self) -> np.ndarray:
        """`[areas]`: the number of neighbours of each area."""
        return np.bincount(self.edges.ravel(), minlength=len(self.areas))

    @cached_property
    def parts(self) -> np.ndarray:
        """`[areas]`: the connected part of each area, counted from 0. An island is a part by itself."""
        neighbours, parts, count = self._neighbour_lists(), [-1] * len(self.areas), 0
        for start in range(len(parts)):
            if parts[start] >= 0:
                continue
            parts[start], reached = count, [start]
            while reached:
                for other in neighbours[reached.pop()]:
                    if parts[other] < 0:
                        parts[other] = count
                        reached.append(other)
            count += 1
        return np.array(parts, dtype=np.int64)

    @cached_property
    def colours(self) -> np.ndarray:
        """`[areas]`: a colour for each area, counted from 0, that none of its neighbours has. Islands have colour 0.

        This is DSATUR (Brélaz 1979): the next area is the one whose neighbours show the most colours, and it takes the
        lowest that is free. It needs two colours wherever two are enough, and four to six on a typical map.
        """
        neighbours, size = self._neighbour_lists(), len(self.areas)
        order = np.argsort(-self.degrees, kind="stable")
        by_rank, rank = order.tolist(), np.argsort(order).tolist()
        colours, taken = [-1] * size, [0] * size  # bit c of `taken` is set if a neighbour has colour c
        queue = list(range(size))  # an entry is rank - size × colours seen, so the least comes first
        while queue:
            area = by_rank[heapq.heappop(queue) % size]
            if colours[area] >= 0:
                continue
            free = ~taken[area] & (taken[area] + 1)
            colours[area] = free.bit_length() - 1
            for other in neighbours[area]:
                if colours[other] < 0 and not taken[other] & free:
                    taken[other] |= free
                    heapq.heappush(queue, rank[other] - size * taken[other].bit_count())
        return np.array(colours, dtype=np.int64)

    def locate(self, table: Table, column: str) -> np.ndarray:
        """`[rows]`: the area of each row, or -1 where the cell is missing. An area that the graph lacks is refused."""
        cells = table.column(column)
        index = {level_key(area): position for position, area in enumerate(self.areas)}
        found = np.array([*(index.get(level_key(value), -2) for value in cells.values), -1])[cells.codes]
        if (unknown := found == -2).any():
            names = dict.fromkeys(cells.values[code] for code in np.unique(cells.codes[unknown]))
            raise InputError(
                f"Column {column!r} has areas that are not among the neighbours: {listing(names, 5)}, first in "
                f"{table.place(int(unknown.argmax()))}. The neighbours name {listing(self.areas, 5)}. "
                "Add the pairs of each such area, or pair it with itself if it is an island."
            )
        return found.astype(np.int64)

    def _neighbour_lists(self) -> list[list[int]]:
        lists: list[list[int]] = [[] for _ in self.areas]
        for one, other in zip(self.first, self.second, strict=True):
            lists[one].append(other)
            lists[other].append(one)
        return lists
