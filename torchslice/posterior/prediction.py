"""The expected outcome of new rows, summed over the clusters that each may join or open."""

from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor

from torchslice.data.sources import Data
from torchslice.data.values import Level
from torchslice.errors import InputError
from torchslice.factor import Factor
from torchslice.mixture.predictive import Batch, Predictive
from torchslice.outcomes.regression.expected import expected_outcomes, has_no_mean
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior.diagnostics import tails

_NUMBERS = 2**22


@dataclass(frozen=True)
class Prediction:
    """Each row's expected outcome with its credible interval: `[rows]`, or `[rows, levels]`."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    levels: list[Level] | None = None
    _index: pd.Index | None = field(default=None, repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A line for each row, with columns `mean`, `lower` and `upper`, or `mean[level]` and so on."""
        values = {name: getattr(self, name).numpy() for name in ("mean", "lower", "upper")}
        if self.levels:
            values = {
                f"{name}[{level}]": each[:, at] for at, level in enumerate(self.levels) for name, each in values.items()
            }
        return pd.DataFrame(values, index=self._index)


def draw_weights(log_density: Tensor) -> Tensor:
    """The weights `[draws, rows]` that condition the draws on a new row's covariates.

    They are its density under each draw. With very many columns a few draws can take all the
    weight, and then the weights are flattened until enough draws count.
    """
    weights = torch.full_like(log_density, 1 / len(log_density))
    for power in (0.25, 0.5, 1.0):
        tempered = (power * log_density).softmax(0)
        weights = tempered.where(1 / tempered.square().sum(0) >= min(len(log_density) / 10, 40), weights)
    return weights


def weighted_quantiles(values: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """`[levels, ...]`, over the first axis."""
    ordered, order = values.movedim(0, -1).sort(-1)
    running = weights.expand_as(values).movedim(0, -1).gather(-1, order).cumsum(-1)
    places = torch.searchsorted(running, running.new_tensor(levels).expand(*running.shape[:-1], -1).contiguous())
    return ordered.gather(-1, places.clamp_max(len(values) - 1)).movedim(-1, 0)


def outcome_given(outcome: OutcomeFactor, batch: Batch, chances: Tensor, rows: slice) -> Tensor:
    """`[draws, features, rows]`, from the `chances` `[draws, clusters + 1, rows]` of each cluster."""
    model, theta, fresh = outcome.model, batch.clusters[-1]["theta"], batch.fresh[-1]["theta"]
    if has_no_mean(model):  # a new cluster is taken to be no more extreme than the larger ones
        large = (batch.log_weights >= batch.log_weights.amax(1, keepdim=True) - 4)[..., None]
        fresh = fresh.clamp(
            theta.where(large, torch.inf).amin(1, keepdim=True), theta.where(large, -torch.inf).amax(1, keepdim=True)
        )
    known = expected_outcomes(model, theta, batch.shared[-1], rows).nan_to_num_()
    new = expected_outcomes(model, fresh, batch.shared[-1], rows).mean(1)
    return (known * chances[:, :-1, None]).sum(1) + new * chances[:, -1:]


def _per_draw(mixture: Predictive, factors: list[Factor], outcome: OutcomeFactor, span: slice) -> tuple[Tensor, Tensor]:
    means, densities = [], []
    for batch in mixture.batches(factors):
        joints = [(rows, batch.log_joint(factors, rows)) for rows in mixture.chunks(factors, batch, span)]
        means.append(torch.cat([outcome_given(outcome, batch, joint.softmax(1), rows) for rows, joint in joints], -1))
        densities.append(torch.cat([joint.logsumexp(1) for _, joint in joints], -1))
    return torch.cat(means), torch.cat(densities)


def predict(mixture: Predictive, data: Data, level: float) -> Prediction:
    if mixture.model.outcome is None:
        raise InputError("This model has no outcome to predict. log_density and impute work without one.")
    quantiles, pieces, table = tails(level), [], mixture.table(data)
    with mixture.bound(table, outcome=False) as factors:
        outcome = factors[-1]
        assert isinstance(outcome, OutcomeFactor)
        if "exposure" in outcome.model.raw and bool((absent := outcome.model.raw["exposure"].isnan()).any()):
            name = outcome.model.schema["columns"][1]
            raise InputError(
                f"A count is predicted at the exposure {name!r}, which {table.place(int(absent.nonzero()[0]))} lacks."
            )
        for span in outcome.compute.chunks(table.rows, len(mixture.new) * len(outcome.features), _NUMBERS):
            means, densities = _per_draw(mixture, factors, outcome, span)
            weights = draw_weights(densities)[:, None]
            lower, upper, least, most = weighted_quantiles(means, weights, [*quantiles, 0.005, 0.995])
            means = means.clamp(least, most) if has_no_mean(outcome.model) else means
            pieces.append(torch.stack([(means * weights).sum(0), lower, upper]).mT)
    results = torch.cat(pieces, 1)
    levels = outcome.model.schema["levels"] if "predictors" in outcome.model.schema else None
    mean, lower, upper = results if levels else results[..., 0]
    return Prediction(mean, lower, upper, levels, data.index if isinstance(data, pd.DataFrame) else None)
