"""`CAR`, the description of a spatial term."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchslice.compat.pickles import stored_fields
from torchslice.covariates.base import column_names
from torchslice.data.table import Table
from torchslice.errors import InputError, listing
from torchslice.numerics.priors import Prior, check_prior
from torchslice.outcomes.spatial.files import Neighbours, read_graph
from torchslice.outcomes.spatial.graph import Graph


@dataclass(frozen=True, init=False, eq=False, slots=True)
class CAR:
    """An intrinsic conditional autoregressive effect for each area (Besag, York and Mollié 1991).

    A row in area a has uₐ added to its predictor. Given the other areas, uₐ is normal about the mean of its nₐ
    neighbours with precision τ nₐ. The effects sum to zero in each connected part of the map, so an island's is 0.
    Any number of rows may share an area. τ is traced as `spatial_precision`, and `Posterior.area_effects` gives u.

    A pair may be given once or both ways. In a mapping or a neighbours file, both areas of a pair must list each other.
    Areas are named as levels are, so `1`, `1.0` and `"01"` are one. A row whose area is not in the graph is refused,
    and an area may have no rows. A difference in level between two connected parts needs a fixed effect. The less the
    data say about each area, the more slowly τ mixes.

    Args:
        column: The name of the column that holds each row's area.
        neighbours: The pairs of neighbouring areas, as a table of two columns, a list, or a file. Pair an island with
            itself. It may also map each area to its neighbours, or be the path of PReMiuM's neighbours file or of a
            GAL file. A file is read at once, and the graph is stored with a run.
        precision: The prior of τ, or a number that fixes it. The default is Gamma(1, 0.01), for a standardised
            outcome where that is continuous.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9], "ward": ["a", "b", "c", "c"]}
        >>> outcome = ts.outcomes.Poisson("y", spatial=ts.CAR("ward", [("a", "b"), ("b", "c")]))
        >>> posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=outcome), data, chains=2, warmup=5, draws=10)
        >>> posterior.trace["spatial_precision"].shape
        torch.Size([2, 10])
    """

    column: str
    graph: Graph
    precision: Prior | None
    source: str | None
    """The file that the neighbours were read from."""

    def __init__(self, column: str, neighbours: Neighbours, *, precision: Prior | None = None) -> None:
        names = column_names("The area", column)
        if len(names) != 1:
            raise InputError(f"The area must be one column's name, not {column!r}.")
        fields = {
            "column": names[0],
            "precision": None if precision is None else check_prior("the spatial precision", precision, low=0),
            "graph": read_graph(neighbours),
            "source": str(Path(neighbours).expanduser().absolute())
            if isinstance(neighbours, str | os.PathLike)
            else None,
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __getstate__(self) -> list[Any]:
        return [self.column, self.graph.as_plain(), self.precision, self.source]

    def __setstate__(self, state: list[Any]) -> None:
        column, graph, precision, source = state
        values = (column, Graph.from_plain(stored_fields(graph)), precision, source)
        for name, value in zip(("column", "graph", "precision", "source"), values, strict=True):
            object.__setattr__(self, name, value)

    def in_words(self) -> str:
        """The term and its map, in a sentence or two."""
        graph = self.graph
        islands = int((graph.degrees == 0).sum())
        parts = int(graph.parts.max()) + 1 - islands
        words = f"A spatial effect for each of the {len(graph.areas):,} areas in {self.column}"
        words += f", which sums to zero in each of {parts:,} connected parts." if parts > 1 else "."
        return words + (f" Islands ({islands:,}) have an effect of 0." if islands else "")

    def describe(self, table: Table) -> dict[str, list[Any]]:
        """The graph as plain values, after a check that every training row has an area in it.

        Areas with no rows are named in a note, since a misspelt area would otherwise lose its border unnoticed.
        """
        found = self.graph.locate(table, self.column)
        if (absent := found < 0).any():
            raise InputError(
                f"The area {self.column!r} is missing in {int(absent.sum()):,} rows, first in "
                f"{table.place(int(absent.argmax()))}. Fill it in, or drop those rows when fitting: "
                "drop_missing='fixed_effects' (--drop-missing fixed_effects)."
            )
        if len(empty := np.setdiff1d(np.arange(len(self.graph.areas)), found)):
            names = listing([self.graph.areas[index] for index in empty], 5)
            table.note(f"Areas of the neighbours that have no rows ({len(empty):,}): {names}. Check their spelling.")
        return self.graph.as_plain()
