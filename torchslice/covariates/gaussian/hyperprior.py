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
from torch.nn.functional import logsigmoid, pad

from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaPrior, Moments
from torchslice.covariates.gaussian.inverse_wishart import InverseWishartPrior
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.priors import RANDOM_WALK_STEP, LearnedPrior, Prior
from torchslice.factor import FactorState, acceptance_counts
from torchslice.kernels.dispatch import kernel
from torchslice.numerics.device import Compute
from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.linalg import cholesky, matmul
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
_FIRST_EXCESS_DF, _FIRST_STRIDE, _HALVINGS = 30.0, 4.0, 9
"""The search for the mode of log(ν - 1) looks a stride to each side, and halves it. It spans 0.01 to 90,000."""
_FIXED_POINT_STEPS = 3
_TOP_KAPPA = 0.999 * MAX_KAPPA
"""κ is drawn on the logit scale, so it must not start at its cap."""


class LearnedGaussian(LearnedPrior[Prior]):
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
        self.width_weights = self.free.double() / max(2 * self.free_count, 1)
        """They take the free columns' log variances to the log of a typical sd."""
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
            share = logsigmoid(logit)  # and the log of the rest is share - logit
            powers = torch.addcmul(share - logit, means[:, None] + 1, share, value=0.5)
            return powers.addcmul_(distances[:, None], share.exp_(), value=-MAX_KAPPA / 2)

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
            trace["gaussian_width"] = (variances.log() @ self.width_weights).exp_()
        return {name + self.suffix: value for name, value in trace.items()}


