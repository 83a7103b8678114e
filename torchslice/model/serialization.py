"""Priors and blocks as text, such as `Gamma(2, 1)`, and back. Reading it runs no code."""

import ast
import dataclasses
import inspect
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.compat.checkpoints import ALWAYS_WRITTEN
from torchslice.covariates.gaussian.priors import MeanPrecision, NormalInverseWishart
from torchslice.errors import InputError, suggest
from torchslice.model.registry import BLOCKS, classes
from torchslice.numerics.priors import arguments, as_float64

CODE = "<code>"
"""Written in place of a function, or of a class of the user's own, since code is never stored."""
_STRING = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")

_OURS: dict[str, Any] = {
    kind.__name__: kind for kind in (*classes(BLOCKS).values(), MeanPrecision, NormalInverseWishart)
}
_DISTRIBUTIONS: dict[str, Any] = {
    name: kind
    for name, kind in vars(pyro.distributions).items()
    if inspect.isclass(kind) and issubclass(kind, Distribution) and isinstance(kind.arg_constraints, dict | property)
}


def is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def argument_name(field: dataclasses.Field[Any]) -> str:
    """What the constructor calls a field."""
    return field.metadata.get("argument", field.name)


def written_fields(part: Any) -> dict[str, Any]:
    """The fields of a dataclass that are stored. One that is added is left out at its default."""
    return {
        field.name: getattr(part, field.name)
        for field in dataclasses.fields(part)
        if field.name in ALWAYS_WRITTEN or not is_default(getattr(part, field.name), field.default)
    }


def serialize(value: Any, code: str = CODE) -> str:
    """Text that `parse` reads back, with `code` in place of anything that has no form as text."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if value is None or isinstance(value, str | int):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(serialize(entry, code) for entry in value)}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {serialize(entry, code)}" for key, entry in value.items()) + "}"
    if isinstance(value, Distribution) and (given := arguments(value)) is not None:
        named = "covariance_matrix" in given
        entries = [f"{name}={serialize(entry)}" if named else serialize(entry) for name, entry in given.items()]
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("torchslice."):
        names = {field.name: argument_name(field) for field in dataclasses.fields(value)}
        entries = [f"{names[name]}={serialize(entry, code)}" for name, entry in written_fields(value).items()]
    else:
        return code
    return f"{type(value).__name__}({', '.join(entries)})"


def mentions_code(text: object) -> bool:
    """Whether serialized text has a gap for code at any depth. A column or level called `<code>` is no such gap."""
    return isinstance(text, str) and CODE in _STRING.sub("", text)


def parse(text: str, what: str) -> Any:
    """Read a number, a list, a Pyro distribution, a Gaussian prior or a block. Messages begin with `what`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _build(ast.parse(text.strip(), mode="eval").body)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        shown = text if len(text) < 80 else text[:77] + "..."
        raise InputError(f"{what}: cannot read {shown!r}. Write a number, or a prior such as Gamma(2, 1).") from None


def _build(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(value=value) if value is None or isinstance(value, int | float | str):
            return value
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant(value=int() | float() as value)):
            return -value if isinstance(sign, ast.USub) else value
        case ast.Name(id="inf"):
            return math.inf
        case ast.UnaryOp(op=ast.USub(), operand=ast.Name(id="inf")):
            return -math.inf
        case ast.Name(id="true" | "false" as word):
            return word == "true"
        case ast.List(elts=entries) | ast.Tuple(elts=entries):
            return [_build(entry) for entry in entries]
        case ast.Dict(keys=keys, values=values):
            return {str(_build(key)): _build(value) for key, value in zip(keys, values, strict=True)}
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="dist" | "ts"), attr=name)):
            return _call(
                name,
                [_build(entry) for entry in node.args],
                {str(word.arg): _build(word.value) for word in node.keywords},
            )
    raise SyntaxError


def _call(name: str, given: list[Any], named: dict[str, Any]) -> Any:
    kind = _OURS.get(name) or _DISTRIBUTIONS.get(name)
    if kind is None:
        raise InputError(f"there is no prior {name!r}. {suggest(name, [*_OURS, *_DISTRIBUTIONS])}")
    takes = [word for word in inspect.signature(kind.__init__).parameters if word not in ("self", "validate_args")]
    try:
        if name in _OURS:
            return kind(*given, **named)
        tensors = {word: as_float64(value) for word, value in named.items()}
        if not all(bool(torch.isfinite(value).all()) for value in [*map(as_float64, given), *tensors.values()]):
            raise ValueError("its parameters must be finite")
        return kind(*map(as_float64, given), **tensors, validate_args=True)
    except InputError:
        raise
    except TypeError:
        raise InputError(f"{name} takes ({', '.join(takes)}).") from None
    except Exception as error:  # distributions refuse their arguments with many kinds of error
        reason = str(error).split(" but found")[0].splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{name}({', '.join(takes)}) cannot take these values: {reason.rstrip(',.')}.") from None
