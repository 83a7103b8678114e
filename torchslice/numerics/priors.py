"""Checking the distributions that users give as priors, and rebuilding them in float64."""

import copy
import inspect
import math
from numbers import Real
from typing import Any

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, constraints
from torch.distributions.transforms import _InverseTransform

from torchslice.errors import InputError
from torchslice.numerics.groups import Tensors

Prior = Distribution | float
_CPU = torch.device("cpu")


def as_float64(value: Any, device: torch.device = _CPU) -> Tensor:
    """A float64 tensor. A float32 becomes the shortest decimal that rounds to it, so 0.1 is 0.1."""
    if isinstance(value, Tensor) and value.dtype == torch.float32:
        value = value.detach().cpu().numpy().astype(str).astype(float)
    return torch.as_tensor(value, dtype=torch.float64, device=device).detach()


def arguments(prior: Distribution) -> Tensors | None:
    """The arguments that rebuild `prior` as the Pyro class of its name, or None if it holds more."""
    kind = type(prior)
    if not kind.__module__.startswith(("torch.distributions", "pyro.distributions")):
        return None
    if not hasattr(pyro.distributions, kind.__name__):
        return None
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", "validate_args")]
    if "covariance_matrix" in names:
        names = names[:2]
    if "probs" in names:
        names = [name for name in names if name != "logits"]
    values = {name: getattr(prior, name, None) for name in names}
    return values if all(isinstance(value, Tensor) for value in values.values()) else None  # type: ignore[return-value]


def rebuild(prior: Any, device: torch.device = _CPU) -> Any:
    """A copy of a distribution with float64 tensors on `device`, which validates nothing."""
    if isinstance(prior, Tensor):
        return as_float64(prior, device) if prior.is_floating_point() else prior.to(device)
    if isinstance(prior, list):
        return [rebuild(entry, device) for entry in prior]
    if isinstance(prior, Distribution) and (given := arguments(prior)) is not None:
        kind = getattr(pyro.distributions, type(prior).__name__)
        return kind(**{name: as_float64(value, device) for name, value in given.items()}, validate_args=False)
    if not isinstance(prior, Distribution | Transform | constraints.Constraint):
        return prior
    twin = copy.copy(prior)
    # A transform and its cached inverse refer to each other, so the copy drops the cache.
    cached = ["_inv"] if isinstance(prior, Transform) and not isinstance(prior, _InverseTransform) else []
    vars(twin).update({name: None if name in cached else rebuild(value, device) for name, value in vars(prior).items()})
    if isinstance(twin, Distribution):
        twin._validate_args = False
    return twin


def bounds(prior: Distribution) -> tuple[float, float]:
    """The least and the greatest value in the support."""
    support: Any = prior.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return float(as_float64(low).min()), float(as_float64(high).max())


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, closed: bool = False
) -> float:
    """`value` as a float, if it lies between `low` (allowed if `closed`) and `high`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = float(as_float64(value))
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (low < number < high or (closed and number == low)):
        raise InputError(f"{name} must lie in {'[' if closed else '('}{low:g}, {high:g}), not {number:g}.")
    return number


def check_prior(
    name: str, prior: object, low: float = -math.inf, high: float = math.inf, closed: bool = False, scalar: bool = True
) -> Prior:
    """A number in the range, or a float64 copy of a continuous distribution with its support in it."""
    if not isinstance(prior, Distribution):
        if not isinstance(prior, Real | Tensor):
            raise InputError(f"{name} must be a number or a Pyro distribution, not {prior!r}.")
        return check_number(name, prior, low, high, closed)
    while isinstance(prior, Independent):
        prior = prior.base_dist
    assert isinstance(prior, Distribution)
    family, (least, greatest) = type(prior).__name__, bounds(prior)
    if getattr(prior.support, "is_discrete", False) or prior.support is constraints.simplex:
        raise InputError(
            f"The prior of {name} must be a density on the real line or a part of it, and {family} is not."
        )
    if least < low or greatest > high:
        raise InputError(
            f"The prior of {name} must have its support within ({low:g}, {high:g}), "
            f"but {family} has support ({least:g}, {greatest:g})."
        )
    shape = prior.batch_shape + prior.event_shape
    if scalar and (prior.event_shape or shape.numel() != 1):
        raise InputError(f"The prior of {name} must be for one number, but this {family} has shape {tuple(shape)}.")
    return rebuild(prior)


def log_density(prior: Distribution, value: Tensor) -> Tensor:
    """`log_prob`, which is -inf outside the support."""
    assert prior.support is not None
    return torch.where(prior.support.check(value), prior.log_prob(value), -math.inf)


def central_value(prior: Distribution, device: torch.device = _CPU) -> Tensor:
    """The mean where it is finite, and otherwise some point well inside the support."""
    try:
        if bool(prior.mean.isfinite().all()):
            return prior.mean
    except NotImplementedError:
        pass
    origin = torch.zeros(prior.batch_shape + prior.event_shape, dtype=torch.float64, device=device)
    return torch.distributions.biject_to(prior.support)(origin)
