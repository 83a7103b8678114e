"""The clusters, the groups and the summary as tables of text, for the terminal and the report."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.errors import some
from torchslice.posterior.analysis import Analysis, Groups
from torchslice.posterior.partitions.moments import MIN_ROWS
from torchslice.posterior.profiles.by_column import ranked_columns
from torchslice.posterior.profiles.typical import Typical, nameless_columns, typical_rows
from torchslice.report.formatting import active_columns, intervals, number, percent, plural, shorten
from torchslice.report.marks import marks_of
from torchslice.report.risks import UNKNOWN, Risks, risks_of
from torchslice.report.text import escape

MARKS = "marked by"
TYPICAL = "typical rows"
OF_WORDS = (MARKS, TYPICAL, "quantity", "effect", "predictor", "column", "lowest", "highest")
_LONG_CELL = 40
"""In HTML, a column with a longer cell may wrap."""
_AUXILIARY_TRACES = ("log_", "dirichlet_", "gaussian_", "total_mass")
"""How the names begin of the traces that only show how the chains move. A brief summary leaves them out."""
_MAX_BRIEF_EFFECTS = 20
_MAX_EXAMPLE = 80
_MIN_SHOWN_SHARE = 0.005
"""A stray cluster has no profile worth showing, unless the table is so small that it holds this share of the rows.
A brief table shows no cluster with less."""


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
    """How many parts there are, how many are shown, and any weights."""
    risks: Risks | None
    weighted: bool
    typical: Typical | None
    leading_columns: list[str]
    """Where only some columns form the clusters, those and any others that bear on the outcome."""

    @property
    def order(self) -> list[int]:
        """The parts that are shown: by falling risk if it formed them, and otherwise by size."""
        if self.risks and self.risks.chosen_by_outcomes and not self.risks.by_level:
            return list(self.risks.lines.sort_values("mean", ascending=False).cluster)
        return list(self.profiles.cluster.unique())

    @property
    def shares(self) -> pd.Series:
        """Each part's share of the rows or, with weights, of the population."""
        lines = self.profiles[self.profiles.kind == "share"].set_index("cluster")
        return lines.observed.fillna(lines["mean"]) if self.weighted else lines["size"] / len(self.partition)

    @property
    def legend(self) -> str:
        text = self.risks.legend(self.noun) if self.risks else ""
        if self.typical:
            named = f"by {self.typical['column']}" if self.typical["column"] else "by their number, from 0"
            return f"{text} Typical rows are those nearest to the {self.noun}'s centre, {named}.".strip()
        if not (self.profiles.kind == "covariate").any():
            return text
        if self.profiles.cells.notna().any():
            return f"{text} Covariates are described by the {self.noun}'s own rows.".strip()
        return (
            f"{text} Without the run's table, covariates are described by the model's means, which lie nearer "
            f"together than those of the rows where {self.noun}s overlap."
        ).strip()

    @property
    def note(self) -> str:
        """Plain words on any risks that mislead."""
        return self.risks.note(self.noun) if self.risks else ""


def _view(analysis: Analysis, noun: str, parts: Groups, sentence: str, most: int, brief: bool) -> View:
    """At most the `most` largest parts. With weights, a part counts as large by its rows or by its share."""
    sizes, weighted = parts.partition.bincount().numpy(), analysis.rows.weights is not None
    large = sizes >= min(len(parts.partition) if brief else MIN_ROWS, _MIN_SHOWN_SHARE * len(parts.partition))
    shares = parts.profiles[parts.profiles.kind == "share"].set_index("cluster")["mean"]
    listed = shares.index[large[shares.index] | (weighted & (shares >= _MIN_SHOWN_SHARE))]
    shown = (listed if len(listed) else shares.index)[:most]
    if len(shown) < len(sizes):
        rest = int(sizes.sum() - sizes[shown].sum())
        sentence += f" Shown here: the {len(shown)} largest. The others hold {rest:,} of the rows."
    if weighted:
        sentence += (
            f" Shares, risks and profiles are weighted by the column {analysis.options.weights!r}, which corrects "
            "for sampling between clusters, but not within them."
        )
    profiles = parts.profiles[parts.profiles.cluster.isin(shown)]
    risks = risks_of(analysis, parts.partition, profiles, by_risk=parts.basis == "risk")
    typical = typical_rows(analysis, parts.partition, parts.certainty)
    return View(
        noun, parts.partition, parts.certainty, profiles, sentence, risks, weighted, typical, _leading(analysis)
    )


