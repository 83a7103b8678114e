"""A record of everything in a model that is not code, by which a stored run knows its own model again.

Code is never stored. In its place the record holds the values that the code gives at a few
points, so a changed constant in a user's function or class is noticed as well.
"""

import contextlib
import copy
import dataclasses
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.utils import lazy_property

from torchslice.covariates.custom import Block, LearnedBlock
from torchslice.covariates.user_tensors import attributes_of, on_device
from torchslice.errors import InputError
from torchslice.model.model import Model
from torchslice.model.serialization import argument_name, is_default, serialize
from torchslice.numerics.device import full_precision
from torchslice.numerics.priors import arguments, as_float64
from torchslice.outcomes.family import Family, trial_row
from torchslice.outcomes.spatial.car import CAR
from torchslice.processes.base import Process
from torchslice.processes.poisson_kingman import PoissonKingman
from torchslice.processes.stick_breaking import StickBreaking
from torchslice.schema import Schema

Record = dict[str, Any]
"""An object as plain values: its `kind`, its `options` that are not at their defaults, and other `attributes`."""

_CPU = torch.device("cpu")
_TOLERANCE = 1e-6
"""Tensors count as equal within this relative error, since float32 rounds differently on different machines."""
_MAX_DEPTH = 12
"""Deeper than any prior is nested. It ends the walk through objects that refer to one another."""
_OPENED = (Mapping, nn.Module, Distribution, Transform, Process, SimpleNamespace)
"""With dataclasses, the objects whose contents are recorded. Of any other, such as a logger, only the class is."""
_CACHES = {"_validate_args", "_cached_x_y", "_cache_size"}
"""Attributes of torch's distributions and transforms that do not affect their values."""


def record_model(model: Model, schema: Schema) -> Record:
    """Plain values and CPU tensors, which `torch.load(..., weights_only=True)` reads."""
    parts = {"blocks": model.blocks, "outcome": model.outcome, "process": model.process}
    with full_precision(_CPU), torch.inference_mode(False), torch.no_grad():
        return {name: _record(part, 0) for name, part in parts.items()} | {"values": _values_of_code(model, schema)}


def refuse_differences(differences: Iterable[tuple[str, Any, Any]], whose: str) -> None:
    """Name the first difference: a path, its given value and its stored one. `whose` is "the run's"."""
    for path, ours, theirs in differences:
        raise InputError(f"This is not {whose} model: its {path} is {_shown(ours)}, and {whose} is {_shown(theirs)}.")


def check_same_model(stored: Record, model: Model, schema: Schema, whose: str) -> None:
    """Refuse a model that differs from the `stored` one."""
    given = record_model(model, schema)
    for name in ("blocks", "outcome", "process"):
        refuse_differences(_differences(name, given[name], stored[name]), whose)
    for name, values in given["values"].items():
        if name in stored["values"] and not _equal(values, stored["values"][name]):
            raise InputError(f"This is not {whose} model: its {name} gives other values than {whose} did.")


def _record(value: Any, depth: int) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | Real):
        return str(value) if isinstance(value, str) else int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, np.ndarray):
        value = torch.tensor(value.copy(), device=_CPU) if value.dtype.kind in "biuf" else value.tolist()
    if isinstance(value, Tensor):
        return value.detach().cpu().to_dense().real.double().clone()
    options: Mapping[Any, Any] = {}
    attributes: Mapping[str, Any] = {}
    kind = "mapping" if isinstance(value, Mapping) else type(value).__name__
    if depth < _MAX_DEPTH and isinstance(value, list | tuple | set | frozenset):
        entries = value if isinstance(value, list | tuple) else sorted(value, key=repr)
        return [_record(entry, depth + 1) for entry in entries]
    if depth < _MAX_DEPTH and (isinstance(value, _OPENED) or dataclasses.is_dataclass(type(value))):
        options, attributes = _contents(value)
    elif callable(value):
        kind = "function"
    return {
        "kind": kind,
        "options": {str(name): _record(entry, depth + 1) for name, entry in options.items()},
        "attributes": {name: _record(entry, depth + 1) for name, entry in attributes.items()},
    }


def _contents(value: Any) -> tuple[Mapping[Any, Any], Mapping[str, Any]]:
    """An object's options, which must all agree, and its attributes, which must agree where both objects have them."""
    if isinstance(value, Mapping):
        return value, {}
    if isinstance(value, CAR):  # the graph counts, and not where it was read from
        digest = hashlib.sha256(repr(value.graph.as_plain()).encode()).hexdigest()[:12]
        size = (
            f"Graph({len(value.graph.areas):,} areas, {len(value.graph.first):,} pairs)"  # stored runs hold this text
        )
        return {"column": value.column, "neighbours": f"{size} {digest}", "precision": value.precision}, {}
    if isinstance(value, nn.Module):
        return value.state_dict(), {}
    if isinstance(value, Distribution) and (given := arguments(value)) is not None:
        return {name: as_float64(entry) for name, entry in given.items()}, {}
    # An option at its default is left out, so that a later release can add options.
    ours = next((kind for kind in type(value).__mro__ if kind.__module__.startswith("torchslice.")), object)
    fields = {field.name: field for field in dataclasses.fields(ours)} if dataclasses.is_dataclass(ours) else {}
    values = ((field, getattr(value, name, field.default)) for name, field in fields.items())
    options = {argument_name(field): entry for field, entry in values if not is_default(entry, field.default)}
    attributes = attributes_of(value).items()
    return options, {name: entry for name, entry in attributes if name not in fields and not _is_cache(value, name)}


