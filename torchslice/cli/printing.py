"""The summary that a command ends with."""

import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting, tables

_MAX_CLUSTERS = 25
_MAX_ENTRIES = 12


def _table(frame: pd.DataFrame) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for name in frame.columns:
        wordy = name in ("quantity", "marked by")
        table.add_column(
            Text(name),
            justify="left" if wordy else "right",
            overflow="fold",
            no_wrap=not wordy and frame[name].str.len().max() < 30,
        )
    for row in frame.to_numpy():
        table.add_row(*(Text(str(cell)) for cell in row))
    return table


def print_results(analysis: Analysis, folder: Path) -> None:
    """Print the summary, the groups or else the clusters, the verdict, and where the files are."""
    console = Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 160)
    summary, note = tables.summary_table(analysis, _MAX_ENTRIES)
    console.print(_table(summary))
    if note:
        console.print(note)
    view = tables.group_view(analysis, _MAX_CLUSTERS) or tables.cluster_view(analysis, _MAX_CLUSTERS)
    console.print(view.sentence)
    console.print(_table(tables.cluster_table(analysis, view, 3 if analysis.groups else 2)))
    headline, *details = formatting.describe_verdict(analysis.verdict, folder)
    console.print(headline, style="green" if analysis.converged else "bold yellow", soft_wrap=True)
    lines = [
        *(f"  {line}" for line in details),
        "",
        f"Run folder:   {folder}",
        f"Report:       {folder / 'report.html'}",
    ]
    console.print(
        "\n".join([*lines, f"TensorBoard:  {_tensorboard()} --logdir {shlex.quote(str(folder / 'tensorboard'))}"]),
        soft_wrap=True,
    )


def _tensorboard() -> str:
    """The command that starts TensorBoard, with its path if the virtual environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") or not beside.exists():
        return "tensorboard"
    return shlex.quote(str(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside))
