"""A posterior as a notebook shows it."""

from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting, tables
from torchslice.report.story import NOTEBOOK, Section, Story
from torchslice.report.text import escape
from torchslice.report.verdict import describe_verdict


def _section(section: Section) -> str:
    table = "" if section.table is None else tables.as_html(section.table)
    warning = f"<p><strong>{escape(section.warning)}</strong></p>" * bool(section.warning)
    notes = "".join(f"<p><small>{escape(note)}</small></p>" for note in section.notes if note)
    return f"<p><strong>{section.title}.</strong> {escape(' '.join(section.answer))}</p>{table}{warning}{notes}"


def posterior_html(analysis: Analysis) -> str:
    """The verdict, and then what was found. Every name from the data is escaped."""
    chains, draws = analysis.trace["clusters"].shape
    run = f"{formatting.plural(chains, 'chain')} of {draws:,} draws, {analysis.schema['rows']:,} rows."
    verdict = describe_verdict(analysis, in_python=True)
    advice = " ".join([*verdict.sentences, verdict.step])
    sections = "".join(map(_section, Story(analysis, NOTEBOOK).sections()))
    return f"<div><p><strong>{escape(verdict.headline)}</strong> {escape(advice)}</p>{sections}<p>{run}</p></div>"
