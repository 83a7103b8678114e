"""The positions of the fitted rows (see `mixture/positions.py`), and the evidence that their risks differ at all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.mixture.positions import (
    Chart,
    Rule,
    averaged,
    distances,
    emphasised,
    log_chances,
    predictors_of,
    risk_axes,
    unscaled,
)
from torchslice.mixture.predictive import Predictive
from torchslice.model.binding import ModelFactors
from torchslice.model.main_effects import main_design
from torchslice.numerics.groups import map_tensors, sum_by_label
from torchslice.outcomes.regression.likelihood import Regression

MAX_DRAWS = 100
RISK_WEIGHT = 0.6
"""The risk's share of the variance of the positions. The other two parts divide the rest as they divide the risk."""
_PROFILE_AXES, _CONTRIBUTION_AXES = 12, 6
_SAMPLE = 20_000
"""A larger table is charted from so many rows."""
_AXES_SAMPLE = 3000
_CHUNK_CELLS = 2**19
"""The rows are projected in pieces that stay in the processor's cache."""
_MIN_SD, _MAX_SDS = 0.4, 3.0
"""The indicator of a rare level is not scaled up as a common one is, and no cell counts for more sds than this."""
_TAIL = 0.005
_WILD_RESIDUALS = 4
"""So many residuals at each end are drawn in, so that a wild outcome cannot hide the evidence of all others."""
_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class Positions:
    chart: Chart
    sweeps: list[int]
    points: Tensor
    """`[rows, axes]`, whose variances sum to about 1."""
    risk_axes: int
    """How many of the first axes are the risk."""
    evidence: float
    """The z-score of the risks, each predicted without its row's outcome, against one risk for all."""

    def as_plain(self) -> dict[str, Any]:
        return vars(self) | {"chart": vars(self.chart)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Positions":
        return cls(Chart(**plain["chart"]), **{name: value for name, value in plain.items() if name != "chart"})


def sample_of(rows: int, most: int = _SAMPLE) -> np.ndarray:
    """A mask of at most so many of the rows."""
    return np.random.default_rng(0).permutation(rows) < most


def variances(values: Tensor, weights: Tensor) -> Tensor:
    """Of each column, under `weights` `[rows]`."""
    values, shares = values.double(), weights.double() / weights.sum()
    return shares @ (values - shares @ values).square()


def _principal_axes(centred: Tensor, count: int) -> Tensor:
    """`[columns, axes]`"""
    from sklearn.utils.extmath import randomized_svd

    return torch.from_numpy(randomized_svd(centred.numpy(), min(count, *centred.shape), random_state=0)[2].T.copy())


def components_of(factors: ModelFactors) -> Tensor:
    """`[axes, charted rows]`: the principal components of the fitted rows, to which the `factors` are bound."""

    def cells(rows: Tensor) -> Tensor:
        found = [each.float() for block in factors.blocks if (each := block.coordinates(rows)) is not None]
        return torch.cat([rows.new_zeros(len(rows), 1, dtype=torch.float32), *found], 1)

    def standardised(values: Tensor) -> Tensor:
        return (values - centre).div_(scale).nan_to_num_(0.0).clamp_(-_MAX_SDS, _MAX_SDS)

    rows = factors.compute.arange(factors.rows)[sample_of(factors.rows)]
    some = cells(rows[sample_of(len(rows), _AXES_SAMPLE)])
    centre = some.nanmean(0)
    scale = (some - centre).square_().nanmean(0).sqrt_().clamp_min_(_MIN_SD)
    axes = _principal_axes(standardised(some), _PROFILE_AXES)
    chunks = rows.split(max(_CHUNK_CELLS // len(axes), 1))
    return torch.cat([standardised(cells(chunk)) @ axes for chunk in chunks]).T.double()


def _profiles(components: Tensor, labels: Tensor, width: int) -> Tensor:
    """`[draws, width, axes]`: each sampled cluster's mean of its rows' `components`."""
    scores, labels = torch.cat([torch.ones_like(components[:1]), components]), labels[:, sample_of(labels.shape[1])]
    sums = torch.cat([sum_by_label(scores[None], draw[None].long(), width) for draw in labels]).mT
    return sums[..., 1:] / sums[..., :1].clamp_min(1)


def _contributions(design: Tensor, effects: Tensor) -> Tensor:
    """`[terms, axes]`: the principal axes of the terms, each weighted by the size of its `effects`."""
    sizes = effects.norm(dim=0)[:, None]
    return sizes * _principal_axes((sizes * design[:, sample_of(design.shape[1], _AXES_SAMPLE)]).T, _CONTRIBUTION_AXES)


def _left_out(mixture: Predictive, factors: ModelFactors, design: Tensor | None) -> Tensor:
    """Each row's linear predictors `[rows, predictors]` as if its outcome were unseen.

    Leaving a row out weights each draw by the inverse of that row's likelihood (Gelfand, Dey and Chang 1992).
    """
    assert factors.outcome
    draws, predictors = len(mixture.new), predictors_of(mixture.schema)
    eta, fit = factors.compute.zeros(draws, factors.rows, predictors), factors.compute.zeros(draws, factors.rows, 1)
    for batch, rows, logs in log_chances(mixture, factors):
        clusters, shared = factors.of_outcome(batch.clusters), factors.of_outcome(batch.shared)
        fit[batch.draws, rows, 0] = (logs + factors.outcome.score(clusters, shared, rows)).logsumexp(1).double()
        eta[batch.draws, rows] = logs.exp().mT.double() @ clusters["theta"][..., :predictors]
        if design is not None:
            eta[batch.draws, rows] += (shared["main_effects"] @ design[:, rows]).mT
    return (fit.nan_to_num_().neg_().softmax(0) * eta).sum(0)


def _evidence(mixture: Predictive, model: Regression, eta: Tensor, theta: Tensor) -> float:
    """The score test of the linear predictors `eta`, where all rows have about `theta` and their own fixed effects."""
    shared = map_tensors(lambda value: value.double().mean(0, keepdim=True), mixture.outcome_part["shared"])
    rows = model.rows(shared | {name: 0 * shared[name] for name in shared.keys() & {"main_effects"}})
    if model.traits.noise_expansion:  # a draw does not hold the rows' own errors
        rows = replace(rows, family=mixture.model.outcome or rows.family)
    terms = rows.row_terms(theta[:, None].to(rows.offset.dtype) + rows.offset)[0].T[model.present]
    if len(terms) <= 2 * _WILD_RESIDUALS + 1:
        return 0.0
    slopes, curvatures = terms[:, 1 : 1 + model.predictors], terms[:, 1 + model.width :: model.width + 1]
    curvatures = curvatures[:, : model.predictors]
    slopes = slopes - curvatures * (slopes.sum(0) / curvatures.sum(0)).nan_to_num(0.0, 0.0, 0.0)
    ordered = slopes.sort(0).values
    slopes, eta = slopes.clamp(ordered[_WILD_RESIDUALS], ordered[-1 - _WILD_RESIDUALS]), eta[model.present]
    slopes, eta = slopes - slopes.mean(0), eta - eta.mean(0)
    variance = (slopes.T @ slopes * (eta.T @ eta)).sum() / len(eta)
    return float(((slopes * eta).sum() / variance.sqrt()).nan_to_num(0.0, 0.0, 0.0))


def _scales(parts: Sequence[Tensor], shares: list[float], weights: Tensor) -> Tensor:
    """`[axes]`, which give each of the `parts` its share of the variance. A part that does not vary gets none."""
    totals = [float(variances(part, weights).sum()) for part in parts]
    scales = [
        (share / total) ** 0.5 if total > _NO_VARIANCE else 0.0 for share, total in zip(shares, totals, strict=True)
    ]
    return torch.cat([part.new_full(part.shape[1:], scale) for part, scale in zip(parts, scales, strict=True)])


def chart_rows(
    mixture: Predictive, sweeps: list[int], labels: Tensor, table: Table, components: Tensor, weights: Tensor | None
) -> Positions:
    """From the draws of some `sweeps`, their `labels` `[draws, rows]`, the fitted table and any survey weights."""
    chosen, predictors = sample_of(table.rows), predictors_of(mixture.schema)
    some, theta = table if chosen.all() else table.take(chosen), mixture.outcome_part["clusters"]["theta"].double()
    design = main_design(mixture.model, mixture.schema, some, torch.float64)
    with mixture.bound(some) as factors:
        assert factors.outcome
        eta = _left_out(mixture, factors, design)
        typical = (theta * mixture.weights[..., None]).sum((0, 1)) / mixture.weights.sum()
        evidence = _evidence(mixture, factors.outcome.model, eta, typical)
    profiles = _profiles(components, labels, theta.shape[1])
    of_clusters = torch.cat([theta[..., :predictors], profiles], 2)
    of_terms, additive = of_clusters.new_zeros(0, of_clusters.shape[2]), 0.0
    if design is not None:
        effects = mixture.outcome_part["shared"]["main_effects"].double().mean(0)
        contributions = _contributions(design, effects)
        of_terms = torch.cat([effects.T, design.new_zeros(len(design), profiles.shape[2]), contributions], 1)
        of_clusters = torch.nn.functional.pad(of_clusters, (0, contributions.shape[1]))
        additive = float((effects @ design).var(1, correction=0).sum())
        clustered = float((eta - (effects @ design).T).var(0, correction=0).sum())
        additive /= max(additive + clustered, _NO_VARIANCE)
    of_clusters, of_terms = of_clusters.float(), of_terms.float()
    values = unscaled(mixture, averaged(mixture, table, of_clusters, of_terms))
    bounds = torch.from_numpy(np.quantile(values.numpy(), [_TAIL, 1 - _TAIL], axis=0))
    values, weights = values.clamp_(*bounds), torch.ones_like(values[:, 0]) if weights is None else weights
    origin, ends = weights @ values / weights.sum(), [risk_axes(mixture), risk_axes(mixture) + profiles.shape[2]]
    first = _scales(values.tensor_split(ends, 1), [1.0, 1.0, 1.0], weights)
    values = emphasised(mixture, (values - origin) * first)
    shares = [RISK_WEIGHT, (1 - RISK_WEIGHT) * (1 - additive), (1 - RISK_WEIGHT) * additive]
    second = _scales(values.tensor_split(ends, 1), shares, weights)
    chart = Chart(of_clusters, of_terms, bounds, origin, torch.stack([first, second]))
    return Positions(chart, sweeps, (values * second).float(), ends[0], evidence)


def groups_by_draw(
    rule: Rule, mixture: Predictive, labels: Tensor, table: Table, components: Tensor, mask: np.ndarray
) -> Tensor:
    """`[draws, rows]`: the group in which each single draw would place the rows in a `mask` of the fitted table.

    The draws, whose `labels` are `[draws, all rows]`, need not be those that the rule was made of.
    """
    predictors, chart = predictors_of(mixture.schema), rule.chart
    theta = mixture.outcome_part["clusters"]["theta"][..., :predictors]
    of_clusters = torch.cat([theta.double(), _profiles(components, labels, theta.shape[1])], 2).float()
    of_clusters = torch.nn.functional.pad(of_clusters, (0, chart.of_clusters.shape[2] - of_clusters.shape[2]))
    table = table.take(mask)
    design = main_design(mixture.model, mixture.schema, table, torch.float32)
    found = labels.new_zeros(len(labels), table.rows, dtype=torch.int64)
    with mixture.bound(table) as factors:
        for batch, rows, logs in log_chances(mixture, factors):
            values = logs.exp().mT.float() @ of_clusters[batch.draws, : logs.shape[1]]
            if design is not None:
                effects = factors.of_outcome(batch.shared)["main_effects"].float()
                values[..., :predictors] += (effects @ design[:, rows]).mT
                values[..., predictors:] += design[:, rows].T @ chart.of_terms[:, predictors:]
            nearest = distances(chart.place(mixture, values.flatten(0, 1)), rule.centres).argmin(1)
            found[batch.draws, rows] = nearest.view(values.shape[:2])
    return found
