"""The verdict in plain sentences: what is settled, what is not, and what to do next."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchslice.errors import some
from torchslice.options import DEFAULTS
from torchslice.outcomes.regression.cut import distrust
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics import monte_carlo
from torchslice.posterior.diagnostics.agreement import MAX_R_HAT
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.diagnostics.leading import stay_apart
from torchslice.posterior.diagnostics.monte_carlo import MIN_DRAWS
from torchslice.report.formatting import listed, number, plural, resume_command, split_command
from torchslice.report.text import printable

_MAX_NAMED = 6
"""Of more clusters, effects or traces than this, a sentence gives the count or the first few."""
_STUCK_R_HAT = 1.5
"""Above this, the chains are further from one another than each is wide."""
_MORE_CHAINS = 4
"""So many times the chains halve the error between them."""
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
    judged = plural(total, f"largest {noun}" if noun in ("cluster", "group") and total < clusters else noun)
    if len(entries) == total == 2 and "largest" not in judged:
        return f"both {noun}s"
    if len(entries) == total:
        return f"{'the' if 'largest' in judged else 'all'} {judged}" if total > 1 else f"{noun} {entries[0]}"
    if len(entries) > _MAX_NAMED:
        return f"{len(entries):,} of the {judged}"
    return f"{noun}{'s' * (len(entries) > 1)} {listed(entries)}"


def _answers(chosen: pd.DataFrame, table: pd.DataFrame, clusters: int, part: str) -> Iterator[str]:
    """Phrases for those of the `chosen` rows that people report. The `clusters` are each called a `part`."""
    yield from (phrase for name, phrase in _SINGLE.items() if name != "clusters" and name in chosen.index)
    alike = _entries(chosen, "cluster") == _entries(chosen, "risk")
    for kind, (aspect, noun) in _INDEXED.items():
        if not (entries := _entries(chosen, kind)) or (kind == "risk" and alike):
            continue
        phrase = _some_of(entries, len(_entries(table, kind)), part if noun == "cluster" else noun, clusters)
        if kind == "cluster" and alike:
            phrase += ", with their risks" if len(entries) > 1 else ", with its risk"
        elif kind == "cluster" and _entries(table, "risk"):
            aspect = "members"
        aspect += "s" * (kind == "risk" and len(entries) > 1)
        yield f"the {aspect} of {phrase}" if aspect else phrase
    if "clusters" in chosen.index:
        yield _SINGLE["clusters"]


def _sentences(table: pd.DataFrame, converged: bool, clusters: int, part: str = "cluster") -> list[str]:
    settled, unsettled = table[table.settled], table[~table.settled]
    good, bad = list(_answers(settled, table, clusters, part)), list(_answers(unsettled, table, clusters, part))
    if traces := [name for name in unsettled.index if name not in _SINGLE and name.split("[")[0] not in _INDEXED]:
        bad.append(f"the trace{'s' * (len(traces) > 1)} {some(traces, _MAX_NAMED // 2)}")
    if not bad and not converged:
        bad.append("the partition as a whole")
    if not bad:
        every = f"Every answer is settled, with a Monte Carlo error of at most {table.error.max():.2f} posterior sd."
        small = clusters - len(_entries(table, "cluster"))
        return [every, *[f"That leaves out {plural(small, part)} too small to judge."] * bool(small)]
    if "predictions" in unsettled.index and math.isfinite(error := unsettled.error["predictions"]):
        bad[0] += f" (Monte Carlo error {error:.2f} posterior sd)"
    first = f"Settled: {'; '.join(good)}." if good else "None of the main answers is settled yet."
    return [first, f"Not settled: {'; '.join(bad)}."]


def _errors_for_the_same_rows(analysis: Analysis) -> dict[str, float]:
    """Of a group's `risk` and `share`, as root mean squares over the groups."""
    errors = pd.Series(analysis.leading.errors, dtype=float).dropna()
    by_kind = {kind: errors.filter(like=kind) for kind in ("risk", "share")}
    return {kind: math.sqrt(each.pow(2).mean()) for kind, each in by_kind.items() if len(each)}


def listed_errors(analysis: Analysis) -> dict[str, float]:
    """The sd between seeds of the `risk` and `share` that are listed for a group, whose borders can move too."""
    pairs = _errors_for_the_same_rows(analysis).items()
    return {kind: math.hypot(size, np.nan_to_num(analysis.regrouped.get(kind, 0))) for kind, size in pairs}


