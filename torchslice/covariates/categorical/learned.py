"""Categorical columns whose Dirichlet prior is learned.

In every cluster, column j has level probabilities Dirichlet(aⱼ₁, …, aⱼₗ). Each concentration a is
`MIN_CONCENTRATION` plus an Exponential of mean 2. They are drawn with the probabilities integrated
out, for all columns at once, by two Metropolis steps that take turns.
"""

import torch
from torch import Tensor

from torchslice.covariates.categorical.dirichlet import DirichletPrior
from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema
from torchslice.covariates.priors import RANDOM_WALK_STEP, LearnedPrior
from torchslice.factor import FactorState, acceptance_counts
from torchslice.kernels.dispatch import kernel
from torchslice.numerics.groups import Tensors
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.random import Rng

RATE = 0.5
"""Of the Exponential. Its light tail keeps clusters from becoming copies of one another where there is only noise."""
MIN_CONCENTRATION = 0.02
"""Above this, a column's Gamma draws all underflow less than once in 10¹², so they need no logarithms."""
_MANY_LEVELS = 1000
"""With more, the steps would add over a quarter to a sweep, so they run on two sweeps in four."""
_NEWTON_STEPS = 8
_MIN_CURVATURE_SHARE = 0.02
"""Far from the mode, the log density need not be concave in a column's total. A step takes it to be this much so."""


def _log_hyperprior(concentration: Tensor) -> Tensor:
    """The log density of log a, up to a constant."""
    density = torch.sub(concentration.log(), concentration, alpha=RATE)
    return density.masked_fill_(concentration < MIN_CONCENTRATION, -torch.inf)


