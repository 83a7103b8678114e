"""A model, its table and the options, checked together and ready to sample."""

from dataclasses import dataclass

import numpy as np

from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Schema
from torchslice.mcmc.schemes.choice import choose_scheme
from torchslice.mcmc.starts import given_labels, spread_clusters
from torchslice.model.binding import complete_rows, describe
from torchslice.model.model import Model
from torchslice.options import Options


@dataclass(frozen=True)
class Problem:
    model: Model
    options: Options
    scheme: str
    table: Table
    """The rows that are fitted."""
    kept_rows: np.ndarray
    """Which rows of the input those are."""
    schema: Schema
    labels: np.ndarray | None
    clusters: list[int]
    """Each chain's first labels, or else its first number of clusters."""

    def fingerprint(self) -> str:
        return self.table.fingerprint(self.schema["missing"])

    @classmethod
    def of(cls, model: Model, data: Data, options: Options, schema: Schema | None = None) -> "Problem":
        if not isinstance(model, Model):
            raise InputError(f"The first argument must be a ts.Model, not a {type(model).__name__}.")
        scheme = choose_scheme(model.process, options)
        table = as_table(data, options.missing, options.decimal, sheet=options.sheet)
        if schema and "units" not in schema:
            table = table.as_format1()
        keep = complete_rows(model, table, options.drop_missing)
        if not keep.all():
            table.note(f"{int((~keep).sum()):,} of {table.rows:,} rows are dropped, as drop_missing asks.")
            table = table.take(keep)
        labels = None if options.initial_labels is None else given_labels(options, table)
        clusters = options.initial_clusters or spread_clusters(options.chains, table.rows)
        return cls(model, options, scheme, table, keep, schema or describe(model, table), labels, clusters)
