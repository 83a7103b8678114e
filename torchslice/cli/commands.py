"""What each command does."""

import itertools
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from torchslice.cli.check import run_checks
from torchslice.cli.inference import choose_model
from torchslice.cli.new_rows import prediction_lines
from torchslice.cli.printing import print_results, print_sentences
from torchslice.data import simulate as simulated
from torchslice.data.sources import as_table
from torchslice.data.table import Table
from torchslice.data.writing import as_csv, write_csv
from torchslice.errors import DataWarning, InputError
from torchslice.mcmc.problem import Problem
from torchslice.options import with_one_rule
from torchslice.report import formatting
from torchslice.run import driver
from torchslice.run.config import read_config
from torchslice.run.folder import check_unused, locked, read_checkpoint, require_run, stored_identifiers
from torchslice.run.ranks import join_ranks
from torchslice.run.results import check_groups, store_settings, write_results
from torchslice.run.settings import as_number, keys_of_kind, options_of, read_setting


def _new_folder(data: str) -> Path:
    stem = Path(data).name.split(".")[0] or "run"
    folders = (Path("runs") / (f"{stem}-{count}" if count > 1 else stem) for count in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _settle_numbers(settings: dict[str, Any], table: Table) -> dict[str, Any]:
    """Check `trials` and `exposure` against the table, since a column's name can look like a number."""
    settled = dict(settings)
    for key in keys_of_kind("column_or_number"):
        value = settings.get(key)
        if isinstance(value, str) and table.find(value) is None and as_number(value) is not None:
            settled[key] = as_number(value)
        elif isinstance(value, float) and (name := next((n for n in table.cells if as_number(n) == value), None)):
            warnings.warn(
                f"{key} is taken as the number {value:g}. For the column of that name, put it in quotes: "
                f"--{key} \"'{name}'\", or {key}: '{name}' in a config.",
                DataWarning,
                stacklevel=2,
            )
    return settled


def fit(config: str | None, **flags: Any) -> None:
    began = time.monotonic()
    settings = read_config(Path(config)) if config else {}
    starts = len(settings.get("initial_clusters") or [])
    if starts > 1 and "chains" in flags and starts != read_setting("chains", flags["chains"]):
        del settings["initial_clusters"]  # the config gave one for each of its own chains
    if "priors" in flags:  # the flag overrides the config's choice for each block too
        settings = {key: value for key, value in settings.items() if not key.endswith("_prior")}
    settings |= with_one_rule({name: read_setting(name, value) for name, value in flags.items()})
    if not settings.get("data"):
        raise InputError("Name the table with --data FILE, or with `data:` in a config.")
    options, progress = options_of(settings), settings.get("progress") is not False

    def prepare() -> tuple[Problem, list[str]]:
        if ranks.leads:
            check_unused(folder)
        table = as_table(settings["data"], options.missing, options.decimal, sheet=options.sheet)
        model, decisions = choose_model(_settle_numbers(settings, table), table)
        return Problem.of(model, table, options, identify=True), decisions

    with join_ranks() as ranks:
        folder = ranks.announce(
            Path(settings["out"]).expanduser() if settings.get("out") else _new_folder(settings["data"])
        )
        problem, decisions = ranks.together(prepare)
        if ranks.leads:
            print_sentences([*decisions, *formatting.describe_model(problem.model, problem.schema)])
        analysis = driver.start(problem, driver.location(settings["data"]), folder, progress, ranks, began)
    if analysis:
        print_results(analysis, folder)


def resume(run: str, **flags: Any) -> None:
    given = {name: read_setting(name, value) for name, value in flags.items()}
    data, progress = given.pop("data", None), given.pop("progress", True)
    with join_ranks() as ranks:
        analysis = driver.carry_on(Path(run), given, None, data, progress, ranks)
    if analysis:
        print_results(analysis, Path(run))


def report(run: str, groups: str | None = None) -> None:
    folder = Path(run)
    require_run(folder)
    with locked(folder):
        saved = read_checkpoint(folder)
        if groups is not None:
            saved["settings"] |= {"groups": read_setting("groups", groups)}
        analysis = driver.open_run(folder, saved, None)
        check_groups(analysis.options, analysis.schema)
        write_results(analysis, saved["kept_rows"].numpy(), folder, stored_identifiers(saved))
        driver.write_verdict(analysis, folder)
        if groups is not None:
            store_settings(folder, saved)
    print_results(analysis, folder, formatting.describe_model(analysis.model, saved["schema"]))


def predict(run: str, new: str, out: str | None = None, level: float = 0.95, device: str | None = None) -> None:
    if out and Path(out).resolve() == Path(new).resolve():
        raise InputError(f"--out would overwrite the new rows in {new}. Choose another file.")
    folder = Path(run).expanduser()
    saved = read_checkpoint(folder)
    with torch.no_grad():
        frame = prediction_lines(driver.open_run(folder, saved, None, device), saved, folder, new, level)
    if out is None:
        as_csv(frame).to_csv(sys.stdout, index=False, lineterminator="\n")  # the stream adds any "\r" itself
        return
    write_csv(Path(out), frame)
    print(f"Wrote {len(frame):,} predictions to {out}.")


def simulate(name: str, out: str, rows: int | None = None, seed: int = 0) -> None:
    frame = simulated.simulate(name, rows, seed)
    write_csv(Path(out), frame)
    print(f"Wrote {len(frame):,} rows and {frame.shape[1]:,} columns to {out}.")


def check(device: str | None = None) -> int:
    """The status is 1 if a check fails."""
    return 0 if run_checks(device) else 1
