"""A posterior as a notebook shows it."""

from html import escape

from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting, tables

_MAX_CLUSTERS = 10


def posterior_html(analysis: Analysis) -> str:
    """The verdict and the largest groups or clusters. Every name from the data is escaped."""
    view = tables.group_view(analysis, _MAX_CLUSTERS) or tables.cluster_view(analysis, _MAX_CLUSTERS)
    headline = formatting.describe_verdict(analysis.verdict, analysis.folder)[0]
    table = tables.cluster_table(analysis, view, 3).to_html(index=False, border=0)
    return f"<div><p><strong>{escape(headline)}</strong></p><p>{escape(view.sentence)}</p>{table}</div>"
