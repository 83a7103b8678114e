"""Where the results find a run's rows: in memory after a fit, and later in the run folder or the table's own file."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.compat.pickles import released_groups
from torchslice.data.table import Slot, Table
from torchslice.data.writing import replacing
from torchslice.errors import InputError
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.fitted_rows import RowSource
from torchslice.run.settings import options_of

ROWS = "rows.pt"
_FINDINGS = ("held_out", "by_column")
"""The entries of rows.pt that rest on no draw, and are slow to compute."""
UNREADABLE = (OSError, KeyError, TypeError, ValueError)


def _copied(table: Table) -> Table:
    """On the CPU, and safe from any later change to the caller's own arrays."""
    matrices = {id(cells.matrix): cells.matrix for cells in table.cells.values() if isinstance(cells, Slot)}
    matrices = {key: matrix.detach().to("cpu", copy=True) for key, matrix in matrices.items()}
    cells = {
        name: Slot(matrices[id(cells.matrix)], cells.index) if isinstance(cells, Slot) else cells.copy()
        for name, cells in table.cells.items()
    }
    return replace(table, cells=cells)


def source_of_fit(problem: Problem, from_file: bool) -> RowSource:
    """The rows of a run that has just been sampled."""
    table = problem.table if from_file else _copied(problem.table)
    first = next(iter(table.cells.values()))
    # A list is held as a Series with no name, and the index of that is not the caller's.
    index = first.index if isinstance(first, pd.Series) and first.name is not None and not from_file else None
    return RowSource(lambda: table, {"kept": torch.from_numpy(problem.kept_rows)}, index)


def write_rows(analysis: Analysis, folder: Path) -> None:
    """Store what the results took from the table."""
    with replacing(folder / ROWS) as file:
        torch.save({"draws": [analysis.history.discarded, analysis.draws.count]} | analysis.stored_rows(), file)


def _read_rows(folder: Path, kept_rows: Tensor, draws: list[int]) -> dict[str, Any]:
    """What `write_rows` stored. If the run has gone on since, only what rests on no draw still holds."""
    with contextlib.suppress(Exception):  # the file is absent or damaged, and its content is then computed again
        stored = torch.load(folder / ROWS, map_location="cpu", weights_only=True)
        if torch.equal(stored["kept"], kept_rows):
            current = stored.pop("draws") == draws
            lasting = ("weights", "keys", *_FINDINGS)
            return {name: value for name, value in stored.items() if current or name in lasting}
    return {}


def stored_findings(folder: Path, kept_rows: Tensor) -> dict[str, Any]:
    """What a run that has gone on need not compute again."""
    return {name: value for name, value in _read_rows(folder, kept_rows, []).items() if name in _FINDINGS}


def partitions_in(lines: pd.DataFrame, counts: np.ndarray) -> dict[str, np.ndarray]:
    """The fitted rows' clusters, and their groups if there are any, from lines such as those of clusters.csv.

    `counts` says how many times each input row was fitted.
    """
    fitted = lines.set_index("row").loc[np.arange(len(counts)).repeat(counts)]
    if len(lines) != len(counts):
        raise ValueError("the lines are not those of the run's table")
    names = ["cluster", "group"] if "group" in fitted else ["cluster"]
    return {name: fitted[name].astype("Int64").to_numpy(dtype=np.int64) for name in names}


def read_partitions(folder: Path, counts: np.ndarray) -> dict[str, np.ndarray]:
    """`partitions_in` the run's clusters.csv. It raises one of `UNREADABLE` if the file is gone or has changed."""
    lines = pd.read_csv(folder / "clusters.csv", usecols=lambda name: name in ("row", "cluster", "group"))
    return partitions_in(lines, counts)


def stored_rows(folder: Path, settings: dict[str, Any], kept_rows: Tensor, draws: list[int]) -> dict[str, Any]:
    """What the folder holds for `RowSource.stored`, at these numbers of discarded and remaining `draws`.

    A run of an earlier release has no setting `groups`. Until it has, its groups are those of its clusters.csv.
    """
    stored: dict[str, Any] = _read_rows(folder, kept_rows, draws) | {"kept": kept_rows}
    groups, asked = stored.pop("groups", None), settings.get("groups")
    if groups and groups["asked"] == (asked or "auto") and not (asked and groups["basis"] == "stored"):
        return stored | {"groups": groups}
    with contextlib.suppress(*UNREADABLE):
        if not asked:
            *_, labels = read_partitions(folder, kept_rows.long().numpy()).values()
            stored["groups"] = released_groups(torch.from_numpy(labels).unique(return_inverse=True)[1])
    return stored


def source_of_folder(folder: Path, saved: dict[str, Any], model: Model) -> RowSource:
    """The rows of the checkpoint `saved`. The table's file is read only if needed, and used only if unchanged."""
    settings, schema, fingerprint = saved["settings"], saved["schema"], saved["fingerprint"]

    def read() -> Table | None:
        if settings["data"] is None:
            return None
        options = replace(options_of(settings), initial_clusters=1, initial_labels=None)
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit has given them
            problem = Problem.of(model, settings["data"], options, schema)
            return problem.table if problem.fingerprint() == fingerprint else None
        return None

    discarded = saved.get("history", {}).get("discarded", 0)
    draws = [discarded, saved["draws"]["count"] - discarded]
    return RowSource(read, stored_rows(folder, settings, saved["kept_rows"], draws))
