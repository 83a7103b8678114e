"""A model, its table and the options, checked together and ready to sample."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchslice.data.frequencies import Copies, Expanded, expand
from torchslice.data.identifiers import Identifiers, find_identifiers, read_identifiers
from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.mcmc.schemes.choice import choose_scheme
from torchslice.mcmc.starts import given_labels, random_labels, spread_clusters
from torchslice.model.binding import columns_by_role, complete_rows, describe
from torchslice.model.model import Model
from torchslice.model.screening import trees
from torchslice.numerics.random import Rng
from torchslice.options import Options
from torchslice.schema import Schema


@dataclass(frozen=True)
class Problem:
    model: Model
    options: Options
    scheme: str
    table: Table
    """The rows that are fitted."""
    kept_rows: np.ndarray
    """Which rows of the input those are. Under `frequencies`, both are in terms of the copies."""
    schema: Schema
    labels: np.ndarray | None
    clusters: list[int]
    """Each chain's first labels, or else its first number of clusters."""
    counts: np.ndarray | None = None
    """Under `frequencies`, how many copies of each input row are fitted."""
    identifiers: Identifiers | None = None
    """The columns that name the input rows."""

    def fingerprint(self) -> str:
        cells = self.table.fingerprint(self.schema["missing"])
        return cells if self.counts is None else hashlib.sha256(f"{cells}{self.counts.tolist()}".encode()).hexdigest()

    @classmethod
    def of(
        cls, model: Model, data: Data, options: Options, schema: Schema | None = None, identify: bool = False
    ) -> "Problem":
        """`schema` is that of a stored run. `identify` asks for the `identifiers`."""
        if not isinstance(model, Model):
            raise InputError(f"The first argument must be a ts.Model, not a {type(model).__name__}.")
        scheme = choose_scheme(model.process, options)
        given = as_table(data, options.missing, options.decimal, sheet=options.sheet)
        if schema and "units" not in schema:
            given = given.as_format1()
        if schema:
            given = given.read_with(schema.get("units"))
        table = given if options.frequencies is None else _expanded(model, given, options.frequencies, options.weights)
        keep = complete_rows(model, table, options.drop_missing)
        if not keep.all():
            table.note(f"{int((~keep).sum()):,} of {table.rows:,} rows are dropped, as drop_missing asks.")
            table = table.take(keep)
        counts = None
        if options.frequencies is not None:
            assert isinstance(table, Expanded)
            counts = np.bincount(table.origins, minlength=given.rows)
        labels = None if options.initial_labels is None else given_labels(_start_of_copies(options, counts), table)
        schema = schema or describe(model, table) | ({} if counts is None else {"frequencies": counts.tolist()})
        fewest = trees.FEWEST_LEAVES if trees.starts_from_trees(model, schema) else 1
        clusters = options.initial_clusters or spread_clusters(options.chains, table.rows, fewest)
        if max(clusters) > table.rows:
            raise InputError(f"initial_clusters is {max(clusters):,}, but there are only {table.rows:,} rows.")
        start = options.initial_labels if isinstance(options.initial_labels, str) else None
        taken = [*schema["missing"], options.weights, options.frequencies, start]
        identifiers = read_identifiers(given, find_identifiers(given, taken)) if identify else None
        return cls(model, options, scheme, table, keep, schema, labels, clusters, counts, identifiers)

    def first_labels(self, chains: range, rng: Rng) -> Tensor:
        """`[chains, rows]`: those that were given, or else the leaves of trees, or else random ones."""
        counts = {chain: self.clusters[chain] for chain in chains}
        if self.labels is not None:
            return torch.tensor(self.labels[chains], device=rng.device)
        if max(counts.values()) > 1 and trees.starts_from_trees(self.model, self.schema):
            found = trees.leaves(self.model, self.schema, self.table, counts, self.options.seed)
            return torch.tensor(found, device=rng.device)
        return random_labels(list(counts.values()), self.table.rows, rng)

    def fitted_rows_of(self, data: Data) -> Table:
        """As `table`, from data that has the same rows with new values."""
        table = as_table(data, self.options.missing, self.options.decimal, sheet=self.options.sheet)
        rows = len(self.kept_rows if self.counts is None else self.counts)
        if table.rows != rows:
            raise InputError(f"set_data takes the same {rows:,} rows with new values, not {table.rows:,} rows.")
        if self.counts is not None:
            return Copies(self.counts).of_table(table)
        return table if self.kept_rows.all() else table.take(self.kept_rows)


def _expanded(model: Model, table: Table, frequencies: str, weights: str | None) -> Table:
    name = table.require(frequencies)
    if any(name in columns for columns in columns_by_role(model, table)):
        raise InputError(
            f"Column {name!r} is both the frequencies and a part of the model. Give each column one role. "
            "Model.infer leaves it out if it is given the same frequencies."
        )
    if weights is not None and table.find(weights) == name:
        raise InputError(f"Column {name!r} is both the frequencies and the weights. Shares already count the copies.")
    expanded = expand(table, name)
    expanded.note(f"The table's {table.rows:,} rows stand for {expanded.rows:,}, by the frequencies {name!r}.")
    return expanded


def _start_of_copies(options: Options, counts: np.ndarray | None) -> Options:
    """The options with a row's initial label given to each of its copies. A run's config has them so already."""
    given = options.initial_labels
    if counts is None or isinstance(given, str):
        return options
    try:
        labels = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given)
    except (TypeError, ValueError):  # `given_labels` says what is wrong
        return options
    if labels.shape[-1:] == counts.shape:
        return replace(options, initial_labels=labels.repeat(counts, -1))
    if labels.shape[-1:] != (counts.sum(),):
        raise InputError(f"initial_labels must have a label for each of the {len(counts):,} rows.")
    return options
