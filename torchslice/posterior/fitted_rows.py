"""What the results take from the fitted table itself: survey weights, each row's risks, the map, and observed values.

A stored run holds no table. It holds these instead, so that it gives the same answers wherever it is opened.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import DataWarning, InputError
from torchslice.mixture.positions import Rule
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.binding import ModelFactors, blocks_of
from torchslice.model.model import Model
from torchslice.numerics.aside import Aside
from torchslice.options import Options
from torchslice.posterior.draws import Draws, evenly_spaced
from torchslice.posterior.partitions.geometry import points_of
from torchslice.posterior.partitions.overlap import by_size
from torchslice.posterior.prediction import embedding
from torchslice.posterior.prediction.charting import MAX_DRAWS, Positions, chart_rows, components_of, groups_by_draw
from torchslice.posterior.profiles.main_effects import own_risk_draws, row_offsets
from torchslice.posterior.profiles.observed import Observed
from torchslice.posterior.profiles.row_risks import RowRisks, affordable_draws, row_risks
from torchslice.posterior.profiles.survey_weights import column_weights, given_weights, index_keys
from torchslice.schema import Schema

_MAX_KEPT_CELLS = 2**25
_RECENT_PARTITIONS = 3
"""A run shows and then stores the observed values of so many."""


@dataclass(frozen=True)
class RowSource:
    """Where a run's rows are found."""

    read: Callable[[], Table | None] = lambda: None
    """Gives the fitted rows, or None if they are gone."""
    stored: dict[str, Any] = field(default_factory=dict)
    """Any entries of an earlier `FittedRows.as_plain`, which are then not computed again."""
    index: pd.Index | None = None
    """The fitted rows' index, if they came from a DataFrame."""
    bound: list[ModelFactors] = field(default_factory=list)
    """The factors over the fitted rows with their outcomes hidden, once some answer has needed them."""
    components: list[Tensor] = field(default_factory=list)
    """Likewise their `components_of`, which every check of a run needs twice."""


