"""A posterior as a notebook shows it."""

from html import escape

from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting, tables

_MAX_CLUSTERS = 10
_MARKS = 3


def posterior_html(analysis: Analysis) -> str:
    """The verdict and the largest groups or clusters. Every name from the data is escaped."""
    view = tables.leading_view(analysis, _MAX_CLUSTERS)
    chains, draws = analysis.trace["clusters"].shape
    run = f"{formatting.plural(chains, 'chain')} of {draws:,} draws, {analysis.schema['rows']:,} rows."
    headline = formatting.describe_verdict(analysis.verdict, analysis.folder)[0]
    notes = filter(None, [view.legend, tables.leading_note(analysis, view)])
    return (
        f"<div><p><strong>{escape(headline)}</strong></p><p>{run} {escape(view.sentence)}</p>"
        + tables.as_html(tables.cluster_table(analysis, view, _MARKS))
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        + "</div>"
    )
