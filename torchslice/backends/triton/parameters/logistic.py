"""The passes over rows of a binary outcome. `kernels/logistic.py` gives the formulas."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, tiles

_SLOTS, _TERMS = tl.constexpr(16), tl.constexpr(16)
"""How many clusters, and how many terms of the main effects, a program takes at a time."""


@triton.jit
def _own_rows(rows: int, ROWS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's chain and rows."""
    blocks = (rows + ROWS - 1) // ROWS
    return (tl.program_id(0) // blocks).to(tl.int64), indices(tl.program_id(0) % blocks, ROWS)


@triton.jit
def _terms(eta: tl.tensor, sign: tl.tensor) -> tuple[tl.tensor, ...]:
    """The log likelihood, gradient and curvature. All are 0 where the negated `sign` is."""
    against = tl.where(sign != 0, eta * sign, 0.0)
    small = tl.exp(-tl.abs(against))
    larger = 1 / (1 + small)  # the larger of the two probabilities
    log_likelihood = (tl.log(larger) - tl.where(against < 0, 0.0, against)) * sign * sign
    return log_likelihood, -tl.where(against < 0, small, 1.0) * larger * sign, small * larger * larger * sign * sign


@triton.jit
def _add_by_label(sums: tl.tensor, stride: int, values: tl.tensor, label: tl.tensor, width: int) -> None:
    """Additions to one address wait for each other, so a program first sums its own rows."""
    for first in range(0, width, _SLOTS):
        slot = first + tl.arange(0, _SLOTS)
        own = tl.sum(tl.where(label[None, :] == slot[:, None], values[None, :], 0.0), 1)
        tl.atomic_add(sums + slot * stride, own.to(tl.float64), (slot < width) & (own != 0), sem="relaxed")


@kernel
def scores_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    offsets: tl.tensor,
    offset_stride: int,
    signs: tl.tensor,
    scores: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    """No address has two writers, and the atomic sum only adds in place."""
    chain, row = _own_rows(rows, ROWS)
    inside = row < rows
    offset = tl.load(offsets + chain * offset_stride + row, inside, other=0.0)
    sign = tl.load(signs + row, inside, other=0.0)
    for slot in range(width):
        at = chain * width + slot
        score = _terms(tl.load(theta + at) + offset, sign)[0]
        tl.atomic_add(scores + at * rows + row, score.to(scores.dtype.element_ty), inside, sem="relaxed")


@kernel
def sums_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    offsets: tl.tensor,
    offset_stride: int,
    signs: tl.tensor,
    sign_stride: int,
    labels: tl.tensor,
    sums: tl.tensor,
    derivatives: tl.tensor,
    by_row: int,
    ROWS: tl.constexpr,
) -> None:
    chain, row = _own_rows(rows, ROWS)
    inside = row < rows
    label = tl.load(labels + chain * rows + row, inside, other=0).to(tl.int32)
    offset = tl.load(offsets + chain * offset_stride + row, inside, other=0.0)
    eta = tl.load(theta + chain * width + label).to(offset.dtype) + offset
    log_likelihood, gradient, curvature = _terms(eta, tl.load(signs + chain * sign_stride + row, inside, other=0.0))
    _add_by_label(sums + 3 * chain * width, 3, log_likelihood, label, width)
    _add_by_label(sums + 3 * chain * width + 1, 3, gradient, label, width)
    _add_by_label(sums + 3 * chain * width + 2, 3, curvature, label, width)
    tl.store(derivatives + 2 * chain * rows + row, gradient, inside & (by_row > 0))
    tl.store(derivatives + (2 * chain + 1) * rows + row, curvature, inside & (by_row > 0))


@kernel
def main_effects_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    offsets: tl.tensor,
    signs: tl.tensor,
    labels: tl.tensor,
    residuals: tl.tensor,
    terms: int,
    steps: tl.tensor,
    totals: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    chain, row = _own_rows(rows, ROWS)
    inside = row < rows
    label = tl.load(labels + chain * rows + row, inside, other=0).to(tl.int32)
    eta = tl.load(offsets + chain * rows + row, inside, other=0.0)
    eta += tl.load(theta + chain * width + label).to(eta.dtype)
    for first in range(0, terms, _TERMS):
        term = first + tl.arange(0, _TERMS)
        design = tl.load(residuals + row[:, None] * terms + term, inside[:, None] & (term < terms), other=0.0)
        step = tl.load(steps + chain * terms + term, term < terms, other=0.0)
        eta += tl.sum(design * step.to(design.dtype), 1).to(eta.dtype)
    log_likelihood, gradient, _ = _terms(eta, tl.load(signs + row, inside, other=0.0))
    own = totals + chain * (terms + 2 * width)
    for first in range(0, terms, _TERMS):
        term = first + tl.arange(0, _TERMS)
        design = tl.load(residuals + row[:, None] * terms + term, inside[:, None] & (term < terms), other=0.0)
        tl.atomic_add(own + term, tl.sum(design * gradient[:, None], 0).to(tl.float64), term < terms, sem="relaxed")
    _add_by_label(own + terms, 1, log_likelihood, label, width)
    _add_by_label(own + terms + width, 1, gradient, label, width)


def _launch(step: object, theta: Tensor, rows: int, *arguments: object) -> None:
    (chains, width), each = theta.shape, items_a_program(rows, 1, 128)
    launch(step, chains * tiles(rows, each), theta.contiguous(), width, rows, *arguments, ROWS=each)


def _by_chain(values: Tensor) -> tuple[Tensor, int]:
    """`[chains or 1, rows]`, and how far apart two chains' rows lie."""
    return values.contiguous(), values.shape[1] * (len(values) > 1)


def add_scores(theta: Tensor, offset: Tensor, negated_sign: Tensor, out: Tensor) -> None:
    _launch(scores_kernel, theta, out.shape[2], *_by_chain(offset), negated_sign.contiguous(), out)


def sum_terms(theta: Tensor, offset: Tensor, sign: Tensor, labels: Tensor, by_row: bool) -> tuple[Tensor, Tensor]:
    chains, rows = labels.shape
    sums = offset.new_zeros(*theta.shape, 3, dtype=torch.float64)
    derivatives = sums.new_empty(chains, 2, rows if by_row else 1)
    given = *_by_chain(offset), *_by_chain(sign), labels.contiguous()
    _launch(sums_kernel, theta, rows, *given, sums, derivatives, int(by_row))
    return sums, derivatives if by_row else derivatives[..., :0]


def add_main_effect_sums(
    theta: Tensor, offset: Tensor, sign: Tensor, labels: Tensor, residuals: Tensor, step: Tensor, totals: Tensor
) -> None:
    """At η = θ + offset + residuals · step, add to `totals` as `main_effects.py` lays them out."""
    given = offset.contiguous(), sign.contiguous(), labels.contiguous(), residuals.contiguous()
    _launch(main_effects_kernel, theta, labels.shape[1], *given, residuals.shape[1], step, totals)
