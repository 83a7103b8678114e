"""Exact Bayesian nonparametric clustering and profile regression on large tables."""

import importlib
from typing import TYPE_CHECKING, Any

from torchslice.compat.modules import keep_former_names as _keep_former_names

if TYPE_CHECKING:
    from torchslice import outcomes as outcomes
    from torchslice.covariates.binned.block import Binned as Binned
    from torchslice.covariates.categorical.block import Categorical as Categorical
    from torchslice.covariates.custom import Block as Block
    from torchslice.covariates.custom import LearnedBlock as LearnedBlock
    from torchslice.covariates.gaussian.block import Gaussian as Gaussian
    from torchslice.covariates.gaussian.priors import MeanPrecision as MeanPrecision
    from torchslice.covariates.gaussian.priors import NormalInverseWishart as NormalInverseWishart
    from torchslice.errors import ConvergenceWarning as ConvergenceWarning
    from torchslice.errors import DataWarning as DataWarning
    from torchslice.errors import InputError as InputError
    from torchslice.model.model import Model as Model
    from torchslice.outcomes.spatial.car import CAR as CAR
    from torchslice.processes.dirichlet import DirichletProcess as DirichletProcess
    from torchslice.processes.generalized_gamma import GeneralizedGamma as GeneralizedGamma
    from torchslice.processes.generalized_gamma import InverseGaussian as InverseGaussian
    from torchslice.processes.normalized_stable import NormalizedStable as NormalizedStable
    from torchslice.processes.pitman_yor import PitmanYor as PitmanYor
    from torchslice.processes.poisson_kingman import PoissonKingman as PoissonKingman
    from torchslice.processes.stick_breaking import StickBreaking as StickBreaking
    from torchslice.results import Posterior as Posterior
    from torchslice.run.api import fit as fit
    from torchslice.run.api import load as load
    from torchslice.run.api import resume as resume
    from torchslice.sampler import Sampler as Sampler

__version__ = "0.2.0"

_keep_former_names()  # before any other module is imported, as it may have former names too
_registry = importlib.import_module("torchslice.model.registry")

# Names are imported on first use, so that the command line starts without loading torch.
_EXPORTS = [
    *_registry.BLOCKS.values(),
    *_registry.PROCESSES.values(),
    "covariates.custom:Block LearnedBlock",
    "covariates.gaussian.priors:MeanPrecision NormalInverseWishart",
    "errors:ConvergenceWarning DataWarning InputError",
    "model.model:Model",
    "outcomes.spatial.car:CAR",
    "processes.poisson_kingman:PoissonKingman",
    "processes.stick_breaking:StickBreaking",
    "results:Posterior",
    "run.api:fit load resume",
    "sampler:Sampler",
]
_HOMES = {name: entry.split(":")[0] for entry in _EXPORTS for name in entry.split(":")[1].split()}
__all__ = sorted([*_HOMES, "outcomes"])


def __getattr__(name: str) -> Any:
    if name in ("outcomes", "sklearn"):
        return importlib.import_module(f"torchslice.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchslice.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchslice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
