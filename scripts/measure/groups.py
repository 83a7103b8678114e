"""Scores `groups()` without an outcome, beside k-means and HDBSCAN."""

from functools import partial

import numpy as np
import pandas as pd
from bench import real, tables
from sklearn import datasets
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler

import torchslice as ts

SEEDS = (0, 1)
OPTIONS = {"chains": 2, "warmup": 150, "draws": 50, "keep": 25}
TUNED_ON = ["intents", "splice", "iris", "wine", "breast cancer", "digits", "digits, 30 components"]
"""The rules were chosen on these tables, and not on the other six."""
EMBEDDINGS, CODED = ["intents", "digit_codes"], ["splice", "genotypes"]
COMPONENTS, MIN_CLUSTER_SIZE = 16, 15
"""The one setting of HDBSCAN after principal components."""


def frame_of(values):
    return pd.DataFrame(values).add_prefix("x")


def stored(path):
    arrays = np.load(path)
    return {"x": arrays["x"]}, np.unique(arrays["y"], return_inverse=True)[1]


def tissues():
    frame = tables.example("dslabs/tissue_gene_expression")
    return frame.filter(regex="^x"), pd.factorize(frame["y"])[0]


def real_tables(given):
    files = {name: partial(stored, path) for name in EMBEDDINGS + CODED if (path := given.file(f"{name}.npz"))}
    digits = {"digits": lambda: real.bundled("digits"), "digits, 30 components": real.digit_components}
    return files | {"tissues": tissues} | digits | real.SMALL


def simulated_tables():
    """Tables whose answer is plain. Each maker takes a generator."""

    def one(values):
        return frame_of(values), np.zeros(len(values), int)

    def skewed(rng, dims):
        return one(rng.gamma(2, size=(2000, dims)) @ (np.eye(dims) + 0.4 * rng.normal(size=(dims, dims))))

    def hundred(rng):
        classes = np.arange(5000) % 100
        return frame_of(6 * rng.normal(size=(100, 10))[classes] + rng.normal(size=(5000, 10))), classes

    def shape(make, rng, **options):
        values, classes = make(1000, random_state=int(rng.integers(1000)), **options)
        return frame_of(values), classes

    return {
        "normal noise, 20 columns": lambda rng: one(rng.normal(size=(2000, 20))),
        "uniform noise, 2 columns": lambda rng: one(rng.random((2000, 2))),
        "uniform noise, 6 columns": lambda rng: one(rng.random((2000, 6))),
        "categorical noise": lambda rng: one(rng.choice(list("abc"), (2000, 20))),
        "skewed, 2 columns": lambda rng: skewed(rng, 2),
        "skewed, 10 columns": lambda rng: skewed(rng, 10),
        "two moons": lambda rng: shape(datasets.make_moons, rng, noise=0.07),
        "two rings": lambda rng: shape(datasets.make_circles, rng, noise=0.05, factor=0.5),
        "100 separated clusters": hundred,
    }


def ours(data, classes, seed):
    posterior, count = ts.fit(ts.Model.infer(data), data, seed=seed, **OPTIONS), len(set(classes))
    found = {"groups()": posterior.groups(), "groups(k)": posterior.groups(count)}
    found["partition(clusters=k)"] = posterior.partition(clusters=count)
    scores = {name: adjusted_rand_score(classes, labels) for name, labels in found.items()}
    return scores | {"found": len(found["groups()"].unique()), "classes": count}


def rivals(name, data, classes, seed):
    """Each gets the better of the raw and the standardised columns. HDBSCAN's noise is one cluster."""
    values = pd.DataFrame(data["x"] if isinstance(data, dict) else data)
    values = (pd.get_dummies(values.astype(str)) if name in CODED else values).to_numpy(np.float32)
    k_means, density = [], []
    for form in [values] if name in CODED else [values, StandardScaler().fit_transform(values)]:
        k_means.append(KMeans(len(set(classes)), n_init=10, random_state=seed).fit_predict(form))
        reduced = PCA(min(COMPONENTS, form.shape[1]), random_state=seed).fit_transform(form)
        density.append(HDBSCAN(min_cluster_size=MIN_CLUSTER_SIZE, copy=True).fit_predict(reduced))
    both = {"k-means, told k": k_means, "HDBSCAN": density}
    return {rival: max(adjusted_rand_score(classes, labels) for labels in found) for rival, found in both.items()}


def line(name, runs, columns):
    return {
        "table": f"{name} ({runs[0]['classes']})",
        "groups found": ", ".join(str(run["found"]) for run in runs),
        "worse seed": f"{min(run['groups()'] for run in runs):.2f}",
    } | {column: f"{np.mean([run[column] for run in runs]):.2f}" for column in columns}


def show_real(results):
    columns = ["groups()", "groups(k)", "partition(clusters=k)", "k-means, told k", "HDBSCAN"]
    names = [name for name in results if name != "crabs"]
    parts = {"all but the crabs": names}
    for title, members in (("embeddings", EMBEDDINGS), ("tuned on", TUNED_ON)):
        parts[title] = [name for name in names if name in members]
        parts[f"not {title}"] = [name for name in names if name not in members]
    means = [
        {"table": f"mean, {title}"}
        | {column: f"{np.mean([run[column] for name in some for run in results[name]]):.2f}" for column in columns}
        for title, some in parts.items()
        if some
    ]
    tables.show("Adjusted Rand index", [line(name, runs, columns) for name, runs in results.items()] + means)


def groups(given):
    def of_real(name, load, seed):
        own = tables.remembered(given, f"groups-{name}-{seed}", lambda: ours(*load(), seed))
        return own | tables.remembered(given, f"groups-{name}-{seed}-rivals", lambda: rivals(name, *load(), seed))

    def of_simulated(name, make, seed):
        rng = np.random.default_rng(100 + seed)
        return tables.remembered(given, f"groups-{name}-{seed}", lambda: ours(*make(rng), seed))

    if loaders := given.chosen(real_tables(given)):
        show_real({name: [of_real(name, load, seed) for seed in SEEDS] for name, load in loaders.items()})
    if makers := given.chosen(simulated_tables()):
        runs = {name: [of_simulated(name, make, seed) for seed in SEEDS] for name, make in makers.items()}
        tables.show("Simulated tables", [line(name, each, ["groups()"]) for name, each in runs.items()])
