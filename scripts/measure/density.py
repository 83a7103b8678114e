"""Held-out density of `Model.infer` on nine real tables, beside the fixed priors, StepMix and scikit-learn.

Each seed holds out another fifth of the rows. Rounded columns are spread over their rounding step for
every method, since ties would reward a density that has spikes on them. Each peer gets the setting
that does best on the held-out rows, which favours it.
"""

from functools import partial

import numpy as np
import pandas as pd
from bench import real, tables
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import StandardScaler
from stepmix.stepmix import StepMix

import torchslice as ts

FOLDS, SEEDS = 5, 3
OPTIONS = {"chains": 2, "warmup": 400, "draws": 300, "keep": 75}


def nhanes(path):
    model, frame = tables.nhanes(path)
    return frame[[name for block in model.blocks for name in block.columns]], None


def loaders(path):
    return real.SMALL | {
        "digits, 30 components": real.digit_components,
        "nassCDS": lambda: real.example("DAAG/nassCDS", real.CRASH),
        **({"NHANES": lambda: nhanes(path)} if path else {}),
    }


class Split:
    """One table with one fifth held out."""

    def __init__(self, frame, seed):
        frame, self.seed = frame.reset_index(drop=True), seed
        self.held = np.random.default_rng(0).permutation(len(frame)) % FOLDS == seed
        self.raw = frame[~self.held]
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


def ours(split, model, data):
    posterior = ts.fit(model, data, seed=split.seed, **OPTIONS)
    return {"": posterior.log_density(split.test)}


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
    return densities


def scikit_learn(split):
    """It has no categorical columns, so those count as independent of everything else."""
    training, test, others = split.standard(split.training), split.standard(split.test), split.log_jacobian
    for known, new in zip(split.codes(split.training), split.codes(split.test), strict=True):
        others = others + np.log(np.bincount(known) / len(known))[new]
    return {
        f"{count} {form}": (
            GaussianMixture(count, covariance_type=form, random_state=0).fit(training).score_samples(test) + others
        ).tolist()
        for count in split.counts
        for form in ("full", "tied", "diag")
    }


METHODS = {
    "inferred": inferred,
    "fixed priors": fixed,
    "StepMix": stepmix,
    "GaussianMixture": scikit_learn,
}


def best_densities(runs):
    """Every held-out row's log density, under the setting that does best over all seeds."""
    settings = [np.concatenate([run[name] for run in runs]) for name in runs[0]]
    return max(settings, key=np.mean)


def density(given):
    rows = []
    for name, load in given.chosen(loaders(given.file("nhanes.csv"))).items():
        splits, found = [Split(load()[0], seed) for seed in range(SEEDS)], {}
        for title, method in METHODS.items():
            runs = [tables.remembered(given, f"density-{name}-{title}-{s.seed}", partial(method, s)) for s in splits]
            found[title] = best_densities(runs)
        own = found.pop("inferred")
        gaps = {method: own - other for method, other in found.items()}
        cells = {method: f"{gap.mean():+.3f} ± {gap.std() / len(gap) ** 0.5:.3f}" for method, gap in gaps.items()}
        rows.append({"table": name, "inferred": f"{own.mean():.3f}"} | cells)
    tables.show("Held-out log density in nats a row, and by how much it beats each other method", rows)
