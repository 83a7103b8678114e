"""Which columns matter, and the main and fixed effects, as tables of text."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from torchslice.errors import some
from torchslice.outcomes.family import Family
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.profiles.by_column import Cell, Ranked, quotable
from torchslice.posterior.profiles.main_effects import main_effects
from torchslice.posterior.profiles.typical import nameless_columns
from torchslice.report.formatting import active_columns, intervals, number, percent, plural, risk_title, shorten

_RATIOS = {"logit": "odds ratio", "log": "rate ratio"}
IN_CLUSTERS = "†"


def ratio_name(family: Family) -> str | None:
    """What the exponential of an effect is."""
    traits = family.family_traits()
    return "hazard ratio" if traits.proportional_hazards else _RATIOS.get(str(traits.link))


def variable_name(columns: list[str]) -> str:
    return shorten(columns[0]) if len(columns) == 1 else f"{shorten(columns[0], 16)} … {shorten(columns[-1], 16)}"


def _plain(value: float, spread: float) -> str:
    return (
        f"{value:{',' * (abs(value) >= 1e4)}.0f}" if value.is_integer() and abs(value) < 1e7 else number(value, spread)
    )


def cell_names(cells: list[Cell]) -> list[str]:
    ends = [end for cell in cells for end in cell["range"] or []]
    spread = float(np.median(np.diff(ends[::2]))) if len(ends) > 2 else 0.0

    def name(cell: Cell) -> str:
        if cell["range"]:
            return " to ".join(dict.fromkeys(_plain(end, spread) for end in cell["range"]))
        return "missing" if cell["level"] is None else shorten(cell["level"], 24)

    return list(map(name, cells))


def observed_title(analysis: Analysis) -> str:
    """What the risks of a column's cells are."""
    family, column = analysis.model.outcome, analysis.schema["outcome"]["columns"][0]
    assert family
    if family.family_traits().survival:
        return f"events per unit of {column}"
    if family.family_traits().per_level:
        return f"share of one level of {column}"
    return risk_title(analysis.model, analysis.schema)


def is_probability(analysis: Analysis) -> bool:
    assert analysis.model.outcome
    return analysis.model.outcome.family_traits().risk_name == "probability"


def as_risk(analysis: Analysis, value: float, spread: float = 0.0) -> str:
    return percent(value) if is_probability(analysis) else number(value, spread)


def extremes(analysis: Analysis, entry: Ranked) -> list[str]:
    """A variable's lowest and highest risk, each with the cell that has it, or nothing."""
    pairs = list(compress(zip(entry["cells"], cell_names(entry["cells"]), strict=True), quotable(entry["cells"])))
    if len(pairs := sorted(pairs, key=lambda pair: pair[0]["risk"][0])) < 2:
        return []
    spread = pairs[-1][0]["risk"][0] - pairs[0][0]["risk"][0]
    level = "" if entry["outcome_level"] is None else f" {shorten(entry['outcome_level'], 16)}"
    return [f"{as_risk(analysis, cell['risk'][0], spread)}{level} ({name})" for cell, name in (pairs[0], pairs[-1])]


def matters_by_absence(entry: Ranked) -> bool:
    """Whether most of the variance between a variable's cells lies between its missing rows and all the others."""
    cells = entry["cells"]
    absent = np.array([cell["level"] is None and not cell["range"] for cell in cells], dtype=bool)
    if not absent.any() or absent.all():
        return False
    risks, rows = np.array([(cell["risk"][0], cell["rows"]) for cell in cells]).T
    present, overall = np.average(risks[~absent], weights=rows[~absent]), np.average(risks, weights=rows)
    return bool(rows[~absent] @ (risks[~absent] - present) ** 2 < rows @ (risks - overall) ** 2 / 2)


def on_joint_names(ranked: list[Ranked]) -> str:
    """What the first name that stands for several columns means, or nothing."""
    if not (columns := next((entry["columns"] for entry in ranked if len(entry["columns"]) > 1), None)):
        return ""
    return (
        f" {variable_name(columns)} is {len(columns):,} columns taken as one: {some(list(map(shorten, columns)), 4)}."
    )


def column_table(analysis: Analysis, ranked: list[Ranked]) -> pd.DataFrame:
    active = active_columns(analysis.model, analysis.schema)
    every = sum(len(block["columns"]) for block in analysis.schema["blocks"]) == len(active)
    names = [
        variable_name(each["columns"]) + IN_CLUSTERS * (not every and each["columns"][0] in active) for each in ranked
    ]
    table = pd.DataFrame({"column": names, "share": [f"{entry['share']:.0%}" for entry in ranked]})
    ends = [extremes(analysis, entry) or ["", ""] for entry in ranked]
    if any(lowest for lowest, _ in ends):
        table[["lowest", "highest"]] = ends
    return table


