#!/usr/bin/env python3
"""How long `Model.infer` takes to converge on real tables, and whether a longer run agrees. See docs/evidence/speed.md.

Run it with nothing else running. It needs the extras `examples` and `sklearn`.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from bench import real, tables

import torchslice as ts

SMALL_ROWS, MINUTES = 1000, (1, 5)
"""A table under this many rows has the first limit, and any other the second."""


def with_outcome(model, frame):
    """The columns and the outcome of a spelled-out model, with every other choice left to `Model.infer`."""
    columns = [name for block in model.blocks for name in block.columns]
    return frame[[*columns, model.outcome.column, *model.outcome.fixed_effects]], model.outcome


def cases(nhanes):
    death = ts.outcomes.Bernoulli("dead", positive="dead")
    found = {name: lambda load=load: (load()[0], None) for name, load in real.SMALL.items()}
    found |= {
        "NMES1988": lambda: with_outcome(*tables.elderly()),
        "flchain": lambda: with_outcome(tables.light_chains()[0], tables.example("survival/flchain")),
        "nassCDS": lambda: (tables.example("DAAG/nassCDS")[[*real.CRASH, "dead"]], death),
    }
    if nhanes:
        found["NHANES, categorical"] = lambda: with_outcome(*tables.nhanes(nhanes, continuous=False))
        found["NHANES, mixed"] = lambda: with_outcome(*tables.nhanes(nhanes, continuous=True))
    return found


def settle(frame, outcome, seed):
    """The posterior, and the seconds from the frame to the verdict."""
    began, minutes = time.perf_counter(), MINUTES[len(frame) >= SMALL_ROWS]
    model = ts.Model.infer(frame, outcome=outcome)
    posterior = ts.fit(model, frame, seed=seed, until_converged=True, max_minutes=minutes, progress=False)
    return posterior, time.perf_counter() - began


def converging(chosen, seeds):
    rows = []
    for name, load in chosen.items():
        (frame, outcome), runs = load(), []
        ts.fit(ts.Model.infer(frame, outcome=outcome), frame, warmup=40, draws=8, search=False).diagnostics()  # kernels
        for seed in seeds:
            posterior, seconds = settle(frame, outcome, seed)
            summary, answers = posterior.summary(), posterior.diagnostics()
            clusters = answers.settled.filter(like="cluster[")
            runs.append(
                {
                    "seconds": f"{seconds:.0f}" if posterior.converged else f"not in {seconds:.0f}",
                    "draws": f"{posterior.trace['clusters'].shape[1]:,}",
                    "worst R-hat": f"{summary.r_hat.max():.2f}",
                    "least ESS": f"{summary.ess_bulk.min():.0f}",
                    "slowest": summary.ess_bulk.idxmin(),
                    "mean K": f"{summary['mean']['clusters']:.1f}",
                    "settled clusters": f"{clusters.sum()} of {len(clusters)}",
                    "error of the density": f"{answers.error['log_density']:.2f}",
                }
            )
            print(name, seed, runs[-1], file=sys.stderr, flush=True)  # the whole table takes an hour
        rows.append(
            {"table": name, "rows": f"{len(frame):,}"} | {key: "; ".join(run[key] for run in runs) for key in runs[0]}
        )
    tables.show("Running until converged, for each seed", rows)


def longer(chosen, seeds):
    """Each mean of `summary()` against a run ten times as long, with another seed and no search."""
    rows = []
    for name, load in chosen.items():
        frame, outcome = load()
        short = settle(frame, outcome, seeds[0])[0]
        draws = 10 * short.trace["clusters"].shape[1]
        long = ts.fit(short.model, frame, warmup=draws // 10, draws=draws, search=False, seed=seeds[0] + 100)
        first, second = short.summary(), long.summary()
        errors = [each.diagnostics().error[first.index] * each.summary().sd for each in (short, long)]
        gaps = (first["mean"] - second["mean"]) / np.hypot(*errors)
        rows.append(
            {
                "table": name,
                "converged": short.converged,
                "mean K, short and long": f"{first['mean']['clusters']:.2f}; {second['mean']['clusters']:.2f}",
                "root mean square gap, in stated errors": f"{np.sqrt(np.mean(gaps**2)):.1f}",
                "largest": f"{gaps.abs().max():.1f} ({gaps.abs().idxmax()})",
                "ARI of the partitions": f"{tables.adjusted_rand(short.partition(), long.partition()):.2f}",
            }
        )
    tables.show("A run that stopped as converged, against one ten times as long without the search", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["converging", "longer"])
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, NHANES is skipped")
    parser.add_argument("--tables", nargs="+", help="(default: all, or for `longer` iris, the crabs and Old Faithful)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    known = cases(given.nhanes)
    names = given.tables or (list(known) if given.study == "converging" else ["iris", "crabs", "Old Faithful"])
    if unknown := set(names) - set(known):
        parser.error(f"there is no table {unknown.pop()!r}. Choose from {', '.join(known)}")
    warnings.simplefilter("ignore")
    {"converging": converging, "longer": longer}[given.study]({name: known[name] for name in names}, given.seeds)


if __name__ == "__main__":
    main()
