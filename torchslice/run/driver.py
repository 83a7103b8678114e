"""Starting, resuming and opening a run. The Python functions and the commands both come here."""

import contextlib
import functools
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchslice.data.sources import Data, is_example
from torchslice.data.writing import write_text
from torchslice.errors import ConvergenceWarning, InputError, WriteError
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.numerics.device import resolve_device
from torchslice.options import DEFAULTS, RULES, with_one_rule
from torchslice.outcomes.regression.collapse import warn_if_collapsed
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import Draws, History
from torchslice.posterior.held_out.scoring import begin_scores
from torchslice.report.formatting import resume_command
from torchslice.report.verdict import describe_verdict
from torchslice.run import folder as folders
from torchslice.run.config import settings_of, write_settings
from torchslice.run.loop import Run
from torchslice.run.model_settings import holds_code
from torchslice.run.monitor import Monitor
from torchslice.run.prior_check import warn_if_the_prior_fights_the_data
from torchslice.run.ranks import Ranks
from torchslice.run.results import check_groups, write_results
from torchslice.run.row_sources import source_of_fit, source_of_folder, stored_findings, stored_rows
from torchslice.run.settings import options_of
from torchslice.run.settling import SettlingMonitor
from torchslice.run.stopping import Stopped
from torchslice.run.stored_model import stored_model
from torchslice.run.tensorboard import TensorBoardWriter
from torchslice.run.weights import check_weights, warn_if_weights_are_frequencies


def location(data: Any) -> str | None:
    """Where a resumed run can find the data again."""
    if not isinstance(data, str | os.PathLike):
        return None
    return str(data) if is_example(data) else str(Path(data).expanduser().absolute())


def _history(settings: dict[str, Any], stored: dict[str, Any]) -> History:
    """The history of a run with these settings. `stored` is what its checkpoint has of it."""
    lacks = {"model": holds_code(settings), "data": settings["data"] is None}
    return History(**stored, resume_needs=tuple(name for name, lacking in lacks.items() if lacking))


def _analyser(
    problem: Problem, settings: dict[str, Any], folder: Path | None, before: int
) -> Callable[[Draws, History], Analysis]:
    """What gives the posterior of a run's draws. It had so many of them `before` this call."""
    rows = functools.cache(lambda: source_of_fit(problem, from_file=settings["data"] is not None))

    def analyse(draws: Draws, history: History) -> Analysis:
        source, later = replace(rows(), stored=dict(rows().stored)), draws.without_first(history.discarded)
        if folder:
            source.stored.update(stored_findings(folder, source.stored["kept"]))
        if folder and draws.count == before:  # with no new draws, the groups stay as they were stored
            stored = stored_rows(folder, settings, source.stored["kept"], [history.discarded, later.count])
            source.stored.update({"groups": stored["groups"]} if "groups" in stored else {})
        return Analysis(problem.model, problem.schema, problem.options, later, folder, source, history)

    return analyse


def _monitor(
    problem: Problem, settings: dict[str, Any], history: History, folder: Path | None, before: int, began: float
) -> Monitor:
    given = problem.options, problem.schema["trace_labels"], history, began
    if problem.options.until_settled:
        return SettlingMonitor(*given, analyse=_analyser(problem, settings, folder, before))
    return Monitor(*given)


def _warn_of_an_idle_limit() -> None:
    warnings.warn(
        "max_minutes has no effect without until_converged or until_settled (--until-settled): a run always makes "
        "its draws.",
        stacklevel=4,
    )