def _leading(analysis: Analysis) -> list[str]:
    active = active_columns(analysis.model, analysis.schema)
    every = [name for block in analysis.schema["blocks"] for name in block["columns"]]
    if len(active) == len(every):
        return []
    ranked = [name for entry in ranked_columns(analysis, search=False) for name in entry["columns"]]
    return list(dict.fromkeys([*ranked, *(name for name in every if name in active)]))


def cluster_view(analysis: Analysis, most: int, brief: bool = False) -> View:
    """The `most` largest clusters of the default partition."""
    parts = Groups(analysis.partition(), analysis.certainty(), analysis.described())
    sentence = f"The best partition has {plural(int(parts.partition.max()) + 1, 'cluster')}."
    return _view(analysis, "cluster", parts, sentence, most, brief)


def _how_grouped(analysis: Analysis, groups: Groups) -> str:
    count, clusters = int(groups.partition.max()) + 1, int(analysis.partition().max()) + 1
    if groups.basis == "risk":
        return (
            f"The rows fall in {count} groups by their predicted risk and their profile, and not by their own outcome."
        )
    sentence = f"The best partition has {plural(clusters, 'cluster')}."
    if groups.basis == "stored":
        return f"{sentence} The run's clusters.csv joins them into {plural(count, 'group')}."
    return f"{sentence} Joining those that belong together puts all rows in {plural(count, 'group')}."


def _is_one_group(analysis: Analysis) -> bool:
    return analysis.options.groups == "auto" and analysis.groups is not None and not analysis.groups.partition.any()


def group_view(analysis: Analysis, most: int) -> View | None:
    """The groups that the results lead with, if there are any to tell apart."""
    if (groups := analysis.groups) is None or _is_one_group(analysis):
        return None
    return _view(analysis, "group", groups, _how_grouped(analysis, groups), most, brief=False)


def leading_view(analysis: Analysis, most: int, brief: bool = True) -> View:
    """The groups, or else the clusters, of which a `brief` view has only the sizeable ones."""
    if view := group_view(analysis, most):
        return view
    view = cluster_view(analysis, most, brief)
    if not (analysis.groups and _is_one_group(analysis)):
        return view
    lack = "No groups that differ in risk were found" if analysis.groups.basis == "risk" else "No group stands apart"
    return replace(view, sentence=f"{lack}, so these are the model's clusters. {view.sentence}")


def leading_note(analysis: Analysis, view: View) -> str:
    """The note on misleading risks in the leading view or, if joined groups hide them, in the sizeable clusters."""
    if view.note or view.noun == "cluster" or not (view.risks and view.risks.feedback):
        return view.note and "* " + view.note
    return cluster_view(analysis, len(view.partition), brief=True).note


def settled_groups(analysis: Analysis, view: View) -> str:
    """A sentence on which groups are settled in all that their table shows. Nothing for clusters."""
    if view.noun != "group":
        return ""
    settled = analysis.diagnostics(view.partition).settled
    numbers = settled.index.str.extract(r"^(?:cluster|risk)\[(\d+)", expand=False)
    by_group = settled.groupby(numbers, sort=False).all()
    if by_group.all():
        return "Every sizeable group is settled."
    if not by_group.any():
        return "No group is wholly settled."
    return f"Groups that are not wholly settled: {some(list(by_group.index[~by_group]))}."


def cluster_table(analysis: Analysis, view: View, marks: int) -> pd.DataFrame:
    """A line for each cluster or group that is shown, with the `marks` columns that most set it apart."""
    shares = view.profiles[view.profiles.kind == "share"].set_index("cluster")
    table = pd.DataFrame({view.noun: shares.index.astype(str), "rows": shares["size"].map("{:,}".format)})
    if analysis.groups and analysis.groups.basis != "risk" and view.noun == "cluster" and not _is_one_group(analysis):
        groups = pd.Series(analysis.groups.partition.numpy()).groupby(view.partition.numpy()).unique()
        table.insert(1, "group", groups.map(lambda found: ", ".join(map(str, sorted(found)))))
    table["share"] = view.shares.map(percent)
    table["certainty"] = pd.Series(view.certainty.numpy()).groupby(view.partition.numpy()).mean().map("{:.0%}".format)
    if view.risks and view.risks.chosen_by_outcomes:
        del table["certainty"]  # the covariates place a row, which leaves little doubt
    if view.risks:
        table = table.assign(**view.risks.columns())
        table.loc[view.risks.misleading.cluster, view.noun] = "* " + table[view.noun]
    for kind in ("median", "shape"):
        if len(lines := view.profiles[view.profiles.kind == kind]):
            table[f"{kind} (95% interval)"] = np.where(lines.cells == 0, UNKNOWN, intervals(lines))
    covariates = sum(len(block["columns"]) for block in analysis.schema["blocks"])
    if covariates > len(nameless_columns(analysis.schema)):
        table[MARKS] = marks_of(view.profiles, analysis.schema, marks, view.leading_columns)
    if view.typical:
        table[TYPICAL] = [examples_of(view.typical, part) for part in table.index]
    return table.loc[view.order]


