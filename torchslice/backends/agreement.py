"""Whether a back end's result is the torch form's, but for rounding."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.groups import Members
from torchslice.numerics.random import Rng

_ABSOLUTE, _RELATIVE = 1e-3, 1e-5
"""The most that float32 explains of the mean error: so many nats, and this share of the value. TF32 errs by more."""
_WORST = 10
"""How many times as far a single entry may be off. Among millions of scores, a few lose digits by cancellation."""
_MAX_FLIPPED = 1e-3
"""The share of whole numbers that may differ, where we do not know which of them rounding could have flipped."""
_TRIES, _MAX_MISSED = 8, 0.15
"""A random step that differs is tried so many times in all, and fails if more than this share of its entries do."""


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]


def _entries(value: Any) -> Sequence[Any]:
    if isinstance(value, dict):
        return [value[name] for name in sorted(value)]
    if _is_record(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value if isinstance(value, tuple | list) else ()


def tensors_in(value: Any) -> list[Tensor]:
    """The tensors in nested tuples, lists, dicts and frozen dataclasses. Any other object is taken to be constant."""
    return [value] if isinstance(value, Tensor) else [found for entry in _entries(value) for found in tensors_in(entry)]


def copied(value: Any) -> Any:
    """`value` with a copy of each of `tensors_in` it, and of any `Rng`."""
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, Rng):
        twin = Rng(0, value.device)
        twin.generator.set_state(value.generator.get_state())
        return twin
    if isinstance(value, dict):
        return {name: copied(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(copied, value))
    if _is_record(value):
        value = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(value, field.name, copied(getattr(value, field.name)))
    return value


def _errors(found: Tensor, expected: Tensor, scale: Tensor | None = None) -> Tensor:
    """In units of the most that float32 explains of the mean error."""
    errors = (found - expected).abs_() / (_ABSOLUTE + _RELATIVE * (expected.abs() if scale is None else scale))
    same = (found == expected) | (found.isnan() & expected.isnan()) | (found.maximum(expected) < IMPOSSIBLE / 2)
    return errors.masked_fill_(same, 0)


def close(found: Tensor, expected: Tensor, scale: Tensor | None = None) -> bool:
    """The rounding error is taken to grow with `scale`, which by default is the value itself."""
    if found.shape != expected.shape:
        return False
    if not expected.is_floating_point() or not expected.numel():
        return int((found != expected).sum()) <= round(_MAX_FLIPPED * expected.numel())
    errors = _errors(found, expected, scale)
    return bool((errors.max() <= _WORST) & (errors.mean() <= 1))


def same_draws(found: Sequence[Tensor], expected: Sequence[Tensor], scores: Tensor, uniform: Tensor) -> bool:
    """For two results of `draw_rows`. A label may differ only where the uniform lies at the edge of its interval."""
    if found[0].shape != expected[0].shape or not close(found[1], expected[1]):
        return False
    chains, rows = (found[0] != expected[0]).nonzero().unbind(1)
    picks, scores = found[0][chains, rows, None], scores[chains, :, rows].double()
    if bool(((picks < 0) | (picks >= scores.shape[1])).any()):
        return False
    chances = scores.softmax(1)
    chance, upper = chances.gather(1, picks)[:, 0], chances.cumsum(1).gather(1, picks)[:, 0]
    beyond = (1 - uniform[chains, rows].double() - (upper - chance / 2)).abs() - chance / 2
    # An error of e nats in each score moves a cumulative probability by at most e / 2. So this allows 0.004 nats.
    slack = 2 * (_ABSOLUTE + _RELATIVE * scores.amax(1).abs())
    return bool(((beyond <= slack) & (scores.gather(1, picks)[:, 0] > IMPOSSIBLE / 2)).all())


def _draw_rows(found: Any, expected: Any, scores: Tensor, uniform: Tensor, shift: Tensor | None = None) -> bool:
    return same_draws(found, expected, scores if shift is None else scores + shift[..., None], uniform)


def _list_moves(found: Any, expected: Any, before: Tensor, after: Tensor, sizes: Tensor, may_sync: bool) -> bool:
    """The list may be in any order. A back end may give one where the torch form gives none, or the reverse."""
    moves: Members | None = found[0]
    if not torch.equal(found[1], expected[1]):
        return False
    if moves is None:
        return True
    counted = moves.signs != 0  # a list of fixed length is padded with entries that count for nothing
    chains, rows, groups, signs = (each[counted] for each in (moves.chains, moves.rows, moves.groups, moves.signs))
    moved, labels = before != after, after[chains, rows].where(signs > 0, before[chains, rows])
    distinct = ((chains * before.shape[1] + rows) * 2 + (signs > 0)).unique()
    right = moved[chains, rows] & (groups == labels + chains * sizes.shape[1]) & (signs.abs() == 1)
    return len(distinct) == len(rows) == 2 * int(moved.sum()) and bool(right.all())


def _sum_terms(found: Any, expected: Any, by_row: bool, curvatures: bool = True) -> bool:
    """A cluster's gradient sums to nearly 0, and its rounding error is like that of the other sums.

    What was not asked for may be left out.
    """
    terms, scale = None if curvatures else 2, expected[0].abs().amax(-1, keepdim=True)
    sums = close(found[0][..., :terms], expected[0][..., :terms], scale)
    return sums and (not by_row or close(*(each[1][:, : terms and 1] for each in (found, expected))))


def _sum_at_dispersions(found: Tensor, expected: Tensor, *arguments: Any) -> bool:
    """The sums are defined only up to a constant for each chain."""
    return found.shape == expected.shape and close(found - found[:, :1] + expected[:, :1], expected)


_RULES: dict[str, Callable[..., bool]] = {
    "draw_rows": _draw_rows,
    "list_moves": _list_moves,
    "sum_at_dispersions": _sum_at_dispersions,
    "sum_logistic_terms": lambda found, expected, *arguments: _sum_terms(found, expected, arguments[-1]),
    "sum_outcome_terms": lambda found, expected, *arguments: _sum_terms(found, expected, *arguments[-2:]),
}
"""The kernels whose results are not simply compared entry by entry."""


def agree(name: str, found: Any, expected: Any, arguments: Sequence[Any], copies: Sequence[Any]) -> bool:
    """Whether the kernel `name`, which gave `found` for `arguments`, did what its torch form did for their `copies`."""
    if name in _RULES:
        return _RULES[name](found, expected, *copies) and all(map(close, tensors_in(arguments), tensors_in(copies)))
    ours, theirs = tensors_in([found, arguments]), tensors_in([expected, copies])
    return len(ours) == len(theirs) and all(map(close, ours, theirs))


def draws_agree(found: Any, expected: Any, again: Callable[[], tuple[Any, Any]]) -> bool:
    """For two forms of a step that took the same random numbers. `again` gives both results for the next ones.

    Rounding can flip a Metropolis decision, which changes that chain's result outright. But it does so seldom, and
    not each time in the same place.
    """

    def misses(found: Any, expected: Any) -> list[Tensor]:
        pairs = zip(tensors_in(found), tensors_in(expected), strict=True)
        return [~(_errors(ours, theirs) <= _WORST) for ours, theirs in pairs if theirs.is_floating_point()]

    if [each.shape for each in tensors_in(found)] != [each.shape for each in tensors_in(expected)]:
        return False
    first = misses(found, expected)
    if not any(bool(each.any()) for each in first):
        return True
    tries = map(torch.stack, zip(first, *(misses(*again()) for _ in range(_TRIES - 1)), strict=True))
    return not any(bool(each.all(0).any() | (each.double().mean() > _MAX_MISSED)) for each in tries)
