"""What a run found, in the order in which a reader asks. The terminal, the notebook and the report all show this."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from torchslice.errors import some
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.profiles.by_column import Ranked, ranked_columns
from torchslice.report import effects, tables
from torchslice.report.effects import IN_CLUSTERS, MainEffects
from torchslice.report.formatting import active_columns, listed, plural, shorten
from torchslice.report.marks import NO_MARK
from torchslice.report.prediction import Performance

_NAMED, _MIN_NAMED_SHARE = 4, 0.05


@dataclass(frozen=True)
class Room:
    """The most lines of each kind that are shown."""

    columns: int
    effects: int
    effects_of_a_column: int
    fixed_effects: int | None
    groups: int
    marks: int
    brief: bool = True


TERMINAL, NOTEBOOK, PAGE = Room(8, 8, 1, 20, 30, 3), Room(6, 6, 1, 10, 10, 3), Room(12, 24, 4, None, 40, 4, False)


@dataclass(frozen=True)
class Section:
    """One question and its answer."""

    name: str
    """That of its figure, if it has one."""
    title: str
    answer: list[str]
    table: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    """How to read the table."""
    warning: str = ""


class Story:
    """Making one may take a second fit, unless the run has stored its scores."""

    def __init__(self, analysis: Analysis, room: Room) -> None:
        self.analysis, self.room = analysis, room
        explains = bool(analysis.model.outcome and analysis.model.blocks)
        self.performance = Performance.of(analysis) if explains else None
        self.found = self.performance.found if self.performance else None
        self.is_additive = self.performance.is_additive if self.performance else None
        self.ranked: list[Ranked] = ranked_columns(analysis, search=True)[: room.columns] if self.found else []
        self.main = MainEffects.of(analysis) if self.found is not False else None

    @cached_property
    def view(self) -> tables.View:
        return tables.leading_view(self.analysis, self.room.groups, self.room.brief)

    @property
    def main_rows(self) -> pd.DataFrame | None:
        """Where the clusters hold more than a sum of effects does, those of their columns are mere remainders."""
        if not self.main:
            return None
        hidden = active_columns(self.analysis.model, self.analysis.schema) if self.is_additive is False else set()
        rows = self.main.rows[~self.main.rows.column.isin(hidden)]
        rows = rows.groupby("column", sort=False).head(self.room.effects_of_a_column).head(self.room.effects)
        return None if rows.empty else rows

    def sections(self) -> list[Section]:
        found = (self._prediction(), self._columns(), self._main_effects(), self._groups(), self._fixed_effects())
        return [section for section in found if section]

    def _prediction(self) -> Section | None:
        if not (performance := self.performance):
            return None
        screening, warning = self.analysis.schema.get("screening"), ""
        if screening and (leaks := screening["leaks"]):
            warning = (
                f"{some(leaks)} {'each ' * (len(leaks) > 1)}all but determine{'s' * (len(leaks) == 1)} the outcome, "
                "which is likely a leak. Exclude a column that is not known before the outcome is, and fit again."
            )
        title = "How well the outcome is predicted"
        return Section("held_out", title, performance.sentences(), performance.table(), [performance.method()], warning)

    def _columns(self) -> Section | None:
        if not self.ranked:
            return None
        analysis, (first, *others) = self.analysis, self.ranked
        name, ends = effects.variable_name(first["columns"]), effects.extremes(analysis, first)
        title = effects.observed_title(analysis)
        answer = [f"{name} matters most{' beyond the fixed effects' * ('beta' in analysis.trace)}."]
        if ends and first["overall"] is not None:
            overall = effects.as_risk(analysis, first["overall"])
            answer.append(f"The {title} is {overall} overall, and runs from {ends[0]} to {ends[1]} with it.")
        named = [first, *[each for each in others if each["share"] >= _MIN_NAMED_SHARE][:_NAMED]]
        if names := [effects.variable_name(each["columns"]) for each in named[1:]]:
            answer.append(f"Next {'come' if len(names) > 1 else 'comes'} {listed(names)}.")
        if absent := [effects.variable_name(each["columns"]) for each in named if effects.matters_by_absence(each)]:
            answer.append(
                f"For {listed(absent)}, most of the difference is between the rows that have a value and those that "
                "lack one, so ask why it is missing."
            )
        screening = analysis.schema.get("screening")
        if screening and screening["pairs"] and not self.is_additive:
            pairs = [" with ".join(map(shorten, pair["columns"])) for pair in screening["pairs"][:2]]
            answer.append(f"Some act together: {'; '.join(pairs)}.")
        table = effects.column_table(analysis, self.ranked)
        note = "Share is of what all columns explain, in-sample. One column can stand in for a correlated one."
        if "lowest" in table:
            note += f" Lowest and highest are the observed {title}, by level or range of the column, and not adjusted."
        note += f" {IN_CLUSTERS} marks a column that forms the clusters." * any(
            IN_CLUSTERS in name for name in table.column
        )
        return Section("columns", "Which columns matter", answer, table, [note + effects.on_joint_names(self.ranked)])

    def _main_effects(self) -> Section | None:
        if not self.main or (rows := self.main_rows) is None:
            return None
        screening = self.analysis.schema.get("screening")
        additive = bool(self.is_additive and not (screening and screening["kept"] == "clustered"))
        answer = (
            "The answer is mostly main effects: adding up an effect for each column predicts as well as the whole "
            "model, or nearly. So read the groups as bands of risk, and not as distinct types."
        )
        leading = [entry["columns"][0] for entry in self.ranked if entry["share"] >= _MIN_NAMED_SHARE]
        active, shown = active_columns(self.analysis.model, self.analysis.schema), set(self.main.rows.column)
        if carried := [shorten(name) for name in leading if name in active and name not in shown]:
            answer += (
                f" In this fit the clusters carry the effect of {listed(carried)}, which the main effects then lack."
            )
        note = self.main.note(len(rows))
        if self.is_additive is False:
            note += " The columns that form the clusters act mostly through those, and are left out here."
        elif active:
            note += (
                f" A column that forms the clusters ({IN_CLUSTERS}) also acts through them, so it can matter much and "
                "have a small effect here, or none."
            )
        return Section("main_effects", "Main effects", [answer] * additive, self.main.table(rows), [note])

    def _on_risk(self, table: pd.DataFrame) -> list[str]:
        """The range of the groups' risks, and how much of the risk they hold."""
        view, performance = self.view, self.performance
        if not view.risks:
            return []
        if self.found is False:
            return [f"They describe the covariates. Differences in their {view.risks.title} are no finding."]
        lines = [view.risks.span(view.noun), performance.on_groups(view.noun) if performance else ""]
        if lines[0] and tables.MARKS in table and (marks := table[tables.MARKS][view.risks.ends[1]]) != NO_MARK:
            lines[0] += f" The latter is marked by {marks}."
        if not lines[1] and performance and (share := self.analysis.risk_held(view.partition)) is not None:
            lines[1] = f"In-sample, the {view.noun}s hold {share:.0%} of the variation in predicted risk."
        return list(filter(None, lines))

    def _groups(self) -> Section:
        analysis, view = self.analysis, self.view
        table, warning = tables.cluster_table(analysis, view, self.room.marks), tables.leading_note(analysis, view)
        notes = [f"{tables.settled_groups(analysis, view)} {view.legend}".strip()]
        if view.risks and view.risks.chosen_by_outcomes:
            clusters = plural(int(analysis.partition().max()) + 1, "cluster")
            notes.append(f"The best partition has {clusters}, which the groups can cut across.")
        name = "groups" if view.noun == "group" else "profiles"
        return Section(
            name, f"{view.noun.capitalize()}s", [view.sentence, *self._on_risk(table)], table, notes, warning
        )

    def _fixed_effects(self) -> Section | None:
        if "beta" not in self.analysis.trace:
            return None
        table = effects.fixed_effect_table(self.analysis)
        shown = table[: self.room.fixed_effects]
        notes = [effects.adjusted_for(self.analysis)]
        notes += [f"These are the first {len(shown)} of {len(table):,}."] * (len(shown) < len(table))
        assert self.analysis.model.outcome
        measure = effects.ratio_name(self.analysis.model.outcome) or "difference"
        pairs = [f"{text} for {shorten(name)}" for name, text in zip(table.effect, table.iloc[:, -1], strict=True)]
        answer = f"Within clusters, the {measure} is {listed(pairs)}."
        return Section("fixed_effects", "Fixed effects", [answer] * (len(table) <= _NAMED), shown, notes)
