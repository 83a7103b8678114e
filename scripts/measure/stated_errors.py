#!/usr/bin/env python3
"""Whether the diagnostics can be believed: the stated errors, the rule for stopping, and nested R-hat."""

import argparse
import itertools
import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from bench import tables
from scipy.signal import lfilter

import torchslice as ts
from torchslice.options import Options
from torchslice.posterior.diagnostics import monte_carlo, settled
from torchslice.posterior.diagnostics.convergence import MIN_ESS, r_hat_and_ess
from torchslice.posterior.draws import Draws, History, stride_at
from torchslice.run import checks
from torchslice.run.monitor import Monitor

SEEDS, ROWS = 10, 200
WIDTH = 2 * 1.96
"""Of a 95% interval, in posterior sds."""
DEMANDS = (100, 120, 130, 140, 150)


def crabs():
    frame = tables.example("MASS/crabs")[["FL", "RW", "CL", "CW", "BD", "sex"]]
    return ts.Model.infer(frame, outcome="sex"), frame, {"warmup": 200, "draws": 300, "until_converged": True}


def flchain():
    frame = tables.example("survival/flchain").sample(2000, random_state=0)
    frame = frame[["kappa", "lambda", "creatinine", "mgus", "sample.yr", "age", "sex", "death"]]
    model = ts.Model.infer(frame, outcome="death", fixed_effects=["age", "sex"])
    return model, frame, {"warmup": 150, "draws": 200, "inner_sweeps": 0}


def estimates(posterior, rows, partition):
    """For each answer, its numbers and their posterior sds. Predictions are for real rows, and not simulated ones."""
    found = {name: (row["mean"], row.sd) for name, row in posterior.summary().iterrows()}
    predicted = posterior.predict(rows)
    found["predictions"] = predicted.mean.numpy(), (predicted.upper - predicted.lower).numpy() / WIDTH
    densities = settled.draws_of_rows(posterior._analysis.predictive, rows)[1]
    covariates = rows.drop(columns=posterior.model.outcome.column)
    found["log_density"] = posterior.log_density(covariates).numpy(), densities.std(0).numpy()
    profiles = posterior.profiles(partition).query("kind != 'predicted_risk'")
    for (cluster, is_risk), lines in profiles.groupby(["cluster", profiles.kind == "risk"]):
        name = f"{'risk' if is_risk else 'cluster'}[{cluster}]"
        found[name] = lines["mean"].to_numpy(), (lines.upper - lines.lower).to_numpy() / WIDTH
    return found


def compare_seeds(table):
    """All runs are asked about the first run's partition, so that a cluster's number means the same in each."""
    model, frame, options = table()
    rows, partition, stated, found, converged = frame.sample(ROWS, random_state=0), None, [], [], 0
    for seed in range(SEEDS):
        posterior = ts.fit(model, frame, seed=seed, **options)
        partition = posterior.partition() if partition is None else partition
        stated.append(posterior.diagnostics(partition).error)
        found.append(estimates(posterior, rows, partition))
        converged += posterior.converged
        print(f"seed {seed}: {posterior}, {time.process_time():.0f} CPU seconds so far", file=sys.stderr)
    errors = pd.concat(stated, axis=1).pow(2).mean(axis=1).pow(0.5)
    lines = []
    for name, error in errors.items():
        means, sds = np.array([run[name] for run in found]).swapaxes(0, 1)
        spread = np.sqrt(np.mean(means.var(0, ddof=1) / np.square(sds).mean(0)))
        lines.append(
            {"answer": name, "stated": f"{error:.3f}", "spread": f"{spread:.3f}", "ratio": f"{error / spread:.2f}"}
        )
    tables.show(f"{table.__name__}: {converged} of {SEEDS} runs converged. Errors are in posterior sds", lines)


def autoregressive(rng, chains, draws, time_constant):
    """Stationary AR(1) chains of variance 1, with so many draws for each effective one."""
    rho = (time_constant - 1) / (time_constant + 1)
    shocks = rng.normal(size=(chains, draws))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def stop(values, first):
    """The draws that have been made and discarded when a run's own monitor ends it. All partitions agree."""
    options = Options(chains=len(values), draws=first, until_converged=True)
    monitor, snapshot = Monitor(options, {}, History(), time.monotonic()), {"labels": torch.zeros(len(values), 1)}
    monitor.begin(Draws(), finished=False)
    while not monitor.history.ending:
        if (count := monitor.goal) > values.shape[1]:
            raise RuntimeError("The simulated chains are too short for the run to stop.")
        kept = dict.fromkeys(range(0, count, stride_at(count - 1, options.keep)), snapshot)
        monitor.review(Draws(count, [{"clusters": torch.from_numpy(values[:, :count])}], {}, kept), shown=False)
    return monitor.goal, monitor.history.discarded


