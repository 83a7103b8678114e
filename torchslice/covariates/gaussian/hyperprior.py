"""The prior on the parameters of a learned Gaussian prior, and their conditional draws.

In standardised units, each cluster has Σ ~ IW(ν, νW) and μ ~ N(0, Σ/κ). With b the number of
columns under a full covariance, and 1 under a diagonal one:

- W, a typical cluster's covariance, is Wishart(b, C/4b) above a small floor, where C is the
  table's correlation matrix;
- ν - b, which says how alike the clusters' covariances are, is LogNormal(log(b + 2), 1.5);
- κ / `MAX_KAPPA` is Beta(1/2, 1). A small κ puts the clusters' means far apart.

A column that is constant or collinear, or has a point mass such as excess zeros, has a fixed scale
in place of its row and column of νW. A cluster on the point mass has no variance, and would drag W
to its floor for all the others.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.priors import RANDOM_WALK_STEP, Hyperprior, Prior
from torchslice.factor import FactorState, acceptance_counts
from torchslice.numerics.device import Compute
from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.random import Rng

MAX_KAPPA = 1.0
"""The clusters' means spread over at least one of their own sds. Without a cap, κ grows without
limit on a single normal population, and the clusters become copies of one another."""
TYPICAL_VARIANCE = 0.25
"""The prior mean of W's diagonal."""
LOG_DF_SD = 1.5
"""Wide enough for clusters of unrelated shapes, and for ones that all but share their covariance."""
MAX_EXCESS_DF = 1e6
"""The prior of ν - b ends here. Far beyond, the marginal likelihood is a difference of huge numbers, and its
rounding error would attract the chain."""
FIXED_VARIANCE = 0.1
"""A fixed scale is this times b + 2, which is close to the default prior's in few columns."""
_FIRST_KAPPA = 0.1
_NARROWING_STEPS, _MIN_NARROWING = 12, 2.0
"""After so many Gibbs steps, W replaces the default start if its norm is this many times smaller."""
_LONG_STEP_SHARE, _LONG_STEP = 0.25, 6.0
"""Some steps of ν are longer, for a start far from its mode, and for a ν so large that the clusters say little."""


