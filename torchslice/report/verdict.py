"""The verdict in plain sentences: what is settled, what is not, and what to do next."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from torchslice.errors import some
from torchslice.options import DEFAULTS
from torchslice.outcomes.regression.cut import distrust
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics.agreement import MAX_R_HAT
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.diagnostics.monte_carlo import MIN_DRAWS
from torchslice.report.formatting import listed, plural, resume_command
from torchslice.report.text import printable

_MAX_NAMED = 6
"""Of more clusters, effects or traces than this, a sentence gives the count or the first few."""
_STUCK_R_HAT = 1.5
"""Above this, the chains are further from one another than each is wide."""
_SINGLE = {
    "predictions": "the predictions",
    "log_density": "the density of new rows",
    "main_effects": "the main effects",
    "area_effects": "the areas' effects",
    "clusters": "the number of clusters",
}
_INDEXED = {
    "cluster": ("", "cluster"),
    "risk": ("risk", "cluster"),
    "beta": ("", "fixed effect"),
    "relevance": ("relevance", "column"),
}
"""For each kind of row `kind[entry]`: what the row says of its entry, if not all of it, and what an entry is."""


@dataclass(frozen=True)
class Statement:
    """The verdict, in the order in which it is shown."""

    headline: str
    sentences: list[str]
    """What is settled and what is not."""
    step: str
    """The one thing to do next, or nothing."""
    details: list[str]

    def __str__(self) -> str:
        lines = [self.headline, *self.sentences, self.step, *(f"  {line}" for line in self.details)]
        return "\n".join(map(printable, filter(None, lines)))


def _entries(table: pd.DataFrame, kind: str) -> list[str]:
    return [name[len(kind) + 1 : -1] for name in table.index if name.startswith(f"{kind}[")]


def _some_of(entries: list[str], total: int, noun: str, clusters: int) -> str:
    """`total` entries were judged. The partition's other `clusters` are too small."""
    judged = plural(total, f"largest {noun}" if noun == "cluster" and total < clusters else noun)
    if len(entries) == total:
        return f"{'the' if 'largest' in judged else 'all'} {judged}" if total > 1 else f"{noun} {entries[0]}"
    if len(entries) > _MAX_NAMED:
        return f"{len(entries):,} of the {judged}"
    return f"{noun}{'s' * (len(entries) > 1)} {listed(entries)}"


def _answers(chosen: pd.DataFrame, table: pd.DataFrame, clusters: int) -> Iterator[str]:
    """Phrases for those of the `chosen` rows that people report."""
    yield from (phrase for name, phrase in _SINGLE.items() if name != "clusters" and name in chosen.index)
    alike = _entries(chosen, "cluster") == _entries(chosen, "risk")
    for kind, (aspect, noun) in _INDEXED.items():
        if not (entries := _entries(chosen, kind)) or (kind == "risk" and alike):
            continue
        phrase = _some_of(entries, len(_entries(table, kind)), noun, clusters)
        if kind == "cluster" and alike:
            phrase += ", with their risks" if len(entries) > 1 else ", with its risk"
        aspect += "s" * (kind == "risk" and len(entries) > 1)
        yield f"the {aspect} of {phrase}" if aspect else phrase
    if "clusters" in chosen.index:
        yield _SINGLE["clusters"]


def _sentences(table: pd.DataFrame, converged: bool, clusters: int) -> list[str]:
    settled, unsettled = table[table.settled], table[~table.settled]
    good, bad = list(_answers(settled, table, clusters)), list(_answers(unsettled, table, clusters))
    if traces := [name for name in unsettled.index if name not in _SINGLE and name.split("[")[0] not in _INDEXED]:
        bad.append(f"the trace{'s' * (len(traces) > 1)} {some(traces, _MAX_NAMED // 2)}")
    if not bad and not converged:
        bad.append("the partition as a whole")
    if not bad:
        every = f"Every answer is settled, with a Monte Carlo error of at most {table.error.max():.2f} posterior sd."
        small = clusters - len(_entries(table, "cluster"))
        return [every, *[f"That leaves out {plural(small, 'cluster')} too small to judge."] * bool(small)]
    if "predictions" in unsettled.index and math.isfinite(error := unsettled.error["predictions"]):
        bad[0] += f" (Monte Carlo error {error:.2f} posterior sd)"
    first = f"Settled: {'; '.join(good)}." if good else "None of the main answers is settled yet."
    return [first, f"Not settled: {'; '.join(bad)}."]


def _as_keywords(options: dict[str, int]) -> list[str]:
    return [f"{name}={value}" for name, value in options.items()]


def _as_flags(options: dict[str, int]) -> list[str]:
    return [f"--{name.replace('_', '-')}" + f" {value}" * (value is not True) for name, value in options.items()]


def _fit_again(analysis: Analysis, in_python: bool, **options: int) -> str:
    """A new run under these options. `fit` refuses the folder of this one."""
    if analysis.folder is None:
        return f"fit again with {', '.join(_as_keywords(options))}"
    spelt = ", ".join(_as_keywords(options)) if in_python or analysis.history.resume_needs else None
    return f"fit again, into a new folder, with {spelt or ' '.join(_as_flags(options))}"


def _go_on(analysis: Analysis, in_python: bool, **options: int) -> str:
    """The command or call that lengthens the run under these options."""
    if (folder := analysis.folder) is None:
        return _fit_again(analysis, in_python, **options)
    if in_python or analysis.history.resume_needs:
        needs = [f"{name}={name}" for name in analysis.history.resume_needs]
        return f"ts.resume({', '.join([json.dumps(str(folder), ensure_ascii=False), *_as_keywords(options), *needs])})"
    return " ".join([resume_command(folder), *_as_flags(options)])


