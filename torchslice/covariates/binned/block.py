"""The description of a block of numeric columns that are modelled as categories."""

from dataclasses import KW_ONLY, astuple, dataclass
from typing import Literal

import numpy as np

from torchslice.covariates.base import CovariateFactor, Covariates, Traits
from torchslice.covariates.binned.bins import Bins, constant_bins, describe_bins
from torchslice.covariates.binned.rows import BinnedRows, BinnedSchema
from torchslice.covariates.binned.spikes import with_spikes
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.categorical.dirichlet import DirichletFactor
from torchslice.covariates.categorical.learned import LearnedDirichlet
from torchslice.covariates.gaussian.notices import warn_of_wild_values
from torchslice.covariates.inspection import Inspection
from torchslice.covariates.priors import is_learned
from torchslice.covariates.support import Support, find_support
from torchslice.data.table import Table
from torchslice.errors import InputError, whole_number
from torchslice.numerics.device import Compute

_PRIOR_ROWS = 2.0
"""The weight of the fixed prior, which lies at the table's frequencies. A flat one would give a small cluster of zeros
a large mean."""
_MAX_BINS = 1000


@dataclass(frozen=True, eq=False)
class Binned(Covariates):
    """Numeric columns that are modelled as independent categories. That suits a spike, such as many zeros.

    Each spike is a level, and the other values are cut into bins of about equal size. Clusters differ in the levels'
    probabilities, and share the training table's histogram within a bin. Every result is in the columns' own units.
    In `log_density`, a spike has its probability, divided by the rounding step if the column has one. The density is a
    step function, so a gradient is that of a curve through the neighbouring bins, and is 0 on a spike.

    A spike holds 3% of the cells, and four times as many as a value one rounding step away. Within a cluster the
    columns are independent of all others, so a strong correlation takes more clusters.

    Args:
        columns: A column's name, a glob such as `"cost_*"`, or a list of them.
        prior: `"learned"` learns each column's Dirichlet prior from the table. The default is a fixed one at the
            table's frequencies, which is worth two rows.
        bins: The number of bins. A short column has fewer. A bin is divided at any spike within it, and the
            far end of the longer tail is one more.
        active: With `False`, the columns are described for each cluster, but help neither to form the clusters nor
            to place a row in one. The prior is then the fixed one.

    Example:
        >>> import torchslice as ts
        >>> model = ts.Model(ts.Gaussian(["age", "bmi"], prior="learned"), ts.Binned("cigarettes", prior="learned"))
    """

    _: KW_ONLY
    prior: Literal["learned"] | None = None
    bins: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.prior is None or is_learned(self.prior)):
            raise InputError(f"The prior of a Binned block is 'learned' or None, not {self.prior!r}.")
        object.__setattr__(self, "bins", whole_number("bins", self.bins, 1))
        if self.bins > _MAX_BINS:
            raise InputError(f"bins is past the limit of {_MAX_BINS:,}.")

    def _when_inactive(self) -> dict[str, object]:
        return {"prior": None}

    def _traits(self) -> Traits:
        return Traits(learned=Categorical if is_learned(self.prior) else None)  # the two have the same trace

    def _describe(self, table: Table, columns: list[str]) -> BinnedSchema:
        schema: BinnedSchema = {"columns": columns, "bins": [], "concentration": [], "counts": []}
        schema["supports"], schema["profile_scale"] = {}, []
        cells_of = dict(zip(columns, table.numbers(columns).detach().numpy().T, strict=True))
        for name, cells in cells_of.items():
            column, spikes = with_spikes(cells)
            if len(column.values) < 2:  # as in a stratum of the table for which the model was chosen
                table.note(f"Constant or wholly missing, and better left out of the Binned block: {name!r}.")
                value = float(column.values.sum())
                support, bins = Support(0.0, 0.0, value, value, value, value), constant_bins(value)
            else:
                support = find_support(column, column.step)
                bins = describe_bins(column, spikes, support, self.bins)
            counts = np.bincount(Bins(bins).encode(cells)[0] + 1, minlength=len(bins["means"]) + 1)[1:]
            fixed = _PRIOR_ROWS * (counts + 0.5) / (counts + 0.5).sum()
            schema["bins"].append(bins)
            schema["counts"] += counts.tolist()
            schema["concentration"] += [1.0] * len(counts) if self.prior else fixed.tolist()
            schema["supports"][name] = list(astuple(support))
            schema["profile_scale"].append(column.robust_centre_and_scale()[1])
        inspections = {name: Inspection.of(cells) for name, cells in cells_of.items()}
        warn_of_wild_values(inspections, True, "As it stands, it is a spike if it is common, or else in the outer bin.")
        return schema

    def _bind(self, schema: BinnedSchema, table: Table, compute: Compute, training: bool) -> CovariateFactor:
        data = BinnedRows(schema, table.numbers(schema["columns"]), compute)
        return DirichletFactor(data, schema, LearnedDirichlet(data, schema) if self.prior else None)
