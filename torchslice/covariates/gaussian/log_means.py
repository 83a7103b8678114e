"""The predictive mean of a missing cell in a column whose logarithm is modelled, under a full covariance."""

from torch import Tensor

from torchslice.covariates.gaussian.rows import GaussianRows
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import invert


class LogMeans(GaussianRows):
    """Multiplying a normal density by exp(s yⱼ) shifts its mean by s Σⱼ. So, for the row's observed cells o,

        E[exp(s yⱼ) | o] = exp(s μⱼ + s² Σⱼⱼ / 2) · N(o; μ + s Σⱼ, Σ) / N(o; μ, Σ)

    and the pass that scores the rows also gives these means.
    """

    def expect(self, clusters: Tensors, weights: Tensor, rows: slice) -> Tensor:
        expected = super().expect(clusters, weights, rows)
        columns = [column for column in self.transform.log_columns if not bool(self.observed[rows, column].all())]
        if not columns:
            return expected
        mean, inverse, plain = clusters["mean"], invert(clusters["root"]), self.score(clusters, {}, rows)
        for column in columns:
            shift = self.scale[column] * (inverse @ inverse[..., column, :, None])[..., 0]
            ratio = self.score(clusters | {"mean": mean + shift}, {}, rows) - plain
            exponent = self.centre[column] + self.scale[column] * (mean + shift / 2)[..., column, None] + ratio
            expected[:, column] = (weights * self.transform.bounded_mean(exponent, column)).sum((0, 1))
        return expected