def _is_cache(holder: Any, name: str) -> bool:
    """Whether an attribute may be filled in by use, as the underscore names of a user's own class often are."""
    if isinstance(inspect.getattr_static(type(holder), name, None), cached_property | lazy_property):
        return True
    if not isinstance(holder, Distribution | Transform):
        return name.startswith("_")
    # A transform caches its inverse as `_inv`, where an inverse holds the transform that defines it.
    return name in _CACHES or (name == "_inv" and type(holder).__name__ != "_InverseTransform")


def _values_of_code(model: Model, schema: Schema) -> dict[str, Tensor]:
    """What each piece of a user's code gives at a few fixed points."""
    points = torch.tensor([1.0, 2.0, 3.0, 10.0, 100.0], device=_CPU)
    process, trials = model.process, dict[str, Callable[[], Tensor]]()
    if isinstance(process, PoissonKingman):
        trials["process.log_h"] = partial(process.log_tilt, (points / 4).log())
    if isinstance(process, StickBreaking):
        trials["process.sticks"] = lambda: torch.stack(process.stick_shapes({}, points))
    for index, (block, described) in enumerate(zip(model.blocks, schema["blocks"], strict=False)):
        if isinstance(block, Block) and "filler" in described:
            trials[f"blocks[{index}].log_marginal"] = partial(_block_values, block, described["filler"])
            trials[f"blocks[{index}].posterior"] = partial(_prior_moments, block, described["filler"])
        if isinstance(block, LearnedBlock):
            trials[f"blocks[{index}].hyperpriors"] = partial(_hyperprior_values, block)
    if model.outcome and "filler" in schema.get("outcome", {}):
        trials["outcome.log_likelihood"] = partial(_family_values, model.outcome, schema["outcome"]["filler"])
    values = {}
    for name, trial in trials.items():
        with contextlib.suppress(Exception):  # sampling reports a fault in the code, and may not need these points
            values[name] = _record(trial(), 0)
    return values


def _on_trial(block: Block) -> Block:
    """The block on the CPU, with any hyperparameters at a fixed point of their support."""
    block = copy.copy(on_device(block, _CPU))
    for name, prior in block.hyperpriors().items() if isinstance(block, LearnedBlock) else ():
        vars(block)[name] = torch.distributions.biject_to(prior.support)(torch.full((1, 1, 1), 0.4, device=_CPU))
    return block


def _block_values(block: Block, typical_row: list[float]) -> Tensor:
    block = _on_trial(block)
    statistics = block.statistics(torch.tensor([typical_row], device=_CPU))
    return block.log_marginal(torch.stack([statistics, 3 * statistics]))


def _prior_moments(block: Block, typical_row: list[float]) -> Tensor:
    block = _on_trial(block)
    prior = block.posterior(torch.zeros_like(block.statistics(torch.tensor([typical_row], device=_CPU))))
    return torch.stack([prior.mean, prior.variance])


def _hyperprior_values(block: LearnedBlock) -> Tensor:
    points, priors = torch.tensor([-1.0, 0.4, 2.0], device=_CPU), on_device(block, _CPU).hyperpriors().values()
    return torch.stack([prior.log_prob(torch.distributions.biject_to(prior.support)(points)) for prior in priors])


def _family_values(family: Family, typical_outcome: float) -> Tensor:
    eta = torch.tensor([[[-1.0, 0.0, 1.5]]], device=_CPU)
    return on_device(family, _CPU).log_likelihood(eta, trial_row(family, torch.full_like(eta, typical_outcome), 1.5))


def _differences(path: str, given: Any, stored: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(given, dict) and isinstance(stored, dict) and given["kind"] == stored["kind"]:
        for name in given["options"] | stored["options"]:
            yield from _differences(f"{path}.{name}", given["options"].get(name, ...), stored["options"].get(name, ...))
        for name in filter(stored["attributes"].__contains__, given["attributes"]):
            yield from _differences(f"{path}.{name}", given["attributes"][name], stored["attributes"][name])
    elif isinstance(given, list) and isinstance(stored, list) and len(given) == len(stored):
        for index, pair in enumerate(zip(given, stored, strict=True)):
            yield from _differences(f"{path}[{index}]", *pair)
    elif not _equal(given, stored):
        yield path, given, stored


def _equal(given: Any, stored: Any) -> bool:
    if isinstance(given, Tensor) and isinstance(stored, Tensor):
        return given.shape == stored.shape and torch.allclose(given, stored, _TOLERANCE, 0.0, equal_nan=True)
    if isinstance(given, Tensor | dict | list) or isinstance(stored, Tensor | dict | list):
        return False
    return bool(given == stored or (given != given and stored != stored))  # NaN equals nothing, not even itself


def _shown(value: Any) -> str:
    if isinstance(value, list):
        text = f"[{', '.join(map(_shown, value))}]"
    else:
        text = (
            "left out"
            if value is ...
            else value["kind"]
            if isinstance(value, dict) and "kind" in value
            else serialize(value)
        )
    return text if len(text) <= 100 else text[:97] + "..."