class GaussianHyperprior(Hyperprior[Prior]):
    """Its shared parameters are `typical` (W), `excess_df` (ν - b) and `kappa`. `size` is b; W has `free` columns."""

    adaptation_sweeps = 24
    """About how long W takes to reach the clusters' own width, even if that is a thousandth of the table's."""
    first_typical: Tensor
    floor_of_typical: Tensor
    """`floor`, in the shape of W."""

    def __init__(self, schema: GaussianSchema, size: int, compute: Compute) -> None:
        self.size, self.compute, self.suffix = size, compute, schema["trace_suffix"]
        self.prior_mean = compute.zeros(len(schema["floor"]))
        self._current: LastResult[Prior] = LastResult()
        self.floor = compute.tensor(schema["floor"])
        self.free = compute.tensor(schema["fixed_scale"]) == 0
        self.free_count = schema["fixed_scale"].count(False)
        self.fixed_scale = FIXED_VARIANCE * (size + 2) * (~self.free).double()
        self.rate = size / TYPICAL_VARIANCE
        """W has the density |W|^(-1/2) exp(-rate · tr C⁻¹W / 2), where no scale is fixed."""

    @abstractmethod
    def prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> Prior:
        """The prior at these values. `excess_df` may have a leading axis of alternatives."""

    @abstractmethod
    def sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        """Gibbs steps given auxiliary draws of every μ and Σ. A W that falls under its floor is rejected."""

    @abstractmethod
    def log_marginal(self, prior: Prior, statistics: Tensor) -> Tensor:
        """The likelihood of each chain's partition."""

    def sample(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        if step % 2 == 0:
            return self.sample_typical_and_kappa(part, sizes, rng)
        return self.sample_df(part.shared, sizes, lambda prior: self.log_marginal(prior, part.statistics), rng)

    def given(self, shared: Tensors) -> Prior:
        values = shared["typical"], shared["excess_df"], shared["kappa"]
        return self._current.of(lambda: self.prior_of(*values), *values)

    def start(self, chains: int) -> Tensors:
        zeros, typical = self.compute.zeros(chains), self.first_typical.expand(chains, *self.first_typical.shape)
        return {"typical": typical.clone(), "excess_df": zeros + (self.size + 2), "kappa": zeros + _FIRST_KAPPA}

    def init_at_mode(self, part: FactorState, sizes: Tensor, rng: Rng) -> FactorState:
        """Learn W and κ from the first labels, in the chains where those make the clusters much narrower.

        A prior as wide as the default start would blur a given partition before learning begins.
        Random labels make W wider, and those chains keep their start.
        """
        learned = part
        for _ in range(_NARROWING_STEPS):
            learned = replace(learned, shared=self.sample_typical_and_kappa(learned, sizes, rng)[0])
        new, old = (each.shared["typical"].flatten(1).norm(dim=1) for each in (learned, part))
        narrower = _MIN_NARROWING * new < old
        kept = {name: select(narrower, learned.shared[name], part.shared[name]) for name in ("typical", "kappa")}
        return replace(part, shared=part.shared | kept)

    def neutral(self, shared: Tensors) -> Tensors:
        """A weak and narrow prior, in the chains whose ν is high enough to forbid narrower clusters."""
        tight, typical = shared["excess_df"] > self.size + 2, shared["typical"]
        narrow = torch.lerp(self.floor_of_typical.expand_as(typical), typical, TYPICAL_VARIANCE)
        return shared | {"excess_df": shared["excess_df"].where(~tight, 1.0), "typical": select(tight, narrow, typical)}

    def log_df_prior(self, excess_df: Tensor) -> Tensor:
        """The log density of log(ν - b), up to a constant."""
        return -0.5 * ((excess_df.log() - math.log(self.size + 2)) / LOG_DF_SD).square()

    def sample_kappa(self, kappa: Tensor, means: Tensor, distances: Tensor, rng: Rng) -> Tensor:
        """κ given so many `means` of single columns, whose squared distances μᵀΣ⁻¹μ sum to `distances`."""

        def log_density(logit: Tensor) -> Tensor:
            share = logsigmoid(logit)
            powers = (means[:, None] + 1) / 2 * share + logsigmoid(-logit)
            return powers - MAX_KAPPA / 2 * distances[:, None] * share.exp()

        return MAX_KAPPA * griddy_gibbs_step((kappa / MAX_KAPPA).logit(), log_density, rng).sigmoid()

    def sample_df(
        self, shared: Tensors, sizes: Tensor, log_marginal: Callable[[Prior], Tensor], rng: Rng
    ) -> tuple[Tensors, Tensors]:
        """A random walk on log(ν - b), with every μ and Σ integrated out.

        `log_marginal` maps a prior with the leading axes `[2, chains]` to the likelihood of the partition.
        A cluster tells of ν once it has more rows than b, through each parameter of its covariance.
        """
        current, parameters = shared["excess_df"], len(self.floor) * (self.size + 1) / 2
        clusters = (sizes / (sizes + 4 * self.size + 8)).square_().sum(1)
        information = clusters * (parameters / 2) + LOG_DF_SD**-2
        jump = rng.normal(len(current)).mul_(RANDOM_WALK_STEP) * information.rsqrt()
        jump = jump.where(rng.uniform(len(current)) > _LONG_STEP_SHARE, _LONG_STEP * jump)
        both = torch.stack([current * jump.exp(), current])
        target = log_marginal(self.prior_of(shared["typical"], both, shared["kappa"])) + self.log_df_prior(both)
        accepted = rng.accept(target[0] - target[1]) & (both[0] <= MAX_EXCESS_DF)
        moves = {"gaussian_df" + self.suffix: acceptance_counts(accepted)}
        return shared | {"excess_df": both[0].where(accepted, current)}, moves

    def trace(self, shared: Tensors) -> Tensors:
        """Three numbers however many columns there are."""
        variances = shared["typical"] if shared["typical"].dim() == 2 else shared["typical"].diagonal(dim1=1, dim2=2)
        trace = {"gaussian_df": shared["excess_df"] + self.size, "gaussian_kappa": shared["kappa"]}
        if self.free_count:
            trace["gaussian_width"] = (variances.log() * self.free).sum(1).div_(2 * self.free_count).exp_()
        return {name + self.suffix: value for name, value in trace.items()}
