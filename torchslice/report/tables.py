"""The clusters, the groups and the summary as tables of text, for the terminal and the report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.errors import some
from torchslice.factor import Schema
from torchslice.outcomes.family import FamilyHooks
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.moments import MIN_ROWS
from torchslice.report.formatting import interval, number, plural, risk_title

_MIN_SHOWN_SHARE = 0.005
"""A stray cluster has no profile worth showing, unless the table is so small that it holds this share of the rows."""
_MIN_LEVEL_VARIANCE = 0.01
"""A level's variance p (1 - p) counts as at least this, so that a very rare level does not mark every cluster."""


@dataclass(frozen=True)
class View:
    """A partition as a reader sees it: the clusters themselves, or the groups that they join into."""

    noun: str
    """`cluster` or `group`."""
    partition: Tensor
    certainty: Tensor
    profiles: pd.DataFrame
    """Of the parts that are shown, which are the largest."""
    sentence: str
    """How many parts there are, and how many are shown."""


def _shown(partition: Tensor, most: int) -> tuple[int, str]:
    """How many of the largest parts to show, and a sentence on any others."""
    sizes = partition.bincount()
    shown = min(int((sizes >= min(MIN_ROWS, _MIN_SHOWN_SHARE * len(partition))).sum()) or len(sizes), most)
    others = f" Shown here: the {shown} largest. The others hold {int(sizes[shown:].sum()):,} of the rows."
    return shown, others if shown < len(sizes) else ""


def cluster_view(analysis: Analysis, most: int) -> View:
    """The `most` largest clusters of the default partition."""
    partition, profiles = analysis.partition(), analysis.profiles()
    shown, others = _shown(partition, most)
    sentence = f"The best partition has {plural(int(partition.max()) + 1, 'cluster')}.{others}"
    return View("cluster", partition, analysis.certainty(), profiles[profiles.cluster < shown], sentence)


def group_view(analysis: Analysis, most: int) -> View | None:
    """The groups that the results lead with, if there are any."""
    if (groups := analysis.groups) is None:
        return None
    count, (shown, others) = int(groups.partition.max()) + 1, _shown(groups.partition, most)
    sentence = (
        f"The best partition has {int(analysis.partition().max()) + 1:,} clusters, many of which overlap. "
        f"Joining those that are most alike puts all rows in {plural(count, 'group')}, "
        f"as partition(clusters={count}) does.{others}"
    )
    if len(analysis.tree().sizes) > int(analysis.partition().max()) + 1:
        sentence += " Cluster 0 only collects the rows that are hard to place, so it was first divided into parts."
    return View("group", groups.partition, groups.certainty, groups.profiles[groups.profiles.cluster < shown], sentence)


def _feature_name(column: str, level: object) -> str:
    return column if level is None else f"{column} = {level}"


def with_contrast(profiles: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The covariate rows, with each one's distance from the overall value in standard deviations."""
    rows = profiles[profiles.kind == "covariate"].copy()
    scales = {
        name: scale
        for block in schema["blocks"]
        for name, scale in zip(block["columns"], block.get("profile_scale", block.get("scale", [])), strict=False)
    }
    spread = rows.column.map(scales).astype(float).fillna(rows.overall.abs())
    of_levels = np.sqrt((rows.overall * (1 - rows.overall)).clip(lower=_MIN_LEVEL_VARIANCE))
    rows["contrast"] = ((rows["mean"] - rows.overall) / spread.where(rows.level.isna(), of_levels)).fillna(0.0)
    rows["clear"] = (rows.lower > rows.overall) | (rows.upper < rows.overall)
    rows["name"] = [_feature_name(column, level) for column, level in zip(rows.column, rows.level, strict=True)]
    return rows


def _marks(rows: pd.DataFrame, count: int) -> str:
    """The columns that most set a cluster apart. A level is named only where it is commoner than overall."""
    rows = rows[rows.clear & (rows.level.isna() | (rows.contrast > 0))]
    rows = rows.loc[rows.contrast.abs().sort_values(ascending=False).index].drop_duplicates("column").head(count)
    return "; ".join(
        f"{row['name']} {'high' if row.contrast > 0 else 'low'} ({number(row['mean'])})"
        if row.level is None
        else f"{row['name']} ({row['mean']:.0%})"
        for _, row in rows.iterrows()
    )


def marks_of(profiles: pd.DataFrame, schema: Schema, count: int) -> pd.Series:
    """For each cluster of `profiles`, the `count` columns that most set it apart, as text."""
    by_cluster = with_contrast(profiles, schema).groupby("cluster")
    return pd.Series({cluster: _marks(rows, count) for cluster, rows in by_cluster}, dtype=object)


def _risks(analysis: Analysis, profiles: pd.DataFrame) -> pd.Series:
    assert analysis.model.outcome is not None
    risks, percent = profiles[profiles.kind == "risk"], FamilyHooks(analysis.model.outcome).quantity == "probability"
    if "predictors" in analysis.schema["outcome"]:
        texts = [f"{level} {mean:.0%}" for level, mean in zip(risks.level, risks["mean"], strict=True)]
    else:
        texts = [interval(mean, low, high, percent) for mean, low, high in risks[["mean", "lower", "upper"]].to_numpy()]
    return pd.Series(texts, index=risks.cluster.to_numpy()).groupby(level=0).agg(", ".join)


def cluster_table(analysis: Analysis, view: View, marks: int) -> pd.DataFrame:
    """A line for each cluster or group that is shown, with the `marks` columns that most set it apart."""
    model, schema, sizes = analysis.model, analysis.schema, view.profiles.groupby("cluster")["size"].first()
    table = pd.DataFrame({view.noun: sizes.index.astype(str), "rows": sizes.map("{:,}".format)})
    if analysis.groups and view.noun == "cluster":
        groups = pd.Series(analysis.groups.partition.numpy()).groupby(view.partition.numpy()).unique()
        table.insert(1, "group", groups.map(lambda found: ", ".join(map(str, sorted(found)))))
    table["certainty"] = pd.Series(view.certainty.numpy()).groupby(view.partition.numpy()).mean().map("{:.0%}".format)
    if model.outcome:
        table[risk_title(model, schema)] = _risks(analysis, view.profiles)
    if model.blocks:
        table["marked by"] = marks_of(view.profiles, schema, marks)
    return table


def summary_table(analysis: Analysis, most: int) -> tuple[pd.DataFrame, str]:
    """The summary as text, and a sentence on any rows that are left out.

    Every fixed effect is shown. Of any other trace with many entries, only the `most` largest are.
    """
    summary, cut = analysis.summary, []
    traces = summary.index.str.split("[", n=1).str[0]
    pieces = []
    for name, rows in summary.groupby(traces, sort=False):
        if name != "beta" and len(rows) > most:
            cut.append(f"{name} ({len(rows):,} entries)")
        ranked = name == "relevance" or (name != "beta" and len(rows) > most)
        pieces.append(rows.sort_values("mean", ascending=False).head(most) if ranked else rows)
    shown = pd.concat(pieces)
    table = shown[["mean", "sd", "lower", "upper"]].map(number)
    table[["ess_bulk", "ess_tail"]] = shown[["ess_bulk", "ess_tail"]].map("{:,.0f}".format)
    table["r_hat"] = shown.r_hat.map("{:.3f}".format)
    note = f"Only the {most} largest are shown of {some(cut)}. The summary itself has them all." if cut else ""
    return table.reset_index(), note
