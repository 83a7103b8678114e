"""Choosing the scheme for a process, and refusing the pairs that cannot work."""

import warnings

from torchslice.errors import ConvergenceWarning, InputError
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.schemes.anchored import Anchored
from torchslice.mcmc.schemes.base import Scheme
from torchslice.mcmc.schemes.blocked import Blocked
from torchslice.mcmc.schemes.geometric import Geometric, TiltedGeometric
from torchslice.mcmc.schemes.polya_urn import PolyaUrn
from torchslice.mcmc.schemes.walker import Walker
from torchslice.options import Options
from torchslice.processes.base import GibbsTypePrior, Process
from torchslice.processes.poisson_kingman import TiltedStable


def choose_scheme(process: Process, options: Options) -> str:
    name = process.schemes[0] if options.scheme == "auto" else options.scheme
    if name not in process.schemes:
        raise InputError(
            f"Scheme {name!r} cannot run a {type(process).__name__} process. Use "
            f"{' or '.join(map(repr, process.schemes))}."
        )
    if name == "anchored" and options.split_merge == 0:
        raise InputError("Scheme 'anchored' needs split_merge above 0: without it, it cannot reach every partition.")
    if name not in ("anchored", "polya_urn"):
        if options.split_merge:
            raise InputError(
                f"Scheme {name!r} has no split-merge move. Leave split_merge out, or use scheme 'anchored'."
            )
        if process.typical_discount >= 0.5:
            warnings.warn(
                f"Scheme {name!r} is exact but very slow to converge at a discount of 0.5 or more, where stick labels "
                "have heavy tails. Scheme 'anchored' has no such trouble.",
                ConvergenceWarning,
                stacklevel=4,
            )
    return name


def build_scheme(name: str, likelihood: Likelihood, process: Process, label_moves: tuple[int, ...]) -> Scheme:
    if name in ("anchored", "polya_urn"):
        assert isinstance(process, GibbsTypePrior)
        return (Anchored if name == "anchored" else PolyaUrn)(likelihood, process)
    if name == "geometric":
        return (TiltedGeometric if isinstance(process, TiltedStable) else Geometric)(likelihood, process)
    return Blocked(likelihood, process, label_moves) if name == "blocked" else Walker(likelihood, process)
