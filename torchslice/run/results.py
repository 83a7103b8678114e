"""The files of a run folder that are made from its draws."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchslice.data.identifiers import Identifiers, with_identifiers
from torchslice.data.writing import write_csv, write_text
from torchslice.numerics.aside import Aside
from torchslice.numerics.threads import beside_copies
from torchslice.options import Options, count_of_groups
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.input_rows import InputRows
from torchslice.posterior.profiles.main_effects import main_effects
from torchslice.posterior.profiles.outcome_terms import area_effects
from torchslice.run.config import write_settings
from torchslice.run.folder import write_checkpoint
from torchslice.run.row_sources import write_rows
from torchslice.schema import Schema


def check_groups(options: Options, schema: Schema) -> None:
    """Refuse, before any sampling or writing, more groups than there are rows."""
    if options.groups != "auto":
        count_of_groups("groups", options.groups, schema["rows"])


def cluster_lines(analysis: Analysis, kept_rows: np.ndarray) -> pd.DataFrame:
    """A line for each input row, with its `group` too where those are not its clusters. A dropped row is empty."""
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


def store_settings(folder: Path, saved: dict[str, Any]) -> None:
    """Write the checkpoint `saved` and config.yaml again, after a change to a setting that only the results read."""
    write_checkpoint(folder, saved)
    config = folder / "config.yaml"
    lines = config.read_text(encoding="utf-8", errors="replace").splitlines(True) if config.is_file() else []
    write_text(config, "".join(line for line in lines if line.startswith("#")) + write_settings(saved["settings"]))


def _write_tables(analysis: Analysis, kept_rows: np.ndarray, folder: Path, identifiers: Identifiers) -> None:
    write_csv(folder / "diagnostics.csv", analysis.diagnostics().reset_index())
    write_csv(folder / "clusters.csv", with_identifiers(cluster_lines(analysis, kept_rows), identifiers))
    write_csv(folder / "profiles.csv", analysis.profiles())
    if "main_effects" in analysis.schema.get("outcome", {}):
        effects = main_effects(analysis.draws.snapshots(), analysis.model.outcome, analysis.schema, 0.95)
        write_csv(folder / "main_effects.csv", effects.reset_index())
    if "spatial" in analysis.schema.get("outcome", {}):
        write_csv(folder / "areas.csv", area_effects(analysis.draws.snapshots(), analysis.schema, 0.95).reset_index())


def write_results(analysis: Analysis, kept_rows: np.ndarray, folder: Path, identifiers: Identifiers) -> np.ndarray:
    """Write the CSV files and the report, and return the pixels of the leading profiles.

    A spare core draws the figures that need no partition while this one finds the partitions, and then most others.
    """
    from torchslice.report.drawing import drawings_and_pixels, drawings_of
    from torchslice.report.html import write_report
    from torchslice.report.plots import figures_of, plots_of_draws, plots_of_partitions
    from torchslice.report.story import PAGE, Story

    write_csv(folder / "summary.csv", analysis.summary.reset_index())
    story = Story(analysis, PAGE)
    first = Aside(lambda: drawings_of(figures_of(plots_of_draws(story))))
    with beside_copies():
        _write_tables(analysis, kept_rows, folder, identifiers)
    try:
        plots = plots_of_partitions(story)
        drawings, own = first.result(), {"map": plots.pop("map")} if "map" in plots else {}
        second = Aside(lambda: drawings_and_pixels(plots))
        with beside_copies():
            drawings |= drawings_of(figures_of(own))
    finally:
        write_rows(analysis, folder)  # with what the figures took from the table
    rest = functools.cache(second.result)
    write_report(analysis, folder / "report.html", lambda: drawings | rest()[0])
    return rest()[1]
