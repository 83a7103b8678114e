"""One self-contained HTML page. Every name from the data is escaped, and the page holds no script."""

import base64
import io
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchslice.data.writing import write_text
from torchslice.outcomes.regression.collapse import collapse_note
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.groups import KEPT_SEPARATION, MAX_GROUPS
from torchslice.posterior.partitions.moments import MIN_ROWS
from torchslice.report import formatting, tables
from torchslice.report.plots import styled
from torchslice.report.profile_plot import MAX_CLUSTERS
from torchslice.report.text import escape
from torchslice.report.verdict import Statement, describe_verdict

_SECTIONS = {
    "map": (
        "Map of the rows",
        "Rows lie close together if the same clusters fit their covariates. The map is a t-SNE of how well each "
        "sampled cluster fits each row, and sees neither the row's cluster nor its outcome. Points are moved apart so "
        "that none is hidden, and the distances between patches mean little. Pale rows are uncertain, grey ones are "
        "in very small clusters, and distant clusters can share a colour.",
    ),
    "fixed_effects": (
        "Fixed effects",
        "The change in the linear predictor for one unit of each effect, within a cluster.",
    ),
    "areas": (
        "Effects of the areas",
        "What each area adds to the linear predictor, beyond the clusters and the fixed effects. The clusters' risks "
        "are those of an area whose effect is 0.",
    ),
    "relevance": (
        "Relevance of columns",
        "How much the clusters differ from the whole table in each column. At 0 a column plays no part in them.",
    ),
    "clusters": (
        "Number of clusters",
        "K counts every occupied cluster, however small, so it often exceeds the number above.",
    ),
    "traces": ("Traces", "The draws after warm-up. Chains that have converged overlap and do not drift."),
    "similarity": (
        "Similarity",
        "How often two rows share a cluster. A dark block is a sure cluster, and shade between two blocks is overlap.",
    ),
    "density": ("Predictive density", "The density of a new row under the model, over a histogram of the data."),
}
_RATIOS = {"logit": "odds ratio", "log": "rate ratio"}
"""What exp β is under each link."""
_MAX_ENTRIES = 20
_MIN_PIXELS_PER_INCH = 76
"""On a narrow screen a figure shrinks only this far, and then scrolls. Its smallest text is then about 7 pixels."""
_PHONE_INCHES = 6.5
"""A figure no wider than this has only large text, and shrinks to fit."""


def _image(figure: Figure, description: str) -> str:
    drawing, inches = io.BytesIO(), figure.get_figwidth()
    with styled():
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
    least = f' style="min-width: {_MIN_PIXELS_PER_INCH * inches:.0f}px"' * bool(inches > _PHONE_INCHES)
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"
    return f'<div class="scroll"><img alt="{description}"{least} src="{source}"></div>'


def _advice(line: str) -> str:
    words, command = formatting.split_command(line)
    return escape(words) + f"<code>{escape(command)}</code>" * bool(command)


