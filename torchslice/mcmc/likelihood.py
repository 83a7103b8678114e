"""The likelihood of every row in every cluster, and the draw of all labels from it."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.factor import Factor, FactorState
from torchslice.kernels.dispatch import runs_fused
from torchslice.kernels.forms import ConjugateForm, DirichletForm, WishartForm
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows, log_total
from torchslice.kernels.mixture import FusedMixture, Terms
from torchslice.mcmc.memory import MemoryGuard
from torchslice.mcmc.state import State
from torchslice.numerics.device import Compute, memory_of
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

ScoreAdjustment = Callable[[slice, Tensor], object]
"""Changes a chunk's scores in place, from those of the mixture to those of the draw."""

_MIN_FUSED_SLOTS = 24
"""With fewer, many lanes of a fused step would be idle, and a single label draw is quicker by the other kernels."""
_MIN_FUSED_ROWS = 2048
"""With fewer, the time that the fused draw saves is less than the time to build it."""


def join_chunks(pieces: Sequence[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), 1)


class Likelihood:
    """The product of a model's factors over one table. The outcome, if there is one, is the last factor."""

    def __init__(self, factors: Sequence[Factor], compute: Compute) -> None:
        self.factors, self.compute, self.rows = tuple(factors), compute, factors[0].rows
        self.log_jacobian = torch.stack([factor.log_jacobian.sum() for factor in factors]).sum()
        self.all_rows = compute.arange(self.rows)
        self.memory = MemoryGuard(self.rows, sum(factor.slot_bytes() for factor in factors), memory_of(compute.device))
        self._fused: FusedMixture | None = None
        self._scored: tuple[Tensor, ...] = ()
        self._held: tuple[Tensor, Tensor]
        """The outcome's `distinct_scores` at the parameters `_scored`."""

    def with_states(self, state: State) -> Iterator[tuple[Factor, FactorState]]:
        """Each factor beside its part of `state`."""
        return zip(self.factors, state.parts, strict=True)

    def conjugate_forms(self, state: State) -> list[ConjugateForm] | None:
        """The blocks' forms, if each has one and no two are of a kind."""
        forms = [
            factor.conjugate_form(part.shared) for factor, part in self.with_states(state) if not factor.is_outcome
        ]
        found = [form for form in forms if form]
        return found if len(set(map(type, found))) == len(forms) else None

    def fused(self, state: State) -> FusedMixture | None:
        """The kernels that take whole steps, if the model and the device allow them."""
        if not runs_fused(state.sizes) or self.conjugate_forms(state) is None:
            return None
        if self._fused is None:
            self._fused = FusedMixture(self.terms(state.map_slots(lambda value: value[:, :1])), self.compute)
        return self._fused

    def fused_draws(self, state: State) -> FusedMixture | None:
        """`fused`, where its label draws and inner sweeps are worth using too."""
        fused = self.fused(state)
        return fused if fused and fused.suits(state.sizes) else None

    def terms(self, state: State) -> Terms:
        """What those kernels need of the likelihood. The outcome's scores are kept while its parameters stay."""
        forms: dict[type, Any] = {type(form): form for form in self.conjugate_forms(state) or ()}
        outcome, part = self.factors[-1], state.parts[-1]
        if outcome.is_outcome and outcome.nonconjugate:
            parameters = (*part.clusters.values(), *part.shared.values())
            if len(parameters) != len(self._scored) or any(map(operator.is_not, parameters, self._scored)):
                held, kinds = outcome.distinct_scores(part.clusters, part.shared)
                self._scored, self._held = parameters, (held.contiguous(), kinds)
            held, kinds = self._held
        else:
            held, kinds = torch.zeros_like(state.sizes, dtype=self.compute.dtype)[:, None], self.all_rows * 0
        return Terms(forms.get(DirichletForm), forms.get(WishartForm), held, kinds)

    def scores(
        self, state: State, log_weights: Tensor, rows: slice | None = None, of_outcome: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """log weight + log f(i|k), a chunk of rows at a time, in a buffer `[chains, clusters, rows]`.

        `of_outcome` is the outcome's term for all rows, if it is at hand.
        """
        scorers = [
            factor.scorer(part.clusters, part.shared)
            for factor, part in self.with_states(state)
            if of_outcome is None or not factor.is_outcome
        ]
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
        large = state.width >= _MIN_FUSED_SLOTS and self.rows >= _MIN_FUSED_ROWS
        fused = self.fused_draws(state) if large else None
        if not fused:
            if allowed is None:
                return self.draw_labels(state, log_weights, rng)
            closed = torch.where(allowed, 0.0, IMPOSSIBLE).to(self.compute.dtype)[..., None]
            return self.draw_labels(state, log_weights, rng, lambda _, scores: scores.add_(closed))
        terms, clusters = (
            self.terms(state),
            {name: value for part in state.parts for name, value in part.clusters.items()},
        )
        uniform = rng.uniform(*state.labels.shape, dtype=self.compute.dtype)
        among = log_weights if allowed is None else log_weights.where(allowed, IMPOSSIBLE)
        picks, totals = fused.draw_labels(terms, among, clusters, uniform)
        whole = totals
        if allowed is not None:
            rest = fused.draw_labels(terms, log_weights.where(~allowed, IMPOSSIBLE), clusters, uniform)[1]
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
        culprits = [
            factor.name
            for factor, part in self.with_states(state)
            if any(
                bool(factor.score(part.clusters, part.shared, rows).isnan().any())
                for rows in self.compute.chunks(self.rows, state.sizes.numel())
            )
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
