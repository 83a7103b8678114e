"""One self-contained HTML page. Every name from the data is escaped, and the page holds no script."""

import base64
from collections.abc import Callable
from importlib import resources
from pathlib import Path

from torchslice.data.writing import write_text
from torchslice.model.screening.words import screening_in_words
from torchslice.outcomes.regression.collapse import collapse_note
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.moments import MIN_ROWS
from torchslice.report import formatting, tables
from torchslice.report.drawing import Drawing
from torchslice.report.profile_plot import MAX_CLUSTERS
from torchslice.report.story import PAGE, Section, Story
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
    "areas": (
        "Effects of the areas",
        "What each area adds to the linear predictor, beyond the clusters and the fixed effects. The clusters' risks "
        "are those of an area whose effect is 0.",
    ),
    "relevance": (
        "Relevance of columns",
        "How much the clusters differ from the whole table in each column. At 0 a column plays no part in them.",
    ),
}
_OF_THE_CHAINS = {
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
_ON_PROFILES = (
    "In the figure, red is above the overall value and blue is below, and a cell is blank where no value is known. Of "
    "many columns, those that matter or differ most are drawn."
)
_MAX_ENTRIES = 20
_MIN_PIXELS_PER_INCH = 76
"""On a narrow screen a figure shrinks only this far, and then scrolls. Its smallest text is then about 7 pixels."""
_PHONE_INCHES = 6.5
"""A figure no wider than this has only large text, and shrinks to fit."""


def _image(drawing: Drawing, description: str) -> str:
    inches = drawing.inches
    least = f' style="min-width: {_MIN_PIXELS_PER_INCH * inches:.0f}px"' * bool(inches > _PHONE_INCHES)
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.svg).decode()}"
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


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' * bool(text)


def _finding(section: Section, figures: dict[str, Drawing]) -> str:
    notes = list(section.notes)
    if section.table is not None and section.name in ("groups", "profiles"):
        certainty = f"Certainty is the mean probability that a row of the {section.table.columns[0]} belongs with it. "
        notes.append(certainty * ("certainty" in section.table) + _ON_PROFILES * (tables.MARKS in section.table))
    parts = [
        f"<h2>{section.title}</h2>",
        f"<p>{escape(' '.join(section.answer))}</p>" * bool(section.answer),
        _note(section.warning),
        _image(figures[section.name], section.title) if section.name in figures else "",
        "" if section.table is None else tables.as_html(section.table),
    ]
    return "".join([*parts, *map(_caption, filter(None, notes))])


def _in_short(sections: list[Section]) -> str:
    """The answers alone, where there are several."""
    answers = [f"<li>{escape(' '.join(section.answer))}</li>" for section in sections if section.answer]
    warning = _note(sections[0].warning) if sections[0].name == "held_out" else ""
    return f'<h2>What was found</h2>{warning}<ul class="found">{"".join(answers)}</ul>' * (len(answers) > 1)


def _behind_the_groups(analysis: Analysis, figures: dict[str, Drawing]) -> list[str]:
    """How the clusters join into any groups, and then the clusters."""
    if "groups" not in figures:
        return []
    view, sections = tables.cluster_view(analysis, MAX_CLUSTERS), []
    if "joins" in figures:
        caption = (
            "Clusters are joined two at a time, first those whose rows are neighbours or are often drawn together. The "
            f"groups are the branches that a gap or a thin border sets apart. A cluster of under {MIN_ROWS} rows goes "
            f"to the nearest group and is not drawn, and neither is any beyond the {MAX_CLUSTERS} largest."
        )
        sections.append(_section("How the clusters join", caption, _image(figures["joins"], "A dendrogram")))
    answer = ["These are the model's own clusters, from which the groups above are derived.", view.sentence]
    table = tables.cluster_table(analysis, view, PAGE.marks)
    clusters = Section("profiles", "Clusters", answer, table, [view.legend], view.note and f"* {view.note}")
    return [*sections, _finding(clusters, figures)]


def _figures(texts: dict[str, tuple[str, str]], figures: dict[str, Drawing]) -> list[str]:
    return [_section(*words, _image(figures[name], words[0])) for name, words in texts.items() if name in figures]


def _diagnostics(analysis: Analysis, verdict: Statement) -> str:
    table, note = tables.diagnostics_table(analysis, _MAX_ENTRIES)
    caption = (
        "How far each answer can be trusted. R-hat compares the chains, ess is the number of independent draws that "
        f"these are worth, and error is the Monte Carlo error in posterior standard deviations. {note}"
    )
    return _section("Diagnostics", caption, _items(verdict.details), tables.as_html(table))


def write_report(analysis: Analysis, path: Path, draw: Callable[[], dict[str, Drawing]]) -> Path:
    """The figures are asked for once the words are ready, as another core may still be drawing them."""
    verdict = describe_verdict(analysis)
    collapse = collapse_note(analysis.model.outcome, analysis.schema.get("outcome", {}), analysis.trace)
    advice = "".join(f"<p>{_advice(line)}</p>" for line in [collapse, *verdict.sentences, verdict.step] if line)
    chains, draws = analysis.trace["clusters"].shape
    title = "Profile regression" if analysis.model.outcome else "Clustering"
    warmup = analysis.options.warmup + analysis.history.discarded
    run = f"{formatting.plural(chains, 'chain')} of {draws:,} draws, after {warmup:,} sweeps of warm-up."
    tone = "verdict" if analysis.succeeded else "verdict failed"
    sections, screening = Story(analysis, PAGE).sections(), analysis.schema.get("screening")
    settings = formatting.describe_model(analysis.model, analysis.schema)
    of_what = f"{escape(analysis.schema['outcome']['columns'][0])} in " if analysis.model.outcome else ""
    figures = draw()
    parts = [
        f"<h1>{title} of {of_what}{analysis.schema['rows']:,} rows</h1>",
        f'<div class="{tone}"><strong>{escape(verdict.headline)}</strong>{advice}</div>',
        '<p class="caption hint">Wide figures and tables scroll sideways.</p>',
        _in_short(sections),
        *(_finding(section, figures) for section in sections),
        *_behind_the_groups(analysis, figures),
        *_figures(_SECTIONS, figures),
        "<h2>Model</h2>" + _items([*(screening_in_words(screening) if screening else []), *settings, run]),
        *_figures(_OF_THE_CHAINS, figures),
    ]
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
