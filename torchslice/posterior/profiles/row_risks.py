"""The expected outcome of each fitted row, with and without knowledge of the row's own outcome.

The outcome helps to form the clusters, so a cluster can gather the rows that happened to have the event. Its risk
then overstates that of anyone with the same covariates. Two values for each row show this:

- *fitted*: the expected outcome in the row's sampled cluster, which its outcome helped to choose;
- *predicted*: that of `predict`, in which the covariates alone choose the cluster.

Both are at the row's own fixed effects and exposure, and come from the same draws, so nothing else sets them apart.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchslice.mixture.predictive import Predictive, cached_numbers
from torchslice.model.binding import ModelFactors
from torchslice.numerics.groups import map_tensors
from torchslice.outcomes.regression.expected import in_user_units, reference_floor
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior import estimates
from torchslice.posterior.draws import evenly_spaced
from torchslice.posterior.prediction.predicting import (
    credibility_of,
    draw_weights,
    expected_in_clusters,
    floor_of_draws,
    per_draw,
)
from torchslice.posterior.profiles.outcome_terms import quantile_kind

_MAX_WORK = 2**25
"""Rows × clusters × draws that take a second or two. A larger run is thinned."""
_STATISTICS_PER_UNIT = 50
"""Scoring a row against so many of a cluster's statistics costs about as much as the rest of its prediction."""
_MIN_DRAWS = 40
"""The fewest that give a 95% interval. The Monte Carlo error of the mean is then a sixth of its posterior sd."""
_MAX_INTERVAL_DRAWS = 200
"""The values of at most so many draws are stored for each row."""
_MAX_NUMBERS = 2**22
_LARGEST_FLOAT32 = 1e38


@dataclass(frozen=True)
class RowRisks:
    """All in the user's units, and NaN for a row that lacks its exposure."""

    fitted: Tensor
    """`[rows, features]`"""
    predicted: Tensor
    """`[rows, features]`"""
    draws: Tensor
    """`[rows, features, draws]`: the predicted value under single draws."""
    offsets: Tensor | None = None
    """`[rows, 1]`: for a quantile, what each row's fixed effects and area add to it."""
    seen: Tensor | None = None
    """`[rows]`: whether the row's outcome is known."""

    def average(self, values: Tensor, partition: Tensor, weights: Tensor | None) -> Tensor:
        """The weighted mean of `values` `[rows, ...]` in each cluster of a partition that is numbered from 0."""
        weights = ~self.predicted[:, 0].isnan() * (self.predicted.new_ones(()) if weights is None else weights)
        flat, count = values.flatten(1), int(partition.max()) + 1
        sums, step = weights.new_zeros(count, flat.shape[1]), max(_MAX_NUMBERS // flat.shape[1], 1)
        for some, weight, labels in zip(flat.split(step), weights.split(step), partition.split(step), strict=True):
            sums.index_add_(0, labels, some.nan_to_num(0.0) * weight[:, None])
        return (sums / partition.bincount(weights)[:, None]).view(count, *values.shape[1:])

    def fitted_risks(self, partition: Tensor, weights: Tensor | None, clusters: Tensor, risks: Tensor) -> Tensor:
        """The fitted values `[clusters, features]` of the `clusters` whose profiles give these `risks`.

        The sampled clusters' quantiles cannot be averaged, so a quantile is the risk moved by its rows' offsets.
        """
        if self.offsets is None:
            return self.average(self.fitted, partition, weights)[clusters]
        return risks + self.average(self.offsets, partition, weights)[clusters]

    def predicted_risks(self, partition: Tensor, weights: Tensor | None, level: float) -> Tensor:
        """Each cluster's mean prediction and the ends of its interval, `[3, clusters, features]`."""
        draws = self.average(self.draws, partition, weights).numpy()
        # Weibull's plotting positions keep an interval's coverage right when the draws are few.
        ends = np.quantile(draws, estimates.tails(level), axis=2, method="weibull")
        return estimates.with_interval(self.average(self.predicted, partition, weights), *torch.from_numpy(ends))


def affordable_draws(factors: ModelFactors, clusters: int) -> int:
    """How many draws to read for rows that are bound to `factors`."""
    assert factors.outcome
    units = len(factors.outcome.features) + sum(factor.width for factor in factors) / _STATISTICS_PER_UNIT
    return max(int(_MAX_WORK / (factors.rows * clusters * units)), _MIN_DRAWS)


def _in_own_clusters(mixture: Predictive, outcome: OutcomeFactor, labels: Tensor, span: slice) -> Tensor:
    """The fitted values `[draws, features, rows]`."""
    clusters, shared = mixture.outcome_part["clusters"], mixture.outcome_part["shared"]
    theta, shared, chunks = clusters["theta"].double(), map_tensors(Tensor.double, shared), []
    for some in outcome.compute.chunks(span.stop - span.start, theta.numel(), cached_numbers()):
        rows = slice(span.start + some.start, span.start + some.stop)
        values = expected_in_clusters(outcome.model, theta, shared, rows)
        chunks.append(values.take_along_dim(labels[:, None, None, rows].long(), 1)[:, 0])
    return torch.cat(chunks, -1)


def row_risks(mixture: Predictive, factors: ModelFactors, labels: Tensor) -> RowRisks:
    """From factors over the fitted rows with the outcome hidden, and the mixture's own `labels` `[draws, rows]`."""
    outcome = factors.outcome
    assert outcome
    model, shape = outcome.model, (outcome.rows, len(outcome.features))
    credibility, stored = credibility_of(mixture, model), evenly_spaced(len(labels), _MAX_INTERVAL_DRAWS)
    zeros, offsets = outcome.compute.zeros(*shape), None
    if quantile_kind(model) == "risk":
        shared = map_tensors(lambda value: value.double().mean(0, keepdim=True), mixture.outcome_part["shared"])
        shared.pop("main_effects", None)  # a cluster's risk includes them
        offsets = model.unit * model.offset(shared, dtype=torch.float64)[0].T
    risks = RowRisks(zeros, zeros.clone(), zeros.new_empty(*shape, len(stored), dtype=torch.float32), offsets)
    for span in outcome.compute.chunks(outcome.rows, len(labels) * shape[1], _MAX_NUMBERS):
        fitted = _in_own_clusters(mixture, outcome, labels, span)
        predicted, densities = per_draw(mixture, factors, outcome, span)
        if (least := reference_floor(model)) is not None:
            credible = fitted.abs() * credibility.gather(1, labels[:, span].long())[:, None]
            limit = credible.maximum(estimates.CLUSTER_RATIO * predicted.abs()).clamp_min(estimates.MAX_RATIO * least)
            fitted = fitted.clamp(-limit, limit)
        equal, floor = fitted.new_full((1, 1, 1), 1 / len(labels)), floor_of_draws(mixture, model, credibility, span)
        risks.fitted[span] = in_user_units(model, estimates.mean_of_draws(fitted, equal, floor)).T
        mean = estimates.mean_of_draws(predicted, draw_weights(densities)[:, None], floor)
        risks.predicted[span] = in_user_units(model, mean).T
        each = in_user_units(model, predicted[stored]).clamp_(-_LARGEST_FLOAT32, _LARGEST_FLOAT32)
        risks.draws[span] = each.permute(2, 1, 0)
    if "exposure" in model.raw:
        for values in (risks.fitted, risks.predicted, risks.draws):
            values[model.raw["exposure"].isnan()] = torch.nan
    return risks