@dataclass(frozen=True)
class MainEffects:
    """The main effects whose intervals leave out 0, the largest for one sd of its column first."""

    rows: pd.DataFrame
    """`mean`, `lower` and `upper` on the scale of the linear predictor, with the `column`, by a label."""
    total: int
    ratio: str | None

    @classmethod
    def of(cls, analysis: Analysis) -> "MainEffects | None":
        schema, family = analysis.schema, analysis.model.outcome
        if family is None or "main_effects" not in schema["outcome"]:
            return None
        every = main_effects(analysis.draws.snapshots(), family, schema, 0.95)
        columns = {name for block in schema["blocks"] for name in block["columns"]} - nameless_columns(schema)
        rows = every[((every.lower > 0) | (every.upper < 0)) & every.column.isin(columns)]
        rows = rows.iloc[np.argsort(-rows.per_sd.abs().to_numpy(), kind="stable")]
        references = {
            each["name"]: each["levels"][int(np.flatnonzero(each["counts"])[0])]
            for each in schema["outcome"]["main_effects"]["levels"]
            if any(each["counts"])
        }
        active, labels, steps = active_columns(analysis.model, schema), [], []
        for name, row in rows.iterrows():
            to = f", for {shorten(row.outcome_level, 16)}" if "outcome_level" in row else ""
            column, step = shorten(row.column) + IN_CLUSTERS * (row.column in active), 1.0
            if row.level is not None:
                label = f"{column} = {shorten(row.level, 24)} (against {shorten(references[row.column], 24)})"
            elif str(name).startswith(f"{row.column} is missing"):
                label = f"{column} is missing"
            else:
                step = float(f"{row.per_sd / row['mean']:.1g}")
                label = f"{column}, per {_plain(step, 0.0) if step >= 1 else f'{step:g}'}"
            labels.append(label + to)
            steps.append(step)
        scaled = rows[["mean", "lower", "upper"]].mul(steps, axis=0).assign(column=rows.column).set_axis(labels)
        return cls(scaled, len(every), ratio_name(family))

    def note(self, shown: int) -> str:
        """How to read a table of so many of the rows."""
        clear = len(self.rows)
        text = f"Of {plural(self.total, 'effect')}, {clear:,} {'has' if clear == 1 else 'have'} an interval that "
        text += f"leaves out {int(bool(self.ratio))}."
        if shown < clear:
            text += f" The table has the largest for one sd of {'its' if shown == 1 else 'their'} column."
        return f"{text} Each effect is adjusted for the others and the clusters, and is shrunk towards no effect."

    def table(self, rows: pd.DataFrame) -> pd.DataFrame:
        values = rows[["mean", "lower", "upper"]]
        texts = intervals(np.exp(values.clip(upper=700)) if self.ratio else values)
        return pd.DataFrame({"effect": rows.index, f"{self.ratio or 'difference'} (95% interval)": texts})


def fixed_effect_table(analysis: Analysis) -> pd.DataFrame:
    rows = analysis.summary[analysis.summary.index.str.startswith("beta[")]
    table = pd.DataFrame({"effect": rows.index.str[len("beta[") : -1], "β (95% interval)": intervals(rows)})
    assert analysis.model.outcome is not None
    if ratio := ratio_name(analysis.model.outcome):
        table[f"{ratio}, exp β"] = intervals(np.exp(rows.clip(upper=700)))
    return table


def adjusted_for(analysis: Analysis) -> str:
    """What β is adjusted for."""
    schema, described = analysis.schema, analysis.schema["outcome"]
    text = "β is the change in the linear predictor for one unit of a fixed effect, within a cluster"
    text += " and an area" * ("spatial" in described)
    text += " and at the same other fixed effects" * (len(described["effects"]["columns"]) > 1)
    if "main_effects" not in described:
        return f"{text}."
    columns = described["main_effects"]["columns"]
    every = len(columns) == sum(len(block["columns"]) for block in schema["blocks"])
    which = f"{'all ' * every}{len(columns):,} of the covariates"
    which = {1: "the covariate", 2: "both covariates"}.get(len(columns), which) if every else which
    return (
        f"{text}. It is also adjusted for the main effects of {which} "
        f"({some(list(map(shorten, columns)), 8)}). So it leaves out any effect that passes through those: exclude a "
        "mediator, or fit with main_effects=False (--main-effects false)."
    )
