"""Whether the errors that a run states can be believed: against other seeds, and against a far longer run."""

import itertools

import numpy as np
import pandas as pd
import torch
from bench import real, tables
from waiting import REAL

import torchslice as ts
from torchslice.posterior.diagnostics import regrouping
from torchslice.posterior.diagnostics.leading import of_groups
from torchslice.report.verdict import listed_errors

SEEDS, ROWS, PREDICTED_ROWS, TIMES_AS_LONG = 5, 4000, 200, 10
WIDTH = 2 * 1.96
"""Of a 95% interval, in posterior sds."""


def sample_of(name):
    case = REAL[name]
    frame = tables.example(case.data.split(":")[1]).drop(columns=["rownames", *case.exclude], errors="ignore")
    frame = frame.sample(ROWS, random_state=0)
    return ts.Model.infer(frame, outcome=case.outcome, fixed_effects=case.fixed_effects), frame


def olive_oils():
    frame = real.SMALL["olive oils"]()[0]
    return ts.Model.infer(frame), frame


CASES = {"RandHIE": lambda: sample_of("RandHIE"), "olive": olive_oils, "nassCDS": lambda: sample_of("nassCDS")}
COMPARED_WITH_A_LONGER_RUN = "RandHIE"


def answers_of(posterior, frame, groups):
    """Each kind of answer as its values and their stated errors. Every run is asked about the same `groups`."""
    analysis, groups = posterior._analysis, torch.as_tensor(groups)
    with torch.no_grad(), analysis.thinned_predictive(1).unbound() as factors:
        errors = pd.Series(of_groups(analysis.rows, factors, groups).errors)
    profiles, found = analysis._tabulate(groups, 0.95, None), {}
    for kind in ("share", "risk"):
        lines = profiles[profiles.kind == kind]
        if len(stated := errors.filter(like=kind)):
            values = pd.Series(lines["mean"].to_numpy(), [f"{kind}[{group}]" for group in lines.cluster])
            found[f"{kind}s"] = values[stated.index].to_numpy(), stated.to_numpy()
    if posterior.model.outcome:  # the error is stated for simulated rows, and tested here on real ones
        predicted = posterior.predict(frame[:PREDICTED_ROWS])
        sd = (predicted.upper - predicted.lower).numpy() / WIDTH
        found["predictions"] = predicted.mean.numpy(), sd * analysis.leading.accuracies["predictions"].error
    return found


def against_what_is_listed(name, runs):
    """The verdict's own figures, beside the spread of the groups that each seed lists."""
    risks = [np.array(each["risks"]) for each in runs if each["risks"]]
    partitions = [torch.tensor(each["groups"]) for each in runs]
    spreads = pd.DataFrame(
        regrouping.spread(partitions[at:] + partitions[:at], risks[at:] + risks[:at]) for at in range(len(runs))
    )
    stated, counts = pd.DataFrame(each["listed"] for each in runs), [len(each.unique()) for each in partitions]
    agreement = [tables.adjusted_rand(*pair) for pair in itertools.combinations(partitions, 2)]
    row = {"table": name, "groups": f"{min(counts)} to {max(counts)}"}
    row["adjusted Rand index"] = f"{min(agreement):.2f} to {max(agreement):.2f}"
    for kind in spreads:
        said, seen = (np.sqrt(np.mean(each[kind] ** 2)) for each in (stated, spreads))
        row[f"{kind}: stated"] = f"{said:.2g} ({stated[kind].min():.2g} to {stated[kind].max():.2g})"
        row[f"{kind}: spread"] = f"{seen:.2g}"
    return row


def run(given, name, seed, groups=None, **options):
    def compute():
        model, frame = CASES[name]()
        posterior = ts.fit(model, frame, seed=seed, progress=False, **options or {"until_settled": True})
        own = posterior.groups()
        return {
            "ending": posterior.ending,
            "draws": posterior.trace["clusters"].shape[1],
            "groups": own,
            "risks": posterior._analysis.risks_of(own) if model.outcome else None,
            "listed": listed_errors(posterior._analysis),
            "answers": answers_of(posterior, frame, own if groups is None else groups),
        }

    return tables.remembered(given, f"errors-{name}-{seed}", compute)


def against_seeds(name, runs):
    row = {
        "table": name,
        "ended": ", ".join(
            f"{count} {end}" for end, count in pd.Series([r["ending"] for r in runs]).value_counts().items()
        ),
        "draws": f"{min(each['draws'] for each in runs):,} to {max(each['draws'] for each in runs):,}",
    }
    for kind in runs[0]["answers"]:
        values, stated = np.array([each["answers"][kind] for each in runs]).swapaxes(0, 1)
        row[kind] = f"{np.mean(values.var(0, ddof=1) / np.square(stated).mean(0)) ** -0.5:.2f}"
    return row


def against_a_longer_run(given, name, short):
    draws = TIMES_AS_LONG * short["draws"]
    long = run(given, name, SEEDS, short["groups"], warmup=draws // 10, draws=draws)
    for kind, (values, stated) in short["answers"].items():
        gaps = np.subtract(values, long["answers"][kind][0]) / np.hypot(stated, long["answers"][kind][1])
        yield {
            "answers": kind,
            "root mean square gap": f"{np.sqrt(np.mean(gaps**2)):.1f}",
            "largest": f"{np.abs(gaps).max():.1f} of {len(gaps)}",
        }


def main(given):
    runs = {}
    for name in given.chosen(CASES):
        first = run(given, name, 0)
        runs[name] = [first, *(run(given, name, seed, first["groups"]) for seed in range(1, SEEDS))]
    title = f"The stated error over the spread between {SEEDS} seeds, for the rows of the first seed's groups"
    tables.show(title, [against_seeds(*each) for each in runs.items()])
    tables.show("The groups that each seed lists", [against_what_is_listed(*each) for each in runs.items()])
    if (name := COMPARED_WITH_A_LONGER_RUN) in runs:
        title = f"{name} against a run {TIMES_AS_LONG} times as long, in their joint stated error"
        tables.show(title, list(against_a_longer_run(given, name, runs[name][0])))
