#!/usr/bin/env python3
"""Simulation-based calibration of α, β and the dispersions, and the coverage of risk intervals."""

import argparse
import warnings

import numpy as np
import pyro.distributions as dist
from bench.tables import categorical_codes, show
from scipy import special, stats

import torchslice as ts

ROWS, COLUMNS, CHAINS = 200, 8, 9
PRIORS = {"fixed_effects": "w", "theta": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
FAMILIES = {
    "scale": ts.outcomes.Normal("y", scale=dist.LogNormal(0.0, 0.3), **PRIORS),
    "shape": ts.outcomes.Weibull("y", event="event", shape=dist.LogNormal(0.0, 0.3), **PRIORS),
}


def from_the_prior(dispersion, rng):
    truth = {"alpha": rng.gamma(2), "beta": rng.normal(0, 0.5), dispersion: rng.lognormal(0, 0.3)}
    labels = np.zeros(ROWS, dtype=int)
    for row in range(1, ROWS):
        labels[row] = (
            labels.max() + 1 if rng.random() < truth["alpha"] / (truth["alpha"] + row) else labels[rng.integers(row)]
        )
    w = rng.normal(size=ROWS)
    eta = rng.normal(size=labels.max() + 1)[labels] + truth["beta"] * (w - w.mean())
    data = {"x": categorical_codes(labels, COLUMNS, 4, rng), "w": w}
    if dispersion == "scale":
        return truth, data | {"y": rng.normal(eta, truth["scale"])}
    times, censored = (rng.exponential(size=ROWS) * np.exp(-eta)) ** (1 / truth["shape"]), rng.exponential(3, ROWS)
    return truth, data | {"y": np.minimum(times, censored), "event": times < censored}


def ranks(repeats):
    """The truth's rank among the last draws of independent chains is uniform if the sampler is exact."""
    rows = []
    for dispersion, family in FAMILIES.items():
        found = {name: [] for name in ("alpha", "beta", dispersion)}
        for seed in range(repeats):
            truth, data = from_the_prior(dispersion, np.random.default_rng([seed, len(rows)]))
            sampler = ts.Sampler(
                ts.Model(ts.Categorical("x", levels=4), outcome=family),
                data,
                chains=CHAINS,
                initial_clusters=10,
                search=False,
                split_merge=0.25,
                seed=seed,
            )
            sampler.warmup(150)
            info = sampler.step()
            for name, values in found.items():
                values.append(int((info[name].flatten() < truth[name]).sum()))
        for name, values in found.items():
            counts = np.bincount(np.array(values) // 2, minlength=5)
            rows.append(
                {
                    "outcome": type(family).__name__,
                    "parameter": name,
                    "ranks in five bins": " ".join(map(str, counts)),
                    "p (χ²)": f"{stats.chisquare(counts).pvalue:.2f}",
                }
            )
    show(f"Ranks over {repeats} tables of {ROWS} rows from the prior", rows)


def coverage(repeats):
    hits = {"a cluster's risk, from profiles": [], "a new row's risk, from predict": []}
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        labels, w, theta = rng.integers(6, size=1206), rng.normal(size=1206), rng.normal(-0.5, 1, 6)
        labels[-6:] = range(6)
        risk = special.expit(theta[labels] + 0.5 * (w - w[:-6].mean()))
        data = {"x": categorical_codes(labels, 40, 4, rng), "w": w, "y": rng.random(1206) < risk}
        model = ts.Model(ts.Categorical("x", levels=4), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"))
        posterior = ts.fit(
            model, {name: values[:-6] for name, values in data.items()}, chains=2, warmup=40, draws=150, seed=seed
        )
        found, partition = posterior.profiles().query("kind == 'risk' and size > 20"), posterior.partition().numpy()
        true = special.expit(
            theta[[np.bincount(labels[:-6][partition == cluster]).argmax() for cluster in found.cluster]]
        )
        new = posterior.predict({name: values[-6:] for name, values in data.items()}).to_frame()
        for each, interval, value in zip(hits.values(), (found, new), (true, risk[-6:]), strict=True):
            each += list((interval.lower <= value) & (value <= interval.upper))
    show(
        "Coverage of 95% intervals",
        [{"of": name, "intervals": len(each), "cover": f"{np.mean(each):.1%}"} for name, each in hits.items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    ranks(repeats)
    coverage(repeats // 2)
