"""The passes over rows for the outcome families of `kernels/glm.py`, which gives the formulas.

A program takes some rows of one chain. It adds to that chain's `totals`, which begin with each cluster's summed log
likelihood, gradient and curvature. Any derivatives in the regression's coefficients follow those.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, padded, tiles
from torchslice.kernels import glm
from torchslice.kernels.glm import CoefficientDesign, GlmRows

NEGATIVE_BINOMIAL, POISSON = tl.constexpr(glm.NEGATIVE_BINOMIAL), tl.constexpr(glm.POISSON)
LOGISTIC, NORMAL = tl.constexpr(glm.LOGISTIC), tl.constexpr(glm.NORMAL)
_SLOTS, _TERMS = tl.constexpr(8), tl.constexpr(16)
"""How many clusters, and how many terms of the main effects, a program takes at a time."""


@triton.jit
def _own_rows(rows: int, ROWS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's chain and rows, and which of those are in the table. The others repeat its last row."""
    blocks = (rows + ROWS - 1) // ROWS
    row = indices(tl.program_id(0) % blocks, ROWS)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.minimum(row, rows - 1), row < rows


@triton.jit
def row_terms(eta: tl.tensor, fields: tl.tensor, rows: int, KIND: tl.constexpr) -> tuple[tl.tensor, ...]:
    """The log likelihood, gradient and curvature. `fields` points to each row's first field."""
    apart = rows + tl.zeros([], tl.int64)
    y, weight, constant = tl.load(fields), tl.load(fields + apart), tl.load(fields + 2 * apart)
    eta = tl.where(weight == 0, 0.0, eta)
    if KIND == NORMAL:
        gradient, curvature = weight * (y - eta), weight
        log_likelihood = gradient * (eta - y) / 2
    elif KIND == POISSON:
        curvature = weight * tl.exp(eta)
        log_likelihood, gradient = y * eta - curvature, y - curvature
    else:
        logit = eta
        if KIND == NEGATIVE_BINOMIAL:
            logit += tl.load(fields + 3 * apart)
        small = tl.exp(-tl.abs(logit))
        larger = 1 / (1 + small)  # the larger of the two probabilities
        log_likelihood = y * eta - weight * tl.where(logit < 0, 0.0, logit) + weight * tl.log(larger)
        chance = tl.where(logit < 0, small, 1.0) * larger
        gradient, curvature = y - weight * chance, weight * small * larger * larger
        if KIND == NEGATIVE_BINOMIAL:  # the expected curvature
            curvature = (weight - y) * chance
    return constant + log_likelihood, gradient, curvature


@triton.jit
def _add_by_label(totals: tl.tensor, terms: tl.tuple, label: tl.tensor, inside: tl.tensor, width: int) -> None:
    """Additions to one address wait for each other, so a program first sums its own rows."""
    for first in range(0, width, _SLOTS):
        slot = first + tl.arange(0, _SLOTS)
        member = inside[None, :] & (label[None, :] == slot[:, None])
        for order in tl.static_range(3):
            own = tl.sum(tl.where(member, terms[order][None, :], 0.0), 1)
            tl.atomic_add(totals + 3 * slot + order, own.to(tl.float64), own != 0, sem="relaxed")


@kernel
def scores_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    fields: tl.tensor,
    field_stride: int,
    offsets: tl.tensor,
    scores: tl.tensor,
    ROWS: tl.constexpr,
    KIND: tl.constexpr,
) -> None:
    """No address has two writers. The atomic sum only adds in place."""
    chain, row, inside = _own_rows(rows, ROWS)
    offset = tl.load(offsets + chain * rows + row)
    for slot in range(width):
        at = chain * width + slot
        eta = tl.load(theta + at).to(offset.dtype) + offset
        score = row_terms(eta, fields + chain * field_stride + row, rows, KIND)[0]
        tl.atomic_add(scores + at * rows + row, score.to(scores.dtype.element_ty), inside, sem="relaxed")


@kernel
def sums_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    fields: tl.tensor,
    field_stride: int,
    offsets: tl.tensor,
    labels: tl.tensor,
    totals: tl.tensor,
    derivatives: tl.tensor,
    by_row: int,
    ROWS: tl.constexpr,
    KIND: tl.constexpr,
) -> None:
    chain, row, inside = _own_rows(rows, ROWS)
    label, offset = tl.load(labels + chain * rows + row).to(tl.int32), tl.load(offsets + chain * rows + row)
    eta = tl.load(theta + chain * width + label).to(offset.dtype) + offset
    terms = row_terms(eta, fields + chain * field_stride + row, rows, KIND)
    _add_by_label(totals + 3 * chain * width, terms, label, inside, width)
    tl.store(derivatives + 2 * chain * rows + row, terms[1], inside & (by_row > 0))
    tl.store(derivatives + (2 * chain + 1) * rows + row, terms[2], inside & (by_row > 0))