class LearnedInverseWishart(LearnedGaussian[InverseWishartPrior]):
    """The Normal-inverse-Wishart prior of a full covariance."""

    max_kappa = MAX_KAPPA
    df_constants = {
        "LOG_DF_SD": LOG_DF_SD,
        "MOST": MAX_EXCESS_DF,
        "STEP": RANDOM_WALK_STEP,
        "LONG_SHARE": _LONG_STEP_SHARE,
        "LONG_STEP": _LONG_STEP,
    }
    """For a back end's form of `sample_wishart_prior`."""

    def __init__(self, dims: int, schema: GaussianSchema, compute: Compute) -> None:
        super().__init__(schema, dims, compute)
        self.free_pairs, self.floor_of_typical = self.free & self.free[:, None], self.floor.diag()
        self.fixed_matrix, self.free_floor = self.fixed_scale.diag(), (self.floor * self.free).diag()
        self.identity = (compute.zeros(dims) + 1).diag_embed()
        self.first_typical = compute.tensor(schema["first_typical"]).where(self.free_pairs, self.identity)
        correlation = compute.tensor(schema["correlation"]).where(self.free_pairs, self.identity)
        self.prior_rate = self.rate * torch.cholesky_inverse(cholesky(correlation))

    def prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseWishartPrior:
        df = (excess_df + self.size)[..., None]
        scale = torch.where(self.free_pairs, df[..., None, None] * typical[:, None], self.fixed_matrix)
        moments = pad(scale, (1, 0, 1, 0))  # the prior's mean is 0
        moments[..., 0, 0] = kappa[:, None]
        return InverseWishartPrior(self.prior_mean, kappa[:, None], df, scale, moments)

    def sample(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        return self.sample_wishart_prior(part, sizes, rng, step)

    @kernel
    def sample_wishart_prior(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        return super().sample(part, sizes, rng, step)

    def log_marginal(self, prior: InverseWishartPrior, statistics: Tensor) -> Tensor:
        return prior.wishart_marginals(statistics).sum(-1)

    def sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        shared, drawn = part.shared, self.given(part.shared).draw_wishart(part.statistics, rng)
        occupied, df = sizes.sign(), shared["excess_df"] + self.size
        clusters, roots = occupied.sum(1), (drawn["root"] * occupied[..., None, None])
        distances = matmul(roots, drawn["mean"][..., None]).square_().sum((1, 2, 3))
        kappa = self.sample_kappa(shared["kappa"], clusters * self.size, distances, rng)

        # The free columns' block of a Wishart is a Wishart of the same df, so the other columns can stay in it.
        precisions = matmul(roots.flatten(1, 2).mT, roots.flatten(1, 2)) * self.free_pairs
        rate = torch.addcmul(self.prior_rate, df[:, None, None], precisions)
        root = rng.wishart_root(self.size + clusters * df, cholesky(rate))
        typical = matmul(root.mT, root).where(self.free_pairs, self.identity)
        accepted = torch.linalg.cholesky_ex(typical - self.free_floor).info == 0
        shared = shared | {"typical": select(accepted, typical, shared["typical"]), "kappa": kappa}
        return shared, {"gaussian_width" + self.suffix: acceptance_counts(accepted)}


class LearnedInverseGamma(LearnedGaussian[InverseGammaPrior]):
    """The Normal-inverse-Gamma prior of a diagonal covariance."""

    def __init__(self, data: DiagonalRows, schema: GaussianSchema) -> None:
        super().__init__(schema, 1, data.compute)
        self.data, self.floor_of_typical = data, self.floor
        self.first_typical = data.compute.tensor(schema["first_typical"]).reshape(-1)

    def prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseGammaPrior:
        df = (excess_df + 1)[..., None, None]
        scale = torch.where(self.free, df * typical[:, None], self.fixed_scale)
        return InverseGammaPrior.of(self.prior_mean, kappa[:, None, None].expand_as(df), df, scale)

    def log_marginal(self, prior: InverseGammaPrior, statistics: Tensor) -> Tensor:
        return prior.column_marginals(self.data.moments(statistics)).sum((-1, -2))

    def sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        """A cluster counts only in the columns in which it has cells."""
        moments, shared, df = self.data.moments(part.statistics), part.shared, part.shared["excess_df"][:, None] + 1
        mean, root = self.given(shared).draw(moments, rng)
        used = (moments[0] > 0.5).expand_as(mean).double()
        precision, clusters = root.square_().mul_(used), used.sum(1)
        kappa = self.sample_kappa(shared["kappa"], clusters.sum(1), (precision * mean.square_()).sum((1, 2)), rng)
        typical = 2 * rng.gamma((1 + clusters * df) / 2) / (self.rate + df * precision.sum(1))
        accepted = (typical > self.floor) & self.free
        moves = {"gaussian_width" + self.suffix: acceptance_counts(accepted, self.free.expand_as(accepted)).sum(-1)}
        return shared | {"typical": typical.where(accepted, shared["typical"]), "kappa": kappa}, moves

    def fit(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """Each W is integrated out by Laplace's method, with the next term of Stirling's series.

        ν and κ are only two numbers, and are left at their mode.
        """
        moments = self.data.moments(statistics)
        start = {"excess_df": _FIRST_EXCESS_DF, "kappa": _TOP_KAPPA, "typical": 1.0}
        first = {name: torch.full_like(shared[name], value) for name, value in start.items()}
        best = self._fit_given_df(moments, self._fit_given_df(moments, first))
        for halving in range(_HALVINGS):
            centre, stride = best, _FIRST_STRIDE / 2**halving
            for factor in (1.0, math.exp(stride), math.exp(-stride)):
                tried = self._fit_given_df(moments, centre | {"excess_df": centre["excess_df"] * factor})
                better = tried["evidence"] > best["evidence"]
                best = {name: select(better, tried[name], value) for name, value in best.items()}
        return shared | {name: best[name] for name in start}, best["occam"]

    def _fit_given_df(self, moments: Moments, start: Tensors) -> Tensors:
        """Fixed-point steps to the modes of W and κ, with the log `occam` factor and the log `evidence` there."""
        count = moments[0]
        typical, excess_df, kappa = start["typical"], start["excess_df"], start["kappa"]
        df, used = excess_df[:, None, None] + 1, (count > 0.5).expand_as(moments[1])
        for _ in range(_FIXED_POINT_STEPS):
            prior = self.prior_of(typical, excess_df, kappa)
            weight, mean, scale = prior.posterior(moments)
            of_prior = prior.scale / scale
            rate = self.rate * typical + (count * of_prior).sum(1)
            moved = (typical * (1 + (df * (1 - of_prior)).sum(1)) / rate).maximum(2 * self.floor)
            typical = moved.where(self.free, self.first_typical)
            distances = ((count + df) * mean.square() / scale + 1 / weight).where(used, 0.0).sum((1, 2))
            kappa = ((used.sum((1, 2)) + 1) / distances).clamp_max(_TOP_KAPPA)
        curvature = (self.rate * typical + ((count + df) * of_prior * (1 - of_prior)).sum(1)) / 2
        of_columns = (typical.log() - self.rate * typical - curvature.log()) / 2 + 1 / (12 * curvature)
        occam = of_columns.where(self.free, 0.0).sum(1) + self.log_df_prior(excess_df) + kappa.log() / 2
        evidence = occam + self.prior_of(typical, excess_df, kappa).column_marginals(moments).sum((1, 2))
        return {"typical": typical, "excess_df": excess_df, "kappa": kappa, "occam": occam, "evidence": evidence}
