"""On a large table, the continuous columns that screening chooses form the clusters by their bins.

Normal clusters follow each column's shape, and many rows show every way in which that is not normal. It takes dozens
of overlapping clusters, which say nothing about the outcome and change very slowly. One cluster's bins can have any
shape, and the main effects still see the values themselves.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchslice import outcomes
from torchslice.covariates.base import Covariates
from torchslice.covariates.binned.block import Binned
from torchslice.covariates.binned.spikes import has_valley
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.data.table import Table
from torchslice.model.spiky import columns_of_matrices
from torchslice.outcomes.counts import Counts
from torchslice.outcomes.family import Family

MIN_ROWS = 5000
"""With fewer, normal clusters settle too, and make better use of the rows."""
_MAX_MEDIAN_COUNT = 5


def suits(table: Table, family: Family) -> bool:
    """Whether the table is large, and a row's outcome says too little to show the differences within a bin."""
    if table.rows < MIN_ROWS:
        return False
    if isinstance(family, Counts | outcomes.Binomial):
        return bool(table.numbers([family.column]).nanmedian() <= _MAX_MEDIAN_COUNT)
    return isinstance(family, outcomes.Bernoulli | outcomes.Categorical | outcomes.Weibull)


def _without(block: Gaussian, columns: Collection[str]) -> Gaussian | None:
    by_column = {key: option for key, option in vars(block).items() if isinstance(option, Mapping)}
    options: dict[str, Any] = {
        key: {name: value for name, value in option.items() if name not in columns} or getattr(Gaussian, key)
        for key, option in by_column.items()
    }
    left = [name for name in block.columns if name not in columns]
    return replace(block, columns=left, **options) if left else None


def with_active_columns_binned(
    blocks: Sequence[Covariates], table: Table, options: Mapping[str, Any]
) -> tuple[list[Covariates], list[str]]:
    """The new blocks, and the columns that were binned. The `blocks` name their columns in full.

    `options` are those of a new `Binned` block. A column stays Gaussian if its values lie in groups, or if it
    belongs to a matrix.
    """
    plain = [block for block in blocks if isinstance(block, Gaussian) and block.active and not block.components]
    continuous = [name for block in blocks if isinstance(block, Gaussian) for name in block.columns]
    in_matrices = columns_of_matrices(table, continuous)
    names = [name for block in plain for name in block.columns if name not in in_matrices]
    names = [name for name in names if not has_valley(table.numbers([name])[:, 0].detach().numpy())]
    if not names:
        return list(blocks), []
    spiky = next((block for block in blocks if isinstance(block, Binned) and block.active), None)
    binned = replace(spiky, columns=[*spiky.columns, *names]) if spiky else Binned(names, **options)
    others = (_without(block, names) if block in plain else block for block in blocks if block is not spiky)
    return sorted(filter(None, [*others, binned]), key=lambda block: not block.active), names
