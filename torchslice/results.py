"""The result of a fit."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data.sources import Data
from torchslice.errors import InputError, suggest, whole_number
from torchslice.factor import Schema
from torchslice.mixture.module import Mixture
from torchslice.model.model import Model
from torchslice.numerics.device import full_precision
from torchslice.options import Options
from torchslice.posterior import diagnostics, imputation, losses, medoids, prediction, profiles
from torchslice.posterior.draws import Draws
from torchslice.posterior.export import to_datatree
from torchslice.posterior.similarity import similarity
from torchslice.report import formatting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("vi", "binder", "pam", "map")


@contextlib.contextmanager
def _on_cpu() -> Iterator[None]:
    with full_precision(torch.device("cpu")), torch.no_grad():
        yield


class Posterior:
    """The draws of all chains, as `fit`, `load` and `resume` return them.

    Results are tensors on the CPU unless stated. Intervals are equal-tailed.
    """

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
        self._schema, self._options, self._draws, self._folder = schema, options, draws, folder
        self._partitions: dict[str, Tensor] = {}

    def __repr__(self) -> str:
        chains, draws = self.trace["clusters"].shape
        return f"<Posterior: {chains} chains of {draws:,} draws, {self._schema['rows']:,} rows>"

    @cached_property
    def labels(self) -> Tensor:
        """`[chains, kept, rows]`, int32."""
        return self._draws.labels().int()

    @cached_property
    def _labels(self) -> Tensor:
        """`[kept · chains, rows]`, narrow, in the order of the mixture's draws."""
        return torch.cat([snapshot["labels"] for snapshot in self._draws.kept.values()])

    @cached_property
    def _mixture(self) -> Mixture:
        return self.to_module()

    @cached_property
    def _scalars(self) -> dict[str, np.ndarray]:
        return diagnostics.scalar_traces(self.trace, self._schema["trace_labels"])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarise(self._scalars, 0.95)

    @cached_property
    def _verdict(self) -> diagnostics.Verdict:
        by_chain = self._labels.unflatten(0, (len(self._draws.kept), -1)).transpose(0, 1)
        with _on_cpu():
            return diagnostics.judge(self._summary, self._scalars, by_chain)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each scalar, with its mean, sd, interval, ESS and R-hat."""
        return self._summary.copy() if level == 0.95 else diagnostics.summarise(self._scalars, level)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, every bulk ESS at least 100, and the chains' partitions agree."""
        return not self._verdict.problems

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
            return medoids.around_medoids(self._labels)
        if method != "map":
            return losses.minimise(self._labels, method)
        if "log_partition_posterior" not in self.trace:
            raise InputError(
                f"A {type(self.model.process).__name__} process has no computable p(partition). Use method 'vi'."
            )
        return self._labels[self.trace["log_partition_posterior"][:, list(self._draws.kept)].T.flatten().argmax()]

    @cached_property
    def _default_overlap(self) -> profiles.Overlap:
        return profiles.Overlap(self._labels, self.partition())

    def _overlap(self, partition: Any) -> profiles.Overlap:
        if partition is None:
            return self._default_overlap
        labels = np.asarray(partition.cpu() if isinstance(partition, Tensor) else partition)
        if labels.shape != (self._schema["rows"],) or labels.dtype.kind not in "biuf" or not (labels % 1 == 0).all():
            raise InputError(
                f"A partition is {self._schema['rows']:,} whole numbers, one for each row that was fitted."
            )
        return profiles.Overlap(self._labels, torch.from_numpy(labels.astype(np.int64)))

    def certainty(self, partition: Any = None) -> Tensor:
        """`[rows]`: the probability that a row's companions belong to its cluster more than to any other."""
        with _on_cpu():
            return self._overlap(partition).certainty()

    def similarity(self, rows: Any = None) -> Tensor:
        """The probability that two rows share a cluster, for all rows or for `rows` (indices, a slice or a mask)."""
        try:
            chosen = np.arange(self._schema["rows"])[
                slice(None) if rows is None else rows if isinstance(rows, slice) else np.asarray(rows)
            ]
        except (IndexError, TypeError):
            chosen = np.arange(0)
        if chosen.ndim != 1 or not len(chosen):
            raise InputError(f"rows must list some of the {self._schema['rows']:,} rows, by index or by a mask.")
        with _on_cpu():
            return similarity(self._labels if rows is None else self._labels[:, torch.from_numpy(chosen.copy())])

    @cached_property
    def _profiles(self) -> pd.DataFrame:
        return self._tabulate(None, 0.95)

    def _tabulate(self, partition: Any, level: float) -> pd.DataFrame:
        with _on_cpu(), self._mixture._unbound() as factors:
            return profiles.tabulate(self._mixture, factors, self._overlap(partition), level)

    def profiles(self, partition: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A tidy table of each cluster's share, risk and covariates, told apart by the column `kind`."""
        return self._profiles.copy() if partition is None and level == 0.95 else self._tabulate(partition, level)

    def _cluster_table(self, most: int, marks: int) -> pd.DataFrame:
        certainty = pd.Series(self.certainty().numpy()).groupby(self.partition().numpy()).mean()
        return formatting.cluster_table(self.model, self._schema, self._profiles, certainty, most, marks)

    def predict(self, data: Data, *, level: float = 0.95) -> prediction.Prediction:
        """Each row's expected outcome given its covariates and fixed effects. An outcome in `data` is ignored."""
        with torch.no_grad():
            return prediction.predict(self._mixture, data, level)

    def log_density(self, data: Data) -> Tensor:
        """`[rows]`: the log posterior predictive density of the covariates, and of the outcome if `data` has it."""
        with torch.no_grad():
            return self._mixture._log_prob(data)

    def sample(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """`n` new rows, with the fixed effects at their means."""
        with torch.no_grad():
            return imputation.sample_rows(self._mixture, whole_number("n", n, 1), whole_number("seed", seed, 0))

    def impute(self, data: Data) -> pd.DataFrame:
        """The table with each missing cell of the model filled by its predictive mean or likeliest level."""
        with torch.no_grad():
            return imputation.impute(self._mixture, data)

    def to_arviz(self) -> Any:
        """The traces as the `posterior` group of an xarray `DataTree`."""
        return to_datatree(self.trace, self._schema["trace_labels"], self._schema)

    def to_module(self) -> Mixture:
        """The posterior predictive density as an `nn.Module`, whose `log_prob` is differentiable in its input."""
        return Mixture(self.model, self._schema, list(self._draws.kept.values()), self._options)

    def _thinned_module(self, draws: int) -> Mixture:
        kept = list(self._draws.kept.values())
        return Mixture(self.model, self._schema, kept[:: math.ceil(len(self._labels) / draws)], self._options)

    def figures(self) -> dict[str, "Figure"]:
        """The report's plots by name, as matplotlib figures."""
        from torchslice.report.plots import all_figures

        return all_figures(self)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML file."""
        from torchslice.report.html import write_report

        return write_report(self, Path(path), self.figures())
