"""The expected outcome of new rows, summed over the clusters that each may join or open."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import pandas as pd
import torch
from torch import Tensor

from torchslice.backends.base import Backend
from torchslice.data.sources import Data
from torchslice.data.values import Level
from torchslice.errors import InputError
from torchslice.mixture.predictive import Batch, Predictive, cached_numbers
from torchslice.model.binding import ModelFactors
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.outcomes.regression.credibility import credibility_of_draws
from torchslice.outcomes.regression.expected import expected_outcomes, in_user_units, reference_floor, risk_of_clusters
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.posterior import estimates
from torchslice.posterior.draws import evenly_spaced
from torchslice.posterior.prediction import one_pass
from torchslice.posterior.profiles.outcome_terms import quantile_given, quantile_kind

_NUMBERS = 2**22
_LOG_FLOOR = -600.0
"""A term is at least e to this power times a row's largest, as arithmetic on denormal numbers is slow."""
_MIN_EFFECTIVE_DRAWS = 40
"""The draws' weights are flattened until this many draws count, or a tenth of them. Fewer give no usable interval."""
_FLOOR_DRAWS = 40
"""Enough for the upper quartile of the largest credible value, which only sets a limit."""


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
    terms = (log_density - log_density.amax(0)).div_(4).clamp_min_(_LOG_FLOOR / 8).exp_()
    for _ in range(3):  # the powers 1/4, 1/2 and 1 of the density, each the square of the last
        total, squares = terms.sum(0), terms.square()
        enough = total.square() / squares.sum(0) >= min(len(log_density) / 10, _MIN_EFFECTIVE_DRAWS)
        weights, terms = terms.div_(total).where(enough, weights), squares
    return weights


def expected_in_clusters(model: Regression, theta: Tensor, shared: Tensors, rows: slice) -> Tensor:
    """As `expected_outcomes`, but for one row only if the outcome has no effects and no further column."""
    if not len(model.effects) and model.main_design is None and len(model.schema["columns"]) == 1:
        rows = slice(rows.start, rows.start + 1)
    return expected_outcomes(model, theta, shared, rows)


def credibility_of(mixture: Predictive, model: Regression) -> Tensor:
    """Each sampled cluster's credibility, `[draws, clusters]`."""
    sizes = mixture.schema["rows"] * mixture.weights.double()
    complete = not mixture.schema["missing"][model.schema["columns"][0]]
    return credibility_of_draws(model, mixture.outcome_part, sizes, mixture.credibility, complete)


def floor_of_draws(mixture: Predictive, model: Regression, credibility: Tensor, rows: slice) -> Tensor | None:
    """The `floor` `[1, features, rows]` of `estimates.mean_of_draws`.

    A row's chance of a small cluster varies widely between draws, so the draws that give it that cluster's real
    value look wild beside the others.
    """
    if (floor := reference_floor(model)) is None:
        return None
    draws = torch.tensor(evenly_spaced(len(credibility), _FLOOR_DRAWS), device=credibility.device)
    part, credibility = map_tensors(lambda value: value[draws].double(), mixture.outcome_part), credibility[draws]
    theta, shared = part["clusters"]["theta"], part["shared"]
    largest = (risk_of_clusters(model, theta, shared).abs().amax(2) * credibility).argmax(1, keepdim=True)
    values = expected_outcomes(model, theta.take_along_dim(largest[..., None], 1), shared, rows)[:, 0].abs()
    credible = values * credibility.gather(1, largest)[..., None]
    return estimates.weighted_quantiles(credible, credible.new_full((), 1 / len(draws)), [0.75]).clamp_min(floor)


