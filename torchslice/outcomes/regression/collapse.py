"""Noticing that a continuous outcome's scale has collapsed, because its clusters each hold one of its values.

Whenever values are tied, the posterior has such a mode. Whether a chain finds it depends on the covariates and on how
the values pile up, which no count of distinct values foretells. So the draws themselves are examined.
"""

import warnings

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.errors import DataWarning
from torchslice.outcomes.family import Family
from torchslice.schema import OutcomeSchema

_MIN_SD_IN_STEPS = 0.2
"""Rounding alone leaves residuals with an sd of 1/√12 = 0.29 steps. After a collapse it is a hundredth of that."""


def collapse_note(family: Family | None, described: OutcomeSchema, trace: dict[str, Tensor]) -> str:
    """Plain words if any chain's residuals end up narrower than the outcome's rounding allows, and else nothing."""
    if family is None or not family.feedback or "step" not in described:
        return ""
    name = family.family_traits().dispersion
    if name is None or not isinstance(getattr(family, name, None), Distribution | None):
        return ""
    scale = trace[name][:, trace[name].shape[1] // 2 :].median(1).values.min().cpu()
    if family.distribution(torch.zeros_like(scale), {name: scale}).stddev >= _MIN_SD_IN_STEPS * described["step"]:
        return ""
    return (
        f"The outcome {described['columns'][0]!r} is fitted almost exactly: its values lie {described['step']:.3g} "
        f"apart, and {name} fell to {float(scale):.2g}. This happens when each value gets a cluster of its own, and "
        "the clusters, their risks and any β then say little about the covariates. Fit again with feedback=False "
        "(--no-feedback), or with a family for counts or levels."
    )


def warn_if_collapsed(family: Family | None, described: OutcomeSchema, trace: dict[str, Tensor]) -> None:
    if note := collapse_note(family, described, trace):
        warnings.warn(note, DataWarning, stacklevel=5)