def _rising_derivatives(concentration: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the negated curvature in a of Σ log Γ(a + n)/Γ(a), summed over the clusters' `counts` n."""
    posterior, clusters = counts + concentration[:, None], counts.shape[1]
    slope = posterior.digamma().sum(1) - clusters * concentration.digamma()
    return slope, clusters * concentration.polygamma(1) - posterior.polygamma(1).sum(1)


class LearnedDirichlet(LearnedPrior[DirichletPrior]):
    constants = {"RATE": RATE, "LEAST": MIN_CONCENTRATION, "STEP": RANDOM_WALK_STEP}
    """For a back end's form of `sample_concentrations`."""

    def __init__(self, data: CategoricalRows, schema: CategoricalSchema) -> None:
        self.data, self.trace_name = data, "dirichlet_concentration" + schema["trace_suffix"]
        self.first, self.free_levels = data.compute.tensor(schema["concentration"]), data.compute.tensor(data.sizes) - 1
        self._current: LastResult[DirichletPrior] = LastResult()

    def start(self, chains: int) -> Tensors:
        return {"concentration": self.first.repeat(chains, 1)}

    def given(self, shared: Tensors) -> DirichletPrior:
        concentration = shared["concentration"]
        return self._current.of(lambda: DirichletPrior(self.data, concentration[:, None]), concentration)

    def is_due(self, step: int) -> bool:
        return super().is_due(step) and (self.data.width <= _MANY_LEVELS or step % 4 < 2)

    def sample(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        drawn, moves = self.sample_concentrations(part.statistics, part.shared["concentration"], rng, step % 2 == 1)
        return part.shared | {"concentration": drawn}, {self.trace_name: moves}

    @kernel
    def sample_concentrations(self, counts: Tensor, current: Tensor, rng: Rng, rescale: bool) -> tuple[Tensor, Tensor]:
        """One of the two steps, and its acceptance counts."""
        drawn, accepted = (self._rescale_columns if rescale else self._move_levels)(counts, current, rng)
        return drawn, acceptance_counts(accepted).sum(-1)

    def _move_levels(self, counts: Tensor, current: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        """A random walk on each log a.

        The levels of a column are tied by Γ(A)/Γ(A + n), where A is their total. Given an auxiliary
        w ~ Beta(A, n) for each cluster they are independent (Escobar and West 1995).
        """
        cells = self.data.by_column(counts)
        log_w, _ = rng.log_beta(self.data.by_column(current)[:, None], cells.clamp_min(1))
        slope, clusters = self.data.by_level((log_w * cells.sign()).sum(1)), counts.sign().sum(1)

        def step_sd(concentration: Tensor) -> Tensor:
            """Each cluster that holds the level gives information of about 1 + a on log a."""
            return torch.addcmul(clusters + 1, clusters, concentration).rsqrt_().mul_(RANDOM_WALK_STEP)

        jump = rng.normal(*current.shape).mul_(step_sd(current))
        both = torch.stack([current * jump.exp(), current])
        rising = (counts + both[:, :, None]).lgamma_().sum(2).sub_(both.lgamma(), alpha=counts.shape[1])
        sds = step_sd(both)
        log_proposal = -0.5 * (jump / sds).square() - sds.log()  # of the step back, and of the step taken
        target = _log_hyperprior(both) + both * slope + rising + log_proposal
        accepted = rng.accept(target[0] - target[1])
        return both[0].where(accepted, current), accepted

    def _rescale_columns(self, counts: Tensor, current: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        """Rescale all of a column's concentrations together. Their sum mixes slowly under the other step."""
        information = 1 + self.free_levels * (1 + self.data.by_column(counts).sign().sum(1) / 2)
        jump = rng.normal(*information.shape).mul_(RANDOM_WALK_STEP).div_(information.sqrt())
        both = torch.stack([current * self.data.by_level(jump.exp()), current])
        marginals = DirichletPrior(self.data, both[:, :, None]).dirichlet_marginals(counts).sum(2)
        target = marginals + self.data.by_column(_log_hyperprior(both))
        accepted = rng.accept(target[0] - target[1])
        return both[0].where(self.data.by_level(accepted), current), accepted

    def fit(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """Newton's and Laplace's methods in log b, where b = a - `MIN_CONCENTRATION`.

        A column's curvature is diag(d) - c b bᵀ, so its inverse and determinant have closed forms (Minka 2000).
        """
        cells = self.data.by_column(statistics)
        excess = self.data.normalise(statistics.sum(1) + 1) * self.data.by_level(self.free_levels + 1) / RATE
        for step in range(_NEWTON_STEPS + 1):
            concentration = excess + MIN_CONCENTRATION
            slope, bend = _rising_derivatives(concentration, statistics)
            total_slope, coupling = _rising_derivatives(self.data.by_column(concentration), cells)
            diagonal = 1 + excess.square() * bend
            lever = excess / diagonal
            share = (1 - coupling * self.data.by_column(excess * lever)).clamp_min(_MIN_CURVATURE_SHARE)
            if step < _NEWTON_STEPS:
                gradient = 1 + excess * (slope - self.data.by_level(total_slope) - RATE)
                together = self.data.by_level(coupling * self.data.by_column(gradient * lever) / share)
                excess = excess * (gradient / diagonal + lever * together).clamp(-1, 1).exp()
        # The posterior is near a Gamma for the total times a Dirichlet for the shares. Stirling's series gives what
        # Laplace's method misses of those, which is little in one column and decisive in thousands.
        total = self.data.by_column(diagonal)
        of_total = (total - coupling * self.data.by_column(excess).square()).clamp_min(1)
        of_levels = excess.log() - RATE * excess - diagonal.log() / 2 + 1 / (12 * diagonal)
        of_columns = (1 / of_total - 1 / total) / 12 - share.log() / 2
        return shared | {"concentration": concentration}, of_levels.sum(1) + of_columns.sum(1)

    def trace(self, shared: Tensors) -> Tensors:
        """One number however many columns there are: the geometric mean of the concentrations."""
        return {self.trace_name: shared["concentration"].log().mean(1).exp()}
