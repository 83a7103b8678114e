"""What sets the covariates of a cluster's own rows apart from those of the whole table."""

from collections.abc import Collection
from typing import cast

import numpy as np
import pandas as pd

from torchslice.covariates.categorical.rows import CategoricalSchema
from torchslice.posterior.diagnostics.monte_carlo import FINE_ROUNDING, ROUNDING
from torchslice.posterior.profiles.typical import nameless_columns
from torchslice.report.formatting import number, plural, shorten
from torchslice.schema import Schema

NO_MARK = "no column stands out"
_MISSING = object()
"""The level of a line that counts a column's missing cells."""
_MIN_LEVEL_VARIANCE = 0.01
"""A level's variance p (1 - p) counts as at least this, so that a very rare level does not mark every cluster."""
_MIN_CONTRAST = 0.1
"""Standard deviations from the overall value. On a large table far less is clear, but would tell a reader nothing."""
_MIN_ERRORS = 2.0
"""Standard errors from the overall value, so that a few observed cells mark nothing by chance."""
_MIN_SCALE = 5
"""So many levels that are numbers are taken to have an order."""
_MOST_ROWS = 0.75
"""A mark that rests on a smaller share of the cluster's rows says how many it rests on."""
_NOISE = 1e-13
"""A column about 0 that is this much narrower than the table's wider ones holds only their rounding errors."""