def start(
    problem: Problem,
    source: str | None,
    folder: Path | None,
    progress: bool | None,
    ranks: Ranks,
    began: float | None = None,
) -> Analysis | None:
    """Run a new fit, and return its posterior at rank 0. Every check comes before the first file is written.

    `max_minutes` counts from `began`, a reading of `time.monotonic`, or else from now.
    """
    began = time.monotonic() if began is None else began
    if problem.options.max_minutes != DEFAULTS.max_minutes and not problem.options.open_ended:
        _warn_of_an_idle_limit()

    def prepare() -> Run:
        check_weights(problem)
        check_groups(problem.options, problem.schema)
        mine = ranks.divide(problem.options.chains)[ranks.rank :: ranks.size]
        settings = settings_of(problem, source, folder)
        monitor = _monitor(problem, settings, _history(settings, {}), folder, 0, began)
        run = Run(problem, settings, [], folder, ranks, monitor)
        monitor.begin(run.draws, finished=False)
        for chains in mine:
            run.engines.append(Engine(problem, chains, ranks.choose_device(problem.options.device)))
            run.engines[-1].warmup.begin(problem.options.warmup)
        if ranks.leads:
            run.check_room()
        return run

    def claim() -> None:
        if folder and ranks.leads:
            folders.check_unused(folder)
            stack.enter_context(folders.locked(folder))
            folders.check_unused(folder)  # another process may have come first

    run = ranks.together(prepare)
    warn_if_weights_are_frequencies(problem)
    with contextlib.ExitStack() as stack:
        ranks.together(claim)
        try:
            analysis = _finish(run, progress)
        except InputError as error:
            # Keep the folder only if resuming could help: the run has draws, or it only failed to write.
            resumable = run.draws.count or (isinstance(error, WriteError) and run.done)
            if folder and ranks.leads and not resumable:
                folders.discard(folder)
            raise
    if analysis and run.done == run.total:
        warn_if_the_prior_fights_the_data(problem, analysis)
    return analysis


def _config_note(run: Run) -> str:
    """A comment for `config.yaml`, where its settings alone would not give the run's draws."""
    discarded, options = run.monitor.history.discarded, run.problem.options
    if not discarded or options.open_ended:
        return ""
    return (
        f"# The first {discarded} draws were taken as further warm-up. To repeat the run, "
        f"ask for {discarded + options.draws} and leave those out.\n"
    )


def _finish(run: Run, progress: bool | None) -> Analysis | None:
    """Sample until the run is complete, and write its results."""
    folder, problem, draws_before = run.folder, run.problem, run.draws.count

    def open_files() -> None:
        if folder and run.ranks.leads:
            write_text(folder / "config.yaml", _config_note(run) + write_settings(run.settings))
            run.board = TensorBoardWriter(folder, problem.options.chains, run.done, problem.schema["trace_labels"])
            if not run.done:
                run.board.add_hparams(run.settings)

    try:
        if folder:
            run.save()
        run.ranks.together(open_files)
        early_scores = begin_scores(problem) if folder and run.ranks.size == 1 and not run.done else None
        if stop := run.sample(progress):
            _stopped(run, stop)
        if not run.ranks.leads:
            return None
        run.engines.clear()
        analyse = _analyser(problem, run.settings, folder, draws_before)
        analysis = run.monitor.checked or analyse(run.draws, run.monitor.history)
        analysis.rows.early_scores = early_scores
        if folder and run.board:
            figure = write_results(analysis, problem.kept_rows, folder, problem.identifiers or {})
            run.board.add_image("profiles", figure, run.done - 1)
            write_verdict(analysis, folder)
        warn_if_collapsed(problem.model.outcome, problem.schema.get("outcome", {}), analysis.trace)
        return analysis
    finally:
        if run.board:
            run.board.close()


def write_verdict(analysis: Analysis, folder: Path) -> None:
    """Write how the run ended, and its verdict, for a reader with no Python."""
    write_text(folder / "verdict.txt", f"ending: {analysis.history.ending or 'draws'}\n{describe_verdict(analysis)}\n")


def _stopped(run: Run, number: int) -> None:
    """Report a stop by the signal `number`. A run with draws but no folder only warns, so that they are returned."""
    where = f"Stopped after {run.done:,} of {run.total:,} sweeps."
    if run.problem.options.open_ended:
        where = f"Stopped after {run.done:,} sweeps."
    if run.folder:
        raise Stopped(f"{where} All so far is saved. Continue with: {resume_command(run.folder)}", number)
    if not run.draws.count:
        raise Stopped(f"{where} There are no draws yet.", number)
    n_draws = run.draws.count - run.monitor.history.discarded
    warnings.warn(f"{where} The posterior holds the {n_draws:,} draws so far.", ConvergenceWarning, stacklevel=5)


