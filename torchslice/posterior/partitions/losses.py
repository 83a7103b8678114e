"""The partition of least expected loss, by local search on contingency tables. No n × n matrix is formed.

Both losses are Σₖ f(nₖ) - 2 E[Σₖₗ f(nₖₗ)] plus a constant, where nₖₗ counts the rows in cluster k of the
estimate and cluster l of a draw. For the variation of information f(x) = x log x (Wade and
Ghahramani 2018), and for Binder's loss f(x) = x (x - 1) (Binder 1978). The search moves one row at a
time, as in Dahl, Johnson and Müller (2022), and merges clusters.
"""

import copy

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchslice.numerics.threads import in_parallel
from torchslice.posterior import loops
from torchslice.posterior.draws import KeptLabels, evenly_spaced, thin

_MAX_LABELS = 2**27
_MAX_ENTRIES = 2**25
"""These two bound the draws that the search reads, so that it needs about half a gigabyte at most."""
_MIN_DRAWS = 16
_SCOUTING_DRAWS = 64
"""The starts are compared on this many draws, or on more where the table is small. The best goes on with all."""
_SCOUTING_LABELS = 2**19
_STARTING_LABELS = 2**22
"""There are as many starts as can be searched by reading this many labels in a pass, within the range below."""
_MIN_STARTS, _MAX_STARTS = 2, 24
_MAX_PASSES, _POLISHING_PASSES = 30, 3
_FINISHING_LABELS = 2**23
"""Likewise, as many of their ends are finished on all draws as this allows."""
_SETTLED_SHARE, _SMALL_TABLE = 0.005, 5000
"""A full pass is the last if it and the visits after it move no more than this share of the rows.
In a small table, the last pass moves none."""
_OPENING_SHARE = 0.02
"""Rows may open clusters of their own once a full pass moves no more than this share. Earlier, most would return."""
_DOUBTFUL_SHARE = 0.15
"""After a full pass, this share of the rows is visited again and again: those that came closest to moving."""
_FADED = 0.02
"""Those visits end when one gains no more than this share of what the full pass gained."""


class Sample:
    """Some draws' labels, and room for their sparse contingency table against one partition (see `loops`)."""

    def __init__(self, kept: KeptLabels, method: str, most: int) -> None:
        draws = [draw.numpy() for labels in kept for draw in labels]
        self.labels, self.most = np.stack(draws, 1), most
        self.rows, self.draws = self.labels.shape
        self.unsettled = _SETTLED_SHARE * self.rows if self.rows > _SMALL_TABLE else 0
        self.order = np.lexsort((draws[-1], draws[0]))
        """Rows that share clusters follow one another, and so find the table's entries in the processor's cache."""
        width = int(self.labels.max()) + 1
        room = np.concatenate([np.bincount(draw, minlength=width) for draw in draws]).clip(max=most)
        self.starts, self.used = room.cumsum() - room, np.zeros(len(room), np.int32)
        self.entries = np.empty((room.sum(), 2), np.int32)
        counts = np.arange(self.rows + 2.0)
        self.penalties = counts * (np.log(counts.clip(min=1)) if method == "vi" else counts - 1)
        self.steps = np.diff(self.penalties)

    def twin(self) -> "Sample":
        """The same draws with a table of its own, for a search on another thread."""
        twin = copy.copy(self)
        twin.used, twin.entries = np.zeros_like(self.used), np.empty_like(self.entries)
        return twin