def _step_to_keep(analysis: Analysis, in_python: bool, enough: int, **options: int) -> str:
    """Nothing, unless `keep` leaves under `enough` draws or too few in a chain, which a longer run would not mend."""
    chains, sweeps = len(analysis.kept[0]), len(analysis.kept)
    if (chains * sweeps >= enough and sweeps >= MIN_DRAWS) or sweeps == analysis.draws.count:
        return ""
    keep = max(4 * (analysis.options.keep or 0), 100 * math.ceil(8 * MIN_ESS / chains / 100))
    again = _fit_again(analysis, in_python, keep=keep, **options)
    return f"Too few draws are kept ({sweeps} in each chain). Next: {again}"


def _step_to_converge(analysis: Analysis, in_python: bool) -> str:
    ending, draws, options = analysis.history.ending, analysis.verdict.suggested_draws, analysis.options
    if ending == "memory":
        return f"The run stopped before its draws filled the memory. Next: {_go_on(analysis, in_python, draws=draws)}"
    traces_pass = analysis.summary.r_hat.max() <= MAX_R_HAT and analysis.summary.ess_bulk.min() >= MIN_ESS
    if ending != "time":
        # A run that can be resumed is worth its sweeps, unless its few partitions are all that holds it back.
        begins_anew = traces_pass or analysis.folder is None
        step = _step_to_keep(analysis, in_python, MIN_ESS, until_converged=True) if begins_anew else ""
        return step or f"Next: {_go_on(analysis, in_python, until_converged=True)}"
    if traces_pass and (step := _step_to_keep(analysis, in_python, MIN_ESS)):
        return step  # so few partitions can differ by chance
    stuck = max(analysis.summary.r_hat.max(), analysis.verdict.partition_r_hat) > _STUCK_R_HAT
    if stuck and not options.search:
        again = _fit_again(analysis, in_python, search=True)
        return f"The time is up, and the chains are stuck apart. Next: {again} and the default starts"
    minutes = max(math.ceil(options.max_minutes * draws / analysis.draws.count), int(DEFAULTS.max_minutes))
    reason = "The time is up" + ", and the chains are so far apart that they may need much longer" * bool(stuck)
    longer = {"until_converged": True, "max_minutes": minutes}
    step = _step_to_keep(analysis, in_python, MIN_ESS, **longer) if analysis.folder is None else ""
    return f"{reason}. {step or f'Next: {_go_on(analysis, in_python, **longer)}'}"


def _step_to_settle(analysis: Analysis, in_python: bool) -> str:
    """For a run whose traces have converged. The other answers rest on the kept draws, which may be too few."""
    longer = _go_on(analysis, in_python, draws=analysis.verdict.suggested_draws)
    return _step_to_keep(analysis, in_python, 2 * MIN_ESS) or f"To settle the rest: {longer}"


def _details(analysis: Analysis, unknown: list[str]) -> list[str]:
    compared = len(analysis.kept) >= (2 if len(analysis.kept[0]) > 1 else 4)
    partitions = "and the partitions agree" if compared else "but too few partitions are kept to compare"
    lines = list(analysis.verdict.problems) or [
        f"Every trace's R-hat is at most {MAX_R_HAT}, its bulk ESS is at least {MIN_ESS}, {partitions}."
    ]
    if unknown:
        lines.append(f"There is no estimate of the error of {some(unknown, _MAX_NAMED)}.")
    if (discarded := analysis.history.discarded) or analysis.history.ending:
        lines.append(f"Each chain made {plural(analysis.draws.count + discarded, 'draw')}.")
        lines[-1] += f" The first {discarded:,} were taken as further warm-up, and are left out." * bool(discarded)
    ended_as_asked = analysis.history.ending is None
    if analysis.folder and ended_as_asked and not analysis.converged and not distrust(analysis.acceptance):
        draws, needs = analysis.verdict.suggested_draws, analysis.history.resume_needs
        command = resume_command(analysis.folder, draws) + " --data FILE" * ("data" in needs)
        step = _go_on(analysis, in_python=True, draws=draws) if "model" in needs else command
        lines.append(f"For a run of a set length: {step}")
    return lines


def describe_verdict(analysis: Analysis, in_python: bool = False) -> Statement:
    """The verdict on a run. Its next step is a command, unless the reader is `in_python` or a command cannot do it."""
    sweeps, chains, unknown = len(analysis.kept), len(analysis.kept[0]), []
    kept = sweeps * chains
    if kept < MIN_ESS or sweeps < MIN_DRAWS:  # nothing that rests on them can be settled, so no partition is needed
        few = plural(kept, "kept draw") if kept < MIN_ESS else f"{plural(sweeps, 'kept draw')} in each chain"
        sentences = [f"With {few}, no prediction or cluster can be called settled."]
        more_would_help = True
    else:
        table, clusters = analysis.diagnostics(), len(analysis.partition().unique())
        judged = table.ess.notna() | (table.error == 0)
        sentences, unknown = _sentences(table, analysis.converged, clusters), list(table.index[~judged])
        more_would_help = not table.settled[judged].all()
    if distrust(analysis.acceptance):  # the details give the remedy, and a longer run is none
        headline, step = "Not converged: the outcome's draws cannot be trusted.", ""
    elif analysis.converged:
        headline = "Converged: the chains agree." if chains > 1 else "Converged, as far as one chain shows."
        step = _step_to_settle(analysis, in_python) if more_would_help else ""
    else:
        headline = "Not converged: some results may depend on where the chains started."
        step = _step_to_converge(analysis, in_python)
    return Statement(headline, sentences, step, _details(analysis, unknown))
