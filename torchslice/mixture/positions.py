"""A row's position, by which it is put in a group where there is an outcome. It depends on the covariates alone.

A position has three parts:

- the *risk*, from the linear predictor without the fixed effects: θ of the clusters that the row may join, plus γᵀx;
- the *profile* of those clusters;
- the *contributions* γⱼxⱼ of the row's own covariates, which tell rows that are at risk for different reasons apart.

A row belongs to the group with the nearest centre. `posterior/partitions/risk_groups.py` finds the centres.

The risk has 60% of the variance, and probabilities are taken by their square roots. The other two parts share the rest
as the clusters and the main effects divide the risk, and count for more where the risk is unusual.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.base import bind_block
from torchslice.data.sources import Data
from torchslice.factor import Factors
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mixture.module import Mixture
from torchslice.mixture.predictive import Batch, Predictive
from torchslice.model.binding import ModelFactors, blocks_of
from torchslice.model.main_effects import main_design
from torchslice.model.model import Model
from torchslice.options import Options
from torchslice.schema import Schema

_BATCH_DRAWS = 8
_LOG_FLOOR = -60.0
"""A cluster's chance is at least e to this power times the largest, as arithmetic on denormal numbers is slow."""
_SOFTNESS = 0.04
"""A group's chance falls by the factor e with each such step beyond the nearest centre. The positions' sd is 1."""
_LEAST_EMPHASIS = 0.5
"""A row of just the average risk keeps as much of its profile as one that lies so many sds from it."""


def log_chances(mixture: Predictive, factors: ModelFactors) -> Iterator[tuple[Batch, slice, Tensor]]:
    """Some draws, some rows, and the log probabilities `[draws, clusters, rows]` of their clusters given covariates."""
    blocks: ModelFactors = Factors(factors.blocks, None)
    for start in range(0, len(mixture.new), _BATCH_DRAWS):
        batch = mixture.batch(slice(start, start + _BATCH_DRAWS), fresh=[])
        for rows in mixture.chunks(factors, batch):
            scores = batch.summed_scores(blocks, rows).nan_to_num(IMPOSSIBLE, neginf=IMPOSSIBLE)
            # A value so wild that it is impossible in every cluster leaves the row to the clusters' weights.
            scores = scores.where(batch.log_weights[..., None] > IMPOSSIBLE, -torch.inf)
            scores = scores - scores.detach().amax(1, keepdim=True) + batch.log_weights[..., None].to(scores.dtype)
            yield batch, rows, scores.log_softmax(1).clamp_min(_LOG_FLOOR)


def risk_scale(model: Model, eta: Tensor) -> Tensor:
    """Linear predictors `[..., predictors]` on a scale where equal steps matter about equally.

    Probabilities are taken by their square roots, so that 0.01% and 0.1% are alike, but 1% and 10% are not.
    """
    assert model.outcome
    if model.outcome.family_traits().link != "logit":
        return eta
    return torch.nn.functional.pad(eta, (1, 0)).log_softmax(-1).div(2).exp()


def averaged(mixture: Predictive, data: Data, of_clusters: Tensor, of_terms: Tensor) -> Tensor:
    """`[rows, values]`: the mean of `of_clusters` over each row's clusters, plus its main terms times `of_terms`."""
    table = mixture.table(data)
    with mixture.working() as compute:
        blocks = [bind_block(*block, table, compute, False) for block in blocks_of(mixture.model, mixture.schema)]
        totals = compute.zeros(table.rows, of_clusters.shape[2])
        for batch, rows, logs in log_chances(mixture, Factors(blocks, None)):
            values = of_clusters[batch.draws, : logs.shape[1]].flatten(0, 1).to(logs)
            totals[rows] += logs.exp().flatten(0, 1).T @ values / len(of_clusters)
        design = main_design(mixture.model, mixture.schema, table, compute.dtype)
        return (
            totals
            if design is None
            else totals + design.to(compute.device).T @ of_terms.to(totals.device, design.dtype)
        )


