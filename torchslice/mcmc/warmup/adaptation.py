"""Warm-up: the search for good partitions, and then exact sweeps whose counts set the schedule of later ones.

Everything is set by counts and never by the clock, so that a seed fixes the draws.
"""

from dataclasses import replace
from typing import Any

import torch

from torchslice.compat.checkpoints import upgraded_warmup
from torchslice.factor import Outcome, Splittable
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.collapsed_scan import SPARE_SLOTS, can_scan
from torchslice.mcmc.schemes.anchored import Anchored
from torchslice.mcmc.schemes.base import PartitionScheme, Scheme, SweepSchedule
from torchslice.mcmc.state import State
from torchslice.mcmc.sweep import Info, sweep
from torchslice.mcmc.warmup.search import Search
from torchslice.numerics.random import Rng
from torchslice.options import Options
from torchslice.processes.base import GibbsTypePrior
from torchslice.processes.dirichlet import DirichletProcess

_SEARCH_SHARE = 0.8
"""The most of warm-up that the search may take. Exact sweeps fill the rest, and undo its bias."""

_FIRST_RATE = 0.5
"""Split-merge tries per sweep while their acceptance is being counted."""
_RATES = (0.1, 1.0)
"""The lowest and highest rate. A try costs about a sweep, so these spend a tenth to a half of the time on it."""
_TRIES_PER_ACCEPTANCE = 4
"""The rate is this multiple of the share accepted, so it is highest once a quarter of the tries succeed."""
_PSEUDO_REJECTIONS = 30
"""Rejections that are added to the count, so that one lucky try in a short warm-up does not set the rate."""

_SMALL_TABLE = 2048
"""Up to this many rows, a try's time goes to starting operations and not to arithmetic, so it can be thorough."""
_BATCHES = (4, 16)
"""The fewest tries that are worth a batch, and the most."""
_BATCH_LIMITS = (2**14, 2**24)
"""The rows and the bytes of clusters, over all chains and tries, up to which a batch costs about two single tries."""
_MIN_BATCH_RATE = 0.1
"""Batches per sweep. One costs several sweeps, but on a small table it is what changes the number of large clusters."""
_ACCEPTANCES_PER_BATCH = 0.5
"""Each acceptance wastes the rest of its batch, so a batch is kept short enough for most to have none."""

_MAX_SCANNED_ROWS = 4096
"""In a larger table one row hardly moves its cluster's parameters, and an inner sweep does as well for less."""
_SCANS_PER_PARAMETER_SHARE = 15
"""Scans for each cluster parameter per row. The more parameters there are, the less else moves the rows."""
_SCAN_WORTH = 2
"""The inner sweeps that one scan makes needless. It moves the clusters' sizes about twice as far as one of those."""

_MAX_INNER_SWEEPS = 20
"""By this number the inner sweeps take most of the time, and more would only thin the draws of α and β."""
_MAX_UNDER_MAIN_EFFECTS = 8
"""On a CPU. The labels and the main effects explain the same outcomes and hold each other back, and no inner sweep
changes the effects. On real tables, fewer gave up to twice the effective draws a second."""
_REVIEW_EVERY = 16
"""Sweeps between choices of the number of inner sweeps, so that the rest of warm-up gains from them too."""


