"""A posterior as a notebook shows it."""

from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting, tables
from torchslice.report.text import escape
from torchslice.report.verdict import describe_verdict

_MAX_CLUSTERS = 10
_MARKS = 3


def posterior_html(analysis: Analysis) -> str:
    """The verdict and the largest groups or clusters. Every name from the data is escaped."""
    view = tables.leading_view(analysis, _MAX_CLUSTERS)
    chains, draws = analysis.trace["clusters"].shape
    run = f"{formatting.plural(chains, 'chain')} of {draws:,} draws, {analysis.schema['rows']:,} rows."
    verdict = describe_verdict(analysis, in_python=True)
    advice = " ".join([*verdict.sentences, verdict.step])
    notes = filter(None, [view.legend, tables.leading_note(analysis, view)])
    return (
        f"<div><p><strong>{escape(verdict.headline)}</strong> {escape(advice)}</p>"
        + f"<p>{run} {escape(view.sentence)}</p>"
        + tables.as_html(tables.cluster_table(analysis, view, _MARKS))
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
        + "</div>"
    )
