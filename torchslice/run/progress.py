"""Progress on standard error: live bars in a terminal or notebook, and a few plain lines in a log."""

from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from torchslice.options import Options
from torchslice.run.shards import SweepBatch

_MAX_CHAINS = 12
"""The bars of more chains than this would not fit on a screen."""
_LINES = 10
"""How many times in a run each chain reports, when the output is a log."""


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


class Display:
    """Shows each chain's sweeps, number of clusters and log likelihood while a run goes on."""

    def __init__(self, wanted: bool | None, options: Options, done: int) -> None:
        self.console = Console(stderr=True, highlight=False, markup=False)
        live = is_watched()
        self.shown = live if wanted is None else wanted
        self.warmup, self.total, self.done = options.warmup, options.warmup + options.draws, done
        columns = (
            TextColumn("{task.description}"),
            BarColumn(24),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        self.bars = (
            Progress(*columns, TextColumn("{task.fields[status]}"), console=self.console, auto_refresh=False)
            if live and self.shown
            else None
        )
        self.chains = range(min(options.chains, _MAX_CHAINS))

    def __enter__(self) -> "Display":
        if self.bars:
            for chain in self.chains:
                self.bars.add_task(f"chain {chain}", total=self.total, completed=self.done, status="")
            self.bars.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self.bars:
            self.bars.stop()

    def update(self, batch: SweepBatch, done: int, rate: float) -> None:
        before, self.done = self.done, done
        if not self.shown or not (
            self.bars or before == 0 or _LINES * done // self.total > _LINES * before // self.total
        ):
            return
        phase = "warm-up" if done <= self.warmup else "sampling"
        for chain in self.chains:
            clusters, fit = (float(batch.trace[name][chain, -1]) for name in ("clusters", "log_likelihood"))
            status = f"{phase:8}  K {clusters:3.0f}  log lik {fit:,.0f}  {rate:.0f}/s"
            if self.bars:
                self.bars.update(self.bars.task_ids[chain], completed=done, status=status)
            else:
                self.console.print(
                    f"chain {chain}  {done:{len(str(self.total))}}/{self.total}  {status}", soft_wrap=True
                )
        if self.bars:
            self.bars.refresh()
