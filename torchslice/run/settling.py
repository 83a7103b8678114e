"""The checks of `until_settled`.

A check forms the groups as the results would, and so takes about as long as some tens of sweeps. It therefore sets
the next check by how far the run is from passing. That count is stored, so a resumed run looks at the same draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics.agreement import partition_r_hat
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.diagnostics.leading import Leading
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
            # One look is no series of tries, so it needs no margin.
            self._look(draws, self.analyse(draws, self.history), MIN_ESS)
        elif draws.count >= self.goal:
            self._look(draws, self.analyse(draws, self.history), STOPPING_ESS)

    def _check(self, draws: Draws, late: bool) -> Reading | None:
        reading = None
        if draws.count == self.goal:
            readings, kept = self._readings(draws)
            enough = STOPPING_ESS / self.options.chains
            readings = [each for each in readings if not each.discarded or kept[each.discarded] >= enough]
            steady = [each for each in readings if not checks.holds_drift(each, readings)]
            self.history = replace(self.history, discarded=checks.best_reading(steady).discarded)
            analysis = self.analyse(draws, self.history)
            reading = self._glance(draws, analysis) or self._look(draws, analysis, STOPPING_ESS)
        if not self.history.ending and (late or self._is_full(draws)):
            self._end(draws, "time" if late else "memory")
        return reading

    def _worst_of(self, answers: Leading) -> Reading:
        r_hat = max((each.r_hat for each in answers.known.values()), default=math.nan)
        ess = min((each.ess for each in answers.known.values()), default=math.nan)
        return Reading(self.history.discarded, r_hat, ess)

    def _glance(self, draws: Draws, analysis: Analysis) -> Reading | None:
        """Put off a check that can neither pass nor give up, before the slow work of forming its groups."""
        if draws.count >= analysis.patience:
            return None
        if analysis.model.outcome:
            quick = analysis.leading_without_groups
            if analysis.doubts_outcome or not quick.failing(MIN_ESS) or analysis.obstacle_in(quick, STOPPING_ESS):
                return None
            reading = self._worst_of(quick)
        elif (r_hat := partition_r_hat(analysis.kept)[0]) > _FAR_APART:
            reading = Reading(self.history.discarded, r_hat, self.options.chains / (1 - r_hat**-2))
        else:
            return None
        self._plan(draws.count, reading, analysis.patience)
        return reading

    def _look(self, draws: Draws, analysis: Analysis, least_ess: float) -> Reading:
        """End the run or set its next check, by the very answers that its posterior will give."""
        reading = self._worst_of(analysis.leading)
        if analysis.doubts_outcome:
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
