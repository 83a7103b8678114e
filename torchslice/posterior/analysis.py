"""The answers that follow from a run's draws, each computed when first needed and then kept."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.errors import InputError, suggest
from torchslice.factor import Schema
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.model import Model
from torchslice.numerics.device import full_precision
from torchslice.options import Options
from torchslice.posterior import diagnostics, losses, medoids, profiles
from torchslice.posterior.draws import Draws
from torchslice.posterior.similarity import similarity

_METHODS = ("vi", "binder", "pam", "map")


@contextlib.contextmanager
def _on_cpu() -> Iterator[None]:
    with full_precision(torch.device("cpu")), torch.no_grad():
        yield


class Analysis:
    """What the report and the commands read. Users get it wrapped in a `Posterior`."""

    model: Model
    trace: dict[str, Tensor]
    """`[chains, draws, ...]`, by name, for every draw."""
    acceptance: dict[str, float]
    """The acceptance rate of each move that was tried after warm-up."""

    def __init__(
        self, model: Model, schema: Schema, options: Options, draws: Draws, folder: Path | None = None
    ) -> None:
        self.model, self.trace = model, draws.trace()
        self.acceptance = {name: accepted / tried for name, (accepted, tried) in draws.moves.items() if tried}
        self.schema, self.options, self.draws, self.folder = schema, options, draws, folder
        self._partitions: dict[str, Tensor] = {}

    @cached_property
    def labels(self) -> Tensor:
        """`[kept · chains, rows]`, narrow, in the order of the mixture's draws."""
        return torch.cat([snapshot["labels"] for snapshot in self.draws.kept.values()])

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        return diagnostics.scalar_traces(self.trace, self.schema["trace_labels"])

    @cached_property
    def summary(self) -> pd.DataFrame:
        return diagnostics.summarise(self.scalars, 0.95)

    @cached_property
    def verdict(self) -> diagnostics.Verdict:
        by_chain = self.labels.unflatten(0, (len(self.draws.kept), -1)).transpose(0, 1)
        with _on_cpu():
            return diagnostics.judge(self.summary, self.scalars, by_chain)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, every bulk ESS at least 100, and the chains' partitions agree."""
        return not self.verdict.problems

    def partition(self, method: str = "vi") -> Tensor:
        """One clustering `[rows]`, the largest cluster first.

        `vi` and `binder` minimise the expected variation of information and Binder's loss, `pam`
        finds medoids of the similarity matrix, and `map` is the kept draw of highest posterior.
        """
        if method not in _METHODS:
            raise InputError(f"There is no method {method!r}. {suggest(str(method), _METHODS)}")
        if method not in self._partitions:
            with _on_cpu():
                self._partitions[method] = profiles.by_size(self._find_partition(method))
        return self._partitions[method].clone()

    def _find_partition(self, method: str) -> Tensor:
        if method == "pam":
            return medoids.around_medoids(self.labels)
        if method != "map":
            return losses.minimise(self.labels, method)
        if "log_partition_posterior" not in self.trace:
            raise InputError(
                f"A {type(self.model.process).__name__} process has no computable p(partition). Use method 'vi'."
            )
        return self.labels[self.trace["log_partition_posterior"][:, list(self.draws.kept)].T.flatten().argmax()]

    @cached_property
    def _default_overlap(self) -> profiles.Overlap:
        return profiles.Overlap(self.labels, self.partition())

    def _overlap(self, partition: Any) -> profiles.Overlap:
        if partition is None:
            return self._default_overlap
        labels = np.asarray(partition.cpu() if isinstance(partition, Tensor) else partition)
        if labels.shape != (self.schema["rows"],) or labels.dtype.kind not in "biuf" or not (labels % 1 == 0).all():
            raise InputError(f"A partition is {self.schema['rows']:,} whole numbers, one for each row that was fitted.")
        return profiles.Overlap(self.labels, torch.from_numpy(labels.astype(np.int64)))

    def certainty(self, partition: Any = None) -> Tensor:
        """`[rows]`: the probability that a row's companions belong to its cluster more than to any other."""
        with _on_cpu():
            return self._overlap(partition).certainty()

    def similarity(self, rows: Any = None) -> Tensor:
        """The probability that two rows share a cluster, for all rows or for `rows` (indices, a slice or a mask)."""
        try:
            chosen = np.arange(self.schema["rows"])[
                slice(None) if rows is None else rows if isinstance(rows, slice) else np.asarray(rows)
            ]
        except (IndexError, TypeError):
            chosen = np.arange(0)
        if chosen.ndim != 1 or not len(chosen):
            raise InputError(f"rows must list some of the {self.schema['rows']:,} rows, by index or by a mask.")
        with _on_cpu():
            return similarity(self.labels if rows is None else self.labels[:, torch.from_numpy(chosen.copy())])

    @cached_property
    def _profiles(self) -> pd.DataFrame:
        return self._tabulate(None, 0.95)

    def _tabulate(self, partition: Any, level: float) -> pd.DataFrame:
        with _on_cpu(), self.predictive.unbound() as factors:
            return profiles.tabulate(self.predictive, factors, self._overlap(partition), level)

    def profiles(self, partition: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A tidy table of each cluster's share, risk and covariates, told apart by the column `kind`."""
        return self._profiles.copy() if partition is None and level == 0.95 else self._tabulate(partition, level)

    @cached_property
    def predictive(self) -> Predictive:
        return self.thinned_predictive(len(self.labels))

    def thinned_predictive(self, draws: int) -> Predictive:
        """The predictive distribution from about this many draws, over all chains."""
        kept = list(self.draws.kept.values())[:: math.ceil(len(self.labels) / draws)]
        with torch.inference_mode(False):
            return Predictive(self.model, self.schema, self.options, **join_snapshots(kept))
