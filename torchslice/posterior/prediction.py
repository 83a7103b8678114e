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
from torchslice.outcomes.regression.expected import expected_outcomes, in_user_units, reference_floor
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior import estimates

_NUMBERS = 2**22
_MIN_EFFECTIVE_DRAWS = 40
"""The draws' weights are flattened until this many draws count, or a tenth of them. Fewer give no usable interval."""


@dataclass(frozen=True)
class Prediction:
    """Each row's expected outcome with its credible interval, as `Posterior.predict` returns it.

    Args:
        mean: The expected outcome, `[rows]`, or `[rows, levels]` for a categorical outcome.
        lower: The lower end of its interval, in the same shape.
        upper: The upper end of its interval, in the same shape.
        levels: The levels of a categorical outcome, and otherwise None.
        _index: The index that `to_frame` gives its rows.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1], "y": [0, 0, 0, 1, 1, 1]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y"))
        >>> risk = ts.fit(model, data, chains=2, warmup=5, draws=10).predict({"x": [0.2, 5.1]})
        >>> bool(((risk.lower <= risk.mean) & (risk.mean <= risk.upper)).all())
        True
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    levels: list[Level] | None = None
    _index: pd.Index | None = field(default=None, repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The predictions as a table, with the index of the DataFrame that they were made for.

        Returns:
            A line for each row, with the columns `mean`, `lower` and `upper`. A categorical outcome has
            those three for each level, named `mean[level]` and so on.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1], "y": [0, 0, 0, 1, 1, 1]}
            >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y"))
            >>> list(ts.fit(model, data, chains=2, warmup=5, draws=10).predict(data).to_frame())
            ['mean', 'lower', 'upper']
        """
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
        weights = tempered.where(
            1 / tempered.square().sum(0) >= min(len(log_density) / 10, _MIN_EFFECTIVE_DRAWS), weights
        )
    return weights


def outcome_given(outcome: OutcomeFactor, batch: Batch, joint: Tensor, rows: slice) -> Tensor:
    """Each draw's expected outcome `[draws, features, rows]`, from the log `joint` `[draws, clusters + 1, rows]`."""
    model, chances = outcome.model, joint.softmax(1)
    known = expected_outcomes(model, batch.clusters[-1]["theta"], batch.shared[-1], rows)
    new = expected_outcomes(model, batch.fresh[-1]["theta"], batch.shared[-1], rows)
    if (floor := reference_floor(model)) is not None:
        major = (
            estimates.is_major(joint[:, :-1].softmax(1), 1) | estimates.is_major(batch.log_weights.exp(), 1)[..., None]
        )
        limit = estimates.cluster_limit(known, major[:, :, None], floor, 1)
        known, new = known.clamp(-limit, limit), new.clamp(-limit, limit)
    return (known * chances[:, :-1, None]).sum(1) + new.mean(1) * chances[:, -1:]


def per_draw(mixture: Predictive, factors: list[Factor], outcome: OutcomeFactor, span: slice) -> tuple[Tensor, Tensor]:
    means, densities = [], []
    for batch in mixture.batches(factors):
        joints = [(rows, batch.log_joint(factors, rows)) for rows in mixture.chunks(factors, batch, span)]
        means.append(torch.cat([outcome_given(outcome, batch, joint, rows) for rows, joint in joints], -1))
        densities.append(torch.cat([joint.logsumexp(1) for _, joint in joints], -1))
    return torch.cat(means), torch.cat(densities)


def expected_with_interval(mixture: Predictive, factors: list[Factor], level: float) -> Tensor:
    """The expected outcome and the ends of its interval, `[3, rows, features]`, for factors with the outcome hidden."""
    outcome, quantiles, pieces = factors[-1], estimates.tails(level), []
    assert isinstance(outcome, OutcomeFactor)
    for span in outcome.compute.chunks(outcome.rows, len(mixture.new) * len(outcome.features), _NUMBERS):
        means, densities = per_draw(mixture, factors, outcome, span)
        weights = draw_weights(densities)[:, None]
        mean = estimates.mean_of_draws(means, weights, reference_floor(outcome.model))
        pieces.append(estimates.with_interval(mean, *estimates.weighted_quantiles(means, weights, quantiles)).mT)
    results = in_user_units(outcome.model, torch.cat(pieces, 1))
    if "exposure" in outcome.model.raw:
        results[:, outcome.model.raw["exposure"].isnan()] = torch.nan
    return results


def log_density(mixture: Predictive, data: Data) -> Tensor:
    """`[rows]` on the CPU, computed on the run's device."""
    return mixture.on_run_device().log_density(data).cpu()


def predict(mixture: Predictive, data: Data, level: float) -> Prediction:
    if mixture.model.outcome is None:
        raise InputError("This model has no outcome to predict. assign, log_density and impute work without one.")
    mixture, table = mixture.on_run_device(), mixture.table(data)
    with mixture.bound(table, outcome=False) as factors:
        outcome = factors[-1]
        assert isinstance(outcome, OutcomeFactor)
        if "exposure" in outcome.model.raw and bool((absent := outcome.model.raw["exposure"].isnan()).any()):
            name = outcome.model.schema["columns"][1]
            raise InputError(
                f"A count is predicted at the exposure {name!r}, which {table.place(int(absent.nonzero()[0]))} lacks."
            )
        results = expected_with_interval(mixture, factors, level).cpu()
    levels = outcome.model.schema["levels"] if "predictors" in outcome.model.schema else None
    mean, lower, upper = results if levels else results[..., 0]
    return Prediction(mean, lower, upper, levels, data.index if isinstance(data, pd.DataFrame) else None)
