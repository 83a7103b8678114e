"""The dendrogram that shows how the clusters join into groups."""

import numpy as np
from matplotlib.figure import Figure

from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.groups import Join
from torchslice.report.formatting import shorten
from torchslice.report.marks import NO_MARK, marks_of
from torchslice.report.profile_plot import MAX_CLUSTERS

_BETWEEN_GROUPS = "#9aa3ad"
_COLORS = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"]
"""Matplotlib's cycle without its grey, which is kept for the joins between groups."""


def tree_figure(analysis: Analysis) -> Figure:
    """The largest clusters, coloured by group, with each join drawn at its loss, or at any greater loss before it."""
    assert analysis.groups is not None
    tree = analysis.tree()
    group_of, cluster_of = tree.labels_in(analysis.groups.partition), tree.labels_in(analysis.partition())
    divided = np.bincount(cluster_of) > 1
    shown = min(tree.leaves, MAX_CLUSTERS)
    losses = np.maximum.accumulate([join.loss for join in tree.joins]) / analysis.schema["rows"]
    # A branch is named by its first leaf, so it holds a shown leaf if its name is one.
    joins = [Join(j.first, j.second, loss) for j, loss in zip(tree.joins, losses, strict=True) if j.second < shown]
    members = {leaf: [leaf] for leaf in range(shown)}
    for join in joins:
        members[join.first] += members.pop(join.second)
    order = members[0]

    figure = Figure(figsize=(10, 0.2 * shown + 1.1), layout="constrained")
    axes = figure.add_subplot()
    colors = [_COLORS[group % len(_COLORS)] for group in group_of[:shown]]
    tips = {leaf: (0.0, float(place), colors[leaf]) for place, leaf in enumerate(order)}
    for join in joins:
        ends = tips[join.first], tips.pop(join.second)
        same_group = ends[0][2] == ends[1][2] and group_of[join.first] == group_of[join.second]
        color = ends[0][2] if same_group else _BETWEEN_GROUPS
        for start, place, own in ends:
            axes.plot([start, join.loss], [place, place], color=own, linewidth=1.5)
        axes.plot([join.loss, join.loss], [ends[0][1], ends[1][1]], color=color, linewidth=1.5)
        tips[join.first] = join.loss, (ends[0][1] + ends[1][1]) / 2, color
    profiles = analysis.described(tree.partition if divided.any() else None)
    marks = marks_of(profiles[profiles.cluster < shown], analysis.schema, 2)
    leads = {leaf: f"{shorten(text, 76)} · " for leaf, text in marks.items() if text != NO_MARK}
    names = [
        f"{leads.get(leaf, '')}{'part of ' * int(divided[cluster_of[leaf]])}"
        f"cluster {cluster_of[leaf]} (n = {tree.sizes[leaf]:,}), group {group_of[leaf]}"
        for leaf in order
    ]
    axes.set_yticks(range(shown), names, fontsize=7.5)
    for label, leaf in zip(axes.get_yticklabels(), order, strict=True):
        label.set_color(colors[leaf])
    axes.set(xlim=(0, None), ylim=(shown - 0.5, -0.5), xlabel="loss of the join, for each row")
    axes.spines.left.set_visible(False)
    axes.tick_params(axis="y", length=0)
    return figure
