"""Estimates with their intervals: the fixed effects, the areas' effects, and each column's relevance."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchslice.posterior.draws import evenly_spaced
from torchslice.report.formatting import shorten
from torchslice.report.profile_plot import INK, draw_intervals

_MAX_EFFECTS, _MAX_NAMED_AREAS, _MAX_DRAWN_AREAS = 40, 60, 400
_MOST, _LEAST = 28, 12
"""Of more columns than can be named, so many of the most and of the least relevant are."""


def _named_effects(rows: pd.DataFrame, names: Iterable[object], line_height: float, **settings: object) -> Figure:
    figure = Figure(figsize=(6.4, line_height * len(rows) + 0.9), layout="constrained")
    axes = figure.add_subplot()
    draw_intervals(axes, rows, np.arange(len(rows)))
    axes.axvline(0, color="#888", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [shorten(name) for name in names])
    axes.set(**settings)
    return figure


def effects_figure(summary: pd.DataFrame) -> Figure:
    rows = summary[summary.index.str.startswith("beta[")]
    shown = rows.head(_MAX_EFFECTS)
    label = "β, with 95% interval" + (f" ({len(shown)} of {len(rows):,})" if len(shown) < len(rows) else "")
    return _named_effects(shown, shown.index.str[len("beta[") : -1], 0.22, xlabel=label, ylim=(len(shown) - 0.5, -0.5))


def area_figure(effects: pd.DataFrame) -> Figure:
    """The areas in order of effect. A run holds no coordinates, so it cannot draw them on a map.

    Few areas are named. Of many, some are drawn at evenly spaced ranks, with the lowest and the highest.
    """
    ranked, label = effects.sort_values("mean", kind="stable"), "effect on the linear predictor, with 95% interval"
    if len(ranked) <= _MAX_NAMED_AREAS:
        return _named_effects(ranked, ranked.index, 0.16, xlabel=label, ylim=(-0.5, len(ranked) - 0.5))
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.add_subplot()
    ranks = np.unique([0, *evenly_spaced(len(ranked), _MAX_DRAWN_AREAS), len(ranked) - 1])
    shown = ranked.iloc[ranks]
    axes.vlines(ranks + 1, shown.lower, shown.upper, color="#b5c5d8", linewidth=0.8)
    axes.plot(ranks + 1, shown["mean"], color=INK)
    axes.axhline(0, color="#888", linewidth=0.8)
    axes.set(xlabel=f"{len(ranked):,} areas, by rank", ylabel="effect, with 95% interval")
    return figure


def _draw_named_columns(axes: Axes, rows: pd.DataFrame) -> None:
    places = np.arange(len(rows))
    if len(rows) > _MOST + _LEAST:
        axes.text(0.5, _MOST, f"{len(rows) - _MOST - _LEAST:,} more", ha="center", va="center", color="#666", size=8)
        axes.set_title(f"the {_MOST} most and {_LEAST} least relevant", fontsize=9)
        rows = pd.concat([rows.head(_MOST), rows.tail(_LEAST)])
        places = np.delete(np.arange(len(rows) + 1), _MOST)
    draw_intervals(axes, rows, places)
    axes.set_yticks(places, [shorten(name.partition("[")[2][:-1]) for name in rows.index], fontsize=8)
    axes.set(xlim=(-0.03, 1.03), ylim=(places[-1] + 0.7, -0.7), xlabel="relevance, with 95% interval")


def _draw_all_columns(axes: Axes, rows: pd.DataFrame) -> None:
    ranks = np.arange(1, len(rows) + 1)
    axes.fill_betweenx(ranks, rows.lower, rows.upper, step="mid", color="#c5d5e6", linewidth=0)
    axes.plot(rows["mean"], ranks, color=INK)
    axes.set(xlim=(-0.03, 1.03), ylim=(len(rows) + 0.5, 0.5), xlabel="relevance, with 95% interval", ylabel="rank")
    axes.set_title(f"all {len(rows):,} columns, with {int((rows['mean'] > 0.5).sum()):,} above 0.5", fontsize=9)
    axes.grid(axis="x", alpha=0.25)


def relevance_figure(summary: pd.DataFrame) -> Figure:
    """The columns by name, the most relevant first. Where they are many, a second panel ranks them all."""
    rows = summary[summary.index.str.startswith("relevance[")].sort_values("mean", ascending=False, kind="stable")
    many = len(rows) > _MOST + _LEAST
    figure = Figure(figsize=(8.4 if many else 6, 0.17 * min(len(rows), _MOST + _LEAST) + 1), layout="constrained")
    _draw_named_columns(figure.add_subplot(1, 1 + many, 1), rows)
    if many:
        _draw_all_columns(figure.add_subplot(1, 2, 2), rows)
    return figure
