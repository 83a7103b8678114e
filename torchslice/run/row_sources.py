"""Where the results find a run's rows: in memory after a fit, and later in the run folder or the table's own file."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchslice.data.table import Slot, Table
from torchslice.data.writing import replacing
from torchslice.errors import InputError
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.fitted_rows import RowSource
from torchslice.run.settings import options_of

ROWS = "rows.pt"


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


def _read_rows(folder: Path, saved: dict[str, Any]) -> dict[str, Any]:
    """What `write_rows` stored. If the run has gone on since, only the weights and keys still hold."""
    with contextlib.suppress(Exception):  # the file is absent or damaged, and its content is then computed again
        stored = torch.load(folder / ROWS, map_location="cpu", weights_only=True)
        if torch.equal(stored["kept"], saved["kept_rows"]):
            discarded = saved.get("history", {}).get("discarded", 0)
            current = stored.pop("draws") == [discarded, saved["draws"]["count"] - discarded]
            return {name: value for name, value in stored.items() if current or name in ("weights", "keys")}
    return {}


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

    return RowSource(read, _read_rows(folder, saved) | {"kept": saved["kept_rows"]})
