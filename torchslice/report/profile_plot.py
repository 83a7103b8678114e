"""The main figure: each cluster's size and risk beside its covariate profile."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from torchslice.factor import Schema
from torchslice.model.model import Model
from torchslice.outcomes.family import FamilyHooks
from torchslice.report.formatting import number, risk_title
from torchslice.report.tables import View, with_contrast

INK = "#1f4e79"
MAX_CLUSTERS = 40
_MAX_FEATURES = 36
"""With more clusters or features than these, the figure could not be read on one screen."""
_LOG_AXIS_RATIO = 40
"""Risks get a logarithmic axis if the highest interval ends at more than this many times the lowest risk."""


def shorten(text: object, most: int = 34) -> str:
    text = str(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}"


def draw_intervals(
    axes: Axes, rows: pd.DataFrame, places: np.ndarray, color: str = INK, label: str | None = None
) -> None:
    axes.hlines(places, rows.lower, rows.upper, color=color, linewidth=1.4)
    axes.plot(rows["mean"], places, "o", color=color, markersize=4, label=label)
    axes.grid(axis="x", alpha=0.25)


def _brief(value: float) -> str:
    return f"{value:.2g}" if abs(value) < 10 else number(value).split(".")[0]


def _telling_features(rows: pd.DataFrame) -> list[str]:
    """The features that differ most between the clusters, in the table's order. Of two levels, one is shown."""
    levels = rows.groupby("column", sort=False)["name"].transform("nunique")
    rows = rows[(levels != 2) | (rows["name"] == rows.groupby("column", sort=False)["name"].transform("last"))]
    spread = (rows.contrast**2 * rows["size"]).groupby(rows["name"], sort=False).sum()
    return list(spread.index[spread.rank(ascending=False, method="first") <= _MAX_FEATURES])


def _draw_risks(axes: Axes, risks: pd.DataFrame, order: list[int], model: Model, schema: Schema) -> None:
    assert model.outcome is not None
    places, groups = np.arange(len(order)), list(risks.groupby(risks.level.astype(str), sort=False))
    for index, (level, rows) in enumerate(groups):
        shift = 0.7 * ((index + 0.5) / len(groups) - 0.5)
        draw_intervals(
            axes,
            rows.set_index("cluster").loc[order],
            places + shift,
            INK if len(groups) == 1 else f"C{index % 10}",
            shorten(level, 14),
        )
    if len(groups) > 1:
        axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.02), ncols=2, frameon=False)
    elif (
        risks.lower.min() > 0
        and risks.upper.max() > _LOG_AXIS_RATIO * risks["mean"].min()
        and not schema["outcome"].get("linear")
    ):
        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if decades < 3 else (1,)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    percent = FamilyHooks(model.outcome).quantity == "probability"
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%" if percent else f"{value:g}"))
    axes.set_title(f"{shorten(risk_title(model, schema), 44)}\nwith 95% interval", fontsize=9)


def _draw_heat(figure: Figure, axes: Axes, rows: pd.DataFrame, order: list[int], names: list[str]) -> None:
    rows = rows[rows["name"].isin(names)].drop_duplicates(["cluster", "name"])
    contrast, means = (
        rows.pivot(index="cluster", columns="name", values=what).loc[order, names] for what in ("contrast", "mean")
    )
    image = axes.imshow(contrast, cmap="RdBu_r", vmin=-2, vmax=2, aspect="auto", interpolation="none")
    features = rows.drop_duplicates("name").set_index("name").loc[names]
    for (row, column), value in np.ndenumerate(means.to_numpy()):
        text = _brief(value) if features.level.iloc[column] is None else f"{100 * value:.0f}"
        dark = abs(contrast.iat[row, column]) > 1.2
        axes.text(
            column,
            row,
            text,
            ha="center",
            va="center",
            fontsize=6.5 if len(text) < 5 else 5,
            color="white" if dark else "#222",
            in_layout=False,  # measuring every cell's text would take longer than drawing it
        )
    axes.set_xticks(
        range(len(names)),
        [shorten(name) for name in names],
        rotation=55,
        ha="right",
        rotation_mode="anchor",
        fontsize=8,
    )
    for edge in np.flatnonzero(features.column.to_numpy()[1:] != features.column.to_numpy()[:-1]):
        axes.axvline(edge + 0.5, color="white", linewidth=2.5)
    axes.set_title("% at each level, or mean", fontsize=9)
    figure.colorbar(image, ax=axes, label="sd from overall", fraction=0.03, pad=0.01, extend="both", aspect=30)


def profile_figure(model: Model, schema: Schema, view: View) -> Figure:
    """A line for each cluster or group, in order of falling risk where there is an outcome."""
    profiles = view.profiles
    shares, risks = profiles[profiles.kind == "share"].set_index("cluster"), profiles[profiles.kind == "risk"]
    order = (
        list(risks.sort_values("mean", ascending=False).cluster) if len(risks) == len(shares) else list(shares.index)
    )
    covariates = with_contrast(profiles, schema)
    names = _telling_features(covariates) if model.blocks else []
    widths = [1.1, *([2.6] if model.outcome else []), *([0.8 + 0.27 * len(names)] if names else [])]
    figure = Figure(figsize=(sum(widths) + 1.6, 0.24 * len(order) + (2.6 if names else 1.5)), layout="constrained")
    axes = list(figure.subplots(1, len(widths), sharey=True, width_ratios=widths))
    axes[0].barh(range(len(order)), shares["size"][order] / schema["rows"], color="#9db7d1")
    axes[0].set_yticks(
        range(len(order)), [f"{cluster}  (n = {shares['size'][cluster]:,})" for cluster in order], fontsize=8
    )
    axes[0].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes[0].set_title("share of rows", fontsize=9)
    axes[0].set_ylabel(view.noun)
    if model.outcome:
        _draw_risks(axes[1], risks, order, model, schema)
    if names:
        _draw_heat(figure, axes[-1], covariates, order, names)
    axes[0].set_ylim(len(order) - 0.5, -0.5)
    return figure
