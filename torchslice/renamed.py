"""The former homes of classes that have moved. A pickle names its classes by module, and must always open."""

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "covariates.gaussian_priors": ("covariates.gaussian.priors", ("MeanPrecision", "NormalInverseWishart")),
    "posterior.posterior": ("results", ("Posterior",)),
}
"""For each former module, the present one and the classes that it held."""


class _FormerModule(ModuleType):
    """Imports the present module only when one of its classes is asked for."""

    def __getattr__(self, name: str) -> Any:
        home, names = _MOVED[self.__name__.removeprefix("torchslice.")]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"torchslice.{home}"), name)


def register_former_modules() -> None:
    for former in _MOVED:
        sys.modules.setdefault(f"torchslice.{former}", _FormerModule(f"torchslice.{former}"))
