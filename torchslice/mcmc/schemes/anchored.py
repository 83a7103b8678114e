"""The default scheme, which draws the labels of all rows at once, with no sticks and no truncation.

Each cluster gets a mass xₖ ~ Gamma(nₖ - σ), and each row a uniform random priority. The row of
highest priority in a cluster is its *anchor*, and stays there, so that the cluster cannot empty.
The step cannot change the anchors, and given them the other rows are independent.

A row draws from all clusters with weights xₖ f(i|k). It goes to its pick unless its priority is
above that of the pick's anchor. This Metropolis step is nearly always the Gibbs step, and needs no
mask over the scores. A row that ties with an anchor is an anchor too, so ties do no harm.

On alternate sweeps, or on every sweep if there are inner sweeps, a row may also open a cluster of its
own. Its weight is λ m(i), where m(i) is the row's prior predictive density, and λ is α under a Dirichlet
process. Nonconjugate parameters are then auxiliary draws, as in algorithm 8 of Neal (2000).
"""

import torch
from torch import Tensor

from torchslice.factor import LOG_IMPUTED
from torchslice.kernels.births import Choices, Openings, choose_births
from torchslice.kernels.dispatch import kernel
from torchslice.mcmc.schemes.base import LabelDraw, PartitionScheme, SweepSchedule
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse
from torchslice.numerics.groups import Tensors, pack_true, select, take
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_BIRTH_BUDGET = 2**20
"""The most numbers that a sweep computes for the prior predictive densities m(i) of one chain."""


def draw_priorities(state: State, rng: Rng) -> Tensor:
    return rng.uniform(*state.labels.shape, dtype=torch.float32)


@kernel
def highest_priorities(priorities: Tensor, labels: Tensor, width: int) -> Tensor:
    return priorities.new_full((len(labels), width), -1.0).scatter_reduce_(1, labels, priorities, "amax")


def highest(priorities: Tensor, state: State) -> Tensor:
    """Each slot's highest priority, and -1 if it has none."""
    return highest_priorities(priorities, state.labels, state.width)


@kernel
def below_anchor(priorities: Tensor, anchors: Tensor, slots: Tensor) -> Tensor:
    return priorities < anchors.gather(1, slots)


class Anchored(PartitionScheme):
    def sample_labels(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, LabelDraw]:
        log_masses = self.draw_masses(state, rng)
        if schedule.births and schedule.inner_sweeps:  # those were all move steps
            return self._birth_and_death(state, log_masses, rng, schedule.sweep)
        if schedule.births and schedule.sweep % 2:
            return self._birth_and_death(state, log_masses, rng, schedule.sweep // 2)
        return self._move(state, log_masses, rng)

    def _move(self, state: State, log_masses: Tensor, rng: Rng) -> tuple[State, LabelDraw]:
        """Move rows between the existing clusters. Each cluster keeps its anchor, so none appears or vanishes."""
        priorities = draw_priorities(state, rng)
        anchors = highest(priorities, state)
        picks, _, fit = self.likelihood.draw_among(state, log_masses, rng)
        moves = below_anchor(priorities, anchors, state.labels) & below_anchor(priorities, anchors, picks)
        state = collapse(self.likelihood, state, imputing=True)
        return state, LabelDraw(picks.where(moves, state.labels), fit, state.width)

    def _birth_and_death(self, state: State, log_masses: Tensor, rng: Rng, turn: int) -> tuple[State, LabelDraw]:
        """Move rows, and let singletons appear and vanish.

        A cluster of two or more rows keeps two anchors, so that it cannot become a singleton. Any other
        row chooses between such a cluster and a cluster of its own.
        """
        likelihood, labels = self.likelihood, state.labels
        priorities = draw_priorities(state, rng)
        others = priorities.where(below_anchor(priorities, highest(priorities, state), labels), -1.0)
        anchors = highest(others, state)
        picks, log_totals, fit = likelihood.draw_among(state, log_masses, rng, state.sizes > 1)

        window = self._window(turn)
        nonconjugate = self._singleton_parameters(state, labels[:, window], rng)
        alone = likelihood.log_prior_predictive(state, window, nonconjugate)
        openings = Openings(alone, rng.uniform(*labels[:, window].shape), state.process["log_rate"])
        choices = Choices(picks, log_totals, priorities, anchors)
        born, joins, counts = choose_births(labels, state.sizes, choices, openings, window.start)
        if self.process.has_correction:  # the whole step is then a proposal, accepted with c(K′)/c(K)
            before = count_clusters(state.sizes)
            accepted = rng.accept(self.process.log_correction(before, counts[1].double(), likelihood.rows))
            born, joins = born & accepted[:, None], joins & accepted[:, None]
            counts = torch.stack([counts[0] * accepted, counts[1].where(accepted, before.long())])

        most_births, most_clusters = counts.amax(1).tolist()  # one host sync
        state, labels = collapse(likelihood, state, imputing=True), picks.where(joins, labels)
        if most_births:
            places, rank = pack_true(born[:, window], most_births)
            labels[:, window] = torch.where(born[:, window], rank + state.width, labels[:, window])
            state = self._open_clusters(state, places, window, nonconjugate, rng)
        return state, LabelDraw(labels, fit, most_clusters)

    def _singleton_parameters(self, state: State, labels: Tensor, rng: Rng) -> list[Tensors]:
        """The nonconjugate parameters that each row would have alone: a singleton's own, and otherwise a prior draw."""
        nonconjugate, single = [], (state.sizes == 1).gather(1, labels)
        for factor, part in self.likelihood.with_states(state):
            fresh = factor.sample_nonconjugate_prior(part.shared, len(labels), labels.shape[1], rng)
            own = {name: select(single, take(part.clusters[name], labels), fresh[name]) for name in fresh}
            nonconjugate.append(own)
        return nonconjugate

    def _open_clusters(
        self, state: State, places: Tensor, window: slice, nonconjugate: list[Tensors], rng: Rng
    ) -> State:
        """With a new slot for each of `places` `[chains, births]`, which are rows of the window."""
        chains, births = places.shape
        advice = "Use a smaller alpha or discount, or fewer chains."
        self.likelihood.memory.check_slots(chains, state.width + births, advice)
        newborn = []
        for factor, part, of_rows in zip(self.likelihood.factors, state.parts, nonconjugate, strict=True):
            own = {name: take(value, places) for name, value in of_rows.items()}
            drawn = LOG_IMPUTED in part.shared or len(own) < len(factor.nonconjugate)
            newborn.append(factor.sample_singleton(places + window.start, own, part.shared, rng) if drawn else own)
        return state.extended(births, newborn)

    def _window(self, turn: int) -> slice:
        """The rows that may become singletons or cease to be: all, or each part in turn where m(i) is costly."""
        rows, cost = self.likelihood.rows, sum(factor.prior_predictive_cost for factor in self.likelihood.factors)
        parts = -(-rows // max(_BIRTH_BUDGET // cost, 16)) if cost > len(self.likelihood.factors) else 1
        return slice(turn % parts * rows // parts, (turn % parts + 1) * rows // parts)
