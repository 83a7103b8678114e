"""The fused form of `prediction.outcome_given`, for an expected outcome with a cluster's part and a row's part."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice import outcomes
from torchslice.factor import Factor
from torchslice.kernels.dispatch import arrays, runs_fused, written
from torchslice.mixture.predictive import Batch
from torchslice.numerics.threads import in_parallel
from torchslice.outcomes.regression.expected import reference_floor
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.posterior import estimates

_IDENTITY = (outcomes.Normal,)
_LOG = (outcomes.Poisson, outcomes.NegativeBinomial)
_LOGIT = (outcomes.Bernoulli, outcomes.Binomial)
_MAX_LOG = 280.0
"""Each part is at most e to this power, so that a product of two, and a sum of those, is still finite."""


def suits(model: Regression, batch: Batch) -> bool:
    """The types must be exact, since a subclass may have another link."""
    return type(model.family) in (*_IDENTITY, *_LOG, *_LOGIT) and runs_fused(batch.log_weights, model.effects)


def outcome_given(
    model: Regression, factors: Sequence[Factor], batch: Batch, credibility: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """Each draw's expected outcome `[draws, 1, rows]`, and the covariates' log density `[draws, rows]`."""
    from torchslice.kernels.fused import prediction as fused

    model.require_areas()
    theta = torch.cat([batch.clusters[-1]["theta"], batch.fresh[-1]["theta"].double()], 1)[..., 0]
    parts, form = [theta, model.offset(batch.shared[-1], rows, torch.float64)[:, 0]], fused.SUM
    if not isinstance(model.family, _IDENTITY):
        form, sign = (fused.PRODUCT, 1) if isinstance(model.family, _LOG) else (fused.INVERSE_ODDS, -1)
        parts = [(sign * part).clamp_(-_MAX_LOG, _MAX_LOG).exp_() for part in parts]
    if "exposure" in model.raw:
        parts[1] *= model.raw["exposure"][rows].nan_to_num(0.0)
    floor = reference_floor(model)
    winsorise = (0.0, 0.0) if floor is None else (estimates.CLUSTER_RATIO, estimates.MAX_RATIO * floor)
    scores, log_new = batch.summed_scores(factors, rows), batch.log_joint_of_new(factors, rows)
    means, densities = log_new.new_empty(2, *log_new.shape)
    read = arrays(scores, batch.log_weights, log_new, credibility, *parts)
    given = [*read, form, winsorise, written(means), written(densities)]
    in_parallel(fused.average_outcomes, len(scores), 4 * scores[0].numel(), *given, alignment=1)
    return means[:, None], densities