def _on_errors(analysis: Analysis, part: str) -> list[str]:
    """How far another seed would move a listed risk and share, in the units of the table of groups."""
    family, fixed = analysis.model.outcome, _errors_for_the_same_rows(analysis)
    name = family.family_traits().risk_name if family else ""

    def moves(sizes: dict[str, float]) -> str:
        nouns = {"risk": "risk" if name == "probability" else name, "share": "share"}
        amounts = {kind: _amount(size, kind == "share" or name == "probability") for kind, size in sizes.items()}
        return ", and its ".join(f"{nouns[kind]} by about {amount}" for kind, amount in amounts.items())

    if analysis.regrouped.get("share"):
        whole = listed_errors(analysis)
        same_rows = (
            f" For the same rows, it would move the {moves({'risk': fixed['risk']})}." if "risk" in fixed else ""
        )
        return [f"Another seed would redraw the borders, and move a {part}'s {moves(whole)}.{same_rows}"] * bool(whole)
    if len(analysis.leading_groups.unique()) == 1:
        fixed.pop("share", None)
    return [f"For the same rows, another seed would move a {part}'s {moves(fixed)}."] * bool(fixed)


def _amount(error: float, is_probability: bool) -> str:
    size = number(float(f"{100 * error if is_probability else error:.2g}"))
    size = size.rstrip("0").rstrip(".") if "." in size and "e" not in size else size
    return size + f" percentage point{'s' * (size != '1')}" * is_probability


def _findings(analysis: Analysis) -> tuple[list[str], list[str]]:
    """The sentences on what is settled, which speak of the groups that the results lead with, and their details."""
    table, groups, details = analysis.diagnostics(), analysis.leading_groups, []
    part, of_clusters = "cluster", table.index.str.startswith(("cluster[", "risk["))
    if not torch.equal(groups, analysis.partition()):
        part, clusters = "group", table.settled.filter(like="cluster[")
        if len(clusters):
            details.append(
                f"Sizeable clusters behind the groups that are settled: {clusters.sum()} of {len(clusters)}."
            )
    table = pd.concat([table[~of_clusters], analysis.leading_table.filter(regex=r"^(cluster|risk)\[", axis=0)])
    sentences = _sentences(table, analysis.converged, len(groups.unique()), part)
    if analysis.history.ending == "settled":
        sentences[-1] = sentences[-1].replace("Not settled:", "Not settled, and not waited for:", 1)
    if unknown := list(table.index[table.ess.isna() & (table.error != 0)]):
        details.append(f"There is no estimate of the error of {some(unknown, _MAX_NAMED)}.")
    return sentences + _on_errors(analysis, part), details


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


def _more_kept(analysis: Analysis, in_python: bool, **options: int) -> str:
    keep = max(4 * (analysis.options.keep or 0), 100 * math.ceil(8 * MIN_ESS / len(analysis.kept[0]) / 100))
    again = _fit_again(analysis, in_python, keep=keep, **options)
    return f"Too few draws are kept ({len(analysis.kept)} in each chain). Next: {again}"


def _step_to_keep(analysis: Analysis, in_python: bool, **options: int) -> str:
    """Nothing, unless `keep` leaves too few draws to settle anything, which a longer run would not mend."""
    sweeps, keep = len(analysis.kept), analysis.options.keep or math.inf
    thinned = sweeps < analysis.draws.count and (len(analysis.kept[0]) * sweeps < MIN_ESS or sweeps < MIN_DRAWS)
    return _more_kept(analysis, in_python, **options) if thinned or len(analysis.kept[0]) * keep < MIN_ESS else ""


def _step_for_modes(analysis: Analysis, in_python: bool) -> str:
    options, reason = analysis.options, "The chains lie in different modes, and more draws will not help."
    if not options.search or options.initial_labels is not None:
        again = _fit_again(analysis, in_python, search=True, until_settled=True)
        return f"{reason} Next: {again} and the default starts"
    again = _fit_again(analysis, in_python, chains=_MORE_CHAINS * options.chains, until_settled=True)
    simpler = "fewer columns or fewer groups" if len(analysis.leading_groups.unique()) > 2 else "fewer columns"
    return (
        f"{reason} The results average over those modes, each weighted by the chains that found it and not by its "
        f"probability. A model with {simpler} may settle. To halve the errors of this one: {again}"
    )


def _traces_stay_apart(analysis: Analysis) -> bool:
    failing = [
        monte_carlo.of_trace(analysis.scalars[name]) for name in analysis.summary.query(f"r_hat > {MAX_R_HAT}").index
    ]
    return stay_apart(failing, analysis.history.discarded + analysis.draws.count, analysis.patience)


