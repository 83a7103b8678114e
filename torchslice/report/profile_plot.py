"""The main figure: each cluster's size and risk beside its covariate profile."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from torchslice.model.model import Model
from torchslice.posterior.diagnostics.monte_carlo import ROUNDING
from torchslice.posterior.profiles.typical import nameless_columns
from torchslice.report.formatting import shorten
from torchslice.report.marks import with_contrast
from torchslice.report.risks import Risks
from torchslice.report.tables import View
from torchslice.schema import Schema

INK = "#1f4e79"
_PREDICTED, _OBSERVED = "#d9731a", "#111111"
MAX_CLUSTERS = 40
_MAX_FEATURES = 36
"""With more clusters or features than these, the figure could not be read on one screen."""
_MAX_LEVELS, _MAX_OTHERS = 4, 6
"""Where some columns lead: the most levels of one column, and the most features of the other columns."""
_LEAST_PROBABILITY = 1e-5
"""A logarithmic axis that reached lower would be mostly empty, and its labels would overlap."""
_LOG_AXIS_RATIO = 40
"""Risks get a logarithmic axis if the highest interval ends at more than this many times the lowest risk."""


def draw_intervals(
    axes: Axes, rows: pd.DataFrame, places: np.ndarray, color: str = INK, label: str | None = None
) -> None:
    axes.hlines(places, rows.lower, rows.upper, color=color, linewidth=1.4)
    axes.plot(rows["mean"], places, "o", color=color, markersize=4, label=label)
    axes.grid(axis="x", alpha=0.25)


def _brief(value: float, spread: float) -> str:
    """A mean in few characters, with enough digits to show half of its column's `spread`."""
    if abs(value) < ROUNDING * spread:
        return "0"
    if not 1e-3 < spread < 1e4 or not abs(value) < 1e5:
        return EngFormatter(sep="")(float(f"{value:.3g}")) if abs(value) >= 1e3 else f"{value:.2g}"
    return f"{value:z.{max(-math.floor(math.log10(spread / 2)), 0)}f}"


def _telling_features(rows: pd.DataFrame, leading: list[str]) -> list[str]:
    """The features that differ most between the clusters, in the table's order. Of two levels, one is shown.

    Any `leading` columns come first, and only a few others follow.
    """
    levels = rows.groupby("column", sort=False)["name"].transform("nunique")
    rows = rows[(levels != 2) | (rows["name"] == rows.groupby("column", sort=False)["name"].transform("last"))]
    spread = (rows.contrast**2 * rows["size"]).groupby(rows["name"], sort=False).sum()
    if not leading:
        return list(spread.index[spread.rank(ascending=False, method="first") <= _MAX_FEATURES])
    features = rows.drop_duplicates("name").set_index("name").assign(spread=spread)
    features["place"] = features.column.map({name: place for place, name in enumerate(leading)}).fillna(len(leading))
    features = features[features.groupby("column").spread.rank(ascending=False, method="first") <= _MAX_LEVELS]
    others = features[features.place == len(leading)].nlargest(_MAX_OTHERS, "spread")
    features = features[(features.place < len(leading)) | features.index.isin(others.index)]
    return list(features.sort_values("place", kind="stable").index[:_MAX_FEATURES])


def _scale_risks(axes: Axes, risks: Risks, lowest: float, least: float, highest: float, linear: bool) -> None:
    """`lowest` and `highest` bound all that is drawn, and `least` is the least estimate."""
    percent = risks.quantity == "probability"
    if (
        lowest > _LEAST_PROBABILITY * percent
        and highest > _LOG_AXIS_RATIO * least
        and not linear
        and not risks.by_level
    ):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if highest / lowest < 100 else (1,), numticks=7))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%" if percent else f"{value:g}"))


def _draw_risks(axes: Axes, risks: Risks, order: list[int], linear: bool) -> None:
    """With the predicted values too, if they are on the same footing as the risks."""
    lines = risks.lines
    places, levels = np.arange(len(order)), list(lines.groupby(lines.level.astype(str), sort=False))
    heights = [places + 0.7 * ((index + 0.5) / len(levels) - 0.5) for index in range(len(levels))]
    for index, (level, rows) in enumerate(levels):
        color, label = (f"C{index % 10}", shorten(level, 14)) if risks.by_level else (INK, risks.quantity)
        draw_intervals(axes, rows.set_index("cluster").loc[order], heights[index], color, label)
    if predicted := "predicted" in lines and not (risks.by_level or risks.adjustments or risks.chosen_by_outcomes):
        _draw_predicted(axes, lines.set_index("cluster").loc[order])
    if observed := bool(lines.observed.notna().any()) and not risks.adjusted_for:
        values = np.concatenate([rows.set_index("cluster").observed[order] for _, rows in levels])
        axes.plot(values, np.concatenate(heights), "x", color=_OBSERVED, markersize=5, label="observed")
    if risks.by_level or predicted or observed:
        _legend_below(axes)
    _scale_risks(axes, risks, lines.lower.min(), lines["mean"].min(), lines.upper.max(), linear)
    axes.set_title(f"{shorten(risks.title, 44)}\n{'adjusted, ' * bool(risks.adjustments)}with 95% interval", fontsize=9)


