"""Arithmetic on numbers that are kept as their logarithms."""

import math

import torch
from torch import Tensor

LOG_2PI = math.log(2 * math.pi)


def log1mexp(log_x: Tensor) -> Tensor:
    """log(1 - x), accurate at both ends of (0, 1)."""
    return torch.where(log_x > -0.693, log_x.expm1().neg_().log_(), log_x.exp().neg_().log1p_())


def log_beta_function(a: Tensor, b: Tensor) -> Tensor:
    return a.lgamma() + b.lgamma() - (a + b).lgamma()
