"""The files of a run folder that are made from its draws."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchslice.data.writing import write_csv
from torchslice.results import Posterior


def cluster_lines(posterior: Posterior, kept_rows: np.ndarray) -> pd.DataFrame:
    """A line for each input row. A row that was dropped has no cluster."""
    fitted = pd.DataFrame(
        {"cluster": posterior.partition().numpy(), "certainty": posterior.certainty().numpy().round(4)}
    )
    lines = fitted.set_index(np.flatnonzero(kept_rows)).reindex(range(len(kept_rows)))
    return lines.astype({"cluster": "Int64"}).rename_axis("row").reset_index()


def write_results(posterior: Posterior, kept_rows: np.ndarray, folder: Path) -> np.ndarray:
    """Returns the main figure's pixels."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from torchslice.report.html import write_report
    from torchslice.report.plots import styled

    write_csv(folder / "summary.csv", posterior.summary().reset_index())
    write_csv(folder / "clusters.csv", cluster_lines(posterior, kept_rows))
    write_csv(folder / "profiles.csv", posterior.profiles())
    figures = posterior.figures()
    write_report(posterior, folder / "report.html", figures)
    with styled():
        canvas = FigureCanvasAgg(figures["profiles"])
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