def _legend_below(axes: Axes) -> None:
    below = axes.transAxes + ScaledTranslation(0, -0.25, axes.figure.dpi_scale_trans)
    axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2, frameon=False)


def _draw_predicted(axes: Axes, lines: pd.DataFrame) -> None:
    axes.plot(lines.predicted, range(len(lines)), "D", color=_PREDICTED, mfc="none", markersize=5, label="predicted")


def _draw_comparison(axes: Axes, risks: Risks, order: list[int], linear: bool) -> None:
    """The fitted beside the predicted values, both at the rows' own fixed effects and exposures."""
    lines, places = risks.lines.set_index("cluster").loc[order], np.arange(len(order))
    axes.hlines(places, lines.fitted, lines.predicted, color="#b5bcc4", linewidth=1)
    axes.plot(lines.fitted, places, "o", color=INK, markersize=4, label="fitted")
    _draw_predicted(axes, lines)
    axes.grid(axis="x", alpha=0.25)
    values = lines[["fitted", "predicted"]]
    _scale_risks(axes, risks, values.min(axis=None), values.min(axis=None), values.max(axis=None), linear)
    _legend_below(axes)
    axes.set_title(f"fitted and predicted\n{risks.compared}", fontsize=9)


def _draw_heat(figure: Figure, axes: Axes, rows: pd.DataFrame, order: list[int], names: list[str]) -> None:
    rows = rows[rows["name"].isin(names)].drop_duplicates(["cluster", "name"])
    contrast, means = (
        rows.pivot(index="cluster", columns="name", values=what).loc[order, names] for what in ("contrast", "observed")
    )
    image = axes.imshow(contrast, cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto", interpolation="none")
    features = rows.drop_duplicates("name").set_index("name").loc[names]
    levels, spreads, strong = features.level.tolist(), features.spread.tolist(), contrast.abs().to_numpy() > 1.2
    for (row, column), value in np.ndenumerate(means.to_numpy()):
        if np.isnan(value):
            continue
        text = _brief(value, spreads[column]) if levels[column] is None else f"{100 * value:.0f}"
        color, size = "white" if strong[row, column] else "#222", 6.5 if len(text) < 5 else 5
        # It is left out of the layout, as measuring every cell's text would take longer than drawing it.
        axes.text(column, row, text, ha="center", va="center", fontsize=size, color=color, in_layout=False)
    labels = [shorten(name) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=55, ha="right", rotation_mode="anchor", fontsize=8)
    for edge in np.flatnonzero(features.column.to_numpy()[1:] != features.column.to_numpy()[:-1]):
        axes.axvline(edge + 0.5, color="white", linewidth=2.5)
    figure.colorbar(image, ax=axes, label="sd from overall", fraction=0.03, pad=0.01, extend="both", aspect=30)


def profile_figure(model: Model, schema: Schema, view: View) -> Figure:
    """A line for each cluster or group, in order of falling risk where there is an outcome."""
    risks, sizes = view.risks, view.profiles.groupby("cluster")["size"].first()
    single = risks is not None and not risks.by_level
    order = list(risks.lines.sort_values("mean", ascending=False).cluster if risks and single else sizes.index)
    compared = bool(
        risks and single and risks.adjustments and "predicted" in risks.lines and not risks.chosen_by_outcomes
    )
    covariates = with_contrast(view.profiles, schema)
    covariates = covariates[covariates.level.notna() | ~covariates.column.isin(nameless_columns(schema))]
    names = _telling_features(covariates, view.leading_columns) if model.blocks else []
    widths = [0.9, *[2.3] * bool(risks), *[1.8] * compared, *[0.8 + 0.26 * len(names)] * bool(names)]
    height = 0.24 * len(order) + (2.6 if names else 1.7)
    figure = Figure(figsize=(sum(widths) + 1.6, height), layout="constrained")
    axes = list(figure.subplots(1, len(widths), sharey=True, width_ratios=widths, squeeze=False)[0])
    axes[0].barh(range(len(order)), view.shares[order], color="#9db7d1")
    starred = set(risks.misleading.cluster) if risks else set()
    labels = [f"{'* ' * (cluster in starred)}{cluster}  (n = {sizes[cluster]:,})" for cluster in order]
    axes[0].set_yticks(range(len(order)), labels, fontsize=8)
    axes[0].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    axes[0].locator_params(axis="x", nbins=2)
    axes[0].set_title(f"share of\n{'population' if view.weighted else 'rows'}", fontsize=9)
    axes[0].set_ylabel(view.noun)
    if risks:
        linear = bool(schema["outcome"].get("linear"))
        _draw_risks(axes[1], risks, order, linear)
        if compared:
            _draw_comparison(axes[2], risks, order, linear)
    if names:
        _draw_heat(figure, axes[-1], covariates, order, names)
        source = "observed" if view.profiles.cells.notna().any() else "modelled"
        axes[-1].set_title(f"{source} % at each level, or mean", fontsize=9)
    axes[0].set_ylim(len(order) - 0.5, -0.5)
    return figure