def _step_to_go_on(analysis: Analysis, in_python: bool, rule: str) -> str:
    """For a run that more draws may help. `rule` is the option that makes them."""
    ending, draws, options = analysis.history.ending, analysis.verdict.suggested_draws, analysis.options
    if ending == "memory":
        return f"The run stopped before its draws filled the memory. Next: {_go_on(analysis, in_python, draws=draws)}"
    traces_pass = analysis.summary.r_hat.max() <= MAX_R_HAT and analysis.summary.ess_bulk.min() >= MIN_ESS
    if ending != "time":
        return (
            _step_to_keep(analysis, in_python, **{rule: True}) or f"Next: {_go_on(analysis, in_python, **{rule: True})}"
        )
    if traces_pass and (step := _step_to_keep(analysis, in_python)):
        return step  # so few partitions can differ by chance
    stuck = max(analysis.summary.r_hat.max(), analysis.verdict.partition_r_hat) > _STUCK_R_HAT
    if stuck and not options.search:
        again = _fit_again(analysis, in_python, search=True)
        return f"The time is up, and the chains are stuck apart. Next: {again} and the default starts"
    minutes = max(math.ceil(options.max_minutes * draws / analysis.draws.count), int(DEFAULTS.max_minutes))
    longer = {rule: True, "max_minutes": minutes}
    step = _step_to_keep(analysis, in_python, **longer) or f"Next: {_go_on(analysis, in_python, **longer)}"
    return f"The time is up. {step}"


def _next_step(analysis: Analysis, in_python: bool, judged: bool) -> str:
    """Nothing if the leading answers are settled, unless the run was asked for more and can still get there."""
    ending = analysis.history.ending
    if analysis.collapse:
        return f"More draws will not help. {analysis.collapse.split('. ')[-1]}"
    if judged and analysis.settled:
        if not analysis.options.until_converged or ending not in ("time", "memory") or analysis.converged:
            return ""
        if _traces_stay_apart(analysis):
            return "The chains stay apart on the rest, so more draws will not help it."
        return _step_to_go_on(analysis, in_python, "until_converged")
    if ending == "modes" or (judged and analysis.obstacle() == "modes"):
        return _step_for_modes(analysis, in_python)
    if ending == "keep" or (judged and analysis.obstacle() == "keep"):
        return _more_kept(analysis, in_python, until_settled=True)
    return _step_to_go_on(analysis, in_python, "until_settled")


def _on_the_traces(analysis: Analysis) -> list[str]:
    compared = len(analysis.kept) >= (2 if len(analysis.kept[0]) > 1 else 4)
    partitions = "and the partitions agree" if compared else "but too few partitions are kept to compare"
    return list(analysis.verdict.problems) or [
        f"Every trace's R-hat is at most {MAX_R_HAT}, its bulk ESS is at least {MIN_ESS}, {partitions}."
    ]


def _on_the_length(analysis: Analysis, next_step: str) -> list[str]:
    """How long the run was and, if the next step is to resume it, how to ask for a set length instead."""
    lines, history = [], analysis.history
    if history.discarded or history.ending:
        lines.append(f"Each chain made {plural(analysis.draws.count + history.discarded, 'draw')}.")
        if history.discarded:
            lines[-1] += f" The first {history.discarded:,} were taken as further warm-up, and are left out."
    if analysis.folder and history.ending is None and split_command(next_step)[1] and not analysis.converged:
        draws, needs = analysis.verdict.suggested_draws, history.resume_needs
        command = resume_command(analysis.folder, draws) + " --data FILE" * ("data" in needs)
        step = _go_on(analysis, in_python=True, draws=draws) if "model" in needs else command
        lines.append(f"For a run of a set length: {step}")
    return lines


def _headline(analysis: Analysis, is_settled: bool) -> str:
    ending, alone = analysis.history.ending, len(analysis.kept[0]) == 1
    if distrust(analysis.acceptance):
        return "Not converged: the outcome's draws cannot be trusted."
    if ending == "outcome":
        return "Not settled: the outcome's scale has collapsed."
    if ending == "settled" and is_settled:
        return "Settled, as far as one chain shows." if alone else "Settled: the chains agree on the main answers."
    if ending == "modes" and not is_settled:  # fewer groups may have been asked for since
        return "Not settled: the chains lie in different modes."
    if analysis.converged and ending != "keep":
        return "Converged, as far as one chain shows." if alone else "Converged: the chains agree."
    if is_settled:
        return "Not converged, but the main answers are settled."
    goal = "settled" if analysis.options.until_settled else "converged"
    return f"Not {goal}: some results may depend on where the chains started."


def describe_verdict(analysis: Analysis, in_python: bool = False) -> Statement:
    """The verdict on a run. Its next step is a command, unless the reader is `in_python` or a command cannot do it."""
    sweeps, chains = len(analysis.kept), len(analysis.kept[0])
    kept = sweeps * chains
    if judged := kept >= MIN_ESS and sweeps >= MIN_DRAWS:
        sentences, details = _findings(analysis)
    else:  # nothing that rests on them can be settled, so no partition is needed
        few = plural(kept, "kept draw") if kept < MIN_ESS else f"{plural(sweeps, 'kept draw')} in each chain"
        sentences, details = [f"With {few}, no prediction or cluster can be called settled."], []
    # Where the outcome's draws are distrusted, the details give the remedy, and a longer run is none.
    step = "" if distrust(analysis.acceptance) else _next_step(analysis, in_python, judged)
    details = _on_the_traces(analysis) + details + _on_the_length(analysis, step)
    return Statement(_headline(analysis, judged and analysis.settled), sentences, step, details)
