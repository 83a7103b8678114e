"""Numbers, the model and the verdict in plain words, for the terminal and the report."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchslice.covariates.base import Covariates, is_active, traits_of
from torchslice.errors import some
from torchslice.model.model import Model, describe_selection
from torchslice.model.serialization import serialize
from torchslice.report.text import printable, shell_word
from torchslice.schema import BlockSchema, Schema

_MAX_EXTRA_DIGITS = 4
"""Beyond three significant digits. The draws are stored in float32, which holds about seven."""


def number(value: float, spread: float = 0.0) -> str:
    """Three significant digits or all before the point, and more where a fifth of `spread` would not show.

    Digits are grouped only from five on, so that a year reads as one.
    """
    if not np.isfinite(value) or not value:
        return str(value) if value else "0"
    if not 1e-4 <= abs(value) < (1e12 if 0 < spread < abs(value) / 100 else 1e7):
        return f"{value:#.3g}"
    decimals = 2 - math.floor(math.log10(abs(float(f"{value:.3g}"))))
    if 0 < spread < math.inf:
        decimals = max(decimals, min(-math.floor(math.log10(spread / 5)), decimals + _MAX_EXTRA_DIGITS))
    return f"{value:{',' * bool(abs(value) >= 1e4)}.{max(decimals, 0)}f}"


def percent(value: float) -> str:
    if 0 < value < 1e-4:
        return "<0.01%"
    return f"{value:.{2 if 0 < value < 0.001 else 1}%}" if np.isfinite(value) else str(value)


def interval(mean: float, lower: float, upper: float, *, as_percent: bool = False) -> str:
    if as_percent:
        digits = 2 if upper < 0.02 else 1
        return f"{100 * mean:.{digits}f}% ({100 * lower:.{digits}f} to {100 * upper:.{digits}f})"
    if -1e4 < lower < 0 < upper < 1e4:  # digits far below the interval's width would only be noise about 0
        decimals = max(2 - math.floor(math.log10(max(upper, -lower))), 0)
        if decimals <= _MAX_EXTRA_DIGITS + 2:
            return f"{mean:z.{decimals}f} ({lower:z.{decimals}f} to {upper:z.{decimals}f})"
    return "{} ({} to {})".format(*(number(value, upper - lower) for value in (mean, lower, upper)))


def intervals(rows: pd.DataFrame, *, as_percent: bool = False) -> list[str]:
    """The `interval` of each row of a table with the columns `mean`, `lower` and `upper`."""
    return [interval(*values, as_percent=as_percent) for values in rows[["mean", "lower", "upper"]].to_numpy()]


def shorten(text: object, most: int = 34) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-most // 2 + 1 :]}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def active_columns(model: Model, schema: Schema) -> set[str]:
    """The columns that form the clusters."""
    pairs = zip(model.blocks, schema["blocks"], strict=True)
    return {name for block, described in pairs if is_active(block) for name in described["columns"]}


def risk_title(model: Model, schema: Schema) -> str:
    assert model.outcome is not None
    described = schema["outcome"]
    column = described["columns"][0]
    if model.outcome.family_traits().per_level:
        return f"{model.outcome.family_traits().risk_name} of each level of {column}"
    event = described["levels"][1] if "levels" in described else column
    return f"{model.outcome.family_traits().risk_name} of {column}" + f" = {event}" * (event != column)


def _describe_block(block: Covariates, described: BlockSchema) -> list[str]:
    kind, traits = type(block).__name__, [*traits_of(block).words]
    if isinstance(prior := getattr(block, "prior", None), str) and is_active(block):
        traits.append(f"{prior} prior")
    kind += f" ({', '.join(traits)})" if traits else ""
    selection = f", with {words}" if (words := describe_selection(block)) else ""
    lines = [f"{kind} columns{selection}: {some(described['columns'])}."]
    transforms = described.get("transforms") or {}
    for transform in dict.fromkeys(filter(None, transforms.values())):
        columns = [column for column, own in transforms.items() if own == transform]
        lines.append(f"Modelled on the {transform} scale, and reported in their own units: {some(columns)}.")
    if steps := [f"{column} to {step:.3g}" for column, step in (described.get("resolutions") or {}).items() if step]:
        lines.append(f"Treated as rounded: {some(steps)}.")
    return lines


def describe_model(model: Model, schema: Schema) -> list[str]:
    """A sentence each for the process, the blocks, the outcome and the missing cells, and then the table's notes."""
    lines = [f"{schema['rows']:,} rows, clustered under {serialize(model.process, code='…')}."]
    for block, own in zip(model.blocks, schema["blocks"], strict=True):
        lines += _describe_block(block, own)
    if model.outcome:
        described = schema["outcome"]
        lines.append(f"{type(model.outcome).__name__} outcome: each cluster has its own {risk_title(model, schema)}.")
        if model.outcome.family_traits().per_level:
            lines[-1] += f" The reference level is {described['levels'][0]}."
        if "event_levels" in described:
            lines[-1] += f" An event is {described['columns'][1]} = {described['event_levels'][1]}."
        effects = described["effects"]
        pairs = zip(effects["columns"], effects["levels"], strict=True)
        if names := [f"{name} (against {levels[0]})" if levels else name for name, levels in pairs]:
            lines.append(f"Fixed effects, the same in every cluster: {some(names)}.")
        if main := described.get("main_effects"):
            lines.append(f"Main effects, under a prior whose scale is learned: {some(main['columns'])}.")
    missing = [f"{column} {count:,}" for column, count in schema["missing"].items() if count]
    lines.append(f"Missing cells, which are integrated out: {some(missing, 40)}." if missing else "No cell is missing.")
    return [printable(line) for line in lines + schema["notes"]]


def split_command(line: str) -> tuple[str, str]:
    """A line of advice as its words and the command that it ends with, if any."""
    found = re.search(r"torchslice resume |ts\.resume\(", line)
    return (line[: found.start()], line[found.start() :]) if found else (line, "")


def resume_command(folder: Path, draws: int | None = None) -> str:
    return f"torchslice resume {shell_word(folder)}" + (f" --draws {draws}" if draws else "")
