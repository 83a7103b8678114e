"""The product of a model's factors over one table. Every pass over all rows goes through here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.factor import Factor, FactorState
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows, log_total
from torchslice.mcmc.state import State
from torchslice.numerics.device import Compute, gigabytes, memory_of
from torchslice.numerics.groups import Members, Tensors, count_labels, sum_by
from torchslice.numerics.random import Rng

_MANY, _MAX_SCORES = 1000, 2**33
_ROW_BYTES = 256
"""For each row of each chain, at the peak of a sweep."""

ScoreAdjustment = Callable[[slice, Tensor], object]
"""Changes a chunk's scores in place, from those of the mixture to those of the draw."""


def _join(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


class Likelihood:
    def __init__(self, factors: Sequence[Factor], compute: Compute) -> None:
        self.factors, self.compute, self.rows = tuple(factors), compute, factors[0].rows
        self.log_jacobian = torch.stack([factor.log_jacobian.sum() for factor in factors]).sum()
        self.all_rows = compute.arange(self.rows)
        self.slot_bytes = sum(factor.slot_bytes() for factor in factors)
        self.memory = memory_of(compute.device)

    def check_slots(self, chains: int, width: int, advice: str) -> None:
        what = f"{width:,} clusters or sticks in each of {chains:,} chains"
        if (need := chains * width * self.slot_bytes) > self.memory / 2:
            raise InputError(
                f"{what} need about {gigabytes(need)}, over half of the {gigabytes(self.memory)} here. {advice}"
            )
        if width > _MANY and (scores := chains * width * self.rows) > _MAX_SCORES:
            raise InputError(f"{what} make {scores:.1e} densities a sweep, which would take minutes. {advice}")

    def check_rows(self, chains: int) -> None:
        if (need := chains * self.rows * _ROW_BYTES) > self.memory:
            raise InputError(
                f"{chains:,} chains of {self.rows:,} rows need about {gigabytes(need)}, "
                f"and there is {gigabytes(self.memory)} here. Run fewer chains."
            )

    def agrees_with(self, state: State) -> bool:
        """Whether a state's statistics are those of this table."""
        if any(
            factor.imputes_missing != ("_completed" in part.shared)
            for factor, part in zip(self.factors, state.parts, strict=True)
        ):
            return False
        pairs = zip(state.parts, self.recount(state).parts, strict=True)
        return all(
            a.statistics.shape == b.statistics.shape and a.statistics.allclose(b.statistics, 1e-5, 1e-5)
            for a, b in pairs
        )

    def adopt(self, state: State, rng: Rng) -> State:
        """A state from another table with the same rows: its missing cells and statistics are made anew."""
        parts = []
        for factor, part in zip(self.factors, state.parts, strict=True):
            part = replace(
                part, shared={name: value for name, value in part.shared.items() if not name.startswith("_")}
            )
            parts.append(
                replace(part, shared=factor.impute(part, state.labels, rng)) if factor.imputes_missing else part
            )
        return self.recount(replace(state, parts=tuple(parts)))

    def start(self, labels: Tensor, width: int, rng: Rng) -> State:
        """A state with these labels, whose carried and shared parameters are near their mode."""
        chains, sizes = len(labels), count_labels(labels, width)
        parts = (
            FactorState(sizes, factor.sample_nonconjugate_prior(chains, width, rng), factor.start(chains, rng))
            for factor in self.factors
        )
        state = self.recount(State(labels, sizes, tuple(parts), {}))
        settled = (
            factor.init_at_mode(part, labels, sizes, rng)
            for factor, part in zip(self.factors, state.parts, strict=True)
        )
        return replace(state, parts=tuple(settled))

    def _tally_all(self, factor: Factor, labels: Tensor, width: int, shared: Tensors) -> Tensor:
        return factor.sufficient_statistics(Members.of(self.all_rows, labels, width), shared).view(
            len(labels), width, factor.width
        )

    def recount(self, state: State) -> State:
        """With the statistics summed afresh, which clears the rounding that updates build up."""
        parts = (
            replace(part, statistics=self._tally_all(factor, state.labels, state.width, part.shared))
            for factor, part in zip(self.factors, state.parts, strict=True)
        )
        return replace(state, parts=tuple(parts))

    def relabel(self, state: State, labels: Tensor, rng: Rng) -> State:
        """Move rows to `labels`, draw their missing cells, and update the statistics. One host sync."""
        chains, rows = (labels != state.labels).nonzero().unbind(1)
        sizes, changes = count_labels(labels, state.width), None
        if 3 * rows.shape[0] < labels.numel():
            slots = torch.stack([labels[chains, rows], state.labels[chains, rows]]).add_(chains, alpha=state.width)
            signs = torch.ones_like(slots, dtype=torch.float64)
            signs[1] = -1
            changes = Members(
                chains.repeat(2), rows.repeat(2), slots.flatten(), signs.flatten(), sizes.numel(), len(sizes)
            )
        parts = []
        for factor, part in zip(self.factors, state.parts, strict=True):
            shared, statistics = (
                factor.impute(part, labels, rng) if factor.imputes_missing else part.shared,
                part.statistics,
            )
            if factor.width and (changes is None or factor.imputes_missing):
                statistics = self._tally_all(factor, labels, state.width, shared)
            elif factor.width and changes:
                statistics = (statistics + factor.sufficient_statistics(changes, shared).view_as(statistics)).mul_(
                    sizes.sign()[..., None]
                )
            parts.append(FactorState(statistics, part.clusters, shared))
        return replace(state, labels=labels, sizes=sizes, parts=tuple(parts))

    def collapse(self, state: State, imputing: bool = False) -> State:
        """Forget the parameters that can be integrated out, except any that missing cells still need."""
        parts = (
            part
            if imputing and factor.imputes_missing
            else replace(part, clusters={name: part.clusters[name] for name in factor.nonconjugate})
            for factor, part in zip(self.factors, state.parts, strict=True)
        )
        return replace(state, parts=tuple(parts))

    def update(self, state: State, rng: Rng) -> tuple[State, Tensor, Tensors]:
        """Draw every parameter. Also gives each cluster's log marginal, and the moves' counts."""
        updates = [
            factor.update(part, state.labels, state.sizes, rng)
            for factor, part in zip(self.factors, state.parts, strict=True)
        ]
        marginal = sum((update.log_marginal for update in updates[1:]), updates[0].log_marginal)
        moves = {name: counts for update in updates for name, counts in update.moves.items()}
        return (
            replace(state, parts=tuple(update.part for update in updates)),
            marginal.where(state.sizes > 0, 0.0),
            moves,
        )

    def observed_marginal(self, state: State, marginal: Tensor) -> Tensor:
        """Each cluster's log marginal, with the density of any cells that were drawn taken out."""
        for part in state.parts:
            if "_log_imputed" in part.shared:
                marginal = marginal - sum_by(part.shared["_log_imputed"], state.labels, state.width)
        return marginal

    def scores(
        self, state: State, log_weights: Tensor, rows: slice | None = None, without: Factor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """log weight + log f(i|k), a chunk of rows at a time, in a buffer `[chains, clusters, rows]`."""
        pairs = zip(self.factors, state.parts, strict=True)
        scorers = [factor.scorer(part.clusters, part.shared) for factor, part in pairs if factor is not without]
        start = log_weights.clamp_min(IMPOSSIBLE).to(self.compute.dtype)[..., None]
        for chunk in [rows] if rows else self.compute.chunks(self.rows, log_weights.numel()):
            out = self.compute.buffer("scores", *log_weights.shape, chunk.stop - chunk.start).copy_(start)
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
        excluded = None if counted is None else torch.where(counted, 0.0, IMPOSSIBLE).to(self.compute.dtype)[..., None]
        picks, totals, fits = [], [], []
        divide = self.factors[-1].inverse_likelihood(state.parts[-1].clusters, state.parts[-1].shared)
        for rows, scores in self.scores(state, log_weights, without=self.factors[-1] if divide else None):
            inverse_likelihood = divide(rows) if divide else None
            if adjust_scores:
                copy = self.compute.buffer("mixture", *scores.shape)
                fits.append(
                    log_total(
                        copy.copy_(scores) if excluded is None else torch.add(scores, excluded, out=copy),
                        inverse_likelihood,
                    )
                )
                adjust_scores(rows, scores)
            pick, total = draw_rows(scores, uniform[:, rows], inverse_likelihood)
            picks.append(pick)
            totals.append(total)
        total = _join(totals)
        mass = (log_weights if counted is None else log_weights.where(counted, IMPOSSIBLE)).logsumexp(1)
        fit = (_join(fits) if adjust_scores else total).sum(1, dtype=torch.float64).sub_(mass, alpha=self.rows)
        self.check_finite(state, fit)
        return _join(picks), total, fit + self.log_jacobian

    def check_finite(self, state: State, fit: Tensor) -> None:
        if not bool(fit.isnan().any()):
            return
        culprits = [
            factor.name
            for factor, part in zip(self.factors, state.parts, strict=True)
            if any(
                bool(factor.score(part.clusters, part.shared, rows).isnan().any())
                for rows in self.compute.chunks(self.rows, state.sizes.numel())
            )
        ]
        raise InputError(
            f"Sampling stopped at a NaN in {' and '.join(culprits) or 'the cluster weights'}. "
            "Check its prior against the scale of the data, or try dtype float64."
        )

    def log_prior_predictive(self, state: State, rows: slice, nonconjugate: Sequence[Tensors]) -> Tensor:
        """log m(i) `[chains or 1, rows]`, given each row's own `nonconjugate` parameters."""
        entries = zip(self.factors, state.parts, nonconjugate, strict=True)
        terms = [factor.log_prior_predictive(rows, own, part.shared) for factor, part, own in entries]
        return sum(terms[1:], terms[0])

    def draw_from_prior(self, state: State, count: int, rng: Rng) -> list[Tensors]:
        """The parameters of `count` empty clusters in each chain."""
        chains = len(state.labels)
        return [
            factor.draw(
                FactorState(
                    self.compute.zeros(chains, count, factor.width),
                    factor.sample_nonconjugate_prior(chains, count, rng),
                    part.shared,
                ),
                rng,
            )
            for factor, part in zip(self.factors, state.parts, strict=True)
        ]
