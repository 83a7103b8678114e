"""σ-stable Poisson-Kingman processes: the total mass t has density h(t) f_σ(t)."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.errors import InputError
from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import check_number
from torchslice.numerics.random import Rng
from torchslice.numerics.stable import log_kanter, log_stable_joint
from torchslice.processes.base import GibbsTypePrior, count_clusters


class TiltedStable(GibbsTypePrior):
    """A σ-stable Poisson-Kingman process with any tilt h, made a Gibbs-type prior by three auxiliary variables.

    They are the mass s that no cluster holds, its share r = s/t of the total mass t, and the
    variable z of Kanter's (1975) integral for the stable density, whose integrand is f*(s, z).
    Given K clusters, their density is h(s/r) s^(-Kσ) r^(Kσ-1) (1-r)^(n-Kσ-1) f*(s, z). Given them,
    the partition has λ = σ (n/(t-s))^σ and c(K) = 1/(Γ(n-Kσ) n^(Kσ)).

    The values hold r as `share` and z as `kanter`, both on the logit scale.
    """

    sigma: float
    has_correction = True
    schemes: ClassVar[tuple[str, ...]] = ("anchored", "geometric", "polya_urn")

    @abstractmethod
    def log_tilt(self, log_mass: Tensor) -> Tensor:
        """log h(t) from log t, up to a constant."""

    def traced(self) -> tuple[str, ...]:
        return ("total_mass",)

    @property
    def typical_discount(self) -> float:
        return self.sigma

    def start(self, sizes: Tensor, rows: int) -> Tensors:
        power = count_clusters(sizes) * self.sigma
        share = (power / (rows - power)).log()
        return self._values(self.likely_mass(logsigmoid(share), power), share, torch.zeros_like(share), rows)

    def likely_mass(self, log_share: Tensor, power: Tensor) -> Tensor:
        """The most probable log t on a wide grid. It is a valid start even if h is 0 for most t."""
        log_mass = torch.linspace(-30, 30, 1201, dtype=power.dtype, device=power.device)
        tilt = self.log_tilt(log_mass).nan_to_num(-math.inf, neginf=-math.inf)
        if not bool(tilt.isfinite().any()):
            raise InputError("log_h is not finite for any total mass between 1e-13 and 1e13.")
        log_s = log_mass + log_share[:, None]
        stable = log_stable_joint(log_s, power.new_zeros(1), self.sigma).clamp_min(-1e300)
        return log_mass[(tilt + stable - power[:, None] * log_s).argmax(1)]

    def _values(self, log_mass: Tensor, share: Tensor, kanter: Tensor, rows: int) -> Tensors:
        log_rate = math.log(self.sigma) + self.sigma * (math.log(rows) - log_mass - logsigmoid(-share))
        return {
            "log_mass": log_mass,
            "total_mass": log_mass.exp(),
            "share": share,
            "kanter": kanter,
            "log_rate": log_rate,
            "discount": torch.full_like(share, self.sigma),
        }

    def update_remainder(
        self, log_s: Tensor, kanter: Tensor, log_share: Tensor, power: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """Update (log s, logit z) under h(s/r) s^(-power) f*(s, z), with log r fixed."""
        sigma, a = self.sigma, self.sigma / (1 - self.sigma)

        def target(log_s: Tensor, kanter: Tensor) -> Tensor:
            tilt = self.log_tilt(log_s - log_share[:, None])
            return tilt - power[:, None] * log_s + log_stable_joint(log_s, kanter, sigma)

        # s and z are strongly dependent, so z is first moved together with s, keeping A(z) s^(-a) fixed,
        # where A is Kanter's function. That change of variables has a constant Jacobian.
        invariant = (log_s - log_kanter(kanter, sigma) / a)[:, None]
        kanter = griddy_gibbs_step(kanter, lambda z: target(invariant + log_kanter(z, sigma) / a, z), rng, finest=0.05)
        log_s = invariant[:, 0] + log_kanter(kanter, sigma) / a
        log_s = griddy_gibbs_step(log_s, lambda s: target(s, kanter[:, None]), rng, coarsest=0.25 / sigma)
        return log_s, griddy_gibbs_step(kanter, lambda z: log_stable_joint(log_s[:, None], z, sigma), rng, finest=0.05)

    def update(self, values: Tensors, sizes: Tensor, rows: int, rng: Rng) -> Tensors:
        power, share = count_clusters(sizes) * self.sigma, values["share"]
        log_share = logsigmoid(share)
        log_s, kanter = self.update_remainder(values["log_mass"] + log_share, values["kanter"], log_share, power, rng)

        def beta_terms(logit: Tensor) -> Tensor:
            return rows * logsigmoid(-logit) + power[:, None] * logit

        def at_fixed_total(logit: Tensor) -> Tensor:
            moved = log_mass[:, None] + logsigmoid(logit)
            return beta_terms(logit) - power[:, None] * moved + log_stable_joint(moved, kanter[:, None], self.sigma)

        share = griddy_gibbs_step(share, lambda r: beta_terms(r) + self.log_tilt(log_s[:, None] - logsigmoid(r)), rng)
        log_mass = log_s - logsigmoid(share)
        return self._values(log_mass, griddy_gibbs_step(share, at_fixed_total, rng), kanter, rows)

    def log_correction(self, before: Tensor, after: Tensor, rows: int) -> Tensor:
        of_gamma = (rows - before * self.sigma).lgamma() - (rows - after * self.sigma).lgamma()
        return of_gamma - (after - before) * (self.sigma * math.log(rows))

    def new_cluster_probability(self, values: Tensors, sizes: Tensor, rows: int) -> Tensor:
        return values["share"].sigmoid()


@dataclass(frozen=True)
class PoissonKingman(TiltedStable):
    """A σ-stable Poisson-Kingman process (Pitman 2003) with a tilt of your own.

    The total mass t of the unnormalised weights has a density proportional to h(t) f(t), where f is
    the positive σ-stable density. A run folder cannot store `log_h`, so pass the model again to
    `load` and `resume`.

    Args:
        sigma: The stable index σ in (0, 1). The number of clusters among n rows grows as n^σ.
        log_h: A function from a tensor of total masses t to log h(t), of the same shape. A constant
            may be left out.

    Example:
        >>> import torchslice as ts
        >>> process = ts.PoissonKingman(0.25, lambda t: -t - t.log())
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    sigma: float
    log_h: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", check_number("sigma", self.sigma, 0, 1))
        if not callable(self.log_h):
            raise InputError(f"log_h must be a function of a tensor of total masses, not {self.log_h!r}.")

    def log_tilt(self, log_mass: Tensor) -> Tensor:
        tilt = torch.as_tensor(self.log_h(log_mass.exp()), dtype=log_mass.dtype, device=log_mass.device)
        if tilt.dim() and tilt.shape != log_mass.shape:
            raise InputError(
                f"log_h must keep its argument's shape {tuple(log_mass.shape)}, not give {tuple(tilt.shape)}."
            )
        return tilt.expand_as(log_mass)
