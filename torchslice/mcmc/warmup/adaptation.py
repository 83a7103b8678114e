"""Warm-up: the search for good partitions, and then exact sweeps that set how often split-merge runs."""

from dataclasses import replace
from typing import Any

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


class Warmup:
    def __init__(self, options: Options, rows: int) -> None:
        self.options, self.rows = options, rows
        self.remaining = 0
        self.split_merge = _FIRST_RATE if options.split_merge is None else options.split_merge
        self.counts: Any = 0
        """Splits and merges accepted and tried, since the search ended."""
        self.search: Search | None = None

    def begin(self, sweeps: int) -> None:
        # On a small table exact sweeps soon find everything, and the search would only take their time.
        budget = min(int(_SEARCH_SHARE * sweeps), self.rows // 2) if self.options.search else 0
        self.remaining, self.counts, self.search = sweeps, 0, Search(budget) if budget else None

    def sweep(self, scheme: Scheme, state: State, rng: Rng, index: int) -> tuple[State, Info]:
        if self.search:
            state, info = self._search(self.search, scheme, state, rng, index)
        else:
            state, info = sweep(scheme, state, rng, SweepSchedule(index, self.split_merge))
            if "split" in info.moves:
                self.counts = self.counts + (info.moves["split"] + info.moves["merge"]).sum(1)
        self.remaining -= 1
        if not self.remaining and self.options.split_merge is None and not isinstance(self.counts, int):
            # By counts and never by the clock, so that a seed fixes the draws.
            accepted, tried = self.counts.tolist()
            self.split_merge = round(
                min(max(_TRIES_PER_ACCEPTANCE * accepted / (tried + _PSEUDO_REJECTIONS), _RATES[0]), _RATES[1]), 2
            )
        return state, info

    def _search(self, search: Search, scheme: Scheme, state: State, rng: Rng, index: int) -> tuple[State, Info]:
        """Whatever the scheme, the search runs between anchored sweeps, and hands over its labels."""
        process = scheme.process if isinstance(scheme.process, GibbsTypePrior) else DirichletProcess(alpha=1.0)
        anchored = Anchored(scheme.likelihood, process)
        if not search.done and not isinstance(scheme, PartitionScheme):
            state = anchored.init_state(replace(state, marks={}), rng)
        search = replace(search)  # a sweep that fails leaves the search as it was
        state = search.before_sweep(scheme.likelihood, state, rng)
        # Births wait until the first stage is over: while the clusters fit badly, thousands of rows would leave them.
        state, info = sweep(anchored, state, rng, SweepSchedule(index, _RATES[0], births=search.stage != "tidy"))
        search.after_sweep(info.trace["log_likelihood"])
        self.search = None if search.finished else search
        if search.finished and not isinstance(scheme, PartitionScheme):
            state = scheme.init_state(state, rng)
        return state, info

    def as_plain(self) -> dict[str, Any]:
        search = self.search and dict(vars(self.search))
        return {"remaining": self.remaining, "split_merge": self.split_merge, "counts": self.counts, "search": search}

    def restore(self, plain: dict[str, Any]) -> None:
        self.remaining, self.split_merge, self.counts = plain["remaining"], plain["split_merge"], plain["counts"]
        self.search = plain["search"] and Search(**plain["search"])
