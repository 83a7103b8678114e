"""The summary that a command ends with."""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from torchslice.posterior.analysis import Analysis
from torchslice.report import tables
from torchslice.report.formatting import split_command
from torchslice.report.story import TERMINAL, Section, Story
from torchslice.report.text import printable, shell_word
from torchslice.report.verdict import describe_verdict

_WIDTH = 100
_MAX_ENTRIES = 5
_MAX_INDENT = 8
_MAX_CELL = 32
"""A column with a longer cell is written under each line of its table."""
_PROSE = (tables.MARKS, tables.TYPICAL)
_GAP = "  "


def _console() -> Console:
    console = Console(highlight=False, markup=False, emoji=False)
    console.width = min(console.width, _WIDTH) if sys.stdout.isatty() else _WIDTH
    return console


def _say(console: Console, text: str, indent: int = 0, hanging: int = 0, style: str = "") -> None:
    """Wrap at words. The first line is indented by `indent`, and the others by `hanging` more."""
    for index, line in enumerate(Text(printable(text)).wrap(console, max(console.width - indent - hanging, 20))):
        console.print(" " * (indent + hanging * bool(index)) + line.plain.rstrip(), style=style, soft_wrap=True)


def _say_advice(console: Console, lines: list[str]) -> None:
    """A command is never wrapped, so that it can be copied. If it does not fit, it takes a line of its own."""
    for line in map(printable, filter(None, lines)):
        if cell_len(line) <= console.width:
            console.print(line, soft_wrap=True)
            continue
        words, command = split_command(line)
        _say(console, words, hanging=2)
        if command:
            console.print(f"  {command}", soft_wrap=True)


def _print_table(console: Console, frame: pd.DataFrame) -> None:
    """Numbers are aligned. The columns of words stand beside them if all fit, and otherwise under them."""
    frame = frame.map(printable).rename(columns=printable)
    widths = {name: max(map(cell_len, [name, *frame[name]])) for name in frame}
    beside = list(frame)

    def too_wide() -> bool:
        return sum(widths[name] + len(_GAP) for name in beside) - len(_GAP) > console.width

    if too_wide():
        beside[1:] = [name for name in beside[1:] if name not in _PROSE and frame[name].str.len().max() <= _MAX_CELL]
    while too_wide() and len(beside) > 1:
        beside.pop()
    below = [name for name in frame if name not in beside]

    def line(cells: list[str]) -> str:
        padded = []
        for name, cell in zip(beside, cells, strict=True):
            padding = " " * (widths[name] - cell_len(cell))
            padded.append(cell + padding if name in tables.OF_WORDS else padding + cell)
        return _GAP.join(padded).rstrip()

    console.print(line(beside), style="bold", soft_wrap=True)
    console.print(line(["-" * widths[name] for name in beside]), style="dim", soft_wrap=True)
    for _, row in frame.iterrows():
        console.print(line(list(row[beside])), soft_wrap=True)
        for name in filter(row.get, below):
            label = "" if name == tables.MARKS or (name in _PROSE and "“" in row[name]) else f"{name}: "
            _say(console, label + row[name], min(widths[beside[0]], _MAX_INDENT) + len(_GAP), 2, "cyan")


def print_sentences(lines: list[str]) -> None:
    """Print each sentence on lines of its own, at the width of the results."""
    _say_advice(_console(), lines)
    sys.stdout.flush()


def _print_section(console: Console, section: Section) -> None:
    console.print(f"\n{section.title}", style="bold underline")
    if section.answer:
        _say(console, " ".join(section.answer))
    if section.table is not None:
        console.print()
        _print_table(console, section.table)
    for text, style in ((" ".join(section.notes), "dim"), (section.warning, "yellow")):
        if text:
            console.print()
            _say(console, text, style=style)


def print_results(analysis: Analysis, folder: Path, settings: Sequence[str] = ()) -> None:
    """Print the verdict, what was found, the model's `settings` and its summary, and where the files are."""
    console, verdict = _console(), describe_verdict(analysis)
    console.print()
    _say(console, verdict.headline, style="bold green" if analysis.succeeded else "bold yellow")
    _say_advice(console, [*verdict.sentences, verdict.step])
    for section in Story(analysis, TERMINAL).sections():
        _print_section(console, section)
    console.print("\nThe model and its chains", style="bold underline")
    _say_advice(console, list(settings))
    console.print()
    summary, note = tables.summary_table(analysis, _MAX_ENTRIES, brief=True)
    _print_table(console, summary)
    console.print()
    _say_advice(console, [note, *verdict.details])
    places = [
        f"Run folder:   {folder}",
        f"Report:       {folder / 'report.html'}",
        f"TensorBoard:  {_tensorboard()} --logdir {shell_word(folder / 'tensorboard')}",
    ]
    console.print("\n".join(["", *map(printable, places)]), soft_wrap=True)


def _tensorboard() -> str:
    """The command that starts TensorBoard, with its path if the virtual environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard" + ".exe" * sys.executable.endswith(".exe"))
    if shutil.which("tensorboard") or not beside.exists():
        return "tensorboard"
    return shell_word(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside)