class FittedRows:
    """Each value is computed when first needed, and is None if it does not apply or the table is gone."""

    def __init__(self, model: Model, schema: Schema, options: Options, draws: Draws, source: RowSource | None) -> None:
        self.model, self.schema, self.options, self.draws = model, schema, options, draws
        self.source = source or RowSource()
        kept = self.source.stored.get("kept")
        self.kept: np.ndarray = np.ones(schema["rows"], bool) if kept is None else kept.numpy()
        """Which rows of the input were fitted."""
        self.early_scores: Aside[Any] | None = None
        """The held-out scores, if they were begun before the sampling."""
        self._observed: list[Observed] = []

    @cached_property
    def table(self) -> Table | None:
        return self.source.read()

    @cached_property
    def weights(self) -> Tensor | None:
        """The run's own survey weights `[rows]`."""
        if (name := self.options.weights) is None or "weights" in self.source.stored:
            return self.source.stored.get("weights")
        if self.table is None:
            warnings.warn(
                f"The run's table is gone, and its weights {name!r} with it, so the profiles describe the sample. "
                "Resume the run with its data to restore them.",
                DataWarning,
                stacklevel=2,
            )
            return None
        return column_weights(self.table, name, self.kept)

    @cached_property
    def keys(self) -> Tensor | None:
        """The `index_keys` of the fitted DataFrame, by which a Series of weights is aligned."""
        return self.source.stored.get("keys") if self.source.index is None else index_keys(self.source.index)

    def read_weights(self, weights: Any) -> Tensor | None:
        """The argument `weights` of `Posterior.profiles`, checked."""
        if weights is None or weights is False:
            return self.weights if weights is None else None
        if not isinstance(weights, str):
            return given_weights(weights, self.kept, self.keys)
        if weights == self.options.weights and self.weights is not None:
            return self.weights
        if self.table is None:
            raise InputError(
                f"A stored run holds no table, so it cannot find the column {weights!r}. Pass the weights themselves, "
                f"as in weights=table[{weights!r}]."
            )
        return column_weights(self.table, weights, self.kept)

    @contextlib.contextmanager
    def _bound(self, snapshots: list[dict[str, Any]], table: Table) -> Iterator[tuple[Predictive, ModelFactors]]:
        with torch.inference_mode(False), torch.no_grad():
            mixture = Predictive(self.model, self.schema, self.options, **join_snapshots(snapshots))
            with mixture.bound(table, outcome=False) as factors:
                yield mixture, factors

    @contextlib.contextmanager
    def _all_rows(self) -> Iterator[tuple[Predictive, ModelFactors]]:
        """`_bound` to the whole table, for one sweep. The factors rest on no draw, so they are kept unless large."""
        assert self.table is not None
        if not self.source.bound:
            with self._bound(self.draws.snapshots(1), self.table) as (mixture, factors):
                if self.table.rows * len(self.schema["missing"]) <= _MAX_KEPT_CELLS:
                    self.source.bound.append(factors)
                yield mixture, factors
            return
        with torch.inference_mode(False), torch.no_grad():
            mixture = Predictive(self.model, self.schema, self.options, **join_snapshots(self.draws.snapshots(1)))
            with mixture.working():
                yield mixture, self.source.bound[0]

    @cached_property
    def risks(self) -> RowRisks | None:
        if "risks" in self.source.stored:
            return RowRisks(**self.source.stored["risks"])
        if self.model.outcome is None or self.table is None:
            return None
        with self._all_rows() as (mixture, factors):
            snapshots = self.draws.snapshots(affordable_draws(factors, mixture.weights.shape[1]))
            mixture = Predictive(self.model, self.schema, self.options, **join_snapshots(snapshots))
            risks = row_risks(mixture, factors, torch.cat([snapshot["labels"] for snapshot in snapshots]))
        outcomes = self.model.outcome.family_traits().encode(self.schema["outcome"], self.table)["y"].cpu()
        return replace(risks, seen=~outcomes.reshape(len(outcomes), -1).isnan().any(1))

    @cached_property
    def main_offsets(self) -> Tensor | None:
        """Under main effects, each row's γᵀx in some of the draws."""
        if "main_offsets" in self.source.stored or "main_effects" not in self.schema.get("outcome", {}):
            return self.source.stored.get("main_offsets")
        if self.table is None:
            return None
        with self._all_rows() as (_, factors):
            assert factors.outcome
            return row_offsets(factors.outcome.model, self.draws.snapshots())

    def own_risks(self, partition: Tensor) -> Tensor | None:
        """Under main effects, the risks `[draws, clusters, features]` of a partition's clusters in every kept draw."""
        if "main_effects" not in self.schema.get("outcome", {}) or self.table is None:
            return None
        with self._all_rows() as (_, factors):
            assert factors.outcome
            return own_risk_draws(factors.outcome.model, self.draws.snapshots(), partition, self.weights)

    @property
    def _components(self) -> Tensor:
        if not self.source.components:
            with self._all_rows() as (_, factors):
                self.source.components.append(components_of(factors))
        return self.source.components[0]

    def placed(self, rule: Rule, mask: np.ndarray) -> Tensor | None:
        """`[draws, rows]`: the group in which each kept draw alone would place the rows in a `mask`."""
        if self.table is None:
            return None
        snapshots = self.draws.snapshots()
        mixture = Predictive(self.model, self.schema, self.options, **join_snapshots(snapshots))
        labels = torch.cat([each["labels"] for each in snapshots])
        return groups_by_draw(rule, mixture, labels, self.table, self._components, mask)

    @cached_property
    def positions(self) -> Positions | None:
        """What the groups of a model with an outcome and covariates are formed from."""
        if "positions" in self.source.stored:
            return Positions.from_plain(self.source.stored["positions"])
        has_covariates = blocks_of(self.model, self.schema) or "main_effects" in self.schema.get("outcome", {})
        if self.model.outcome is None or not has_covariates or self.table is None:
            return None
        stored = self.draws.snapshots()
        with self._all_rows() as (mixture, factors):
            draws = min(affordable_draws(factors, stored[0]["weights"].shape[1]), MAX_DRAWS)
            sweeps = evenly_spaced(len(stored), draws // len(mixture.new))
            snapshots = [stored[sweep] for sweep in sweeps]
            mixture = Predictive(self.model, self.schema, self.options, **join_snapshots(snapshots))
            labels = torch.cat([snapshot["labels"] for snapshot in snapshots])
            return chart_rows(mixture, sweeps, labels, self.table, self._components, self.weights)

    @property
    def has_map(self) -> bool:
        return "map" in self.source.stored or (bool(blocks_of(self.model, self.schema)) and self.table is not None)

    @cached_property
    def map(self) -> dict[str, Tensor] | None:
        """Some `rows` by number, and their `points` `[rows, 2]`."""
        if "map" in self.source.stored or not blocks_of(self.model, self.schema) or self.table is None:
            return self.source.stored.get("map")
        snapshots = self.draws.snapshots(embedding.DRAWS)
        chosen = embedding.choose_rows(snapshots[-1]["labels"][0].numpy())
        with self._bound(snapshots, self.table.take(chosen)) as (mixture, factors):
            some = mixture.of_draws(torch.from_numpy(np.array(evenly_spaced(len(mixture.new), embedding.DRAWS))))
            points = embedding.embed(embedding.closeness(some, factors))
        return {"rows": torch.from_numpy(np.flatnonzero(chosen)), "points": points}

    def locate(self, chosen: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
        """The `points_of` the rows in the mask `chosen`, whose clusters are `labels`."""
        if self.table is None:
            return None
        with self._bound(self.draws.snapshots(1), self.table.take(chosen)) as (_, factors):
            return points_of(factors, labels)

    def _are_own(self, weights: Tensor | None) -> bool:
        if "weights" not in self.source.stored:
            return self.options.weights is None and (weights is None or bool((weights == 1).all()))
        return weights is not None and torch.allclose(weights, self.source.stored["weights"], rtol=1e-12, atol=0)

    def observed(self, partition: Tensor, weights: Tensor | None) -> Observed | None:
        """The plain values of a partition's clusters. Those that are stored are under the run's own weights."""
        partition = by_size(partition)
        for stored in self.source.stored.get("observed", []):
            if torch.equal(stored["partition"].long(), partition) and self._are_own(weights):
                return Observed(**stored)
        if self.table is None:
            return None
        recent = self._observed if weights is self.weights else []
        if not (found := next((each for each in recent if torch.equal(each.partition.long(), partition)), None)):
            found = Observed.of(self.model, self.schema, self.table, partition, weights)
            recent[:] = [found, *recent[: _RECENT_PARTITIONS - 1]]
        return found

    def as_plain(self, partitions: Iterable[Tensor] = ()) -> dict[str, Any]:
        """All that can be computed, as tensors, for `RowSource.stored`, with the observed values of `partitions`."""
        values: dict[str, Any]
        values = {"weights": self.weights, "keys": self.keys, "risks": self.risks and vars(self.risks), "map": self.map}
        values["main_offsets"] = self.main_offsets
        values["positions"] = self.positions and self.positions.as_plain()
        values |= {name: self.source.stored.get(name) for name in ("held_out", "by_column", "typical")}  # if shown
        if "observed" in self.source.stored or self.table is not None:
            found = (self.observed(partition, self.weights) for partition in partitions)
            values["observed"] = [vars(each) for each in found if each]
        return {"kept": torch.from_numpy(self.kept)} | {name: each for name, each in values.items() if each is not None}
