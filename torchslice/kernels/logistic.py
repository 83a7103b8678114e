"""The log likelihood of a binary outcome under the logit link, and its derivatives.

With `negated_sign` = 1 - 2y, it is -softplus(negated_sign · η). `negated_sign` is 0 where the outcome is missing.
Throughout, η is a cluster's `theta` `[chains, clusters]` plus a row's `offset` `[chains or 1, rows]`.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchslice.kernels.dispatch import compilable, kernel
from torchslice.numerics.groups import sum_by_label


@compilable
def add_logistic_scores(theta: Tensor, offset: Tensor, negated_sign: Tensor, out: Tensor) -> None:
    """Add that of every row in every cluster to `out` `[chains, clusters, rows]`."""
    loss = softplus((theta[..., None] + offset[:, None]).mul_(negated_sign), threshold=40)
    out.addcmul_(loss, negated_sign.square(), value=-1)


@kernel
def sum_logistic_terms(
    theta: Tensor, offset: Tensor, negated_sign: Tensor, labels: Tensor, by_row: bool
) -> tuple[Tensor, Tensor]:
    """Each cluster's summed log likelihood, gradient and curvature over its own rows, `[chains, clusters, 3]`.

    Also each row's gradient and curvature, `[chains, 2, rows]`, which a back end may leave out unless `by_row`.
    """
    eta = theta.to(offset.dtype).gather(1, labels).add_(offset)
    chance, log_likelihood = eta.sigmoid(), softplus(eta * negated_sign, threshold=40).neg_()
    derivatives = (negated_sign < 0).to(eta.dtype) - chance, torch.addcmul(chance, chance, chance, value=-1)
    terms = torch.stack([log_likelihood, *derivatives], 1).where(negated_sign[:, None] != 0, 0.0).double()
    return sum_by_label(terms, labels, theta.shape[1]).mT, terms[:, 1:]
