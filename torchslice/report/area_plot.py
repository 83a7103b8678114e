"""The areas' effects in order of size. A run holds no coordinates, so it cannot draw them on a map."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchslice.posterior.draws import evenly_spaced
from torchslice.report.formatting import shorten
from torchslice.report.profile_plot import INK, draw_intervals

_MAX_NAMED = 60
_MAX_DRAWN = 400


def area_figure(effects: pd.DataFrame) -> Figure:
    """Few areas are named. Of many, some are drawn at evenly spaced ranks, with the lowest and the highest."""
    ranked, label = effects.sort_values("mean", kind="stable"), "effect on the linear predictor, with 95% interval"
    named = len(ranked) <= _MAX_NAMED
    figure = Figure(figsize=(6.4, 0.16 * len(ranked) + 0.9 if named else 3.2), layout="constrained")
    axes = figure.add_subplot()
    if named:
        draw_intervals(axes, ranked, np.arange(len(ranked)))
        axes.axvline(0, color="#888", linewidth=0.8)
        axes.set_yticks(range(len(ranked)), [shorten(str(area)) for area in ranked.index])
        axes.set(xlabel=label, ylim=(-0.5, len(ranked) - 0.5))
        return figure
    ranks = np.unique([0, *evenly_spaced(len(ranked), _MAX_DRAWN), len(ranked) - 1])
    shown = ranked.iloc[ranks]
    axes.vlines(ranks + 1, shown.lower, shown.upper, color="#b5c5d8", linewidth=0.8)
    axes.plot(ranks + 1, shown["mean"], color=INK)
    axes.axhline(0, color="#888", linewidth=0.8)
    axes.set(xlabel=f"{len(ranked):,} areas, by rank", ylabel="effect, with 95% interval")
    return figure
