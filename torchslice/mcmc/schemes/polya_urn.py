"""The sequential Gibbs sampler of Escobar, as in Ranganathan's note: the reference for small tables."""

import torch
from torch import Tensor

from torchslice.kernels.labels import log_total
from torchslice.mcmc.conditionals import relabel
from torchslice.mcmc.schemes.base import LabelDraw, PartitionScheme, SweepSchedule
from torchslice.mcmc.state import State
from torchslice.numerics.groups import take
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_BATCH = 96


class PolyaUrn(PartitionScheme):
    """Row i joins cluster k with weight (nₖ - σ) f(i|k), counted without itself, or a new one with λ m(i).

    The cluster that each row of a batch would open is drawn beforehand, so that all densities come
    from one pass and the loop over rows handles sizes alone.
    """

    def sample_labels(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, LabelDraw]:
        likelihood, masses = self.likelihood, (state.sizes - state.process["discount"][:, None]).clamp_min_(0)
        chunks = likelihood.scores(state, (masses / masses.sum(1, keepdim=True)).log())
        fit = likelihood.log_jacobian + sum(log_total(scores).sum(1, dtype=torch.float64) for _, scores in chunks)
        likelihood.check_finite(state, fit)
        *batches, last = (slice(low, min(low + _BATCH, likelihood.rows)) for low in range(0, likelihood.rows, _BATCH))
        for batch in batches:
            state = relabel(likelihood, *self._visit(state, batch, rng), rng).compacted()
        state, labels = self._visit(state, last, rng)
        return state, LabelDraw(labels, fit)

    def _visit(self, state: State, batch: slice, rng: Rng) -> tuple[State, Tensor]:
        """Draw the labels of `batch` one at a time. The state gains a slot that each of those rows may open."""
        likelihood, chains, width = self.likelihood, len(state.labels), state.width
        rows = likelihood.all_rows[batch].expand(chains, -1)
        newborn = []
        for factor, part in likelihood.with_states(state):
            nonconjugate = factor.sample_nonconjugate_prior(part.shared, chains, rows.shape[1], rng)
            newborn.append(factor.sample_singleton(rows, nonconjugate, part.shared, rng))
        state = state.extended(rows.shape[1], newborn)
        _, scores = next(likelihood.scores(state, torch.zeros_like(state.sizes), batch))
        # With Gumbel noise added beforehand, each row's draw is an argmax.
        noise = rng.uniform(rows.shape[1], chains, state.width + 1).log_().neg_().log_().neg_()
        joining = noise[..., :-1] + scores.permute(2, 0, 1)
        opening = noise[..., -1:] + state.process["log_rate"][:, None]
        conjugate = not any(factor.nonconjugate for factor in likelihood.factors)
        if conjugate:
            opening += likelihood.log_prior_predictive(state, batch, [{}] * len(newborn)).T[..., None]
        labels, sizes, discount = state.labels.clone(), state.sizes.clone(), state.process["discount"][:, None]
        for index, row in enumerate(range(batch.start, batch.stop)):
            own = labels[:, row : row + 1]
            sizes.scatter_(1, own, -1.0, reduce="add")
            # A row that was alone stays in its own slot, with the parameters that it had.
            vacant = own.where(sizes.gather(1, own) == 0, width + index)
            alone = opening[index] if conjugate else opening[index] + self._log_prior_predictive(state, row, vacant)
            if self.process.has_correction:
                clusters = count_clusters(sizes)[:, None]
                alone = alone + self.process.log_correction(clusters, clusters + 1, likelihood.rows)
            best, slot = (sizes - discount).clamp_min_(0).log_().add_(joining[index]).max(1, keepdim=True)
            own.copy_(slot.where(best > alone, vacant))
            sizes.scatter_(1, own, 1.0, reduce="add")
        return state, labels

    def _log_prior_predictive(self, state: State, row: int, slot: Tensor) -> Tensor:
        pairs = self.likelihood.with_states(state)
        nonconjugate = [
            {name: take(part.clusters[name], slot) for name in factor.nonconjugate} for factor, part in pairs
        ]
        return self.likelihood.log_prior_predictive(state, slice(row, row + 1), nonconjugate)