def _from_the_model(rows: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Where the table is gone, the model's means stand in. `cells` is then the fewest that a cluster can have."""
    scales = {
        name: scale
        for block in schema["blocks"]
        for name, scale in zip(block["columns"], block.get("profile_scale", block.get("scale", [])), strict=False)
    }
    spread = rows.column.map(scales).astype(float).fillna(rows.overall.abs())
    cells = (rows["size"] - rows.column.map(schema["missing"]).fillna(0)).clip(lower=0)
    means = rows["mean"].where(cells > 0)
    spread = spread.where(rows.level.isna(), np.sqrt((rows.overall * (1 - rows.overall)).clip(lower=0)))
    return rows.assign(observed=means, winsorised=means, cells=cells, centre=rows.overall, spread=spread)


def _are_dead(rows: pd.DataFrame) -> pd.Series:
    """Constant, wholly missing, or mere rounding error, as the last principal components of a table can be."""
    size = rows.centre.abs() + rows.spread
    wide = rows.spread[rows.level.isna()].quantile(0.75)
    noise = (size < min(_NOISE * wide, FINE_ROUNDING)) & (rows.centre.abs() < rows.spread)
    return ~(rows.spread > _NOISE * size) | noise


def with_contrast(profiles: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The lines of the covariates that vary, each with its `name` and its `contrast` in units of its `spread`.

    `profiles` is from `Analysis.described`. The contrast is NaN where the cluster has no observed cell.
    """
    rows = profiles[profiles.kind == "covariate"]
    partly = rows.cells < _MOST_ROWS * rows["size"]
    if rows.cells.isna().all():
        rows = _from_the_model(rows, schema)
    rows = rows.assign(partly=partly)[~_are_dead(rows)].copy()
    rows["spread"] = rows.spread.where(rows.level.isna(), rows.spread.clip(lower=_MIN_LEVEL_VARIANCE**0.5))
    rows["contrast"] = (rows.winsorised - rows.centre) / rows.spread
    pairs = zip(rows.column, rows.level, strict=True)
    rows["name"] = [column if level is None else f"{column} = {level}" for column, level in pairs]
    return rows


def _as_range(row: pd.Series, levels: pd.DataFrame) -> pd.Series:
    """A level of a count or a scale with all those above or below it, if that sets the cluster further apart."""
    is_scale = len(levels) >= _MIN_SCALE and all(isinstance(level, int | float) for level in levels.level)
    if row.level is _MISSING or not is_scale:
        return row
    for sign, ascending in ((">=", False), ("<=", True)):
        ordered = levels.sort_values("level", ascending=ascending)
        observed, centre = ordered.observed.cumsum().to_numpy(), ordered.centre.cumsum().to_numpy()
        contrast = (observed - centre) / np.sqrt((centre * (1 - centre)).clip(_MIN_LEVEL_VARIANCE))
        if (at := int(contrast.argmax())) and contrast[at] > row.contrast:
            name = f"{row.column} {sign} {ordered.level.iloc[at]}"
            row = pd.Series(dict(row) | {"name": name, "observed": observed[at], "contrast": contrast[at]})
    return row


def _of_missing_cells(rows: pd.DataFrame, profiles: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """A line for each cluster that often lacks a column, where lacking it has a main effect on the outcome."""
    effects = schema.get("outcome", {}).get("main_effects")
    shares = {each["name"]: each["missing"] for each in (*effects["numbers"], *effects["levels"])} if effects else {}
    rows = rows[rows.column.map(shares).astype(float).between(0, 1, "neither")].drop_duplicates(["cluster", "column"])
    counted = rows.cluster.map(profiles[profiles.kind == "share"].set_index("cluster").cells)
    observed, overall = 1 - rows.cells / counted, rows.column.map(shares).astype(float)
    contrast = (observed - overall) / np.sqrt((overall * (1 - overall)).clip(lower=_MIN_LEVEL_VARIANCE))
    lines = rows.assign(observed=observed, contrast=contrast, cells=counted, level=_MISSING, partly=False)
    return lines[(contrast >= _MIN_CONTRAST) & (contrast * np.sqrt(counted) >= _MIN_ERRORS)]


def _variables(schema: Schema) -> dict[str, str]:
    """For each column of a joint variable, the first of them."""
    blocks = cast(list[CategoricalSchema], schema["blocks"])
    sets = ([block["columns"][at] for at in places] for block in blocks for places in block.get("members", []))
    return {name: names[0] for names in sets for name in names}


def _mark(row: pd.Series) -> str:
    if row.level is _MISSING:
        return f"{shorten(row.column, 60)} missing ({row.observed:.0%})"
    cells = f" in {plural(int(row.cells), 'row')}" if row.partly else ""
    if row.level is not None:
        return f"{shorten(row['name'], 60)} ({row.observed:.0%}{cells})"
    value = number(row.observed if abs(row.observed) > ROUNDING * row.spread else 0.0, row.spread)
    return f"{shorten(row['name'], 60)} {'high' if row.contrast > 0 else 'low'} ({value}{cells})"


def marks_of(profiles: pd.DataFrame, schema: Schema, count: int, first: Collection[str] = ()) -> pd.Series:
    """For each cluster of `profiles`, the `count` columns that most set it apart, as text.

    The rows and the model must both show the difference. A level is named only where it is commoner than overall.
    A joint variable gives one mark. Other columns only fill the places that the `first` ones leave.
    """
    rows = with_contrast(profiles, schema)
    rows = rows[~rows.column.isin(nameless_columns(schema))]
    by_column = rows.groupby(["cluster", "column"])
    size = rows.contrast.where(rows.level.notna(), rows.contrast.abs())
    shown = (size >= _MIN_CONTRAST) & (size * np.sqrt(rows.cells) >= _MIN_ERRORS)
    shown &= (rows.observed - rows.centre) * rows.contrast > 0  # a wild value can carry a mean to the other side
    shown &= (rows.lower > rows.overall) | (rows.upper < rows.overall)
    rows = pd.concat([rows[shown], _of_missing_cells(rows, profiles, schema)], ignore_index=True)
    rows = rows.iloc[np.argsort(-rows.contrast.abs().to_numpy(), kind="stable")]
    rows = rows.iloc[np.argsort(~rows.column.isin(first).to_numpy(), kind="stable")]
    variables = _variables(schema)
    rows = rows.assign(variable=[variables.get(column, column) for column in rows.column])
    best = rows.drop_duplicates(["cluster", "variable"]).groupby("cluster").head(count)
    texts = {
        cluster: "; ".join(
            _mark(_as_range(row, by_column.get_group((cluster, row.column)))) for _, row in own.iterrows()
        )
        for cluster, own in best.groupby("cluster")
    }
    return pd.Series(texts, dtype=object).reindex(profiles.cluster.unique(), fill_value=NO_MARK)
