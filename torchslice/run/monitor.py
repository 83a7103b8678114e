"""Deciding how long a run goes on. Only rank 0 holds the draws, so it decides for all."""

import math
import time
from dataclasses import dataclass, replace

from torchslice.options import Options
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics import agreement, convergence
from torchslice.posterior.draws import Draws, History
from torchslice.run import checks
from torchslice.run.checks import Reading
from torchslice.run.keeping import bytes_of

_FIRST_READING = 50
"""The draws after which progress first shows R-hat and the ESS."""
_MIN_KEPT = 4
"""A discard must leave this many kept draws in each chain, or the partitions could not be compared."""
_MAX_BYTES = 2**30
"""A run is not lengthened once its traces fill this much. Under `keep=None` the kept draws count too."""


@dataclass
class Monitor:
    """Reads the draws as they come, and moves the goal of an `until_converged` run."""

    options: Options
    labels: dict[str, list[str]]
    """The schema's `trace_labels`."""
    history: History
    began: float
    """When the call began, by `time.monotonic`."""
    goal: int = 0
    """The count of draws at which the run ends or is next checked."""
    next_reading: int = _FIRST_READING
    pace: float = 0.0
    """The seconds that a recent sweep took. It decides nothing."""
    seconds_left: float | None = None
    """The likely time from the last check to the end, if the run goes on."""
    checked: Analysis | None = None
    """The posterior, if the check that ended the run has computed it."""

    @property
    def _promised(self) -> int:
        return self.history.discarded + self.options.draws

    def begin(self, draws: Draws, finished: bool) -> None:
        """Set the first goal. A run that had `finished`, and had converged, is left as it is."""
        self.goal, self.history = self._promised, replace(self.history, ending=None, next_check=0)
        if not self.options.until_converged or draws.count < self._promised:
            return
        if finished and self._passes(draws, self.history.discarded, convergence.MIN_ESS):
            self._end(draws, "converged")
        else:
            self.goal = checks.next_check(draws.count, self.options.draws)

    def review(self, draws: Draws, shown: bool) -> Reading | None:
        """Make any check that is due, and return what it read. Readings that decide nothing are made if `shown`."""
        if self.options.open_ended and draws.count >= self._promised:
            late = time.monotonic() - self.began >= 60 * self.options.max_minutes
            return self._check(draws, late) if late or draws.count == self.goal else None
        if not shown or self.options.until_settled or draws.count < min(self.next_reading, self.goal):
            return None
        self.next_reading = checks.next_check(draws.count, _FIRST_READING)
        return checks.read_traces(convergence.scalar_traces(draws.trace(), self.labels), self.history.discarded)

    def _readings(self, draws: Draws) -> tuple[list[Reading], dict[int, int]]:
        """A reading for each number of early draws that may be discarded, and the kept draws that each leaves."""
        scalars = convergence.scalar_traces(draws.trace(), self.labels)
        discards = checks.without_excursions(scalars, checks.possible_discards(draws.count, self.options.draws))
        kept = {count: sum(draw >= count for draw in draws.kept) for count in discards}
        return [checks.read_traces(scalars, count) for count in discards if not count or kept[count] >= _MIN_KEPT], kept

    def _check(self, draws: Draws, late: bool) -> Reading | None:
        limit = "time" if late else "memory" if self._is_full(draws) else None
        wanted = 0 if limit else checks.least_kept(self.options.chains, self.options.keep)
        readings, kept = self._readings(draws)
        for reading in readings:
            if reading.shortfall > 1 or checks.holds_drift(reading, readings):
                continue
            enough = self.options.chains * kept[reading.discarded] >= wanted
            if enough and self._passes(draws, reading.discarded, checks.STOPPING_ESS):
                self.history = replace(self.history, discarded=reading.discarded)
                self._end(draws, "converged")
                return reading
        best = checks.best_reading(readings)
        self.history = replace(self.history, discarded=best.discarded)
        if limit:
            self._end(draws, limit)
        else:
            self.goal = checks.next_check(draws.count, self.options.draws)
            self._foresee(draws.count, best)
        return replace(best, overruled=best.shortfall <= 1)

    def _foresee(self, count: int, reading: Reading) -> None:
        """Set `seconds_left`, once the `goal` is set. It supposes that the chains mix."""
        allowed = 60 * self.options.max_minutes - (time.monotonic() - self.began)
        if self.pace and allowed > 0 and math.isfinite(more := reading.draws_to_go(count)):
            self.seconds_left = min(max(more, self.goal - count) * self.pace, allowed)

    def _end(self, draws: Draws, ending: str) -> None:
        self.seconds_left = None
        self.goal, self.history = draws.count, replace(self.history, ending=ending)

    def _passes(self, draws: Draws, discarded: int, least_ess: float) -> bool:
        """The very verdict that the posterior of these draws will give, and a demand on every ESS."""
        rest = draws.without_first(discarded)
        kept = [snapshot["labels"] for snapshot in rest.snapshots()]
        if agreement.partition_r_hat(kept)[0] > agreement.MAX_R_HAT:  # first, as its cost does not grow with the run
            return False
        scalars = convergence.scalar_traces(rest.trace(), self.labels)
        summary = convergence.summarise(scalars, 0.95)
        return not (summary.ess_bulk < least_ess).any() and not convergence.judge(summary, scalars, kept).problems

    def _is_full(self, draws: Draws) -> bool:
        return bytes_of([draws.blocks, {} if self.options.keep else draws.kept]) >= _MAX_BYTES
