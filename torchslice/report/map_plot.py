"""The map of the rows, coloured by cluster and faded by uncertainty."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchslice.report.tables import View

MAX_LABELS = 80
_PALETTE = to_rgba_array(
    [
        *("#1f77b4", "#f07800", "#2ca02c", "#d62728", "#8a52c0", "#8c564b"),
        *("#e050b0", "#a0a000", "#00a8b8", "#202a78", "#00604a", "#800038"),
    ]
)
"""All are strong, so that a pale point can only mean an uncertain row. Distant clusters share a colour."""
_UNLABELLED = to_rgba_array("#777777")[0]
_MIN_OPACITY = 0.12
_FEW_POINTS = 60
"""A label would hide much of a cluster with fewer points, so it stands beside them."""
_LABEL_GAP = 0.045
"""The least distance between two labels, as a share of the map's width."""


def _opacity(certainty: np.ndarray | float) -> np.ndarray | float:
    return _MIN_OPACITY + (1 - _MIN_OPACITY) * certainty**2


def _label_places(points: np.ndarray, labels: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """`[clusters, 2]`: where each cluster's points are densest, unless an earlier label is already there."""
    places = np.empty((0, 2))
    for cluster in clusters:
        own = points[labels == cluster]
        density = np.exp(-np.square((own[:, None] - own) / _LABEL_GAP).sum(2)).sum(1)
        shifts = _LABEL_GAP * np.array([[0, 0], [0, 0.7], [0.7, 0], [0, -0.7], [-0.7, 0]])[len(own) < _FEW_POINTS :]
        candidates = np.concatenate([own[np.argsort(-density)] + shift for shift in shifts])
        room = np.linalg.norm(candidates[:, None] - places, axis=2).min(1, initial=_LABEL_GAP)
        places = np.vstack([places, candidates[room.argmax()]])
    return places


def _colours(points: np.ndarray, labels: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """`[clusters, 4]`: each takes the colour that is least used near its own points."""
    chosen, nearness = [], np.zeros((len(_PALETTE), len(points)))
    for cluster in clusters:
        own = labels == cluster
        chosen.append(int(nearness[:, own].sum(1).argmin()))
        nearness[chosen[-1]] += (1 / (_LABEL_GAP**2 + np.square(points[:, None] - points[own]).sum(2))).sum(1)
    return _PALETTE[chosen]


def _draw(axes: Axes, points: np.ndarray, rows: np.ndarray, view: View) -> None:
    labels, certainty = view.partition.numpy()[rows], view.certainty.numpy()[rows]
    clusters = np.intersect1d(labels, view.profiles.cluster.unique())
    colours, faces = _colours(points, labels, clusters), np.tile(_UNLABELLED, (len(rows), 1))
    size = float(np.clip(18_000 / len(rows), 9, 36))
    places, font = _label_places(points, labels, clusters), float(np.clip(200 / max(len(clusters), 1), 8, 11))
    for cluster, colour, (x, y) in zip(clusters, colours, places, strict=True):
        faces[labels == cluster] = colour
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": colour, "linewidth": 1.0}
        axes.text(x, y, str(cluster), color="#111", size=font, weight="bold", ha="center", va="center", bbox=box)
    faces[:, 3] = _opacity(certainty)
    order = np.argsort(certainty, kind="stable")
    axes.scatter(points[order, 0], points[order, 1], s=size, c=faces[order], linewidths=0)
    axes.set(xlim=(-0.56, 0.56), ylim=(-0.56, 0.56), aspect="equal")
    axes.set_title(f"{len(rows):,} of {len(view.partition):,} rows, by {view.noun}", fontsize=9)
    axes.set_axis_off()


def map_figure(points: np.ndarray, rows: np.ndarray, views: list[View]) -> Figure:
    """A panel for each view, of the `points` `[rows, 2]` of the listed `rows`."""
    points = (points - (points.max(0) + points.min(0)) / 2) / max(np.ptp(points, axis=0).max(), 1e-12)
    figure = Figure(figsize=(6.0 * len(views), 6.4), layout="constrained")
    for index, view in enumerate(views):
        _draw(figure.add_subplot(1, len(views), index + 1), points, rows, view)
    dots = [
        Line2D([], [], marker="o", linewidth=0, color=_PALETTE[0], alpha=_opacity(value), mew=0, label=f"{value:.0%}")
        for value in (1.0, 0.75, 0.5, 0.25)
    ]
    figure.legend(handles=dots, title="certainty", loc="outside lower center", ncols=len(dots), frameon=False)
    return figure
