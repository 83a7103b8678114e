#!/usr/bin/env python3
"""Does the answer depend on the start? Prints the tables of docs/evidence/speed.md."""

import argparse
import itertools
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import torch
from bench import tables
from bench.worker import effective

import torchslice as ts
from torchslice.data.simulate import simulate
from torchslice.mcmc.moves import split_merge

# These studies are of the search and of split-merge, whose effects inner sweeps would blur.
fit, make_sampler = partial(ts.fit, inner_sweeps=0), partial(ts.Sampler, inner_sweeps=0)
STARTS = [1, 5, 50]


def listed(values, form="{:,.0f}"):
    return "; ".join(form.format(float(value)) for value in values)


def separated(given):
    rows = []
    for name in ("categorical", "gaussian", "mixed", "wide"):
        scores, counts, began = [], [], time.perf_counter()
        for seed in given.seeds:
            frame = simulate(name, seed=seed)
            sampler = make_sampler(tables.simulated_model(frame), frame, chains=3, initial_clusters=STARTS, seed=seed)
            sampler.warmup(200)
            scores += [tables.adjusted_rand(frame.truth, labels.cpu()) for labels in sampler.state.labels]
            counts += (sampler.state.sizes > len(frame) / 1000).sum(1).tolist()
        seconds = (time.perf_counter() - began) / len(given.seeds)
        found = f"{counts.count(frame.truth.nunique())} of {len(counts)}"
        rows.append(
            {
                "table": name,
                "lowest ARI": f"{min(scores):.4f}",
                "chains with the true K": found,
                "s a run": f"{seconds:.0f}",
            }
        )
    tables.show("Separated tables, after 200 sweeps of warm-up from 1, 5 and 50 clusters", rows)


def cohort(given):
    rows = []
    for seed in given.seeds:
        frame = simulate("cohort", seed=seed)
        options = {"initial_clusters": [1, 5, 30, 50], "warmup": 1000, "draws": 3000, "seed": seed}
        posterior = fit(tables.simulated_model(frame), frame, **options)
        summary = posterior.summary()
        r_hats = {f"R-hat of {name}": f"{summary.r_hat[name]:.3f}" for name in ("clusters", "alpha", "log_likelihood")}
        means = listed(posterior.trace["clusters"].mean(1), "{:.1f}")
        rows.append(
            {
                "seed": seed,
                "mean K": means,
                **r_hats,
                "ESS of K": f"{summary.ess_bulk['clusters']:.0f}",
                "converged": posterior.converged,
            }
        )
    tables.show("cohort, from 1, 5, 30 and 50 clusters, with 1,000 sweeps of warm-up and 3,000 draws", rows)


def mean_fits(model, frame, draws=1000, **options):
    return fit(model, frame, draws=draws, keep=10, **options).trace["log_likelihood"]


def reference(given):
    model, frame = tables.nhanes(given.nhanes, continuous=False)
    fits = {seed: mean_fits(model, frame, chains=3, initial_clusters=STARTS, seed=seed).mean(1) for seed in given.seeds}
    rows = [
        {"seed": seed, "mean log likelihood": listed(fit), "furthest from -88,200": f"{(fit + 88_200).abs().max():.0f}"}
        for seed, fit in fits.items()
    ]
    tables.show("NHANES reference case, default settings, from 1, 5 and 50 clusters", rows)


def real(given):
    cases = {"NHANES, mixed": tables.nhanes(given.nhanes, continuous=True)} if given.nhanes else {}
    rows = []
    for name, (model, frame) in (
        cases | {"AER/NMES1988": tables.elderly(), "survival/flchain": tables.light_chains()}
    ).items():
        long = mean_fits(model, frame, 2000, chains=2, warmup=6000, initial_clusters=[1, 50], search=False).mean(
            1
        ) / len(frame)
        for seed in given.seeds:
            fits = mean_fits(model, frame, chains=3, initial_clusters=STARTS, seed=seed)[:, -200:].mean(1) / len(frame)
            row = {
                "table": name,
                "seed": seed,
                "with the search": listed(fits, "{:.3f}"),
                "spread": f"{fits.max() - fits.min():.3f}",
            }
            rows.append(
                row
                | {
                    "long run": listed(long, "{:.3f}"),
                    "lowest less the long run's best": f"{fits.min() - long.max():+.3f}",
                }
            )
    tables.show(
        "Log likelihood in nats a row: the last 200 of 1,000 draws, and the last 2,000 of 8,000 sweeps "
        "without the search",
        rows,
    )


def jumps(given):
    """Split-merge with one thing changed, at a try in every sweep."""
    changes = {
        "as shipped": {},
        "a launch of one round": {"ROUNDS": (0, 1)},
        "a launch of seven rounds": {"ROUNDS": (3, 4)},
        "no blind divisions": {"BLIND": 0.0},
        "blind divisions alone": {"BLIND": 1.0},
        "uniform partners": {"UNGUIDED": 1.0},
    }
    cohort, (model, frame) = simulate("cohort", 600), tables.light_chains()
    cases = {"cohort": (tables.simulated_model(cohort), cohort), "flchain": (model, frame.sample(400, random_state=0))}
    rows = {title: {"split-merge": title} for title in [*changes, "at the rate that warm-up sets"]}
    for (name, case), title in itertools.product(cases.items(), rows):
        with mock.patch.dict(vars(split_merge), changes.get(title, {})):
            sampler = make_sampler(*case, chains=16, split_merge=1 if title in changes else None, seed=given.seeds[0])
            sampler.warmup(200)
            began = time.process_time()
            steps = [sampler.step() for _ in range(1200)]
        seconds = time.process_time() - began
        traces = (torch.stack([step[key] for step in steps], 1).cpu().numpy() for key in ("clusters", "log_likelihood"))
        rows[title][name] = listed(effective(trace) / seconds for trace in traces)
    tables.show("Effective draws a second of K, and of the log likelihood, from 16 chains", list(rows.values()))


def structureless(given):
    rows = []
    for seed in given.seeds:
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(
            {f"c{j}": rng.integers(3, size=5000) for j in range(10)}
            | {f"g{j}": rng.normal(size=5000) for j in range(5)}
        )
        row = {"seed": seed}
        for name, block in {"categorical": ts.Categorical("c*"), "Gaussian": ts.Gaussian("g*")}.items():
            posterior = fit(ts.Model(block), frame, chains=3, initial_clusters=STARTS, draws=200, seed=seed)
            shares = [np.mean([labels.bincount().max() / len(frame) for labels in chain]) for chain in posterior.labels]
            row[name] = listed(shares, "{:.1%}")
        rows.append(row)
    tables.show("The largest cluster's share of 5,000 rows that have no clusters, from 1, 5 and 50", rows)


def main():
    studies = {study.__name__: study for study in (separated, cohort, structureless, real, jumps, reference)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(studies)} (default: all)")
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, its studies are skipped")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    for name in given.studies or studies:
        if name not in studies:
            parser.error(f"there is no study {name!r}")
        if name == "reference" and not given.nhanes:
            print(f"\n{name} is skipped: it needs --nhanes.")
        else:
            studies[name](given)


if __name__ == "__main__":
    main()
