"""The files of a run folder that are made from its draws."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchslice.data.identifiers import Identifiers, with_identifiers
from torchslice.data.writing import write_csv
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.input_rows import InputRows
from torchslice.posterior.profiles.outcome_terms import area_effects
from torchslice.run.row_sources import write_rows


def cluster_lines(analysis: Analysis, kept_rows: np.ndarray) -> pd.DataFrame:
    """A line for each input row, with its `group` too where the results lead with groups. A dropped row is empty."""
    rows = InputRows(analysis)
    fitted = pd.DataFrame(
        {"cluster": rows.labels(analysis.partition()).numpy(), "certainty": rows.certainty().numpy().round(4)}
    )
    if analysis.groups:
        fitted["group"] = rows.labels(analysis.groups.partition).numpy()
    if rows.copies:
        kept_rows = rows.copies.counts > 0
        fitted = fitted[kept_rows]
    whole = fitted.astype({name: "Int64" for name in fitted if name != "certainty"})
    return whole.set_index(np.flatnonzero(kept_rows)).reindex(range(len(kept_rows))).rename_axis("row").reset_index()


def write_results(analysis: Analysis, kept_rows: np.ndarray, folder: Path, identifiers: Identifiers) -> np.ndarray:
    """Write the CSV files and the report, and return the pixels of the report's first figure."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from torchslice.report.html import write_report
    from torchslice.report.plots import all_figures, styled

    write_rows(analysis, folder)
    write_csv(folder / "summary.csv", analysis.summary.reset_index())
    write_csv(folder / "diagnostics.csv", analysis.diagnostics().reset_index())
    write_csv(folder / "clusters.csv", with_identifiers(cluster_lines(analysis, kept_rows), identifiers))
    write_csv(folder / "profiles.csv", analysis.profiles())
    if "spatial" in analysis.schema.get("outcome", {}):
        write_csv(folder / "areas.csv", area_effects(analysis.draws.snapshots(), analysis.schema, 0.95).reset_index())
    figures = all_figures(analysis)
    write_report(analysis, folder / "report.html", figures)
    with styled():
        canvas = FigureCanvasAgg(next(iter(figures.values())))
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
