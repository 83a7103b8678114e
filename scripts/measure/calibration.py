#!/usr/bin/env python3
"""Simulation-based calibration of α, β, the dispersions and the learned priors, and the coverage of risk intervals."""

import argparse
import warnings

import numpy as np
import pyro.distributions as dist
from bench.tables import categorical_codes, show
from scipy import linalg, special, stats

import torchslice as ts

ROWS, COLUMNS, CHAINS = 200, 8, 9
LEARNED_ROWS = 100
PRIORS = {"fixed_effects": "w", "theta": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
FAMILIES = {
    "scale": ts.outcomes.Normal("y", scale=dist.LogNormal(0.0, 0.3), **PRIORS),
    "shape": ts.outcomes.Weibull("y", event="event", shape=dist.LogNormal(0.0, 0.3), **PRIORS),
}


def chinese_restaurant(alpha, rows, rng):
    labels = np.zeros(rows, dtype=int)
    for row in range(1, rows):
        labels[row] = labels.max() + 1 if rng.random() < alpha / (alpha + row) else labels[rng.integers(row)]
    return labels


def rank_rows(title, found):
    for name, values in found.items():
        counts = np.bincount(np.array(values) // 2, minlength=5)
        bins, p = " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"
        yield {"model": title, "parameter": name, "ranks in five bins": bins, "p (χ²)": p}


def from_the_prior(dispersion, rng):
    truth = {"alpha": rng.gamma(2), "beta": rng.normal(0, 0.5), dispersion: rng.lognormal(0, 0.3)}
    labels = chinese_restaurant(truth["alpha"], ROWS, rng)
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
        rows += rank_rows(type(family).__name__, found)
    show(f"Ranks over {repeats} tables of {ROWS} rows from the prior", rows)


def from_the_learned_priors(schema, rng):
    """A table of the three learned blocks, given the centres, scales and correlations that the sampler keeps."""
    labels = chinese_restaurant(1.0, LEARNED_ROWS, rng)
    clusters, a = labels.max() + 1, 0.02 + rng.exponential(2, (3, 4))
    truth = {"clusters": clusters + rng.uniform(-0.5, 0.5), "dirichlet_concentration": np.exp(np.log(a).mean())}
    edges = np.stack([rng.dirichlet(each, clusters) for each in a], 1).cumsum(2)[labels, :, :-1]
    data = {"c": (rng.random((LEARNED_ROWS, 3, 1)) > edges).sum(2)}
    for name, end, size, block in zip("fd", ("", "_2"), (3, 1), schema["blocks"][1:], strict=True):
        df, kappa = size + rng.lognormal(np.log(size + 2), 1.5), rng.beta(0.5, 1)
        shape = np.array(block.get("correlation", 1.0)) / (4 * size)
        typical = [np.atleast_2d(stats.wishart(size, shape).rvs(random_state=rng)) for _ in range(3 // size)]
        x = np.empty((LEARNED_ROWS, 3))
        for cluster in range(clusters):
            covariance = linalg.block_diag(*(stats.invwishart(df, df * w).rvs(random_state=rng) for w in typical))
            mean = rng.multivariate_normal(np.zeros(3), covariance / kappa)
            x[labels == cluster] = rng.multivariate_normal(mean, covariance, (labels == cluster).sum())
        data[name] = np.where(rng.random(x.shape) < 0.05, np.nan, block["centre"] + x * block["scale"])
        width = np.exp(np.log([w.diagonal() for w in typical]).mean() / 2)
        truth |= {f"gaussian_df{end}": df, f"gaussian_kappa{end}": kappa, f"gaussian_width{end}": width}
    return truth, data, labels


def learned_ranks(repeats):
    """Chains start from the true labels, which are a draw from the posterior, and from the default hyperparameters."""
    blocks = [ts.Categorical("c", levels=4, prior="learned"), ts.Gaussian("f", prior="learned")]
    model = ts.Model(*blocks, ts.Gaussian("d", prior="learned", diagonal=True), process=ts.DirichletProcess(1.0))
    shape, rng, found = (LEARNED_ROWS, 3), np.random.default_rng(0), {}
    first = {"c": rng.integers(4, size=shape), "f": rng.normal(size=shape), "d": rng.normal(size=shape)}
    schema = ts.Sampler(model, first).state_dict()["schema"]
    for seed in range(repeats):
        truth, data, labels = from_the_learned_priors(schema, np.random.default_rng([seed, 1]))
        sampler = ts.Sampler(
            model, first, chains=CHAINS, initial_labels=labels, search=False, split_merge=0.1, seed=seed
        )
        sampler.set_data(data)  # the standardising stays that of `first`, so the prior does not depend on the data
        sampler.warmup(100)
        info = {name: value.numpy() for name, value in sampler.step().items()}
        info["clusters"] = info["clusters"] + rng.uniform(-0.5, 0.5, CHAINS)  # breaks ties at random
        for name, value in truth.items():
            found.setdefault(name, []).append(int((info[name] < value).sum()))
    show(f"Ranks over {repeats} tables of {LEARNED_ROWS} rows from the prior", list(rank_rows("learned", found)))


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
    parts = {"outcomes": ranks, "learned": learned_ranks, "coverage": lambda repeats: coverage(repeats // 2)}
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in given.parts:
        parts[part](given.repeats)