def outcome_given(
    outcome: OutcomeFactor, batch: Batch, credibility: Tensor, joint: Tensor, rows: slice
) -> tuple[Tensor, Tensor]:
    """Each draw's expected outcome `[draws, features, rows]`, from the log `joint` `[draws, clusters + 1, rows]`.

    Also gives the log of the joint's sum over the clusters, `[draws, rows]`.
    """
    model, peak = outcome.model, joint.amax(1, keepdim=True)
    terms = (joint - peak).clamp_min_(_LOG_FLOOR).exp_()
    total = terms.sum(1, keepdim=True)
    density = (total.log() + peak)[:, 0]
    if quantile_kind(model) == "risk":
        return quantile_given(model, batch, terms / total, rows), density
    *thetas, shared = batch.of_outcome()
    known, new = (expected_in_clusters(model, theta, shared, rows) for theta in thetas)
    if (floor := reference_floor(model)) is not None:
        chances = (terms[:, :-1] / total)[:, :, None]
        limits, limit = estimates.cluster_limits(known, chances, credibility[..., None, None], floor)
        known, new = known.clamp(-limits, limits), new.clamp(-limit, limit)
    weighted = (known * terms[:, :-1, None]).sum(1) + new.mean(1) * terms[:, -1:]
    return weighted / total, density


def _in_chunks(
    backend: Backend, outcome: OutcomeFactor, factors: ModelFactors, batch: Batch, credibility: Tensor, chunk: slice
) -> Iterator[tuple[slice, tuple[Tensor, Tensor]]]:
    if one_pass.suits(outcome.model, backend):
        yield chunk, one_pass.outcome_given(backend, outcome.model, factors, batch, credibility, chunk)
    else:
        for rows, joint in batch.log_joint_in_chunks(factors, chunk):
            yield rows, outcome_given(outcome, batch, credibility, joint, rows)


def per_draw(mixture: Predictive, factors: ModelFactors, outcome: OutcomeFactor, span: slice) -> tuple[Tensor, Tensor]:
    """The results of `outcome_given` for all draws and a `span` of the rows."""
    means = outcome.compute.zeros(len(mixture.new), len(outcome.features), span.stop - span.start)
    densities, credibility = torch.empty_like(means[:, 0]), credibility_of(mixture, outcome.model)
    for batch in mixture.batches(factors):
        of_batch = credibility[batch.draws, : batch.log_weights.shape[1]].contiguous()
        for chunk in mixture.chunks(factors, batch, span):
            for rows, values in _in_chunks(mixture.backend, outcome, factors, batch, of_batch, chunk):
                at = slice(rows.start - span.start, rows.stop - span.start)
                means[batch.draws, :, at], densities[batch.draws, at] = values
    return means, densities


def expected_with_interval(mixture: Predictive, factors: ModelFactors, level: float) -> Tensor:
    """The expected outcome and the ends of its interval, `[3, rows, features]`, for factors with the outcome hidden."""
    outcome, quantiles, chunks = factors.outcome, estimates.tails(level), []
    assert outcome
    credibility = credibility_of(mixture, outcome.model)
    for span in outcome.compute.chunks(outcome.rows, len(mixture.new) * len(outcome.features), _NUMBERS):
        means, densities = per_draw(mixture, factors, outcome, span)
        floor = floor_of_draws(mixture, outcome.model, credibility, span)
        for some in outcome.compute.chunks(means.shape[2], means[..., 0].numel(), cached_numbers()):
            values, weights = means[..., some], draw_weights(densities[:, some])[:, None]
            mean = estimates.mean_of_draws(values, weights, None if floor is None else floor[..., some])
            chunks.append(estimates.with_interval(mean, *estimates.weighted_quantiles(values, weights, quantiles)).mT)
    results = in_user_units(outcome.model, torch.cat(chunks, 1))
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
        outcome = factors.outcome
        assert outcome
        if "exposure" in outcome.model.raw and bool((absent := outcome.model.raw["exposure"].isnan()).any()):
            name = outcome.model.schema["columns"][1]
            raise InputError(
                f"A count is predicted at the exposure {name!r}, which {table.place(int(absent.nonzero()[0]))} lacks."
            )
        results = expected_with_interval(mixture, factors, level).cpu()
    levels = cast(list[Level], outcome.model.schema["levels"]) if outcome.model.traits.per_level else None
    mean, lower, upper = results if levels else results[..., 0]
    return Prediction(mean, lower, upper, levels, data.index if isinstance(data, pd.DataFrame) else None)
