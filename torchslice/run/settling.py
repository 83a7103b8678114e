"""The checks of `until_settled`.

A check forms the groups as the results would, and so takes about as long as some tens of sweeps. It therefore sets
the next check by how far the run is from passing. That count is stored, so a resumed run looks at the same draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torchslice.outcomes.regression.cut import distrust
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics.agreement import partition_r_hat
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.draws import Draws, History
from torchslice.run import checks
from torchslice.run.checks import STOPPING_ESS, Reading
from torchslice.run.monitor import Monitor

_GROWTH, _MIN_INTERVAL = (1.25, 2.0), 30
"""The least and the most by which a run is lengthened between checks, and the fewest draws."""
_FAR_APART = 1.5
"""Partitions with this R-hat differ too much for their groups to be settled."""
_CUT_SHORT = ("time", "memory")


@dataclass
class SettlingMonitor(Monitor):
    """Ends a run whose leading answers are settled, or would gain nothing from more draws."""

    analyse: Callable[[Draws, History], Analysis] = field(kw_only=True)

    def begin(self, draws: Draws, finished: bool) -> None:
        """A run that had `finished` is left as it is, unless it needs more draws and would gain from them."""
        cut_short = self.history.ending in _CUT_SHORT and self.history.next_check > draws.count
        self.history = replace(self.history, ending=None)
        self.goal = max(self._promised, self.history.next_check)
        if draws.count >= self._promised and finished and not cut_short:
            self._look(draws, MIN_ESS)  # one look is no series of tries, so it needs no margin
        elif draws.count >= self.goal:
            self._look(draws, STOPPING_ESS)

    def _check(self, draws: Draws, late: bool) -> Reading | None:
        reading = None
        if draws.count == self.goal:
            readings, kept = self._readings(draws)
            enough = STOPPING_ESS / self.options.chains
            readings = [each for each in readings if not each.discarded or kept[each.discarded] >= enough]
            steady = [each for each in readings if not checks.holds_drift(each, readings)]
            self.history = replace(self.history, discarded=checks.best_reading(steady).discarded)
            reading = self._glance(draws) or self._look(draws, STOPPING_ESS)
        if not self.history.ending and (late or self._is_full(draws)):
            self._end(draws, "time" if late else "memory")
        return reading

    def _glance(self, draws: Draws) -> Reading | None:
        """Put off a check that can neither pass nor give up. With no outcome, joining many clusters is slow."""
        analysis = self.analyse(draws, self.history)
        if analysis.model.outcome or draws.count >= analysis.patience:
            return None
        if (r_hat := partition_r_hat(analysis.kept)[0]) <= _FAR_APART:
            return None
        reading = Reading(self.history.discarded, r_hat, self.options.chains / (1 - r_hat**-2))
        self._plan(draws.count, reading, analysis.patience)
        return reading

    def _look(self, draws: Draws, least_ess: float) -> Reading:
        """End the run or set its next check, by the very answers that its posterior will give."""
        analysis = self.analyse(draws, self.history)
        known = analysis.leading.known
        r_hat = max((each.r_hat for each in known.values()), default=math.nan)
        ess = min((each.ess for each in known.values()), default=math.nan)
        reading = Reading(self.history.discarded, r_hat, ess)
        if distrust(analysis.acceptance) or analysis.collapse:
            ending: str | None = "outcome"
        else:
            ending = "settled" if analysis.leading.pass_at(least_ess) else analysis.obstacle(least_ess)
        if ending in ("keep", "modes") and analysis.settled:  # only the margin is out of reach
            ending = "settled"
        if ending:
            self.history = replace(self.history, next_check=0)
            self._end(draws, ending)
            self.checked, analysis.history = analysis, self.history
        else:
            self._plan(draws.count, reading, analysis.patience)
        return reading

    def _plan(self, count: int, reading: Reading, patience: int) -> None:
        """The least of many estimates of an ESS is too low, so the next check comes before the likely end."""
        midway = math.sqrt(count * (count + reading.draws_to_go(count)))
        due = min(max(midway, _GROWTH[0] * count), _GROWTH[1] * count)
        due = max(math.ceil(due), count + _MIN_INTERVAL)
        if _GROWTH[0] * count <= patience < _GROWTH[0] * due:
            due = patience
        self.goal, self.history = due, replace(self.history, next_check=due)
        self._foresee(count, reading)
