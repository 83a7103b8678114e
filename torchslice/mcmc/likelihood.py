"""The likelihood of every row in every cluster, and the draw of all labels from it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchslice.backends.base import Backend, Costs, Terms, WholeSteps
from torchslice.backends.joined_blocks import JoinedBlocks
from torchslice.errors import InputError
from torchslice.factor import Collapsible, Factor, Factors, FactorState, Fusable, Outcome
from torchslice.kernels.forms import ConjugateForm
from torchslice.kernels.glm import GlmRows, GlmScorer
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows, log_total
from torchslice.kernels.mixture import draw_mixture, join_chunks
from torchslice.mcmc.memory import MemoryGuard
from torchslice.mcmc.state import State
from torchslice.numerics.device import memory_of
from torchslice.numerics.groups import Tensors
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.random import Rng

Wanted = TypeVar("Wanted", bound=Factor)
ScoreAdjustment = Callable[[slice, Tensor], object]
"""Changes a chunk's scores in place, from those of the mixture to those of the draw."""


class Likelihood:
    """The product of a model's factors over one table."""

    def __init__(self, factors: Factors[Collapsible, Outcome], backend: Backend) -> None:
        self.factors, self.backend, self.compute, self.rows = factors, backend, factors.compute, factors.rows
        self.blocks, self.outcome = factors.blocks, factors.outcome
        self.log_jacobian = torch.stack([factor.log_jacobian.sum() for factor in factors]).sum()
        self.all_rows = self.compute.arange(self.rows)
        slot_bytes = sum(factor.slot_bytes() for factor in factors)
        self.memory = MemoryGuard(self.rows, slot_bytes, memory_of(self.compute.device))
        self._whole_steps: WholeSteps | None = None
        self._joined: JoinedBlocks | None = None
        self._outcome_scores: LastResult[tuple[Tensor, Tensor]] = LastResult()

    def with_states(self, state: State) -> Iterator[tuple[Factor, FactorState]]:
        """Each factor beside its part of `state`."""
        return zip(self.factors, state.parts, strict=True)

    def having(self, protocol: Callable[..., Wanted], state: State) -> list[tuple[Wanted, FactorState]]:
        """As `with_states`, for the factors that have a `protocol` of `factor.py`."""
        kind: Any = protocol
        return [(factor, part) for factor, part in self.with_states(state) if isinstance(factor, kind)]

    def with_parts(
        self, protocol: Callable[..., Wanted], state: State, change: Callable[[Wanted, FactorState], FactorState]
    ) -> State:
        """`state` with `change` applied to the parts of the factors that have a `protocol`."""
        kind: Any = protocol
        parts = (change(factor, part) if isinstance(factor, kind) else part for factor, part in self.with_states(state))
        return replace(state, parts=tuple(parts))

    def outcome_with_feedback(self, state: State) -> tuple[Outcome, FactorState] | None:
        """The outcome and its part of `state`, if there is one that helps to form the clusters."""
        return (self.outcome, self.factors.of_outcome(state.parts)) if self.outcome and self.outcome.feedback else None

    def _forms(self, state: State) -> list[ConjugateForm]:
        return [block.conjugate_form(part.shared) for block, part in self.having(Fusable, state)]

    def _joined_blocks(self, state: State) -> JoinedBlocks:
        self._joined = self._joined or JoinedBlocks(self._forms(state))
        return self._joined

    def _glm(self, state: State, steps: WholeSteps | None = None) -> tuple[Tensor, GlmRows] | None:
        """The outcome's θ and rows, if the back end, or else its inner `steps`, take those in place of its scores."""
        found = self.outcome_with_feedback(state) if self.backend.scores_glm or steps else None
        scorer = found and found[0].scorer(found[1].clusters, found[1].shared)
        if not isinstance(scorer, GlmScorer) or not (rows := scorer.rows()):
            return None
        taken = self.backend.scores_glm or (steps and steps.takes_glm(rows, scorer.theta.where(state.sizes > 0, 0.0)))
        return (scorer.theta, rows) if taken else None

    def _all_whole_steps(self, state: State) -> WholeSteps | None:
        if self.backend.in_force is not self.backend:
            return None
        if self._whole_steps is None and all(isinstance(block, Fusable) for block in self.blocks):
            forms = self._joined_blocks(state).forms(self._forms(state))
            stored = self.outcome and self.outcome.feedback and not self._glm(state)
            unique_rows = self.outcome.unique_rows if self.outcome and stored else 1
            self._whole_steps = self.backend.whole_steps(forms, self.rows, unique_rows, self.compute)
        return self._whole_steps

    def whole_steps(self, step: str, state: State) -> WholeSteps | None:
        """The back end's `WholeSteps`, if it takes the one named `step` in one call for this model."""
        steps = self._all_whole_steps(state)
        return steps if steps and steps.serves(step, state.sizes) else None

    def costs(self, state: State) -> Costs:
        """What the back end's steps cost for this model."""
        steps = self._all_whole_steps(state)
        return steps.costs(state.sizes) if steps else self.backend.in_force.costs

    def terms(self, state: State, inner_steps: WholeSteps | None = None) -> Terms:
        """What whole steps need of the likelihood. The outcome's scores are kept while its parameters stay."""
        if glm := self._glm(state, inner_steps):
            of_outcome = glm[0][:, None], self.all_rows
        elif found := self.outcome_with_feedback(state):
            outcome, part = found
            score = partial(outcome.unique_scores, part.clusters, part.shared)
            of_outcome = self._outcome_scores.of(score, *part.clusters.values(), *part.shared.values())
        else:
            of_outcome = torch.zeros_like(state.sizes, dtype=self.compute.dtype)[:, None], self.all_rows * 0
        joined = self._joined_blocks(state)
        blocks = joined.forms(self._forms(state)), joined.parts(state.parts[: len(self.blocks)])
        return Terms(*blocks, *of_outcome, glm[1] if glm else None)

    def with_blocks(self, state: State, blocks: Sequence[FactorState]) -> State:
        """`state` with new `blocks`, which are arranged as in `terms`."""
        separated = self._joined_blocks(state).separated(blocks, state.parts)
        return replace(state, parts=(*separated, *state.parts[len(self.blocks) :]))

    def scores(
        self, state: State, log_weights: Tensor, rows: slice | None = None, of_outcome: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """log weight + log f(i|k), a chunk of rows at a time, in a buffer `[chains, clusters, rows]`.

        `of_outcome` is the outcome's term for all rows, if it is at hand.
        """
        scored = zip(self.factors if of_outcome is None else self.blocks, state.parts, strict=False)
        scorers = [factor.scorer(part.clusters, part.shared) for factor, part in scored]
        start = log_weights.clamp_min(IMPOSSIBLE).to(self.compute.dtype)[..., None]
        for chunk in [rows] if rows else self.compute.chunks(self.rows, log_weights.numel()):
            out = self.compute.buffer("scores", *log_weights.shape, chunk.stop - chunk.start)
            if of_outcome is None:
                out.copy_(start)
            else:
                torch.add(of_outcome[..., chunk], start, out=out)
            for add in scorers:
                add(chunk, out)
            yield chunk, out

    def draw_labels(
        self,
        state: State,
        log_weights: Tensor,
        rng: Rng,
        adjust_scores: ScoreAdjustment | None = None,
        counted: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's draw, the log of its total weight, and each chain's log likelihood.

        The log likelihood is that of the mixture with `log_weights`, over the slots that are
        `counted`. The draw follows the same scores, after `adjust_scores`.
        """
        uniform = rng.uniform(*state.labels.shape, dtype=self.compute.dtype)
        excluded = None if counted is None else torch.where(counted, 0.0, IMPOSSIBLE).to(self.compute.dtype)
        picks, totals, fits = [], [], []
        for rows, scores in self.scores(state, log_weights):
            if adjust_scores:
                fits.append(log_total(scores, excluded))
                adjust_scores(rows, scores)
            pick, total = draw_rows(scores, uniform[:, rows])
            picks.append(pick)
            totals.append(total)
        total = join_chunks(totals)
        masses = log_weights if counted is None else log_weights.where(counted, IMPOSSIBLE)
        fit = self._log_likelihood(state, join_chunks(fits) if adjust_scores else total, masses)
        return join_chunks(picks), total, fit

    def draw_among(
        self, state: State, log_weights: Tensor, rng: Rng, allowed: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `draw_labels`, where a row draws only from the `allowed` slots."""
        uniform = rng.uniform(*state.labels.shape, dtype=self.compute.dtype)
        if not (steps := self.whole_steps("draw_labels", state)):
            scorers = [factor.scorer(part.clusters, part.shared) for factor, part in self.with_states(state)]
            picks, totals, whole = draw_mixture(scorers, log_weights, allowed, state.labels, uniform, self.compute)
            return picks, totals, self._log_likelihood(state, whole, log_weights)
        terms = self.terms(state)
        among = log_weights if allowed is None else log_weights.where(allowed, IMPOSSIBLE)
        picks, totals = steps.draw_labels(terms, among, uniform)
        whole = totals
        if allowed is not None:
            rest = steps.draw_labels(terms, log_weights.where(~allowed, IMPOSSIBLE), uniform)[1]
            whole = torch.logaddexp(totals, rest)
        return picks, totals, self._log_likelihood(state, whole, log_weights)

    def _log_likelihood(self, state: State, log_totals: Tensor, log_weights: Tensor) -> Tensor:
        """Each chain's, from its rows' total weights under the unnormalised `log_weights`."""
        fit = log_totals.sum(1, dtype=torch.float64).sub_(log_weights.logsumexp(1), alpha=self.rows)
        self.check_finite(state, fit)
        return fit + self.log_jacobian

    def check_finite(self, state: State, fit: Tensor) -> None:
        """Stop with the name of the factor at fault if the log likelihood `fit` is NaN. One host sync."""
        if not bool(fit.isnan().any()):
            return
        chunks = list(self.compute.chunks(self.rows, state.sizes.numel()))
        culprits = [
            factor.name
            for factor, part in self.with_states(state)
            if any(bool(factor.score(part.clusters, part.shared, rows).isnan().any()) for rows in chunks)
        ]
        raise InputError(
            f"Sampling stopped at a NaN in {' and '.join(culprits) or 'the cluster weights'}. "
            "A covariance or curvature matrix may have become singular, as when one column repeats others. "
            "Check its prior against the scale of the data, or try dtype float64."
        )

    def log_prior_predictive(self, state: State, rows: slice, nonconjugate: Sequence[Tensors]) -> Tensor:
        """log m(i) `[chains or 1, rows]`, given each row's own `nonconjugate` parameters."""
        entries = zip(self.factors, state.parts, nonconjugate, strict=True)
        terms = [factor.log_prior_predictive(rows, own, part.shared) for factor, part, own in entries]
        return sum(terms[1:], terms[0])
