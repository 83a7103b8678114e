"""The table that `torchslice predict` writes: each new row's expected outcome and its likeliest cluster."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchslice.data.identifiers import Identifiers, find_identifiers, read_identifiers, with_identifiers
from torchslice.data.sources import Data
from torchslice.data.table import Table
from torchslice.errors import DataWarning
from torchslice.posterior import estimates
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.prediction import assignment, predicting
from torchslice.run.folder import stored_identifiers
from torchslice.run.results import cluster_lines
from torchslice.run.row_sources import UNREADABLE, partitions_in, read_partitions


def _partitions(analysis: Analysis, kept_rows: np.ndarray, folder: Path) -> dict[str, np.ndarray]:
    """The run's own file is read, since another release that wrote it may have numbered the clusters otherwise."""
    counts = np.array(analysis.schema.get("frequencies", kept_rows), dtype=np.int64)
    try:
        return read_partitions(folder, counts)
    except FileNotFoundError:  # the run has not finished
        pass
    except UNREADABLE:
        warnings.warn(
            f"{folder / 'clusters.csv'} cannot be read as the run wrote it, so the clusters are found again. "
            "`torchslice report` writes it anew.",
            DataWarning,
            stacklevel=2,
        )
    return partitions_in(cluster_lines(analysis, kept_rows), counts)


def _identifiers(analysis: Analysis, saved: dict[str, Any], table: Table) -> Identifiers:
    """The run's own identifiers are known by name, since a few new rows cannot show what a column is."""
    known = [found for name in stored_identifiers(saved) if (found := table.find(name))]
    taken = [*analysis.schema["missing"], analysis.options.weights, analysis.options.frequencies]
    return read_identifiers(table, known or find_identifiers(table, taken))


def prediction_lines(analysis: Analysis, saved: dict[str, Any], folder: Path, new: Data, level: float) -> pd.DataFrame:
    """A line for each of the `new` rows, from the checkpoint `saved`. The columns of any outcome come first."""
    estimates.tails(level)
    table = analysis.thinned_predictive(1).table(new)
    if analysis.model.outcome:
        lines = predicting.predict(analysis.predictive, table, level).to_frame()
    else:
        lines = pd.DataFrame(index=range(table.rows))
    for name, partition in _partitions(analysis, saved["kept_rows"].numpy(), folder).items():
        chance, likeliest = assignment.assign(analysis, table, partition).max(1)
        lines[name] = np.unique(partition)[likeliest.numpy()]
        lines[f"{name}_probability"] = chance.numpy()
    return with_identifiers(lines, _identifiers(analysis, saved, table))
