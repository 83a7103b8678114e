"""The blocks, families and processes by name. Nothing heavy is imported until a class is asked for.

A line here gives a class its name in the flags, in configs and in stored runs. Each field of the class is set by
the key of the same name in `run/settings.py`.
"""

import pkgutil
from collections.abc import Mapping

BLOCKS = {
    "categorical": "covariates.categorical.block:Categorical",
    "gaussian": "covariates.gaussian.block:Gaussian",
    "binned": "covariates.binned.block:Binned",
}
FAMILIES = {
    "bernoulli": "outcomes.bernoulli:Bernoulli",
    "binomial": "outcomes.binomial:Binomial",
    "poisson": "outcomes.poisson:Poisson",
    "negative_binomial": "outcomes.negative_binomial:NegativeBinomial",
    "normal": "outcomes.normal:Normal",
    "quantile": "outcomes.quantile:Quantile",
    "categorical": "outcomes.categorical:Categorical",
    "weibull": "outcomes.weibull:Weibull",
}
PROCESSES = {
    "dirichlet": "processes.dirichlet:DirichletProcess",
    "pitman_yor": "processes.pitman_yor:PitmanYor",
    "normalized_stable": "processes.normalized_stable:NormalizedStable",
    "generalized_gamma": "processes.generalized_gamma:GeneralizedGamma",
    "inverse_gaussian": "processes.generalized_gamma:InverseGaussian",
}


def classes(registry: Mapping[str, str]) -> dict[str, type]:
    return {name: pkgutil.resolve_name(f"torchslice.{home}") for name, home in registry.items()}
