"""Each column's relevance under variable selection."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchslice.report.formatting import shorten
from torchslice.report.profile_plot import INK, draw_intervals

_MOST, _LEAST = 28, 12
"""Of more columns than can be named, so many of the most and of the least relevant are."""


def _draw_named(axes: Axes, rows: pd.DataFrame) -> None:
    places = np.arange(len(rows))
    if len(rows) > _MOST + _LEAST:
        axes.text(0.5, _MOST, f"{len(rows) - _MOST - _LEAST:,} more", ha="center", va="center", color="#666", size=8)
        axes.set_title(f"the {_MOST} most and {_LEAST} least relevant", fontsize=9)
        rows = pd.concat([rows.head(_MOST), rows.tail(_LEAST)])
        places = np.delete(np.arange(len(rows) + 1), _MOST)
    draw_intervals(axes, rows, places)
    axes.set_yticks(places, [shorten(name.partition("[")[2][:-1]) for name in rows.index], fontsize=8)
    axes.set(xlim=(-0.03, 1.03), ylim=(places[-1] + 0.7, -0.7), xlabel="relevance, with 95% interval")


def _draw_all(axes: Axes, rows: pd.DataFrame) -> None:
    ranks = np.arange(1, len(rows) + 1)
    axes.fill_betweenx(ranks, rows.lower, rows.upper, step="mid", color="#c5d5e6", linewidth=0)
    axes.plot(rows["mean"], ranks, color=INK)
    axes.set(xlim=(-0.03, 1.03), ylim=(len(rows) + 0.5, 0.5), xlabel="relevance, with 95% interval", ylabel="rank")
    axes.set_title(f"all {len(rows):,} columns: {int((rows['mean'] > 0.5).sum()):,} are above 0.5", fontsize=9)
    axes.grid(axis="x", alpha=0.25)


def relevance_figure(summary: pd.DataFrame) -> Figure:
    """The columns by name, the most relevant first. Where they are many, a second panel ranks them all."""
    rows = summary[summary.index.str.startswith("relevance[")].sort_values("mean", ascending=False, kind="stable")
    many = len(rows) > _MOST + _LEAST
    figure = Figure(figsize=(8.4 if many else 6, 0.17 * min(len(rows), _MOST + _LEAST) + 1), layout="constrained")
    _draw_named(figure.add_subplot(1, 1 + many, 1), rows)
    if many:
        _draw_all(figure.add_subplot(1, 2, 2), rows)
    return figure
