"""The report's figures. They use no pyplot, so they need no display and leave no global state."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchslice.posterior.analysis import Analysis
from torchslice.report.formatting import shown_clusters
from torchslice.report.profile_plot import INK, MAX_CLUSTERS, draw_intervals, profile_figure, shorten

_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # a name such as $x_{ is text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",  # the browser then finds a font for any script
}
_MAX_BARS = 40
_MAX_CHAINS = 10


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        yield


def _grid(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    across = min(across, count)
    figure = Figure(figsize=(width * across, height * math.ceil(count / across)), layout="constrained")
    return figure, [figure.add_subplot(math.ceil(count / across), across, index + 1) for index in range(count)]


def _entries(summary: pd.DataFrame, name: str, label: str, ranked: bool) -> Figure:
    rows = summary[summary.index.str.startswith(f"{name}[")]
    rows = rows.sort_values("mean", ascending=False) if ranked else rows
    shown = rows.head(_MAX_BARS)
    figure, (axes,) = _grid(1, 1, 7, 0.22 * len(shown) + 0.9)
    draw_intervals(axes, shown, np.arange(len(shown)))
    axes.axvline(0, color="#888", linewidth=0.8)
    axes.set_yticks(range(len(shown)), [shorten(entry[len(name) + 1 : -1]) for entry in shown.index])
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.set_xlabel(label + (f" ({len(shown)} of {len(rows):,})" if len(shown) < len(rows) else ""))
    return figure


def _marginals(trace: dict[str, np.ndarray]) -> Figure:
    names = [
        name
        for name in ("alpha", "discount", "total_mass", "scale", "shape")
        if name in trace and np.ptp(trace[name]) > 0
    ]
    figure, (first, *others) = _grid(1 + len(names), 3, 3.8, 2.4)
    values, counts = np.unique(trace["clusters"], return_counts=True)
    first.bar(values, counts / counts.sum(), color=INK)
    first.set(xlabel="occupied clusters, K", ylabel="probability", xlim=(values[0] - 1.5, values[-1] + 1.5))
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, name in zip(others, names, strict=True):
        axes.hist(trace[name].ravel(), 40, range=tuple(np.quantile(trace[name], [0, 0.998])), density=True, color=INK)
        axes.set(xlabel=name, ylabel="density")
    return figure


def _traces(trace: dict[str, np.ndarray]) -> Figure:
    names = [name for name, values in trace.items() if values.ndim == 2 and (np.ptp(values) > 0 or name == "clusters")]
    figure, panels = _grid(len(names), 2, 5.6, 2.0)
    for axes, name in zip(panels, names, strict=True):
        draws = np.arange(0, trace[name].shape[1], math.ceil(trace[name].shape[1] / 1000))
        for chain, values in enumerate(trace[name][:_MAX_CHAINS]):
            axes.plot(draws, values[draws], linewidth=0.6, alpha=0.8, label=f"chain {chain}")
        axes.set(title=name, xlabel="draw")
    panels[0].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for line in figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=_MAX_CHAINS, frameon=False
    ).get_lines():
        line.set_linewidth(2)
    return figure


def _similarity(analysis: Analysis) -> Figure:
    partition, certainty = analysis.partition().numpy(), analysis.certainty().numpy()
    rows = np.random.default_rng(0).permutation(len(partition))[:400]
    rows = rows[np.lexsort((-certainty[rows], partition[rows]))]
    figure, (axes,) = _grid(1, 1, 6.4, 5.4)
    image = axes.imshow(analysis.similarity(rows).numpy(), cmap="Blues", vmin=0, vmax=1, interpolation="none")
    clusters, starts, sizes = np.unique(partition[rows], return_index=True, return_counts=True)
    wide = sizes >= len(rows) / 40
    for ticks in (axes.set_xticks, axes.set_yticks):
        ticks((starts + (sizes - 1) / 2)[wide], clusters[wide], fontsize=7)
    axes.set_xlabel(f"{len(rows)} rows, by cluster")
    figure.colorbar(image, label="probability of sharing a cluster", shrink=0.8)
    return figure


def _span(histogram: dict[str, list[float]], points: int) -> np.ndarray:
    low, high = histogram["edges"][0], histogram["edges"][-1]
    return low + (high - low) * np.linspace(-0.1, 1.1, points)


def _density(analysis: Analysis, histograms: dict[str, dict[str, list[float]]]) -> Figure:
    mixture = analysis.thinned_predictive(40)
    blank = [name for block in analysis.schema["blocks"] for name in block["columns"]]

    def density(grids: dict[str, np.ndarray]) -> np.ndarray:
        size = len(next(iter(grids.values())))
        with torch.no_grad():
            return mixture.log_density(dict.fromkeys(blank, np.full(size, np.nan)) | grids).exp().numpy()

    joint = len(histograms) == 2 and sum(len(block.get("centre", [])) for block in analysis.schema["blocks"]) == 2
    figure, panels = _grid(len(histograms) + joint, 3, 3.8, 2.8)
    for axes, (name, histogram) in zip(panels, histograms.items(), strict=False):
        grid = _span(histogram, 120)
        axes.stairs(histogram["density"], histogram["edges"], fill=True, color="#d3dde8", label="data")
        axes.plot(grid, density({name: grid}), color=INK, label="predictive")
        axes.set(xlabel=shorten(name), ylabel="density")
    panels[0].legend(frameon=False)
    if joint:
        first, second = np.meshgrid(*(_span(histogram, 60) for histogram in histograms.values()))
        values = density(dict(zip(histograms, (first.ravel(), second.ravel()), strict=True))).reshape(first.shape)
        panels[-1].contourf(first, second, values, 10, cmap="Blues")
        panels[-1].set(**dict(zip(("xlabel", "ylabel"), map(shorten, histograms), strict=True)))
    return figure


def all_figures(analysis: Analysis) -> dict[str, Figure]:
    schema, summary = analysis.schema, analysis.summary
    trace = {name: values.numpy() for name, values in analysis.trace.items()}
    with styled():
        shown, _ = shown_clusters(analysis.partition(), MAX_CLUSTERS)
        figures = {"profiles": profile_figure(analysis.model, schema, analysis.profiles().query(f"cluster < {shown}"))}
        if "beta" in trace:
            figures["fixed_effects"] = _entries(summary, "beta", "β, with 95% interval", ranked=False)
        if "relevance" in trace:
            figures["relevance"] = _entries(summary, "relevance", "relevance ρ, with 95% interval", ranked=True)
        figures |= {"clusters": _marginals(trace), "traces": _traces(trace), "similarity": _similarity(analysis)}
        histograms = {
            name: histogram for block in schema["blocks"] for name, histogram in block.get("histograms", {}).items()
        }
        if histograms:
            figures["density"] = _density(analysis, dict(list(histograms.items())[:6]))
    return figures
