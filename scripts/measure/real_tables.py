#!/usr/bin/env python3
"""Scores `Model.infer` on ten real tables, beside the fixed priors, StepMix and scikit-learn (extra `peers`).

Each seed holds out another fifth of the rows. Rounded columns are spread over their rounding step for
every method, since ties would reward a density that has spikes on them. Each peer gets the setting
that does best on the held-out rows, which favours it.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from bench import real, tables
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import StandardScaler
from stepmix.stepmix import StepMix

import torchslice as ts

FOLDS = 5
OPTIONS = {"chains": 2, "warmup": 400, "draws": 300, "keep": 75}


def digit_components():
    frame, classes = real.bundled("digits")
    return pd.DataFrame(PCA(30, random_state=0).fit_transform(frame)).add_prefix("x"), classes


def nhanes(path):
    model, frame = tables.nhanes(path, continuous=True)
    return frame[[name for block in model.blocks for name in block.columns]], None


def loaders(path):
    small = {name: load for name, load in real.SMALL.items() if name != "Old Faithful"}
    return small | {
        "digits, 30 components": digit_components,
        "digits": lambda: real.bundled("digits"),
        "nassCDS": lambda: real.example("DAAG/nassCDS", real.CRASH),
        **({"NHANES": lambda: nhanes(path)} if path else {}),
    }


class Split:
    """One table with one fifth held out."""

    def __init__(self, frame, classes, seed):
        frame, self.seed = frame.reset_index(drop=True), seed
        self.held = np.random.default_rng(0).permutation(len(frame)) % FOLDS == seed
        self.raw, self.classes = frame[~self.held], None if classes is None else classes[~self.held]
        self.model = ts.Model.infer(self.raw, bin_spikes=False)
        blocks = {type(block): block for block in self.model.blocks}
        self.categorical = list(blocks[ts.Categorical].columns) if ts.Categorical in blocks else []
        self.gaussian = list(blocks[ts.Gaussian].columns)
        noise, steps = np.random.default_rng(seed + 1), blocks[ts.Gaussian].resolution or {}
        spread = frame.assign(**{n: frame[n] + s * noise.uniform(-0.5, 0.5, len(frame)) for n, s in steps.items()})
        seen = np.all([frame[name].isin(self.raw[name]) for name in self.categorical] or [True], axis=0)
        self.training, self.test = spread[~self.held], spread[self.held & seen]
        self.scaler = StandardScaler().fit(self.training[self.gaussian])
        self.log_jacobian = -np.log(self.scaler.scale_).sum()
        self.counts = (1, 2, 3, 4, 6, 10, 16) if len(frame) < 5000 else (16, 32)

    def standard(self, rows):
        return self.scaler.transform(rows[self.gaussian])

    def codes(self, rows):
        return [pd.Categorical(rows[name], np.unique(self.raw[name])).codes for name in self.categorical]

    def agreement(self, cluster):
        """The adjusted Rand index of `cluster(k)`, where the classes are known."""
        return None if self.classes is None else adjusted_rand_score(self.classes, cluster(len(set(self.classes))))


def ours(split, model, data):
    posterior = ts.fit(model, data, seed=split.seed, **OPTIONS)
    rand = split.agreement(lambda count: posterior.partition(clusters=count))
    return {"densities": {"": posterior.log_density(split.test).tolist()}, "rand": rand}


def inferred(split):
    return ours(split, split.model, split.raw)


def fixed(split):
    blocks = [ts.Gaussian(split.gaussian), *([ts.Categorical(split.categorical)] if split.categorical else [])]
    return ours(split, ts.Model(*blocks), split.training)


def stepmix(split):
    training, test = (np.column_stack([*split.codes(f), split.standard(f)]) for f in (split.training, split.test))
    levels = {"levels": {"model": "categorical", "n_columns": len(split.categorical)}} if split.categorical else {}
    densities = {}
    for count in split.counts:
        measurement = levels | {"values": {"model": "gaussian_full", "n_columns": len(split.gaussian)}}
        model = StepMix(count, measurement=measurement, random_state=0, max_iter=150, abs_tol=1e-4, progress_bar=0)
        model.fit(training)
        # `score` gives only the mean over the rows, and the standard error needs each row's density.
        joint = np.log(model.weights_) + model._mm.log_likelihood(test)
        densities[count] = (np.logaddexp.reduce(joint, 1) + split.log_jacobian).tolist()
    return {"densities": densities}


def scikit_learn(split):
    """It has no categorical columns, so those count as independent of everything else."""
    training, test, others = split.standard(split.training), split.standard(split.test), split.log_jacobian
    for known, new in zip(split.codes(split.training), split.codes(split.test), strict=True):
        others = others + np.log(np.bincount(known) / len(known))[new]
    densities = {
        f"{count} {form}": (
            GaussianMixture(count, covariance_type=form, random_state=0).fit(training).score_samples(test) + others
        ).tolist()
        for count in split.counts
        for form in ("full", "tied", "diag")
    }
    rand = split.agreement(lambda k: GaussianMixture(k, n_init=5, random_state=split.seed).fit_predict(training))
    return {"densities": densities, "rand": rand}


def k_means(split):
    """The better of the standardised and the raw columns."""
    forms = split.standard(split.training), split.training[split.gaussian]
    scores = [split.agreement(lambda k, x=x: KMeans(k, n_init=10, random_state=0).fit_predict(x)) for x in forms]
    return {"rand": None if split.classes is None else max(scores)}


METHODS = {
    "inferred": inferred,
    "fixed priors": fixed,
    "StepMix": stepmix,
    "GaussianMixture": scikit_learn,
    "k-means": k_means,
}


def best_densities(runs):
    """Every held-out row's log density, under the setting that does best over all seeds."""
    settings = [np.concatenate([run["densities"][name] for run in runs]) for name in runs[0]["densities"]]
    return max(settings, key=np.mean)


def show(results):
    densities, rands = [], []
    for name, methods in results.items():
        found = {method: best_densities(runs) for method, runs in methods.items() if "densities" in runs[0]}
        own = found.pop("inferred")
        gaps = {method: own - other for method, other in found.items()}
        cells = {method: f"{gap.mean():+.3f} ± {gap.std() / len(gap) ** 0.5:.3f}" for method, gap in gaps.items()}
        densities.append({"table": name, "inferred": f"{own.mean():.3f}"} | cells)
        known = {method: runs for method, runs in methods.items() if runs[0].get("rand") is not None}
        if known:
            rands.append({"table": name} | {m: np.mean([run["rand"] for run in runs]) for m, runs in known.items()})
    tables.show("Held-out log density in nats a row, and by how much it beats each other method", densities)
    if rands:
        frame = pd.DataFrame(rands).set_index("table")
        frame.loc["mean"] = frame.mean()
        tables.show("Adjusted Rand index, told the number of classes", frame.round(2).reset_index().to_dict("records"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, that table is skipped")
    parser.add_argument("--tables", nargs="*", help="some of the tables (default: all)")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, FOLDS + 1))
    parser.add_argument("--store", type=Path, help="a folder for each fit's scores, from which a later call goes on")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    results = {}
    for name, load in loaders(given.nhanes).items():
        if given.tables and name not in given.tables:
            continue
        splits = [Split(*load(), seed) for seed in range(given.seeds)]
        results[name] = {method: [score(name, method, s, given.store) for s in splits] for method in given.methods}
    if "inferred" in given.methods:
        show(results)


def score(name, method, split, store):
    path = store and store / f"{name}-{method}-{split.seed}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    result = json.loads(json.dumps(METHODS[method](split)))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(result))
    return result


if __name__ == "__main__":
    main()
