"""Progress on standard error: live bars in a terminal or notebook, and a few plain lines in a log."""

import math
from collections.abc import Iterable
from types import TracebackType

from rich.console import Console, RenderableType
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from torchslice.options import Options
from torchslice.posterior.diagnostics.agreement import MAX_R_HAT
from torchslice.run.checks import STOPPING_ESS, Reading
from torchslice.run.shards import SweepBatch

_MAX_CHAINS = 12
"""The bars of more chains than this would not fit on a screen. One bar then gives the range of all."""
_LINES = 10
"""How many times in a run each chain reports, when the output is a log."""


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (min(values), max(values))))


def _duration(seconds: float) -> str:
    """Rounded up coarsely, since it is a guess."""
    return f"{5 * math.ceil(seconds / 5)} s" if seconds <= 90 else f"{math.ceil(seconds / 60)} min"


class _Bars(Progress):
    """A bar for each chain, above one line of text."""

    footer = ""

    def get_renderables(self) -> Iterable[RenderableType]:
        yield from super().get_renderables()
        if self.footer:
            yield self.footer


class Display:
    """Shows each chain's sweeps, number of clusters and log likelihood, and the worst R-hat and ESS."""

    def __init__(self, wanted: bool | None, options: Options, done: int, total: int) -> None:
        self.console = Console(stderr=True, highlight=False, markup=False)
        live = is_watched()
        self.shown = live if wanted is None else wanted
        self.options, self.total, self.done = options, total, done
        columns = (
            TextColumn("{task.description}"),
            BarColumn(24),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        self.bars = (
            _Bars(*columns, TextColumn("{task.fields[status]}"), console=self.console, auto_refresh=False)
            if live and self.shown
            else None
        )
        each = {f"chain {chain}": slice(chain, chain + 1) for chain in range(min(options.chains, _MAX_CHAINS))}
        self.chains = each if options.chains <= _MAX_CHAINS else {f"{options.chains} chains": slice(None)}

    def __enter__(self) -> "Display":
        if self.bars:
            for name in self.chains:
                self.bars.add_task(name, total=self.total, completed=self.done, status="")
            self.bars.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self.bars:
            self.bars.stop()

    def update(self, batch: SweepBatch, done: int, rate: float, total: int) -> None:
        """Show a batch that ended at sweep `done`. The `total` grows each time that a check fails."""
        before, self.done, self.total = self.done, done, total
        # Past its draws, a log gets only the line of each check.
        planned = self.options.warmup + self.options.draws if self.options.open_ended else total
        reports = before == 0 or (done <= planned and _LINES * done // planned > _LINES * before // planned)
        if not self.shown or not (self.bars or reports):
            return
        phase = "warm-up" if done <= self.options.warmup else "sampling"
        for index, (name, chains) in enumerate(self.chains.items()):
            clusters, fit = (_span(batch.trace[trace][chains, -1].tolist()) for trace in ("clusters", "log_likelihood"))
            status = f"{phase:8}  K {clusters:>3}  log lik {fit}  {rate:.{int(rate < 1)}f}/s"
            if self.bars:
                self.bars.update(self.bars.task_ids[index], completed=done, total=total, status=status)
            else:
                self.console.print(f"{name}  {done:{len(str(planned))}}/{planned}  {status}", soft_wrap=True)
        if self.bars:
            self.bars.refresh()

    def show_reading(self, reading: Reading, draws: int, seconds_left: float | None = None) -> None:
        """Show the worst R-hat and ESS after so many `draws`, and the likely time to the end of the run."""
        if not self.shown or math.isnan(reading.r_hat):
            return
        line = f"draws {reading.discarded + 1:,} to {draws:,}: "
        line += f"worst R-hat {reading.r_hat:.3f}, least ESS {reading.ess:,.0f}"
        if reading.overruled:
            line += ", but another check still fails"
        elif self.options.open_ended:
            line += f" (aiming for {MAX_R_HAT} and {STOPPING_ESS})"
        if seconds_left is not None:
            line += f"; about {_duration(seconds_left)} left"
        if self.bars:
            self.bars.footer = line
            self.bars.refresh()
        else:
            self.console.print(line, soft_wrap=True)