class _Descent:
    """A local search from one partition. It overwrites the sample's table, so only the latest search is valid."""

    def __init__(self, sample: Sample, partition: ndarray) -> None:
        self.sample, self.costs = sample, np.zeros((sample.rows, 2))
        self.table = sample.starts, sample.used, sample.entries
        self._adopt(partition)

    def _adopt(self, partition: ndarray) -> None:
        self.partition = (np.cumsum(np.bincount(partition) > 0) - 1)[partition]
        self.sizes = np.bincount(self.partition, minlength=self.sample.most)
        self.sample.used[:] = 0
        loops.fill_table(self.sample.labels, *self.table, self.partition, self.partition.argsort(kind="stable"))

    def loss(self) -> float:
        shared = loops.sum_penalties(*self.table, self.sample.penalties, np.zeros((0, 0)))
        return float(self.sample.penalties[self.sizes].sum() - 2 * shared / self.sample.draws)

    def _visit(self, rows: ndarray, may_open: bool, may_close: bool) -> float:
        sample = self.sample
        state = self.partition, self.sizes, sample.steps
        return loops.move_rows(sample.labels, *self.table, *state, rows, may_open, may_close, self.costs)

    def move_rows(self, free: bool = True, passes: int = _MAX_PASSES) -> "_Descent":
        """Move single rows while that lowers the loss. Unless `free`, the number of clusters stays as it is."""
        everyone, few = self.sample.order, self.sample.unsettled
        may_open = False
        for _ in range(passes):
            before = self.partition.copy()
            fall = self._visit(everyone, False, free)
            moved = int(np.count_nonzero(self.partition != before))
            may_open = free and (may_open or moved <= _OPENING_SHARE * len(before))
            here, elsewhere = self.costs.T
            margins = (elsewhere.clip(max=0) if may_open else elsewhere) - here
            movers = margins.argsort(kind="stable")[: (margins < 0).sum()]  # new clusters are few: best gain first
            near = margins <= np.quantile(margins, _DOUBTFUL_SHARE, method="lower")
            stayers = everyone[(near & (margins >= 0))[everyone]]
            doubtful = np.concatenate([movers, stayers[: int(_DOUBTFUL_SHARE * len(near))]])
            for _ in range(_MAX_PASSES):
                if self._visit(doubtful, may_open, free) <= _FADED * fall:
                    break
            if may_open == free and np.count_nonzero(self.partition != before) <= few:
                break
        return self

    def _merge(self, forced: int = 0) -> bool:
        """Merge disjoint pairs of clusters, best first: all that lower the loss, or else `forced` pairs at any cost."""
        f, occupied = self.sample.penalties, np.flatnonzero(self.sizes)
        shared = np.zeros((len(self.sizes), len(self.sizes)))
        loops.sum_penalties(*self.table, f, shared)
        first, second = occupied[np.stack(np.triu_indices(len(occupied), 1))]
        one, other = self.sizes[first], self.sizes[second]
        gains = 2 * (shared + shared.T)[first, second] / self.sample.draws - f[one + other] + f[one] + f[other]
        names, taken = np.arange(len(self.sizes)), set[int]()
        pairs = np.arange(len(gains)) if forced else np.flatnonzero(gains > 1e-9)
        for pair in pairs[np.argsort(-gains[pairs], kind="stable")][: forced or None]:
            if taken.isdisjoint(both := (first[pair], second[pair])):
                names[both[1]] = both[0]
                taken.update(both)
        if taken:
            self._adopt(names[self.partition])
        return bool(taken)

    def merge_and_move(self) -> "_Descent":
        """From a partition that no single row can improve, merge clusters and move rows until neither helps."""
        for _ in range(_MAX_PASSES):
            if not self._merge():
                break
            while self._merge():
                pass
            self.move_rows()
        return self

    def resize(self, clusters: int) -> "_Descent":
        """Reach exactly this many clusters, by the cheapest merges or by setting the worst-placed rows apart."""
        while (excess := np.count_nonzero(self.sizes) - clusters) > 0:
            self._merge(forced=int(excess + 1) // 2)
        while (shortfall := clusters - np.count_nonzero(self.sizes)) > 0:
            self._visit(np.arange(self.sample.rows), False, False)
            order = np.argsort(self.costs[:, 0], kind="stable")
            best_placed = np.unique(self.partition[order], return_index=True)[1]
            leaving = np.delete(order, best_placed)[::-1][: (shortfall + 1) // 2]
            self.partition[leaving] = len(self.sizes) + np.arange(len(leaving))
            self._adopt(self.partition)
        return self.move_rows(free=False)


def _samples(kept: KeptLabels, method: str, clusters: int) -> tuple[Sample, Sample]:
    """A few draws on which to compare starts, and as many as memory allows on which to finish."""
    rows, width = kept[0].shape[1], max(int(labels.max()) for labels in kept) + 1
    most = max(min(2 * width + 8, rows), clusters)
    many = thin(kept, max(min(_MAX_LABELS // rows, _MAX_ENTRIES // min(rows, width * most)), _MIN_DRAWS))
    few = thin(many, max(_SCOUTING_LABELS // rows, _SCOUTING_DRAWS))
    scouting = Sample(few, method, most)
    return scouting, scouting if len(few) == len(many) else Sample(many, method, most)


def _starts(sample: Sample, kept: KeptLabels) -> list[ndarray]:
    """The distinct draws of least loss, among some from every chain."""
    count = int(np.clip(_STARTING_LABELS // sample.labels.size, _MIN_STARTS, _MAX_STARTS))
    draws = [draw.numpy() for labels in thin(kept, 4 * count) for draw in labels]
    distinct = {round(_Descent(sample, draw).loss(), 9): draw for draw in draws}
    return [distinct[loss] for loss in sorted(distinct)[:count]]


def _finished(sample: Sample, start: ndarray) -> dict[float, ndarray]:
    """The end of a descent from `start`, by its loss. The loss is rounded so that equal ends are kept once."""
    descent = _Descent(sample, start).move_rows().merge_and_move()
    return {round(descent.loss(), 9): descent.partition}


def _scouted(sample: Sample, starts: list[ndarray]) -> dict[float, ndarray]:
    """Where the descent from each start is before its merges, by its loss after them."""
    ends = {}

    def descend(low: int, high: int) -> None:
        own = sample.twin()
        for index in range(low, high):
            descent = _Descent(own, starts[index]).move_rows()
            unmerged = descent.partition.copy()
            ends[index] = round(descent.merge_and_move().loss(), 9), unmerged

    in_parallel(descend, len(starts), sample.labels.size, alignment=1)
    return dict(ends[index] for index in range(len(starts)))


def minimise(kept: KeptLabels, method: str) -> Tensor:
    """The partition `[rows]` of least expected loss that a search finds, from the best draws and from one cluster."""
    scouting, full = _samples(kept, method, 1)
    ends = _scouted(scouting, [*_starts(scouting, kept), np.zeros(full.rows, np.int64)])
    finals: dict[float, ndarray] = {}
    for loss in sorted(ends)[: max(_FINISHING_LABELS // full.labels.size, 1)]:
        if full is scouting:
            finals[round(_Descent(full, ends[loss]).loss(), 9)] = ends[loss]
        else:  # a merge cannot be undone, so all the draws decide anew on those that a few made
            finals |= _finished(full, ends[loss])
    best = finals[min(finals)]
    for other in [finals[loss] for loss in sorted(finals)[1 : 1 + _FINISHING_LABELS // full.labels.size]]:
        # Two ends can each be right in a different place. Their common refinement lets the search take both.
        refinement = np.unique(best * (other.max() + 1) + other, return_inverse=True)[1]
        if refinement.max() < full.most:
            finals |= _finished(full, refinement)
            best = finals[min(finals)]
    return torch.from_numpy(best)


def minimise_with_count(kept: KeptLabels, method: str, clusters: int, start: Tensor) -> Tensor:
    """The partition into exactly `clusters` clusters of least expected loss, searched from `start` and from draws."""
    scouting, full = _samples(kept, method, max(clusters, int(start.max()) + 1))

    def best_end(sample: Sample, starts: list[ndarray]) -> ndarray:
        descents = (_Descent(sample, partition).resize(clusters) for partition in starts)  # lazily: they share a table
        return min(descents, key=_Descent.loss).partition

    return torch.from_numpy(best_end(full, [start.numpy(), best_end(scouting, _starts(scouting, kept))]))


def polished_draw(kept: KeptLabels, draws: list[Tensor]) -> Tensor:
    """The one of `draws` with the least Binder loss, after a few passes that move rows between its clusters.

    It is as fine as a draw, but without a draw's chance placing of doubtful rows.
    """
    sample = Sample(thin(kept, _SCOUTING_DRAWS), "binder", max(int(draw.max()) for draw in draws) + 1)
    some = (draws[index].numpy() for index in evenly_spaced(len(draws), _MAX_STARTS))
    best = min(some, key=lambda draw: _Descent(sample, draw).loss())
    return torch.from_numpy(_Descent(sample, best).move_rows(free=False, passes=_POLISHING_PASSES).partition)
