"""From the user's values to those that a Gaussian block models, with the Jacobian, and back.

There are three steps, each only where the schema asks for it:

1. A rounded value is spread uniformly over its rounding interval. This is done to the training rows alone.
2. A skewed column x becomes log(x + shift). Where "auto" chose the logarithm, it goes on as a
   straight line below half the smallest training value, so that a new row of any value has a density.
3. Under a learned prior, standardised values past ±`WILD_LIMIT` = ±L are compressed to ±L(1 + log(|z|/L)).
   In a projected block that is so under any prior, and a column with a wild value has a lower L.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.numerics.device import Compute

WILD_LIMIT = 1000.0
"""Robust standardisation leaves a wild value wild. Its square must not swamp the other rows' in float64."""
_MAX_VARIANCE = 4.0
"""In a log-normal mean, no cluster counts as more than twice as wide as its whole column."""
_MAX_OVERSHOOT = 3.0
"""A simulated value may leave a column's training range by this many times its width. Once a logarithm is undone, a
rare row from a new cluster would otherwise set the mean of thousands."""


def spread_over_resolution(schema: GaussianSchema, values: Tensor) -> Tensor:
    """The training rows with uniform noise of each rounded column's step, which the schema's seed fixes."""
    steps = schema.get("resolutions")
    if not steps:
        return values
    places = [index for index, column in enumerate(schema["columns"]) if column in steps]
    noise = np.random.default_rng(schema["noise_seed"]).uniform(-0.5, 0.5, (len(values), len(places)))
    noise *= [steps[schema["columns"][index]] for index in places]
    spread = values.detach().clone()
    spread[:, places] += torch.from_numpy(noise).to(values.device)
    for index in places:  # the interval of a value under half a step must not reach 0 where a plain log follows
        if (log := schema.get("logs", {}).get(schema["columns"][index])) and log["linear_below"] == 0:
            spread[:, index] = spread[:, index].maximum(values[:, index].detach() / 2)
    return spread


def take_logs(values: Tensor, shift: Tensor, linear_below: Tensor) -> tuple[Tensor, Tensor]:
    """log(values + shift) with its straight continuation below the `join`, and the log of its derivative."""
    shifted = values + shift
    join = shifted.maximum(linear_below)
    return join.log() + (shifted - join) / join, -join.log()


class Transform:
    def __init__(self, schema: GaussianSchema, compute: Compute) -> None:
        logs = schema.get("logs", {})
        self.log_columns = [index for index, column in enumerate(schema["columns"]) if column in logs]
        logged = [logs[column] for column in schema["columns"] if column in logs]
        self.shift = compute.tensor([log["shift"] for log in logged])
        self.linear_below = compute.tensor([log["linear_below"] for log in logged])
        self.highest_ordinary = compute.tensor([log["highest_ordinary"] for log in logged])
        self.centre, self.scale = compute.tensor(schema["centre"]), compute.tensor(schema["scale"])
        ranges = [schema.get("ranges", {}).get(column, (-math.inf, math.inf)) for column in schema["columns"]]
        self.lowest, self.highest = compute.tensor(ranges).T
        """The training range of each column whose clusters could otherwise report a mean far outside it."""
        self.robust = bool(schema.get("robust"))
        self.limit = compute.tensor(schema.get("limits", WILD_LIMIT))

    def standardise(self, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The modelled values in float64, with 0 in the missing cells, and each row's log Jacobian."""
        log_jacobian = -torch.where(observed, self.scale.log(), 0.0).sum(1)
        if self.log_columns:
            seen = observed[:, self.log_columns]
            logs, log_slopes = take_logs(values[:, self.log_columns].where(seen, 1.0), self.shift, self.linear_below)
            values = values.clone()
            values[:, self.log_columns] = logs
            log_jacobian = log_jacobian + log_slopes.where(seen, 0.0).sum(1)
        standard = torch.where(observed, values - self.centre, 0.0) / self.scale
        if self.robust and bool((standard.abs() > self.limit).any()):
            excess = (standard.abs().clamp_min(self.limit) / self.limit).log()
            standard = standard.clamp(-self.limit, self.limit) * (1 + excess)
            log_jacobian = log_jacobian - excess.sum(1)
        return standard, log_jacobian

    def restore(self, standard: Tensor, variance: Tensor | None = None) -> Tensor:
        """Modelled values `[..., dims]` in the user's units. With a `variance`, the means of such normals.

        A cluster of a few rows can draw so large a variance that, once a logarithm is undone, its mean
        would swamp all others. So that variance is capped, and the mean is kept within the training range.
        """
        if self.robust:
            limit = self.limit.to(standard.dtype)
            excess = (standard.abs() / limit - 1).clamp(0, 600)
            standard = standard.clamp(-limit, limit) * excess.exp()
        values = self.centre + self.scale * standard
        if self.log_columns:
            logs, join = values[..., self.log_columns], self.linear_below.log()
            spread = 0.0 if variance is None else self.scale.square() * variance.clamp_max(_MAX_VARIANCE) / 2
            means = (values + spread)[..., self.log_columns].exp()
            undone = torch.where(logs < join, self.linear_below * (1 + logs - join), means)
            if variance is not None:  # a wild value widens a cluster of ordinary rows, but must not set its mean
                ordinary, highest = self.highest_ordinary + self.shift, self.highest[self.log_columns] + self.shift
                undone = undone.minimum(ordinary).where(2 * logs < ordinary.log() + highest.log(), undone)
            values[..., self.log_columns] = undone - self.shift
        margin = _MAX_OVERSHOOT * (self.highest - self.lowest) if variance is None else 0.0
        return values.clamp(self.lowest - margin, self.highest + margin)

    def bounded_mean(self, log_mean: Tensor, column: int) -> Tensor:
        """The mean of one logged column in the user's units, kept within the training range."""
        mean = log_mean.nan_to_num().exp() - self.shift[self.log_columns.index(column)]
        return mean.clamp(self.lowest[column], self.highest[column])