def open_run(folder: Path, saved: dict[str, Any], model: Model | None, device: Any = None) -> Analysis:
    """The posterior in the checkpoint `saved`. A `device` takes the place of the run's own."""
    if device is not None:
        saved["settings"] |= {"device": str(resolve_device(device))}
    draws = Draws(**saved["draws"])
    if not draws.count:
        raise InputError(
            f"The run in {folder} stopped in warm-up and has no draws yet. Continue with: {resume_command(folder)}"
        )
    history = _history(saved["settings"], saved.get("history", {}))
    options, draws = options_of(saved["settings"]), draws.without_first(history.discarded)
    model = stored_model(saved, model)
    return Analysis(model, saved["schema"], options, draws, folder, source_of_folder(folder, saved, model), history)


def _changed(stored: dict[str, Any], changes: dict[str, Any], n_draws: int) -> dict[str, Any]:
    """The settings under which a run goes on. `n_draws` is the number of draws that its posterior has."""
    if "draws" in changes and "max_minutes" not in changes:  # a length alone asks for exactly that length
        changes = dict.fromkeys(RULES, False) | changes
    changes = with_one_rule(changes)
    options = options_of(stored | changes)
    settings = stored | {name: getattr(options, name) for name in changes}
    if options.open_ended:
        return settings
    if "draws" in changes and options.draws < n_draws:
        raise InputError(f"The run already has {n_draws:,} draws. draws is the total, so ask for at least that many.")
    if "max_minutes" in changes:
        _warn_of_an_idle_limit()
    return settings | {"draws": max(options.draws, n_draws)}


def _restore(folder: Path, changes: dict[str, Any], model: Model | None, data: Data | None, ranks: Ranks) -> Run:
    began, saved = time.monotonic(), folders.read_checkpoint(folder)
    draws, before = Draws(**saved["draws"]), _history(saved["settings"], saved.get("history", {}))
    n_draws, asked = draws.count - before.discarded, options_of(saved["settings"])
    finished = before.ending is not None if asked.open_ended else n_draws >= asked.draws
    settings = _changed(saved["settings"], changes, n_draws) | {"out": str(folder)}
    model = stored_model(saved, model)
    if data is not None:
        settings["data"] = location(data)
    elif (data := settings["data"]) is None or not (is_example(data) or Path(data).exists()):
        whence = "did not come from a file" if data is None else f"is no longer at {data}"
        raise InputError(f"The run's table {whence}. Pass it as data= (--data).")
    options = replace(options_of(settings), initial_clusters=1, initial_labels=None)
    problem = Problem.of(model, data, options, saved["schema"], identify=True)
    if problem.fingerprint() != saved["fingerprint"]:
        raise InputError(
            f"{problem.table.source} has changed since the run in {folder} began. Pass the original data, "
            "or start a new run."
        )
    check_weights(problem)
    check_groups(problem.options, problem.schema)
    if not problem.identifiers and problem.kept_rows.tolist() == saved["kept_rows"].tolist():
        problem = replace(problem, identifiers=folders.stored_identifiers(saved))
    done = saved["shards"][0]["sweeps"]
    monitor = _monitor(problem, settings, _history(settings, saved.get("history", {})), folder, draws.count, began)
    run = Run(problem, settings, [], folder, ranks, monitor, draws if ranks.leads else Draws(), done)
    for shard in saved["shards"][ranks.rank :: ranks.size]:
        run.engines.append(Engine(problem, range(*shard["chains"]), ranks.choose_device(problem.options.device)))
        run.engines[-1].restore(shard, problem.schema)
    if ranks.leads:
        run.check_room()
        monitor.begin(draws, finished)
    return run


def carry_on(
    folder: Path, changes: dict[str, Any], model: Model | None, data: Data | None, progress: bool | None, ranks: Ranks
) -> Analysis | None:
    """Resume the run in `folder`. `changes` holds new values of its settings, with None for those that stay."""

    def claim() -> None:
        folders.require_run(folder)
        if ranks.leads:
            stack.enter_context(folders.locked(folder))

    changes = {key: value for key, value in changes.items() if value is not None}
    with contextlib.ExitStack() as stack:
        ranks.together(claim)
        return _finish(ranks.together(lambda: _restore(folder, changes, model, data, ranks)), progress)
