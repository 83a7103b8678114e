"""The likelihood of each area's rows, as a function of its effect.

An area's *terms* are its log likelihood up to a constant, its gradient and its curvature: `[chains, 3, areas]`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.kernels.areas import pick
from torchslice.numerics.groups import Tensors, sum_by
from torchslice.outcomes.regression.likelihood import Regression


class Subset(NamedTuple):
    """Some areas, their rows, and for each of those rows an index into `areas`."""

    areas: Tensor
    rows: Tensor
    places: Tensor


class AreaLikelihood:
    """Each evaluation is a pass over the rows, whose offset is all of η but the area's effect."""

    def __init__(self, model: Regression, theta: Tensor, shared: Tensors, labels: Tensor) -> None:
        assert model.areas is not None
        rows = model.rows({name: value for name, value in shared.items() if name != "area_effects"})
        self.model, self.areas, self.rows = model, model.areas, replace(rows, offset=rows.predictor(theta, labels))

    def terms(self, effects: Tensor, subset: Subset | None = None) -> Tensor:
        """In a new tensor, at the `effects` of all areas or of a `subset`."""
        rows, areas = (self.rows, self.areas) if subset is None else (self.rows.take(subset.rows), subset.places)
        sums = rows.sums(self.model.widened(effects[..., None]), areas.expand(len(effects), -1)).mT
        width = self.model.width
        return sums.contiguous() if width == 1 else torch.cat([sums[:, :2], sums[:, 1 + width, None]], 1)

    def log_likelihood(self, effects: Tensor) -> Tensor:
        """The first of the `terms` alone."""
        offset = self.rows.offset
        added = self.model.widened(pick(effects, self.areas)[:, None].to(offset.dtype), -2)
        return sum_by(self.rows.log_likelihood(offset + added)[:, 0].double(), self.areas, effects.shape[1])


class ExponentialLikelihood(AreaLikelihood):
    """For Poisson counts and Weibull times it is events · u - expected · eᵘ, so one pass over the rows is enough."""

    def __init__(self, model: Regression, theta: Tensor, shared: Tensors, labels: Tensor, areas: int) -> None:
        super().__init__(model, theta, shared, labels)
        rows = self.rows
        self.expected = sum_by(
            rows.masked(rows.family.derivatives(rows.offset, rows.fields)[1])[:, 0], self.areas, areas
        )
        self.events = sum_by(rows.masked(rows.fields.get("event", rows.fields["y"]))[0, 0], self.areas, areas)

    def terms(self, effects: Tensor, subset: Subset | None = None) -> Tensor:
        events, expected = self.events, self.expected
        if subset is not None:
            events, expected = pick(events, subset.areas), pick(expected, subset.areas)
        terms = effects.new_empty(len(effects), 3, effects.shape[1])
        mean = torch.mul(effects.exp(), expected, out=terms[:, 2])
        torch.sub(events, mean, out=terms[:, 1])
        torch.mul(effects, events, out=terms[:, 0]).sub_(mean)
        return terms

    def log_likelihood(self, effects: Tensor) -> Tensor:
        return (effects * self.events).addcmul_(effects.exp(), self.expected, value=-1)


def likelihood_of_areas(model: Regression, theta: Tensor, shared: Tensors, labels: Tensor) -> AreaLikelihood:
    if model.traits.closed_form == "exponential":
        return ExponentialLikelihood(model, theta, shared, labels, len(model.schema["spatial"]["areas"]))
    return AreaLikelihood(model, theta, shared, labels)