class Warmup:
    def __init__(self, options: Options, rows: int) -> None:
        self.options, self.rows = options, rows
        self.remaining = 0
        self.search: Search | None = None
        self.adapts = options.inner_sweeps != 0
        """False keeps to the plain sampler: no inner sweeps or scans, and single short split-merge tries."""
        self.split_merge = _FIRST_RATE if options.split_merge is None else options.split_merge
        self.inner_sweeps, self.batch, self.scans = options.inner_sweeps or 0, 1, 0
        self.counts: Any = 0
        """Splits and merges accepted and tried, since the search ended."""
        self.movement: Any = 0
        """Rows that moved, clusters and chains, summed over the sweeps since the search ended."""

    def begin(self, sweeps: int) -> None:
        # On a small table exact sweeps soon find everything, and the search would only take their time.
        budget = min(int(_SEARCH_SHARE * sweeps), self.rows // 2) if self.options.search else 0
        self.remaining, self.search = sweeps, Search(budget) if budget else None
        if sweeps:
            self.counts, self.movement, self.batch = 0, 0, 1

    def schedule(self, index: int) -> SweepSchedule:
        """What the exact sweep of this number does."""
        thorough = self.adapts and self.rows <= _SMALL_TABLE
        return SweepSchedule(
            index,
            self.split_merge,
            inner_sweeps=self.inner_sweeps,
            batch=self.batch,
            thorough=thorough,
            scans=self.scans,
        )

    def sweep(self, scheme: Scheme, state: State, rng: Rng, index: int) -> tuple[State, Info]:
        if self.search:
            state, info = self._search(self.search, scheme, state, rng, index)
        else:
            state, info = sweep(scheme, state, rng, self.schedule(index))
            if "split" in info.moves:
                self.counts = self.counts + (info.moves["split"] + info.moves["merge"]).sum(1)
            counts = torch.stack([info.moved, info.trace["clusters"].long(), torch.ones_like(info.moved)])
            self.movement = self.movement + counts.sum(1)
        labels, moves = state.labels, info.moves
        state = scheme.likelihood.with_parts(Outcome, state, lambda outcome, part: outcome.tuned(part, labels, moves))
        self.remaining -= 1
        chooses = self.adapts and isinstance(scheme, Anchored) and not isinstance(self.movement, int)
        if chooses and self.remaining % _REVIEW_EVERY == 0:
            self._choose_scans(scheme.likelihood, state)
            if self.options.inner_sweeps is None:
                self._choose_inner_sweeps(scheme.likelihood, state)
        if not self.remaining and self.options.split_merge is None and not isinstance(self.counts, int):
            self._choose_split_merge(state.sizes.numel() * scheme.likelihood.memory.slot_bytes, len(state.labels))
        return state, info

    def _choose_scans(self, likelihood: Likelihood, state: State) -> None:
        """On a small table, scans in proportion to the parameters, but no more than there are clusters or are cheap."""
        if self.rows <= _MAX_SCANNED_ROWS and can_scan(likelihood):
            (_, clusters, chains), costs = self.movement.tolist(), likelihood.costs(state)
            each = 1 + sum(block.scan_cost for block in likelihood.blocks)
            work = state.labels.numel() * (clusters / chains + SPARE_SLOTS) * each
            parameters = sum(factor.free_parameters for factor, _ in likelihood.having(Splittable, state))
            share = clusters / chains * parameters / self.rows
            most = min(clusters / chains, costs.scan_work / work, costs.max_scans)
            wanted = max(_SCANS_PER_PARAMETER_SHARE * share, 1) if share >= costs.scan_parameters else 0
            self.scans = round(min(wanted, most))

    def _choose_inner_sweeps(self, likelihood: Likelihood, state: State) -> None:
        """None where few rows move, and tens where many do.

        A cluster's size is more autocorrelated the more rows it exchanges in a sweep, and the
        greater their share of its rows. The number is in proportion to the product of the two.
        """
        moved, clusters, chains = self.movement.tolist()
        slowness = moved / clusters * moved / (chains * self.rows)
        imputes = any(block.imputer for block in likelihood.blocks)  # a scan holds the missing cells
        outcome = likelihood.outcome_with_feedback(state)
        fewer = outcome and "main_effects" in outcome[1].shared and likelihood.compute.device.type == "cpu"
        most = _MAX_UNDER_MAIN_EFFECTS if fewer else _MAX_INNER_SWEEPS
        wanted = min(round(slowness / likelihood.costs(state).inner_sweep), most)
        self.inner_sweeps = 0 if wanted <= _SCAN_WORTH * self.scans and not imputes else wanted

    def _choose_split_merge(self, cluster_bytes: int, chains: int) -> None:
        accepted, tried = self.counts.tolist()
        tried += _PSEUDO_REJECTIONS
        self.split_merge = round(min(max(_TRIES_PER_ACCEPTANCE * accepted / tried, _RATES[0]), _RATES[1]), 2)
        batch = min(
            _BATCHES[1],
            _BATCH_LIMITS[0] // (chains * self.rows),
            _BATCH_LIMITS[1] // cluster_bytes,
            int(_ACCEPTANCES_PER_BATCH * tried / max(accepted, 1)),
        )
        if self.adapts and batch >= _BATCHES[0]:
            self.batch, self.split_merge = batch, max(self.split_merge, _MIN_BATCH_RATE)

    def _search(self, search: Search, scheme: Scheme, state: State, rng: Rng, index: int) -> tuple[State, Info]:
        """Whatever the scheme, the search runs between anchored sweeps, and hands over its labels."""
        process = scheme.process if isinstance(scheme.process, GibbsTypePrior) else DirichletProcess(alpha=1.0)
        anchored = Anchored(scheme.likelihood, process)
        if not search.done and not isinstance(scheme, PartitionScheme):
            state = anchored.init_state(replace(state, scheme_state={}), rng)
        search = replace(search)  # a sweep that fails leaves the search as it was
        state = scheme.likelihood.with_parts(Outcome, state, lambda outcome, part: outcome.for_search(part))
        state = search.before_sweep(scheme.likelihood, state, rng)
        # Births wait until the first stage is over: while the clusters fit badly, thousands of rows would leave them.
        state, info = sweep(anchored, state, rng, SweepSchedule(index, _RATES[0], births=search.stage != "tidy"))
        search.after_sweep(info.trace["log_likelihood"])
        self.search = None if search.finished else search
        if search.finished and not isinstance(scheme, PartitionScheme):
            state = scheme.init_state(state, rng)
        return state, info

    def as_plain(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name not in ("options", "rows")}
        return plain | {"search": self.search and dict(vars(self.search))}

    def restore(self, plain: dict[str, Any]) -> None:
        plain = upgraded_warmup(plain)
        vars(self).update(plain, search=plain["search"] and Search(**plain["search"]))
