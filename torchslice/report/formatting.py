"""The model, the verdict and the clusters in plain words, for the terminal and the report."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.factor import Schema
from torchslice.model.model import Model
from torchslice.model.serialization import serialize
from torchslice.outcomes.family import FamilyHooks
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics import MAX_R_HAT, MIN_ESS, Verdict


def number(value: float) -> str:
    """Three significant digits, or all the digits before the point."""
    if not np.isfinite(value):
        return str(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:#.3g}" if value else "0"


def interval(mean: float, lower: float, upper: float, percent: bool = False) -> str:
    if percent:
        digits = 2 if upper < 0.02 else 1
        return f"{100 * mean:.{digits}f}% ({100 * lower:.{digits}f} to {100 * upper:.{digits}f})"
    return f"{number(mean)} ({number(lower)} to {number(upper)})"


def some(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def risk_title(model: Model, schema: Schema) -> str:
    assert model.outcome is not None
    described = schema["outcome"]
    event = f" = {described['levels'][1]}" if "levels" in described and "predictors" not in described else ""
    return f"{FamilyHooks(model.outcome).quantity} of {described['columns'][0]}{event}"


def describe_model(model: Model, schema: Schema) -> list[str]:
    lines = [f"{schema['rows']:,} rows, clustered under {serialize(model.process, code='…')}."]
    for block, described in zip(model.blocks, schema["blocks"], strict=True):
        kind = type(block).__name__
        if kind == "Gaussian":
            kind += " (diagonal covariance)" if getattr(block, "diagonal", False) else " (full covariance)"
        selection = ", with variable selection" if getattr(block, "select", False) else ""
        lines.append(f"{kind} columns{selection}: {some(described['columns'])}.")
    if model.outcome:
        described = schema["outcome"]
        lines.append(f"{type(model.outcome).__name__} outcome: each cluster has its own {risk_title(model, schema)}.")
        if "predictors" in described:
            lines[-1] += f" The reference level is {described['levels'][0]}."
        if "event_levels" in described:
            lines[-1] += f" An event is {described['columns'][1]} = {described['event_levels'][1]}."
        effects = described["effects"]
        pairs = zip(effects["columns"], effects["levels"], strict=True)
        if names := [f"{name} (against {levels[0]})" if levels else name for name, levels in pairs]:
            lines.append(f"Fixed effects, the same in every cluster: {some(names)}.")
    holes = [f"{column} {count:,}" for column, count in schema["missing"].items() if count]
    lines.append(f"Missing cells, which are integrated out: {some(holes, 200)}." if holes else "No cell is missing.")
    return lines + schema["notes"]


def resume_command(folder: Path, draws: int | None = None) -> str:
    return f"torchslice resume {shlex.quote(str(folder))}" + (f" --draws {draws}" if draws else "")


def describe_verdict(verdict: Verdict, folder: Path | None) -> list[str]:
    """A headline, and then what failed and what to do."""
    if not verdict.problems:
        return [
            f"Converged: every R-hat is at most {MAX_R_HAT}, every bulk ESS is at least {MIN_ESS}, and "
            "the chains' partitions agree."
        ]
    draws = verdict.suggested_draws
    advice = f"Fit again with draws={draws}, and with out= so that `torchslice resume` can lengthen the run."
    if folder:
        advice = f"Lengthen the run with: {resume_command(folder, draws)}"
    return ["Not converged: the results may depend on where the chains started.", *verdict.problems, advice]


def shown_clusters(partition: Tensor, most: int) -> tuple[int, str]:
    """How many of the largest clusters to show, and a sentence on that. A few stray rows have no profile."""
    sizes = partition.bincount()
    shown = min(int((sizes >= min(5, len(partition) / 200)).sum()), most) or min(len(sizes), most)
    text = f"The best partition has {len(sizes):,} cluster{'s' * (len(sizes) > 1)}."
    if shown < len(sizes):
        text += f" Shown here: the {shown} largest. The others hold {int(sizes[shown:].sum()):,} of the rows."
    return shown, text


def feature_name(column: str, level: object) -> str:
    return column if level is None else f"{column} = {level}"


def with_contrast(profiles: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The covariate rows, with each one's distance from the overall value in standard deviations."""
    rows = profiles[profiles.kind == "covariate"].copy()
    scales = {
        name: scale
        for block in schema["blocks"]
        for name, scale in zip(block["columns"], block.get("scale", []), strict=False)
    }
    spread = rows.column.map(scales).astype(float).fillna(rows.overall.abs())
    spread = spread.where(rows.level.isna(), np.sqrt((rows.overall * (1 - rows.overall)).clip(lower=0.01)))
    rows["contrast"] = ((rows["mean"] - rows.overall) / spread).fillna(0.0)
    rows["clear"] = (rows.lower > rows.overall) | (rows.upper < rows.overall)
    rows["name"] = [feature_name(column, level) for column, level in zip(rows.column, rows.level, strict=True)]
    return rows


def _marks(rows: pd.DataFrame, count: int) -> str:
    """The columns that set a cluster apart. A level is named when it is commoner there."""
    rows = rows[rows.clear & (rows.level.isna() | (rows.contrast > 0))]
    rows = rows.loc[rows.contrast.abs().sort_values(ascending=False).index].drop_duplicates("column").head(count)
    return "; ".join(
        f"{row['name']} {'high' if row.contrast > 0 else 'low'} ({number(row['mean'])})"
        if row.level is None
        else f"{row['name']} ({row['mean']:.0%})"
        for _, row in rows.iterrows()
    )


def cluster_table(analysis: Analysis, most: int, marks: int) -> pd.DataFrame:
    """The `most` largest clusters as text, each with the `marks` columns that most set it apart."""
    model, schema, profiles = analysis.model, analysis.schema, analysis.profiles()
    certainty = pd.Series(analysis.certainty().numpy()).groupby(analysis.partition().numpy()).mean()
    profiles = profiles[profiles.cluster < most]
    sizes = profiles.groupby("cluster")["size"].first()
    table = pd.DataFrame({"cluster": sizes.index.astype(str), "rows": sizes.map("{:,}".format)})
    table["certainty"] = certainty.map("{:.0%}".format)
    if model.outcome:
        risks, percent = profiles[profiles.kind == "risk"], FamilyHooks(model.outcome).quantity == "probability"
        if "predictors" in schema["outcome"]:
            texts = [f"{level} {mean:.0%}" for level, mean in zip(risks.level, risks["mean"], strict=True)]
        else:
            texts = [
                interval(mean, low, high, percent) for mean, low, high in risks[["mean", "lower", "upper"]].to_numpy()
            ]
        table[risk_title(model, schema)] = (
            pd.Series(texts, index=risks.cluster.to_numpy()).groupby(level=0).agg(", ".join)
        )
    if model.blocks:
        table["marked by"] = pd.Series(
            {cluster: _marks(rows, marks) for cluster, rows in with_contrast(profiles, schema).groupby("cluster")}
        )
    return table


def summary_table(summary: pd.DataFrame, most: int) -> pd.DataFrame:
    """As text, with only the `most` largest of many relevances."""
    relevance = summary[summary.index.str.startswith("relevance[")].sort_values("mean", ascending=False)
    shown = pd.concat([summary.drop(relevance.index), relevance.head(most)])
    table = shown[["mean", "sd", "lower", "upper"]].map(number)
    table[["ess_bulk", "ess_tail"]] = shown[["ess_bulk", "ess_tail"]].map("{:,.0f}".format)
    table["r_hat"] = shown.r_hat.map("{:.3f}".format)
    return table.reset_index()
