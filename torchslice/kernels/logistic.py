"""The log likelihood of a binary outcome under the logit link, for every row in every cluster.

With `against` = 1 - 2y, it is -softplus(against · η). `against` is 0 where the outcome is missing.
"""

import numpy as np
import torch
from torch import Tensor

from torchslice.kernels.compiling import compilable
from torchslice.kernels.dispatch import arrays, runs_fused, written
from torchslice.numerics.threads import in_parallel


@compilable
def _add_log_likelihood(theta: Tensor, offset: Tensor, against: Tensor, out: Tensor) -> None:
    loss = torch.nn.functional.softplus((theta[..., None] + offset[:, None]).mul_(against), threshold=40)
    out.addcmul_(loss, against.square(), value=-1)


def add_log_likelihood(theta: Tensor, offset: Tensor, against: Tensor, out: Tensor) -> None:
    """Add to `out` `[chains, clusters, rows]`, where η is `theta` `[chains, clusters]` + `offset` `[chains, rows]`."""
    if not runs_fused(theta, offset, out):
        return _add_log_likelihood(theta, offset, against, out)
    from torchslice.kernels.fused import logistic as fused

    given = arrays(theta, offset.expand(len(out), out.shape[2]), against)
    return in_parallel(fused.add_log_likelihood, len(against), theta.numel(), *given, written(out))


def fused_terms(theta: Tensor, offset: Tensor, against: Tensor, labels: Tensor, by_row: bool) -> tuple[Tensor, Tensor]:
    """The fused form of `Rows.terms` in `outcomes/regression/likelihood.py`, which holds the torch form.

    Gives each cluster's summed log likelihood, gradient and curvature, `[chains, clusters, 3]`, and with
    `by_row` each row's gradient and curvature, `[chains, 2, rows]`. `against` is `[chains or 1, rows]`.
    """
    from torchslice.kernels.fused import logistic as fused

    chains, rows = labels.shape
    sums, derivatives = np.zeros((*theta.shape, 3)), np.empty((chains, 2, rows * by_row))
    given = arrays(theta.to(offset.dtype), offset.expand(chains, rows), against, labels)
    in_parallel(fused.sum_terms, chains, 4 * rows, *given, sums, derivatives, alignment=1)
    return torch.from_numpy(sums), torch.from_numpy(derivatives)
