"""From a block's columns to their leading principal components, and back.

The standardised columns z have the components y = Uᵀz, where the training table fixes the orthonormal axes U. A cluster
has the mean Um and the covariance USUᵀ + σ²(I - UUᵀ). Its density is therefore that of y under N(m, S), times that of
the rest of z, which is the same in all clusters.

A missing cell touches every component. It is filled once, with its mean given the row's other cells under the whole
table's normal, in which m = 0 and S is diagonal. A component of which those cells tell too little stays missing. The
rest of the observed cells has its density given the known components under that same normal. So the density of a row's
observed cells integrates to one, but is only close to the complete row's with the missing cells integrated out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.gaussian.transform import Transform
from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import cholesky, log_diagonal, matmul, observed_factor, solve, solve_vector
from torchslice.numerics.logs import LOG_2PI

_KNOWN_SHARE = 0.5
"""A component is known if the observed cells explain this share of its variance, beyond the earlier components."""
_RIDGE, _JITTER = 0.1, 1e-9
"""With the first, an earlier component that is hardly known takes little from a later one."""
_MIN_SIGNAL = 1e-3
"""Under the whole table's normal, each axis has at least this share more variance than σ²."""
_NUMBERS = 2**21


@dataclass(frozen=True)
class Projected:
    """Some rows, in terms of the components."""

    scores: Tensor
    """`[rows, components]`: y, with NaN where the observed cells tell too little of it."""
    log_rest: Tensor
    """`[rows]`: what takes the log density of the scores to that of the observed cells, in the user's units."""
    offsets: Tensor
    """`[rows, components]`: a row's missing cells are expected at U(y + offset)."""


class TableNormal:
    """The whole table's normal: z = Uw + e, with w ~ N(0, `signal`) and e ~ N(0, σ²I), where σ² is `rest`.

    Let G = UᵀU over a row's missing cells. Given its other cells, w has the precision M/σ², where M = I - G +
    σ²/`signal`, and y has the covariance σ²(G + GM⁻¹G). The methods take cells that are 0 where not `observed`.
    """

    def __init__(self, axes: Tensor, variances: Tensor, rest: float) -> None:
        self.axes, self.rest = axes, rest
        self.signal = (variances - rest).clamp_min(_MIN_SIGNAL * rest)

    def chunks(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split(max(_NUMBERS // self.axes.numel(), 1))

    def latent(self, cells: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each row the mean of w, then G, and the Cholesky factor of M."""
        lost = matmul(self.axes.T * ~observed[:, None], self.axes)
        factor = cholesky((1 + self.rest / self.signal).diag() - lost)
        return solve_vector(factor, solve_vector(factor, cells @ self.axes), transposed=True), lost, factor

    def complete(self, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of `Projected` in standardised units, for rows that miss no cell."""
        scores, (columns, count) = cells @ self.axes, self.axes.shape
        squares = torch.addmm(cells, scores, self.axes.T, alpha=-1).square().sum(1)
        log_rest = -(squares / self.rest + (columns - count) * (math.log(self.rest) + LOG_2PI)) / 2
        return scores, log_rest, torch.zeros_like(scores)

    def incomplete(self, cells: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for any rows."""
        (latent, lost, factor), ratio = self.latent(cells, observed), self.rest / self.signal
        scores = cells @ self.axes + (lost * latent[:, None]).sum(-1)
        squares = ((cells - latent @ self.axes.T) * observed).square().sum(1) + latent.square() @ ratio
        log_cells = ratio.log().sum() / 2 - log_diagonal(factor) - squares / self.rest / 2
        log_cells = log_cells - observed.sum(1).double() * (math.log(self.rest) + LOG_2PI) / 2

        sd, identity, half = (self.signal + self.rest).sqrt(), torch.ones_like(ratio).diag(), solve(factor, lost)
        explained = identity - self.rest * (lost + matmul(half.mT, half)) / sd / sd[:, None]
        known = cholesky(explained + _RIDGE * identity).diagonal(dim1=1, dim2=2).square() > _KNOWN_SHARE + _RIDGE
        factor = observed_factor(explained + _JITTER * identity, known)
        distances = solve_vector(factor, scores / sd * known).square().sum(1)
        log_scores = -distances / 2 - log_diagonal(factor) - known.double() @ (sd.log() + LOG_2PI / 2)
        return scores.where(known, torch.nan), log_cells - log_scores, latent - scores


class Projection:
    def __init__(self, schema: GaussianSchema, compute: Compute) -> None:
        described, self.transform = schema["projection"], Transform(schema, compute)
        self.axes, self.rest = compute.tensor(described["axes"]).T, described["rest"]
        self.normal = TableNormal(self.axes, compute.tensor(described["variances"]), self.rest)

    def project(self, values: Tensor) -> Projected:
        """`values` are in the user's units, with NaN where missing. Gradients flow back to them. One host sync."""
        observed = ~values.isnan()
        cells, log_jacobian = self.transform.standardise(values, observed)
        fields = list(self.normal.complete(cells))
        if len(incomplete := (~observed.all(1)).nonzero()[:, 0]):
            chunks = (self.normal.incomplete(cells[rows], observed[rows]) for rows in self.normal.chunks(incomplete))
            parts = map(torch.cat, zip(*chunks, strict=True))
            fields = [field.index_copy(0, incomplete, part) for field, part in zip(fields, parts, strict=True)]
        return Projected(fields[0], fields[1] + log_jacobian, fields[2])

    def means(self, scores: Tensor, spread: Tensor | None = None) -> Tensor:
        """The columns' means in the user's units, where y has the mean `scores` and the covariance `spread` spreadᵀ."""
        variance = self.rest * (1 - self.axes.square().sum(1))
        if spread is not None:
            products = (self.axes[:, :, None] * self.axes[:, None]).flatten(1)
            variance = variance + matmul(spread, spread.mT).flatten(-2) @ products.T
        return self.transform.restore(scores @ self.axes.T, variance)

    def cells(self, scores: Tensor, noise: Tensor) -> Tensor:
        """Rows in the user's units, whose rest comes from the standard normal `noise` `[rows, columns]`."""
        noise = math.sqrt(self.rest) * noise
        return self.transform.restore(noise + (scores - noise @ self.axes) @ self.axes.T)
