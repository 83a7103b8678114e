"""What sets a cluster's covariates apart from those of the whole table."""

import numpy as np
import pandas as pd

from torchslice.factor import Schema
from torchslice.report.formatting import number, shorten

_MIN_LEVEL_VARIANCE = 0.01
"""A level's variance p (1 - p) counts as at least this, so that a very rare level does not mark every cluster."""
_MIN_CONTRAST = 0.1
"""Standard deviations from the overall value. On a large table far less is clear, but would tell a reader nothing."""


def with_contrast(profiles: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The covariate rows, with each one's `spread` in the whole table and its `contrast` in those units."""
    rows = profiles[profiles.kind == "covariate"].copy()
    scales = {
        name: scale
        for block in schema["blocks"]
        for name, scale in zip(block["columns"], block.get("profile_scale", block.get("scale", [])), strict=False)
    }
    spread = rows.column.map(scales).astype(float).fillna(rows.overall.abs())
    of_levels = np.sqrt((rows.overall * (1 - rows.overall)).clip(lower=_MIN_LEVEL_VARIANCE))
    rows["spread"] = spread.where(rows.level.isna(), of_levels)
    rows["contrast"] = ((rows["mean"] - rows.overall) / rows.spread).fillna(0.0)
    rows["clear"] = (rows.lower > rows.overall) | (rows.upper < rows.overall)
    pairs = zip(rows.column, rows.level, strict=True)
    rows["name"] = [column if level is None else f"{column} = {level}" for column, level in pairs]
    return rows


def _marks(rows: pd.DataFrame, count: int) -> list[str]:
    """The columns that most set a cluster apart. A level is named only where it is commoner than overall."""
    rows = rows[rows.clear & (rows.contrast.where(rows.level.notna(), rows.contrast.abs()) >= _MIN_CONTRAST)]
    rows = rows.loc[rows.contrast.abs().sort_values(ascending=False).index].drop_duplicates("column").head(count)
    return [
        f"{shorten(row['name'], 60)} {'high' if row.contrast > 0 else 'low'} ({number(row['mean'], row.spread)})"
        if row.level is None
        else f"{shorten(row['name'], 60)} ({row['mean']:.0%})"
        for _, row in rows.iterrows()
    ]


def marks_of(profiles: pd.DataFrame, schema: Schema, count: int) -> pd.Series:
    """For each cluster of `profiles`, the `count` columns that most set it apart, as text."""
    by_cluster = with_contrast(profiles, schema).groupby("cluster")
    texts = {cluster: "; ".join(_marks(rows, count)) or "no column stands out" for cluster, rows in by_cluster}
    return pd.Series(texts, dtype=object)