def examples_of(typical: Typical, part: int) -> str:
    examples = typical["examples"][part] if part < len(typical["examples"]) else []
    if not typical["is_text"]:
        return ", ".join(shorten(example, _MAX_EXAMPLE) for example in examples)
    return "; ".join(f"“{text if len(text) <= _MAX_EXAMPLE else text[: _MAX_EXAMPLE - 1] + '…'}”" for text in examples)


def summary_table(analysis: Analysis, most: int, brief: bool = False) -> tuple[pd.DataFrame, str]:
    """The summary as text, and a sentence on any rows that are left out.

    Of a trace with many entries only the `most` largest are shown, but fixed effects are cut only in a `brief` table.
    """
    summary, cut, sections = analysis.summary, [], []
    for name, rows in summary.groupby(summary.index.str.split("[", n=1).str[0], sort=False):
        if brief and name.startswith(_AUXILIARY_TRACES):
            continue
        limit = most if name != "beta" else _MAX_BRIEF_EFFECTS if brief else len(rows)
        if len(rows) > limit:
            cut.append(f"the {limit} {'first' if name == 'beta' else 'largest'} of {name} ({len(rows):,} entries)")
        ranked = name == "relevance" or (name != "beta" and len(rows) > limit)
        sections.append((rows.sort_values("mean", ascending=False) if ranked else rows).head(limit))
    shown = pd.concat(sections)
    table = pd.DataFrame(
        {name: list(map(number, shown[name], shown.sd)) for name in ("mean", "sd", "lower", "upper")}, shown.index
    )
    for name in ("ess_bulk",) if brief else ("ess_bulk", "ess_tail"):
        table[name] = shown[name].map("{:,.0f}".format)
    table["r_hat"] = shown.r_hat.map("{:.3f}".format)
    table.loc[shown.ess_bulk.isna(), "ess_bulk":] = ""
    table.loc[shown.ess_bulk.isna() & (shown.r_hat == 1), "sd":"upper"] = ""  # a constant has only its value
    note = f"Only {some(cut)} are shown. The summary itself has them all." if cut else ""
    return (table.rename(shorten) if brief else table).reset_index(), note


def diagnostics_table(analysis: Analysis, most: int) -> tuple[pd.DataFrame, str]:
    """The diagnostics as text, the answers before the traces, and a sentence on any rows that are left out."""
    table = analysis.diagnostics()
    prefixes = table.index.str.split("[", n=1).str[0]
    worst = table.error.fillna(np.inf).groupby(prefixes).rank(method="first", ascending=False) <= most
    shown = table[worst].iloc[np.argsort(table.index[worst].isin(analysis.summary.index), kind="stable")]
    formats = {"r_hat": "{:.3f}", "ess": "{:,.0f}", "error": "{:.2f}"}
    texts = pd.DataFrame({name: shown[name].map(form.format) for name, form in formats.items()}).replace("nan", "")
    texts.loc[shown.error == 0, list(formats)] = ""
    texts["settled"] = np.where(shown.settled, "yes", "no")
    cut = some(list(prefixes[~worst].unique()))
    return texts.reset_index(), f"Of {cut}, only the {most} with the largest error are shown." * bool(cut)


def as_html(frame: pd.DataFrame) -> str:
    """A table of texts, with every one escaped."""
    classes = [
        ' class="words long"' if frame[name].str.len().max() > _LONG_CELL else ' class="words"' * (name in OF_WORDS)
        for name in frame
    ]

    def line(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(classes, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{style}>{escape(str(cell))}</{tag}>" for style, cell in pairs) + "</tr>"

    body = "".join(line("td", row) for row in frame.to_numpy())
    return f'<div class="scroll"><table><thead>{line("th", frame)}</thead><tbody>{body}</tbody></table></div>'
