"""`Posterior`, the result of a fit as users see it."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchslice.data.sources import Data
from torchslice.errors import whole_number
from torchslice.mixture.module import Mixture
from torchslice.model.model import Model
from torchslice.posterior import diagnostics, imputation, prediction
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.export import to_datatree

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """The draws of all chains, as `fit`, `load` and `resume` return them.

    Results are tensors on the CPU unless stated. Intervals are equal-tailed.
    """

    model: Model
    trace: dict[str, Tensor]
    """`[chains, draws, ...]`, by name, for every draw."""
    acceptance: dict[str, float]
    """The acceptance rate of each move that was tried after warm-up."""

    def __init__(self, analysis: Analysis) -> None:
        self.model, self.trace, self.acceptance = analysis.model, analysis.trace, analysis.acceptance
        self._analysis = analysis

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the draws, and nothing that can be computed from them."""
        analysis = self._analysis
        public = {name: value for name, value in vars(self).items() if name not in ("_analysis", "labels")}
        return public | {f"_{name}": getattr(analysis, name) for name in ("schema", "options", "draws", "folder")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if not name.startswith("_")})
        self._analysis = Analysis(self.model, state["_schema"], state["_options"], state["_draws"], state["_folder"])

    def __repr__(self) -> str:
        chains, draws = self.trace["clusters"].shape
        return f"<Posterior: {chains} chains of {draws:,} draws, {self._analysis.schema['rows']:,} rows>"

    @cached_property
    def labels(self) -> Tensor:
        """`[chains, kept, rows]`, int32."""
        return self._analysis.draws.labels().int()

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each scalar, with its mean, sd, interval, ESS and R-hat."""
        analysis = self._analysis
        return analysis.summary.copy() if level == 0.95 else diagnostics.summarise(analysis.scalars, level)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, every bulk ESS at least 100, and the chains' partitions agree."""
        return self._analysis.converged

    def partition(self, method: str = "vi", *, clusters: int | None = None) -> Tensor:
        """One clustering `[rows]`, the largest cluster first."""
        return self._analysis.partition(method, clusters=clusters)

    def certainty(self, partition: Any = None) -> Tensor:
        """`[rows]`: the probability that a row's companions belong to its cluster more than to any other."""
        return self._analysis.certainty(partition)

    def similarity(self, rows: Any = None) -> Tensor:
        """The probability that two rows share a cluster, for all rows or for `rows` (indices, a slice or a mask)."""
        return self._analysis.similarity(rows)

    def profiles(self, partition: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A tidy table of each cluster's share, risk and covariates, told apart by the column `kind`."""
        return self._analysis.profiles(partition, level=level)

    def predict(self, data: Data, *, level: float = 0.95) -> prediction.Prediction:
        """Each row's expected outcome given its covariates and fixed effects. An outcome in `data` is ignored."""
        with torch.no_grad():
            return prediction.predict(self._analysis.predictive, data, level)

    def log_density(self, data: Data) -> Tensor:
        """`[rows]`: the log posterior predictive density of the covariates, and of the outcome if `data` has it."""
        with torch.no_grad():
            return self._analysis.predictive.log_density(data)

    def sample(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """`n` new rows, with the fixed effects at their means."""
        n, seed = whole_number("n", n, 1), whole_number("seed", seed, 0)
        with torch.no_grad():
            return imputation.sample_rows(self._analysis.predictive, n, seed)

    def impute(self, data: Data) -> pd.DataFrame:
        """The table with each missing cell of the model filled by its predictive mean or likeliest level."""
        with torch.no_grad():
            return imputation.impute(self._analysis.predictive, data)

    def to_arviz(self) -> Any:
        """The traces as the `posterior` group of an xarray `DataTree`."""
        return to_datatree(self.trace, self._analysis.schema["trace_labels"], self._analysis.schema)

    def to_module(self) -> Mixture:
        """The posterior predictive density as an `nn.Module`, whose `log_prob` is differentiable in its input."""
        analysis = self._analysis
        return Mixture(self.model, analysis.schema, list(analysis.draws.kept.values()), analysis.options)

    def figures(self) -> dict[str, "Figure"]:
        """The report's plots by name, as matplotlib figures."""
        from torchslice.report.plots import all_figures

        return all_figures(self._analysis)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML file."""
        from torchslice.report.html import write_report

        return write_report(self._analysis, Path(path), self.figures())
