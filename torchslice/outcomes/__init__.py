"""Outcome families. Row i has the linear predictor θₖ + βᵀwᵢ, from its cluster k and fixed effects wᵢ."""

from torchslice.outcomes.bernoulli import Bernoulli
from torchslice.outcomes.binomial import Binomial
from torchslice.outcomes.categorical import Categorical
from torchslice.outcomes.family import Family
from torchslice.outcomes.negative_binomial import NegativeBinomial
from torchslice.outcomes.normal import Normal
from torchslice.outcomes.poisson import Poisson
from torchslice.outcomes.quantile import Quantile
from torchslice.outcomes.traits import Traits as Traits
from torchslice.outcomes.weibull import Weibull

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Family",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Quantile",
    "Weibull",
]
