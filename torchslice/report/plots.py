"""The report's figures. They use no pyplot, so they need no display and leave no global state."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import evenly_spaced
from torchslice.posterior.prediction.imputation import sample_rows
from torchslice.posterior.profiles.outcome_terms import area_effects
from torchslice.posterior.profiles.typical import nameless_columns
from torchslice.report.formatting import active_columns, shorten
from torchslice.report.interval_plots import area_figure, effects_figure, relevance_figure
from torchslice.report.map_plot import MAX_LABELS, map_figure
from torchslice.report.outcome_plots import columns_figure, held_out_figure, main_effects_figure
from torchslice.report.profile_plot import INK, MAX_CLUSTERS, profile_figure
from torchslice.report.story import PAGE, Story
from torchslice.report.tables import View, cluster_view
from torchslice.report.tree_plot import tree_figure

Plot = Callable[[], Figure]

_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # a column named $x_{ must not be read as a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 10),
    "svg.fonttype": "none",  # the browser then finds a font for any script
}
_MARGINALS = ("alpha", "discount", "total_mass", "scale", "shape", "dispersion", "extra_scale", "spatial_precision")
_MAX_CHAINS = 10
"""Each chain has a line if there are no more than this, which is the number of colours."""
_MAX_TRACE_POINTS, _MAX_BAND_POINTS = 1_000, 250
_SIMILARITY_ROWS = 400
_DENSITY_DRAWS = 40
_MAX_INTEGRATED, _SIMULATED_ROWS = 6, 20_000
"""Under a full covariance of more columns, integrating out all but one is slow, so its density is simulated."""


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support|constrained_layout")
        yield


def _grid(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    across = min(across, count)
    figure = Figure(figsize=(width * across, height * math.ceil(count / across)), layout="constrained")
    return figure, [figure.add_subplot(math.ceil(count / across), across, index + 1) for index in range(count)]


def _marginals(trace: dict[str, np.ndarray]) -> Figure:
    names = [name for name in _MARGINALS if name in trace and np.ptp(trace[name]) > 0]
    figure, (first, *others) = _grid(1 + len(names), 3, 3.8, 2.4)
    values, counts = np.unique(trace["clusters"], return_counts=True)
    first.bar(values, counts / counts.sum(), color=INK)
    first.set(xlabel="occupied clusters, K", ylabel="probability", xlim=(values[0] - 1.5, values[-1] + 1.5))
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, name in zip(others, names, strict=True):
        axes.hist(trace[name].ravel(), 40, range=tuple(np.quantile(trace[name], [0, 0.998])), density=True, color=INK)
        axes.set(xlabel=name, ylabel="density")
    return figure


def _trace_band(axes: Axes, values: np.ndarray) -> None:
    """Many chains `[chains, draws]` as a band, with the two that lie furthest apart in this quantity."""
    draws, means = evenly_spaced(values.shape[1], _MAX_BAND_POINTS), values.mean(1)
    low, median, high = np.quantile(values[:, draws], [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(draws, low, high, color="#d3dde8", linewidth=0, label=f"90% of the {len(values)} chains")
    axes.plot(draws, median, color=INK, linewidth=1, label="their median")
    for chain, name, colour in ((means.argmin(), "lowest", "tab:green"), (means.argmax(), "highest", "tab:orange")):
        axes.plot(draws, values[chain, draws], color=colour, linewidth=0.6, label=f"the chain of {name} mean")


def _traces(trace: dict[str, np.ndarray]) -> Figure:
    names = [name for name, values in trace.items() if values.ndim == 2 and (np.ptp(values) > 0 or name == "clusters")]
    figure, panels = _grid(len(names), 2, 5.6, 2.0)
    chains, count = trace["clusters"].shape
    draws = evenly_spaced(count, _MAX_TRACE_POINTS)
    for axes, name in zip(panels, names, strict=True):
        if chains > _MAX_CHAINS:
            _trace_band(axes, trace[name])
        else:
            for chain, values in enumerate(trace[name]):
                axes.plot(draws, values[draws], linewidth=0.6, alpha=0.8, label=f"chain {chain}")
        axes.set(title=name, xlabel="draw")
    panels[0].yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    handles = panels[0].get_legend_handles_labels()
    across = chains if chains <= _MAX_CHAINS else 2 * min(len(panels), 2)
    for line in figure.legend(*handles, loc="outside upper center", ncols=across, frameon=False).get_lines():
        line.set_linewidth(2)
    return figure


def _similarity(analysis: Analysis) -> Figure:
    partition, certainty = analysis.partition().numpy(), analysis.certainty().numpy()
    joined = analysis.groups if analysis.groups and analysis.groups.basis != "risk" else None
    parts = joined.partition.numpy() if joined else partition
    rows = np.random.default_rng(0).permutation(len(partition))[:_SIMILARITY_ROWS]
    rows = rows[np.lexsort((-certainty[rows], partition[rows], parts[rows]))]
    figure, (axes,) = _grid(1, 1, 6.4, 5.4)
    image = axes.imshow(analysis.similarity(rows).numpy(), cmap="Blues", vmin=0, vmax=1, interpolation="none")
    clusters, starts, sizes = np.unique(parts[rows], return_index=True, return_counts=True)
    wide = sizes >= len(rows) / 40
    for ticks in (axes.set_xticks, axes.set_yticks):
        ticks((starts + (sizes - 1) / 2)[wide], clusters[wide], fontsize=7)
    axes.set_xlabel(f"{len(rows)} rows, by {'group' if joined else 'cluster'}")
    figure.colorbar(image, label="probability of sharing a cluster", shrink=0.8)
    return figure


def _span(histogram: dict[str, list[float]], points: int, logged: bool) -> np.ndarray:
    """A little wider than the data. A column under a plain logarithm has no density at 0, so it starts with them."""
    low, high = histogram["edges"][0], histogram["edges"][-1]
    grid = low + (high - low) * np.linspace(0.0 if logged else -0.1, 1.1, points)
    return grid.clip(min=(high - low) / points) if logged and low <= 0 else grid


def _density(analysis: Analysis, histograms: dict[str, dict[str, list[float]]]) -> Figure:
    mixture, blocks = analysis.thinned_predictive(_DENSITY_DRAWS), analysis.schema["blocks"]
    blank = [name for block in blocks for name in block["columns"]]
    logged = [name for block in blocks for name, log in block.get("logs", {}).items() if not log["linear_below"]]
    costly = [
        name
        for block, described in zip(analysis.model.blocks, blocks, strict=True)
        if not getattr(block, "diagonal", True) and len(described["columns"]) > _MAX_INTEGRATED
        for name in described["columns"]
    ]
    with torch.no_grad():
        simulated = sample_rows(mixture, _SIMULATED_ROWS, 0) if histograms.keys() & costly else pd.DataFrame()

    def density(grids: dict[str, np.ndarray]) -> np.ndarray:
        size = len(next(iter(grids.values())))
        with torch.no_grad():
            return mixture.log_density(dict.fromkeys(blank, np.full(size, np.nan)) | grids).exp().numpy()

    def curve(name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in costly:
            return (grid := _span(histograms[name], 120, name in logged)), density({name: grid})
        counts, edges = np.histogram(simulated[name], histograms[name]["edges"])
        return (edges[1:] + edges[:-1]) / 2, counts / _SIMULATED_ROWS / np.diff(edges)

    joint = len(histograms) == 2 and sum(len(block.get("centre", [])) for block in blocks) == 2
    figure, panels = _grid(len(histograms) + joint, 3, 3.8, 2.8)
    for axes, (name, histogram) in zip(panels, histograms.items(), strict=False):
        axes.stairs(histogram["density"], histogram["edges"], fill=True, color="#d3dde8", label="data")
        axes.plot(*curve(name), color=INK, label="predictive")
        axes.set(xlabel=shorten(name), ylabel="density")
    panels[0].legend(frameon=False)
    if joint:
        first, second = np.meshgrid(*(_span(histogram, 60, name in logged) for name, histogram in histograms.items()))
        values = density(dict(zip(histograms, (first.ravel(), second.ravel()), strict=True))).reshape(first.shape)
        panels[-1].contourf(first, second, values, 10, cmap="Blues")
        panels[-1].set(**dict(zip(("xlabel", "ylabel"), map(shorten, histograms), strict=True)))
    return figure


def _of_the_outcome(story: Story) -> dict[str, Plot]:
    plots: dict[str, Plot] = {}
    if story.performance and story.performance.scores:
        plots["held_out"] = partial(held_out_figure, story.performance)
    if drawn := [entry for entry in story.ranked if len(entry["cells"]) > 1]:
        plots["columns"] = partial(columns_figure, story.analysis, drawn)
    if story.main and (rows := story.main_rows) is not None:
        plots["main_effects"] = partial(main_effects_figure, rows, story.main.ratio)
    return plots


def _map(analysis: Analysis, views: list[View]) -> Figure:
    drawn = analysis.rows.map
    assert drawn
    return map_figure(drawn["points"].numpy(), drawn["rows"].numpy(), views)


def plots_of_partitions(story: Story) -> dict[str, Plot]:
    """What makes each figure of the clusters and groups, by name. Only the map then adds to what the run stores."""
    analysis, plots = story.analysis, dict[str, Plot]()
    groups = story.view if story.view.noun == "group" else None
    if groups and analysis.groups:
        plots["groups"] = partial(profile_figure, analysis.model, analysis.schema, groups)
        if analysis.groups.basis == "joined" and analysis.tree().joins:
            plots["joins"] = partial(tree_figure, analysis)
    clusters = cluster_view(analysis, MAX_CLUSTERS) if groups else story.view
    plots["profiles"] = partial(profile_figure, analysis.model, analysis.schema, clusters)
    if analysis.rows.has_map:
        plots["map"] = partial(_map, analysis, [*([groups] if groups else []), cluster_view(analysis, MAX_LABELS)])
    return plots | {"similarity": partial(_similarity, analysis)}


def plots_of_draws(story: Story) -> dict[str, Plot]:
    """What makes each of the other figures, which need no partition."""
    analysis, plots = story.analysis, _of_the_outcome(story)
    schema, summary = analysis.schema, analysis.summary
    trace = {name: values.numpy() for name, values in analysis.trace.items()}
    if "beta" in trace:
        plots["fixed_effects"] = partial(effects_figure, summary)
    if "spatial" in schema.get("outcome", {}):
        plots["areas"] = partial(area_figure, area_effects(analysis.draws.snapshots(), schema, 0.95))
    if "relevance" in trace:
        plots["relevance"] = partial(relevance_figure, summary)
    plots |= {"clusters": partial(_marginals, trace), "traces": partial(_traces, trace)}
    histograms = {
        name: histogram for block in schema["blocks"] for name, histogram in block.get("histograms", {}).items()
    }
    shown = active_columns(analysis.model, schema) - nameless_columns(schema)
    if histograms := {name: histogram for name, histogram in histograms.items() if name in shown}:
        plots["density"] = partial(_density, analysis, dict(list(histograms.items())[:6]))
    return plots


def figures_of(plots: dict[str, Plot]) -> dict[str, Figure]:
    with styled():
        return {name: plot() for name, plot in plots.items()}


def all_figures(analysis: Analysis) -> dict[str, Figure]:
    """The figures that apply to this run, by name, with the two checks of fit last."""
    story = Story(analysis, PAGE)
    figures = figures_of(plots_of_partitions(story) | plots_of_draws(story))
    return dict(sorted(figures.items(), key=lambda item: item[0] in ("similarity", "density")))