@kernel
def effects_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    fields: tl.tensor,
    field_stride: int,
    offsets: tl.tensor,
    has_offsets: int,
    labels: tl.tensor,
    effects: tl.tensor,
    dims: int,
    pivots: tl.tensor,
    beta: tl.tensor,
    totals: tl.tensor,
    expanded: int,
    ROWS: tl.constexpr,
    KIND: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    chain, row, inside = _own_rows(rows, ROWS)
    label, effect = tl.load(labels + chain * rows + row).to(tl.int32), tl.arange(0, DIMS).to(tl.int64)
    exists, own = effect < dims, totals + chain * (3 * width + dims * (1 + dims))
    design = tl.load(effects + effect[:, None] * rows + row[None, :], exists[:, None], other=0.0)
    eta = tl.sum(design * tl.load(beta + chain * dims + effect, exists, other=0.0).to(design.dtype)[:, None], 0)
    eta += tl.load(offsets + chain * rows + row, inside & (has_offsets > 0), other=0.0)
    eta += tl.load(theta + chain * width + label).to(design.dtype)
    terms = row_terms(eta, fields + chain * field_stride + row, rows, KIND)
    _add_by_label(own, terms, label, inside, width)
    if expanded:
        centred = design.to(tl.float64) - tl.load(pivots + effect, exists, other=0.0)[:, None]
        centred = tl.where(inside[None, :], centred, 0.0)
        tl.atomic_add(own + 3 * width + effect, tl.sum(centred * terms[1][None, :], 1), exists, sem="relaxed")
        for line in range(dims):
            weights = tl.sum(tl.where(effect[:, None] == line, centred, 0.0), 0) * terms[2]
            places = own + 3 * width + (1 + line) * dims + effect
            tl.atomic_add(places, tl.sum(centred * weights[None, :], 1), exists, sem="relaxed")


@kernel
def main_effects_kernel(
    theta: tl.tensor,
    width: int,
    rows: int,
    fields: tl.tensor,
    field_stride: int,
    offsets: tl.tensor,
    labels: tl.tensor,
    residuals: tl.tensor,
    size: int,
    steps: tl.tensor,
    totals: tl.tensor,
    ROWS: tl.constexpr,
    KIND: tl.constexpr,
) -> None:
    chain, row, inside = _own_rows(rows, ROWS)
    label, eta = tl.load(labels + chain * rows + row).to(tl.int32), tl.load(offsets + chain * rows + row)
    eta += tl.load(theta + chain * width + label).to(eta.dtype)
    for first in range(0, size, _TERMS):
        term = first + tl.arange(0, _TERMS)
        design = tl.load(residuals + row[:, None] * size + term[None, :], (term < size)[None, :], other=0.0)
        step = tl.load(steps + chain * size + term, term < size, other=0.0)
        eta += tl.sum(design * step.to(design.dtype)[None, :], 1).to(eta.dtype)
    terms, own = row_terms(eta, fields + chain * field_stride + row, rows, KIND), totals + chain * (3 * width + size)
    _add_by_label(own, terms, label, inside, width)
    slope = tl.where(inside, terms[1], 0.0)[:, None]
    for first in range(0, size, _TERMS):
        term = first + tl.arange(0, _TERMS)
        design = tl.load(residuals + row[:, None] * size + term[None, :], (term < size)[None, :], other=0.0)
        tl.atomic_add(own + 3 * width + term, tl.sum(design * slope, 0).to(tl.float64), term < size, sem="relaxed")


def _launch(step: Any, theta: Tensor, rows: GlmRows, *arguments: Any, **constants: Any) -> None:
    (chains, width), count = theta.shape, rows.fields.shape[2]
    each = items_a_program(count, max(constants.get("DIMS", 0), 8), 1024)
    fields = rows.fields.contiguous(), rows.fields[0].numel() * (len(rows.fields) > 1)
    given = theta.contiguous(), width, count, *fields, rows.offset.expand(chains, -1).contiguous(), *arguments
    launch(step, chains * tiles(count, each), *given, ROWS=each, KIND=rows.kind, **constants)


def add_scores(rows: GlmRows, theta: Tensor, out: Tensor) -> None:
    _launch(scores_kernel, theta, rows, out)


def sum_terms(rows: GlmRows, theta: Tensor, labels: Tensor, by_row: bool) -> tuple[Tensor, Tensor]:
    sums = theta.new_zeros(*theta.shape, 3, dtype=torch.float64)
    derivatives = sums.new_empty(len(labels), 2, labels.shape[1] * by_row)
    _launch(sums_kernel, theta, rows, labels.contiguous(), sums, derivatives, int(by_row))
    return sums, derivatives


def add_totals(
    rows: GlmRows,
    design: CoefficientDesign,
    theta: Tensor,
    beta: Tensor,
    labels: Tensor,
    totals: Tensor,
    expanded: bool,
) -> None:
    """At η = θ + βᵀw + any offset. If `expanded`, the gradient and curvature in β about the pivot follow the sums."""
    dims, has_offsets = beta.shape[1], int(rows.offset.shape[1] > 0)
    given = has_offsets, labels.contiguous(), design.effects.contiguous(), dims, design.pivot.contiguous(), beta
    _launch(effects_kernel, theta, rows, *given, totals, int(expanded), DIMS=padded(dims))


def add_main_totals(
    rows: GlmRows, residuals: Tensor, theta: Tensor, step: Tensor, labels: Tensor, totals: Tensor
) -> None:
    """At η = θ + offset + residuals · step. The gradient in the step follows the sums."""
    _launch(main_effects_kernel, theta, rows, labels.contiguous(), residuals.contiguous(), step.shape[1], step, totals)
