"""The table that `torchslice predict` writes: each new row's expected outcome and its likeliest cluster."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from torchslice.data.sources import Data
from torchslice.errors import DataWarning
from torchslice.posterior import assignment, estimates, prediction
from torchslice.posterior.analysis import Analysis
from torchslice.run.results import cluster_lines


def _partitions_in(lines: pd.DataFrame, kept_rows: np.ndarray) -> dict[str, np.ndarray]:
    """The fitted rows' clusters, and their groups if there are any, from lines such as those of clusters.csv."""
    fitted = lines.set_index("row").loc[np.flatnonzero(kept_rows)]
    if len(lines) != len(kept_rows):
        raise ValueError("the lines are not those of the run's table")
    names = ["cluster", "group"] if "group" in fitted else ["cluster"]
    return {name: fitted[name].astype("Int64").to_numpy(dtype=np.int64) for name in names}


def _partitions(analysis: Analysis, kept_rows: np.ndarray, path: Path) -> dict[str, np.ndarray]:
    """The run's own file is read, since another release that wrote it may have numbered the clusters otherwise."""
    try:
        return _partitions_in(pd.read_csv(path), kept_rows)
    except FileNotFoundError:  # the run has not finished
        pass
    except (OSError, KeyError, TypeError, ValueError):
        warnings.warn(
            f"{path} cannot be read as the run wrote it, so the clusters are found again. `torchslice report` "
            "writes it anew.",
            DataWarning,
            stacklevel=2,
        )
    return _partitions_in(cluster_lines(analysis, kept_rows), kept_rows)


def prediction_lines(analysis: Analysis, kept_rows: np.ndarray, folder: Path, new: Data, level: float) -> pd.DataFrame:
    """A line for each of the `new` rows. The columns of any outcome come first."""
    estimates.tails(level)
    table = analysis.thinned_predictive(1).table(new)
    if analysis.model.outcome:
        lines = prediction.predict(analysis.predictive, table, level).to_frame()
    else:
        lines = pd.DataFrame(index=range(table.rows))
    for name, partition in _partitions(analysis, kept_rows, folder / "clusters.csv").items():
        chance, likeliest = assignment.assign(analysis, table, partition).max(1)
        lines[name] = np.unique(partition)[likeliest.numpy()]
        lines[f"{name}_probability"] = chance.numpy()
    return lines
