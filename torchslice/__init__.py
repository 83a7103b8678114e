"""Exact Bayesian nonparametric clustering and profile regression on large tables."""

import importlib
from typing import TYPE_CHECKING, Any

from torchslice.compat.modules import keep_former_names as _keep_former_names

if TYPE_CHECKING:
    from torchslice import outcomes
    from torchslice.covariates.categorical.block import Categorical
    from torchslice.covariates.custom import Block, LearnedBlock
    from torchslice.covariates.gaussian.block import Gaussian
    from torchslice.covariates.gaussian.priors import MeanPrecision, NormalInverseWishart
    from torchslice.errors import ConvergenceWarning, DataWarning, InputError
    from torchslice.model.model import Model
    from torchslice.outcomes.spatial.car import CAR
    from torchslice.processes.dirichlet import DirichletProcess
    from torchslice.processes.generalized_gamma import GeneralizedGamma, InverseGaussian
    from torchslice.processes.normalized_stable import NormalizedStable
    from torchslice.processes.pitman_yor import PitmanYor
    from torchslice.processes.poisson_kingman import PoissonKingman
    from torchslice.processes.stick_breaking import StickBreaking
    from torchslice.results import Posterior
    from torchslice.run.api import fit, load, resume
    from torchslice.sampler import Sampler

__version__ = "0.2.0"

__all__ = [
    "CAR",
    "Block",
    "Categorical",
    "ConvergenceWarning",
    "DataWarning",
    "DirichletProcess",
    "Gaussian",
    "GeneralizedGamma",
    "InputError",
    "InverseGaussian",
    "LearnedBlock",
    "MeanPrecision",
    "Model",
    "NormalInverseWishart",
    "NormalizedStable",
    "PitmanYor",
    "PoissonKingman",
    "Posterior",
    "Sampler",
    "StickBreaking",
    "fit",
    "load",
    "outcomes",
    "resume",
]

# Names are imported on first use, so that the command line starts without loading torch.
_HOMES = {
    "covariates.categorical": ["Categorical"],
    "covariates.custom": ["Block", "LearnedBlock"],
    "covariates.gaussian": ["Gaussian"],
    "covariates.gaussian.priors": ["MeanPrecision", "NormalInverseWishart"],
    "errors": ["ConvergenceWarning", "DataWarning", "InputError"],
    "model": ["Model"],
    "outcomes.spatial.car": ["CAR"],
    "results": ["Posterior"],
    "processes.dirichlet": ["DirichletProcess"],
    "processes.generalized_gamma": ["GeneralizedGamma", "InverseGaussian"],
    "processes.normalized_stable": ["NormalizedStable"],
    "processes.pitman_yor": ["PitmanYor"],
    "processes.poisson_kingman": ["PoissonKingman"],
    "processes.stick_breaking": ["StickBreaking"],
    "run.api": ["fit", "load", "resume"],
    "sampler": ["Sampler"],
}

_keep_former_names()


def __getattr__(name: str) -> Any:
    if name in ("outcomes", "sklearn"):
        return importlib.import_module(f"torchslice.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchslice.{home}"), name)
    raise AttributeError(f"module 'torchslice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
