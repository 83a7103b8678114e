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
_WORST = 20
"""How many times as far a single entry may be off. Among millions of scores, a few lose digits by cancellation."""
_MAX_FLIPPED = 1e-3
"""The share of whole numbers that may differ, where we do not know which of them rounding could have flipped."""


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


def close(found: Tensor, expected: Tensor, scale: Tensor | None = None) -> bool:
    """The rounding error is taken to grow with `scale`, which by default is the value itself."""
    if found.shape != expected.shape:
        return False
    if not expected.is_floating_point() or not expected.numel():
        return int((found != expected).sum()) <= round(_MAX_FLIPPED * expected.numel())
    errors = (found - expected).abs_() / (_ABSOLUTE + _RELATIVE * (expected.abs() if scale is None else scale))
    same = (found == expected) | (found.isnan() & expected.isnan()) | (found.maximum(expected) < IMPOSSIBLE / 2)
    errors.masked_fill_(same, 0)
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
    # An error of e nats in each score moves a cumulative probability by at most e / 2.
    slack = _WORST / 2 * (_ABSOLUTE + _RELATIVE * scores.amax(1).abs())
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


def _sum_logistic_terms(found: Any, expected: Any, *arguments: Any) -> bool:
    """A cluster's gradient sums to nearly 0, and its rounding error is like that of the other sums."""
    by_row = arguments[-1]
    scale = expected[0].abs().amax(-1, keepdim=True)
    return close(found[0], expected[0], scale) and (not by_row or close(found[1], expected[1]))


_RULES: dict[str, Callable[..., bool]] = {
    "draw_rows": _draw_rows,
    "list_moves": _list_moves,
    "sum_logistic_terms": _sum_logistic_terms,
}
"""The kernels whose results are not simply compared entry by entry."""


def _alike(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and not bool((found.isnan() & ~expected.isnan()).any())


def agree(name: str, found: Any, expected: Any, arguments: Sequence[Any], copies: Sequence[Any]) -> bool:
    """Whether the kernel `name`, which gave `found` for `arguments`, did what its torch form did for their `copies`.

    A kernel that takes an `Rng` may use it in its own way, so only its shapes and NaNs can be compared.
    """
    compare = _alike if any(isinstance(value, Rng) for value in arguments) else close
    if name in _RULES:
        return _RULES[name](found, expected, *copies) and all(map(compare, tensors_in(arguments), tensors_in(copies)))
    ours, theirs = tensors_in([found, arguments]), tensors_in([expected, copies])
    return len(ours) == len(theirs) and all(map(compare, ours, theirs))
