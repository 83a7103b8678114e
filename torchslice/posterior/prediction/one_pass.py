"""`predicting.outcome_given` in one pass of a back end, for an outcome with a cluster's part and a row's part."""

import torch
from torch import Tensor

from torchslice.backends.base import Backend
from torchslice.mixture.predictive import Batch
from torchslice.model.binding import ModelFactors
from torchslice.outcomes.regression.expected import reference_floor
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.posterior import estimates

_MAX_LOG = 280.0
"""Each part is at most e to this power, so that a product of two, and a sum of those, is still finite."""


def suits(model: Regression, backend: Backend) -> bool:
    return bool(model.traits.link) and model.traits.risk_is_inverse_link and backend.in_force.averages_outcomes


def outcome_given(
    backend: Backend, model: Regression, factors: ModelFactors, batch: Batch, credibility: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """Each draw's expected outcome `[draws, 1, rows]`, and the covariates' log density `[draws, rows]`."""
    model.require_areas()
    known, fresh, shared = batch.of_outcome()
    parts = [torch.cat([known, fresh], 1)[..., 0], model.offset(shared, rows, torch.float64)[:, 0]]
    if (link := str(model.traits.link)) != "identity":
        sign = 1 if link == "log" else -1
        parts = [(sign * part).clamp_(-_MAX_LOG, _MAX_LOG).exp_() for part in parts]
    if "exposure" in model.raw:
        parts[1] *= model.raw["exposure"][rows].nan_to_num(0.0)
    floor = reference_floor(model)
    winsorise = (0.0, 0.0) if floor is None else (estimates.CLUSTER_RATIO, estimates.MAX_RATIO * floor)
    scores, log_new = batch.summed_scores(factors, rows), batch.log_joint_of_new(factors, rows)
    means, densities = backend.average_outcomes(
        scores, batch.log_weights, log_new, credibility, parts[0], parts[1], link, winsorise
    )
    return means[:, None], densities