@dataclass(frozen=True)
class Chart:
    """The way from covariates to positions. Its values are the linear predictors, and then the other two parts."""

    of_clusters: Tensor
    """`[draws, clusters, values]`"""
    of_terms: Tensor
    """`[terms, values]`, for the terms of any main effects."""
    bounds: Tensor
    """`[2, axes]`: the least and the greatest `unscaled` values, so that a few wild rows claim no group."""
    origin: Tensor
    """`[axes]`: their mean."""
    scales: Tensor
    """`[2, axes]`: the factors before and after `emphasised`. The first gives the risk a variance of 1."""

    def positions(self, mixture: Predictive, data: Data) -> Tensor:
        """`[rows, axes]`, from the draws that the chart was made of."""
        return self.place(mixture, averaged(mixture, data, self.of_clusters, self.of_terms))

    def place(self, mixture: Predictive, values: Tensor) -> Tensor:
        """The positions of rows with these `averaged` values."""
        values = unscaled(mixture, values)
        (first, second), values = self.scales.to(values), values.clamp(*self.bounds.to(values))
        return emphasised(mixture, (values - self.origin.to(values)) * first) * second


def emphasised(mixture: Predictive, values: Tensor) -> Tensor:
    """The other parts count as much as the risk is unusual. So rows of ordinary risk are not divided by profile."""
    risk, others = values.tensor_split([risk_axes(mixture)], 1)
    return torch.cat([risk, others * (risk.square().sum(1, keepdim=True) + _LEAST_EMPHASIS**2).sqrt()], 1)


def risk_axes(mixture: Predictive) -> int:
    """How many of a position's first axes are the risk."""
    return len(risk_scale(mixture.model, mixture.new.new_zeros(predictors_of(mixture.schema))))


def predictors_of(schema: Schema) -> int:
    return len(schema["outcome"].get("predictors", [None]))


def unscaled(mixture: Predictive, values: Tensor) -> Tensor:
    """The `averaged` values, with the linear predictors put on the scale of the risk."""
    eta, others = values.tensor_split([predictors_of(mixture.schema)], 1)
    return torch.cat([risk_scale(mixture.model, eta), others], 1)


def distances(positions: Tensor, centres: Tensor) -> Tensor:
    """`[rows, groups]`"""
    return torch.cdist(positions.double(), centres.to(positions.device).double())


def chances(positions: Tensor, centres: Tensor) -> Tensor:
    """`[rows, groups]`: nearly 1 for the nearest centre. A row on a boundary is shared, so that there are gradients."""
    return distances(positions, centres).div(-_SOFTNESS).softmax(1)


@dataclass(frozen=True)
class Rule:
    """All that places new rows in the groups."""

    chart: Chart
    sweeps: list[int]
    """The kept sweeps that the chart was made of."""
    centres: Tensor
    """`[groups, axes]`"""


class GroupedMixture(Mixture):
    """A `Mixture` whose `assign` places rows by a `Rule`. Its `shares` are the chart's `of_clusters`."""

    centres: Tensor
    _BUFFERS = ("of_terms", "bounds", "origin", "scales", "centres")

    def __init__(
        self, model: Model, schema: Schema, snapshots: Sequence[dict[str, Any]], options: Options, rule: Rule
    ) -> None:
        super().__init__(model, schema, snapshots, options)
        values = vars(rule) | vars(rule.chart)
        with torch.inference_mode(False):
            draws = torch.arange(len(self.new), device=self.new.device).view(len(snapshots), -1)
            self.register_buffer("assigning_draws", draws[rule.sweeps].flatten())
            self.register_buffer("shares", rule.chart.of_clusters.clone())
            for name in self._BUFFERS:
                self.register_buffer(name, values[name].clone())

    def assign(self, data: Data) -> Tensor:
        """The probability `[rows, groups]` that each row belongs to each group. See `Mixture.assign`."""
        mixture = self._predictive().of_draws(self.assigning_draws)
        chart = Chart(self.shares, *(self.get_buffer(field.name) for field in fields(Chart)[1:]))
        return chances(chart.positions(mixture, data), self.centres).to(mixture.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The saved rule may have another number of groups."""
        for name in self._BUFFERS:
            if (saved := state_dict.get(prefix + name)) is not None:
                self.register_buffer(name, torch.empty_like(saved, device=self.weights.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
