"""Methods of `TritonBackend`. Each takes its Triton form if that serves the model, and otherwise the torch form."""

from typing import Any

from torch import Tensor

from torchslice.backends.triton.parameters import dirichlet, glm, learned_wishart, main_effects, wishart
from torchslice.backends.triton.parameters.coefficients import MAX_EFFECTS, TritonCoefficients
from torchslice.factor import FactorState
from torchslice.kernels.dispatch import KERNELS
from torchslice.kernels.glm import CoefficientDesign, CoefficientSteps, OutcomeRows
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


def _by_chain(parameter: Tensor, own_axes: int, values: Tensor) -> bool:
    """Whether `values` are `[chains, clusters, width]`, and a prior's `parameter` is fixed or is one for each chain."""
    return values.dim() == 3 and parameter.shape[: parameter.dim() - own_axes] in ((), (len(values), 1))


def _serves_wishart(prior: Any, statistics: Tensor) -> bool:
    return prior.dims <= wishart.MAX_DIMS and _by_chain(prior.df, 0, statistics)


class ParameterSteps:
    def dirichlet_marginals(self, prior: Any, counts: Tensor) -> Tensor:
        if max(prior.data.sizes) > dirichlet.MAX_LEVELS or not _by_chain(prior.concentration, 1, counts):
            return KERNELS["dirichlet_marginals"](prior, counts)
        return dirichlet.column_marginals(prior.data, prior.concentration, counts)

    def sample_concentrations(
        self, learned: Any, counts: Tensor, current: Tensor, rng: Rng, rescale: bool
    ) -> tuple[Tensor, Tensor]:
        serves = max(learned.data.sizes) <= dirichlet.MAX_LEVELS
        form = dirichlet.sample_concentrations if serves else KERNELS["sample_concentrations"]
        return form(learned, counts, current, rng, rescale)

    def wishart_marginals(self, prior: Any, statistics: Tensor) -> Tensor:
        form = wishart.log_marginal if _serves_wishart(prior, statistics) else KERNELS["wishart_marginals"]
        return form(prior, statistics)

    def draw_wishart(self, prior: Any, statistics: Tensor, rng: Rng) -> Tensors:
        return (wishart.draw if _serves_wishart(prior, statistics) else KERNELS["draw_wishart"])(prior, statistics, rng)

    def draw_wishart_with_marginals(self, prior: Any, statistics: Tensor, rng: Rng) -> tuple[Tensors, Tensor]:
        if not _serves_wishart(prior, statistics):
            return KERNELS["draw_wishart_with_marginals"](prior, statistics, rng)
        return wishart.draw(prior, statistics, rng), wishart.log_marginal(prior, statistics)

    def wishart_predictive(self, block: Any, prior: Any, rows: slice) -> Tensor:
        if prior.dims > wishart.MAX_ROW_DIMS or not block.data.has_missing:
            return KERNELS["wishart_predictive"](block, prior, rows)
        return wishart.log_prior_predictive(prior, block.data.values[rows], block.data.observed[rows])

    def wishart_singletons(self, block: Any, prior: Any, rows: Tensor, rng: Rng) -> Tensor:
        if not _serves_wishart(prior, rows[..., None]) or not block.data.has_missing:
            return KERNELS["wishart_singletons"](block, prior, rows, rng)
        return wishart.singleton_statistics(prior, block.data.values, block.data.observed, rows, rng)

    def sample_wishart_prior(
        self, learned: Any, part: FactorState, sizes: Tensor, rng: Rng, step: int
    ) -> tuple[Tensors, Tensors]:
        form = learned_wishart.sample if learned.size <= learned_wishart.MAX_DIMS else KERNELS["sample_wishart_prior"]
        return form(learned, part, sizes, rng, step)

    def add_outcome_scores(self, outcomes: OutcomeRows, theta: Tensor, out: Tensor) -> None:
        if not (rows := outcomes.glm()):
            return KERNELS["add_outcome_scores"](outcomes, theta, out)
        return glm.add_scores(rows, theta[..., 0], out)

    def sum_outcome_terms(
        self, outcomes: OutcomeRows, theta: Tensor, labels: Tensor, by_row: bool, curvatures: bool
    ) -> tuple[Tensor, Tensor]:
        if not (rows := outcomes.glm()):
            return KERNELS["sum_outcome_terms"](outcomes, theta, labels, by_row, curvatures)
        return glm.sum_terms(rows, theta[..., 0], labels, by_row)

    def coefficient_steps(self, design: CoefficientDesign) -> CoefficientSteps | None:
        return TritonCoefficients() if len(design.pivot) <= MAX_EFFECTS else None

    def update_main_effects(
        self, main: Any, theta: Tensor, shared: Tensors, labels: Tensor, sizes: Tensor, metric: Any, rng: Rng
    ) -> tuple[Tensor, Tensors, Tensors]:
        form = main_effects.update if main_effects.serves(main, metric) else KERNELS["update_main_effects"]
        return form(main, theta, shared, labels, sizes, metric, rng)
