"""The figures of the outcome: predictions on held-out rows, its average across each column, and the main effects."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from torchslice.posterior.analysis import Analysis
from torchslice.posterior.profiles.by_column import Ranked
from torchslice.report import effects
from torchslice.report.formatting import shorten
from torchslice.report.prediction import Performance
from torchslice.report.profile_plot import INK, draw_intervals

_GREY, _ACROSS = "#888888", 4
_TICKS = [(7, (1,)), (2.5, (1, 2, 5)), (1.2, (1, 1.5, 2, 3, 5, 7)), (0, (1, 1.1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9))]
"""The multiples of a power of ten that are marked, by the least span of the log ratios."""


def _as_risks(axis: Axis, analysis: Analysis) -> None:
    if effects.is_probability(analysis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))


def _draw_calibration(axes: Axes, analysis: Analysis, bins: list[list[float]]) -> None:
    predicted, observed, lower, upper = np.transpose(bins)
    ends = min(predicted.min(), lower.min()), max(predicted.max(), upper.max())
    axes.plot(ends, ends, color=_GREY, linewidth=0.8)
    axes.vlines(predicted, lower, upper, color=INK, linewidth=1.4)
    axes.plot(predicted, observed, "o", color=INK, markersize=4)
    axes.set(xlabel=f"predicted {shorten(effects.observed_title(analysis), 44)}", ylabel="observed, with 95% interval")
    axes.set_title(f"held-out rows, in {'tenths' if len(bins) == 10 else 'fifths'} by prediction", fontsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        _as_risks(axis, analysis)


def held_out_figure(performance: Performance) -> Figure:
    """Each predictor's skill and, where the outcome has a plain average, the model's calibration."""
    held, table = performance.scores, performance.table()
    assert held
    assert table is not None
    panels = 1 + ("calibration" in held)
    figure = Figure(figsize=(4.8 * panels, 1.2 + 0.9 * panels), layout="constrained")
    axes = figure.add_subplot(1, panels, 1)
    value, error = np.transpose([score["skill"] for score in held["scores"].values()])
    half = performance.reach * error
    rows = pd.DataFrame({"mean": value, "lower": value - half, "upper": (value + half).clip(max=1)})
    draw_intervals(axes, rows, np.arange(len(rows)))
    axes.set_yticks(range(len(rows)), table.predictor)
    axes.set(xlabel=f"{held['skill']}, with 95% interval", ylim=(len(rows) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(f"{held['rows']:,} held-out rows", fontsize=9)
    if "calibration" in held:
        _draw_calibration(figure.add_subplot(1, 2, 2), performance.analysis, held["calibration"])
    return figure


def columns_figure(analysis: Analysis, ranked: list[Ranked]) -> Figure:
    """A panel for each variable, all on one scale, with the overall value as a line."""
    across, down = min(_ACROSS, len(ranked)), math.ceil(len(ranked) / _ACROSS)
    heights = [2 + max(len(each["cells"]) for each in ranked[at : at + across]) for at in range(0, len(ranked), across)]
    figure = Figure(figsize=(3.1 * across, 0.15 * sum(heights) + 0.35 * down + 0.3), layout="constrained")
    grid = figure.add_gridspec(down, across, height_ratios=heights)
    risks = np.array([cell["risk"] for entry in ranked for cell in entry["cells"]])
    low, high = risks[:, 0].min(), risks[:, 0].max()
    margin = 0.15 * (high - low) or 1.0
    limits = max(low - margin, risks[:, 1].min() - margin / 5), min(high + margin, risks[:, 2].max() + margin / 5)
    for place, entry in enumerate(ranked):
        axes, cells = figure.add_subplot(grid[place]), entry["cells"]
        rows = pd.DataFrame([cell["risk"] for cell in cells], columns=["mean", "lower", "upper"])
        axes.axvline(entry["overall"] or 0.0, color=_GREY, linewidth=0.8)
        draw_intervals(axes, rows, np.arange(len(rows)))
        axes.set_yticks(range(len(rows)), effects.cell_names(cells), fontsize=7.5)
        axes.set(xlim=limits, ylim=(len(rows) - 0.5, -0.5))
        level = "" if entry["outcome_level"] is None else f": {shorten(entry['outcome_level'], 14)}"
        axes.set_title(effects.variable_name(entry["columns"]) + level, fontsize=9)
        axes.locator_params(axis="x", nbins=5)
        axes.tick_params(axis="x", labelsize=8)
        _as_risks(axes.xaxis, analysis)
    figure.supxlabel(f"observed {shorten(effects.observed_title(analysis), 50)}, with 95% interval", fontsize=9)
    return figure


def main_effects_figure(rows: pd.DataFrame, ratio: str | None) -> Figure:
    figure = Figure(figsize=(8.4, 0.2 * len(rows) + 0.9), layout="constrained")
    axes, values = figure.add_subplot(), rows[["mean", "lower", "upper"]]
    draw_intervals(axes, np.exp(values.clip(-50, 50)) if ratio else values, np.arange(len(rows)))
    axes.axvline(1 if ratio else 0, color=_GREY, linewidth=0.8)
    if ratio:
        axes.set_xscale("log")
        span = max(values.upper.max(), 0) - min(values.lower.min(), 0)
        steps = next(steps for least, steps in _TICKS if span >= least)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(range(len(rows)), [shorten(name, 70) for name in rows.index], fontsize=8)
    axes.set(xlabel=f"{ratio or 'difference'}, with 95% interval", ylim=(len(rows) - 0.5, -0.5))
    return figure