def stops(values, first):
    """`stop` under each demand on the ESS. The readings do not depend on it, so each is made once."""
    readings, read_traces = {}, checks.read_traces

    def read_once(scalars, discarded):
        if (key := (scalars["clusters"].shape[1], discarded)) not in readings:
            readings[key] = read_traces(scalars, discarded)
        return readings[key]

    for demand in DEMANDS:
        with mock.patch.multiple(checks, STOPPING_ESS=demand, read_traces=read_once):
            found = stop(values, first)
        yield demand, found


def stopping(runs=600):
    """One slow trace is the worst case, since with several all must be lucky at once."""
    rng, results = np.random.default_rng(0), []
    for _ in range(runs):
        time_constant = rng.uniform(20, 24)  # so that the checks fall at every true ESS
        values = autoregressive(rng, 4, 4000, time_constant)
        for demand, (count, discarded) in stops(values, 250):
            made, used = 4 * count / time_constant, 4 * (count - discarded) / time_constant
            results.append((demand, used < MIN_ESS, made, values[:, discarded:count].mean() ** 2))
    means = pd.DataFrame(results).groupby(0).mean()
    tables.show(
        f"Stopping {runs} runs of four AR(1) chains",
        [
            {
                "ESS asked": demand,
                "true ESS under 100": f"{lucky:.1%}",
                "effective draws made": f"{made:.0f}",
                "error": f"{square**0.5:.3f}",
            }
            for demand, lucky, made, square in means.itertuples()
        ],
    )


def drifting(runs=40):
    """One chain of four begins five sds away, and returns at a steady pace."""
    rng, lines = np.random.default_rng(0), []
    for length in (0, 300, 1000):
        counts = np.zeros((runs, 2))
        for run in counts:
            values = autoregressive(rng, 4, 40_000, 30)
            values[0, :length] += np.linspace(5, 0, length)
            run[0] = stop(values, 1000)[0]
            with mock.patch.object(checks, "possible_discards", return_value=[0]):
                run[1] = stop(values, 1000)[0]
        with_discards, without = np.median(counts, 0)
        lines.append({"drift": length, "with discards": f"{with_discards:,.0f}", "without": f"{without:,.0f}"})
    tables.show("The median draws until a run stops", lines)


def visits(rng, chains, draws, share, stay):
    """Whether each chain is in a second mode, which has this `share` of the posterior and this mean `stay`."""
    inside = np.zeros((chains, draws))
    for chain in inside:
        at, state = 0, rng.random() < share
        while at < draws:
            length = rng.geometric(1 / stay if state else share / (1 - share) / stay)
            chain[at : at + length], at, state = state, at + length, not state
    return inside


def second_mode(runs=100, share=0.1, gap=4):
    """Four chains are exact from their first draw, and now and then visit a mode that lies `gap` sds away."""
    lines = []
    for stay, discards in itertools.product((100, 300), (checks.possible_discards, lambda *_: [0])):
        rng, found = np.random.default_rng(0), []
        for _ in range(runs):
            inside = visits(rng, 4, 50_000, share, stay)
            values = gap * inside + autoregressive(rng, *inside.shape, 5)
            with mock.patch.object(checks, "possible_discards", discards):
                count, discarded = stop(values, 1000)
            used = values[:, discarded:count]
            miss = (used.mean() - gap * share) / used.std()
            found.append((inside[:, discarded:count].mean(), monte_carlo.error_of_trace(used), miss**2))
        seen, stated, square = np.mean(found, 0)
        figures = {"share found": f"{seen:.1%}", "stated": f"{stated:.2f}", "true error": f"{square**0.5:.2f}"}
        lines.append({"mean stay": stay, "discards": discards is checks.possible_discards} | figures)
    tables.show(f"A second mode with {share:.0%} of the posterior", lines)


def nested(runs=50):
    """256 chains in 8 superchains. A stuck chain stays in one of two modes, as its own search chose."""
    rng, lines, superchains = np.random.default_rng(0), [], np.arange(256) // 32
    for name, effective, gap in (("mixing", 2, 0), ("mixing", 10, 0), ("mixing", 25, 0), ("stuck", 25, 6)):
        found = []
        for _ in range(runs):
            values = autoregressive(rng, 256, 10 * effective, 10) + gap * rng.integers(2, size=(256, 1))
            r_hats = r_hat_and_ess(values)[0], float(array_stats.rhat_nested(values, superchains))
            found.append((*r_hats, monte_carlo.error_of_trace(values), values.mean(), values.std()))
        plain, grouped, stated, _, sd = np.mean(found, 0)
        figures = {"R-hat": plain, "nested": grouped, "stated": stated, "spread": np.std(found, 0, ddof=1)[3] / sd}
        lines.append(
            {"chains": name, "ESS of each": effective} | {key: f"{value:.3f}" for key, value in figures.items()}
        )
    tables.show("Many short AR(1) chains", lines)


if __name__ == "__main__":
    parts = {
        "converged": lambda: compare_seeds(crabs),
        "unconverged": lambda: compare_seeds(flchain),
        "stopping": stopping,
        "drifting": drifting,
        "second_mode": second_mode,
        "nested": nested,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        began = time.process_time()
        parts[part]()
        print(f"{time.process_time() - began:.0f} CPU seconds", flush=True)