def _items(lines: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{_advice(line)}</li>" for line in lines) + "</ul>" if lines else ""


def _caption(text: str) -> str:
    return f'<p class="caption">{escape(text.strip())}</p>'


def _section(title: str, caption: str, *content: str) -> str:
    return f"<h2>{title}</h2>{_caption(caption)}" + "".join(content)


def _effects(analysis: Analysis) -> str:
    rows = analysis.summary[analysis.summary.index.str.startswith("beta[")]
    table = pd.DataFrame({"effect": rows.index.str[len("beta[") : -1], "β (95% interval)": formatting.intervals(rows)})
    assert analysis.model.outcome is not None
    traits = analysis.model.outcome.family_traits()
    if ratio := "hazard ratio" if traits.proportional_hazards else _RATIOS.get(str(traits.link)):
        table[f"{ratio}, exp β"] = formatting.intervals(np.exp(rows.clip(upper=700)))
    return tables.as_html(table)


def _profiles(analysis: Analysis, view: tables.View, figure: Figure) -> str:
    caption = f"{view.sentence} {tables.settled_groups(analysis, view)}".strip()
    if analysis.model.blocks:
        caption += (
            " Red is above the overall value and blue is below. A cell is blank where no value is known. Of many "
            "columns, those that differ most are drawn."
        )
    return _section(
        f"{view.noun.capitalize()}s",
        caption,
        f'<p class="note">* {escape(view.note)}</p>' * bool(view.note),
        _image(figure, "Risks beside covariate profiles"),
        tables.as_html(tables.cluster_table(analysis, view, 4)),
        _caption(f"{view.legend} Certainty is the mean probability that a row of the {view.noun} belongs with it."),
    )


def _partitions(analysis: Analysis, figures: dict[str, Figure]) -> list[str]:
    """Any groups and how the clusters join into them, and then the clusters."""
    groups = tables.group_view(analysis, MAX_CLUSTERS)
    sections = [_profiles(analysis, groups, figures["groups"])] if groups else []
    if "joins" in figures:
        caption = (
            "Clusters are joined two at a time, always the pair that one distribution describes best. The groups are "
            f"the fewest that keep {KEPT_SEPARATION:.0%} of the log likelihood that the clusters gain over one, and "
            f"at most {MAX_GROUPS}, unless that would join well-separated clusters. A cluster of under {MIN_ROWS} "
            f"rows goes to the nearest group and is not drawn, and neither is any beyond the {MAX_CLUSTERS} largest."
        )
        sections.append(_section("How the clusters join", caption, _image(figures["joins"], "A dendrogram")))
    return [*sections, _profiles(analysis, tables.cluster_view(analysis, MAX_CLUSTERS), figures["profiles"])]


def _diagnostics(analysis: Analysis, verdict: Statement) -> str:
    table, note = tables.diagnostics_table(analysis, _MAX_ENTRIES)
    caption = (
        "How far each answer can be trusted. R-hat compares the chains, ess is the number of independent draws that "
        f"these are worth, and error is the Monte Carlo error in posterior standard deviations. {note}"
    )
    return _section("Diagnostics", caption, _items(verdict.details), tables.as_html(table))


def write_report(analysis: Analysis, path: Path, figures: dict[str, Figure]) -> Path:
    verdict = describe_verdict(analysis)
    collapse = collapse_note(analysis.model.outcome, analysis.schema.get("outcome", {}), analysis.trace)
    advice = "".join(f"<p>{_advice(line)}</p>" for line in [collapse, *verdict.sentences, verdict.step] if line)
    chains, draws = analysis.trace["clusters"].shape
    title = "Profile regression" if analysis.model.outcome else "Clustering"
    warmup = analysis.options.warmup + analysis.history.discarded
    run = f"{formatting.plural(chains, 'chain')} of {draws:,} draws, after {warmup:,} sweeps of warm-up."
    tone = "verdict" if analysis.converged else "verdict failed"
    parts = [
        f"<h1>{title} of {analysis.schema['rows']:,} rows</h1>",
        f'<div class="{tone}"><strong>{escape(verdict.headline)}</strong>{advice}</div>',
        '<p class="caption hint">Wide figures and tables scroll sideways.</p>',
        "<h2>Model</h2>" + _items([*formatting.describe_model(analysis.model, analysis.schema), run]),
        *_partitions(analysis, figures),
    ]
    for name, (heading, caption) in _SECTIONS.items():
        if name in figures:
            table = _effects(analysis) if name == "fixed_effects" else ""
            parts.append(_section(heading, caption, _image(figures[name], heading), table))
    parts.append(_diagnostics(analysis, verdict))
    rates = ", ".join(f"{name} {rate:.1%}" for name, rate in analysis.acceptance.items())
    summary, note = tables.summary_table(analysis, _MAX_ENTRIES)
    caption = f"Acceptance rates: {rates or 'no move was tried'}. {note}"
    parts.append(_section("Summary", caption, tables.as_html(summary)))
    style = resources.files(__package__).joinpath("report.css").read_text()
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f"<title>{title}</title><style>{style}</style>"
    body = "\n".join(parts)
    write_text(path, f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n')
    return path
