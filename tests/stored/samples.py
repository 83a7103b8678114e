"""Objects of every kind of block, prior, family, process and scheme, as users store them.

To record a release, run `python -m tests.stored.samples` at its commit. That writes `objects-<version>.xz` beside this
file, which must never be written again. Stored objects name the functions here, so those must stay.
"""

import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import torchslice as ts
from tests.run.own_code import Counts, Robust

FOLDER = Path(__file__).parent
ROWS = 24


def sticks(j):
    return dist.Beta(0.9 + 0 * j, 1 + 0.1 * j)


def log_h(t):
    return -t - t.log()


def make_table():
    rng, group = np.random.default_rng(0), np.arange(ROWS) % 2
    table = pd.DataFrame({name: (3 * group + rng.normal(size=ROWS)).round(2) for name in ("a", "b", "c", "y", "age")})
    table["job"], table["pet"] = np.array(["farm", "mine"])[group], rng.choice(["cat", "dog", "eel"], ROWS)
    table["ill"], table["n"] = (rng.random(ROWS) < 0.3 + 0.4 * group).astype(int), rng.binomial(6, 0.3 + 0.4 * group)
    table["t"], table["ward"] = rng.gamma(2, 1 + group).round(2), np.array(list("pqrs"))[np.arange(ROWS) // 6]
    table.loc[[5, 8], "b"], table.loc[7, "pet"], table.loc[9, "age"] = np.nan, None, np.nan
    return table


def cases():
    """Each case's model and options, of those that the imported version offers."""
    G, C, Y, Model = ts.Gaussian, ts.Categorical, ts.outcomes, ts.Model
    eye, normal = torch.eye(2), dist.Normal(0.0, 3.0)
    wishart = ts.NormalInverseWishart([0.0, 0.0], 0.1, 4.0, eye)
    independent = ts.MeanPrecision(normal, dist.Gamma(2.0, 1.0))
    shared = ts.MeanPrecision(dist.MultivariateNormal(torch.zeros(2), 9 * eye), dist.Wishart(4.0, eye), shared=True)
    found = {
        "default": (
            Model(G(["a", "b"]), C(["job", "pet"]), outcome=Y.Bernoulli("ill", fixed_effects="age")),
            {"drop_missing": "fixed_effects"},
        ),
        "selection": (
            Model(G(["a", "b"], diagonal=True, select=True), C(["job", "pet"], select=True), outcome=Y.Normal("y")),
            {"scheme": "blocked", "dtype": "float64"},
        ),
        "wishart": (
            Model(G(["a", "c"], prior=wishart), outcome=Y.Poisson("n", exposure="t"), process=ts.PitmanYor()),
            {"scheme": "walker", "initial_labels": "job"},
        ),
        "independent": (
            Model(G(["a", "b"], diagonal=True, prior=independent), outcome=Y.Weibull("t", event="ill")),
            {"scheme": "polya_urn"},
        ),
        "shared": (
            Model(G(["a", "b"], prior=shared), outcome=Y.Binomial("n", trials=6), process=ts.GeneralizedGamma(0.25)),
            {},
        ),
        "own_code": (
            Model(Counts("n", torch.ones(1)), outcome=Robust("y"), process=ts.StickBreaking(sticks)),
            {"scheme": "geometric"},
        ),
        "tilted": (Model(G("a"), outcome=Y.Categorical("pet"), process=ts.PoissonKingman(0.25, log_h)), {}),
        "stable": (Model(C("job"), process=ts.NormalizedStable(0.25)), {"scheme": "geometric"}),
        "tensors": (Model(G("x"), process=ts.InverseGaussian()), {}),
        "searching": (Model(G(["a", "c"])), {}),
    }
    if ts.__version__ == "0.1.0":
        return found
    car = ts.CAR("ward", [("p", "q"), ("q", "r"), ("r", "s")])
    learned = G(["a", "b", "t"], prior="learned", transform={"t": "log"}, resolution={"a": 0.01})
    continuous = G(["a", "b"], diagonal=True, prior="learned", select="continuous")
    return found | {
        "learned": (Model(learned, outcome=Y.Poisson("n", fixed_effects="c", spatial=car)), {}),
        "continuous": (
            Model(continuous, C(["job", "pet"], select="continuous"), outcome=Y.NegativeBinomial("n", spatial=car)),
            {},
        ),
        "cut": (Model(G("a", diagonal=True, prior="learned"), outcome=Y.Quantile("y", 0.25, feedback=False)), {}),
        "shapes": (Model(C("job"), outcome=Y.Weibull("t", event="ill", shared_shape=False)), {}),
        "extra": (Model(G("a"), outcome=Y.Bernoulli("ill", fixed_effects="c", extra_variation=True, spatial=car)), {}),
    }


def data_of(name, table):
    return {"x": torch.tensor(table[["a", "c"]].to_numpy())} if name == "tensors" else table


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


def record(name, model, data, options):
    """The stored objects as bytes, and what they gave."""
    sampler = ts.Sampler(model, data, chains=2, **options)
    if name == "searching":  # a warm-up that was interrupted
        sampler._engine.warmup.begin(14)
        for _ in range(5):
            sampler._engine.sweep()
    else:
        sampler.warmup(6)
        sampler.step()
    posterior = ts.fit(model, data, chains=2, warmup=4, draws=4, progress=False, **options)
    rows = data if name == "tensors" else data[:4]
    density = posterior.log_density(rows).tolist()
    posterior.profiles(), posterior.summary()  # the first release stored what it had computed
    objects = {"sampler": sampler, "state_dict": sampler.state_dict(), "state": sampler.state, "model": model}
    objects |= {"posterior": posterior, "module": posterior.to_module()}
    return {kind: saved(value) for kind, value in objects.items()} | {"options": options, "log_density": density}


def record_estimators(table):
    from torchslice.sklearn import DirichletProcessMixture, ProfileRegressor

    short, X = {"chains": 2, "warmup": 4, "draws": 4, "random_state": 0}, table[["a", "b", "job"]]
    estimators = [DirichletProcessMixture(**short), ProfileRegressor(family=ts.outcomes.Normal, **short)]
    return [pickle.dumps(estimator.fit(X, table.y)) for estimator in estimators]


if __name__ == "__main__":
    from tests.stored import samples  # so that the objects name this module, and not `__main__`

    table = make_table()
    records = {name: record(name, case[0], data_of(name, table), case[1]) for name, case in samples.cases().items()}
    estimators = [] if ts.__version__ == "0.1.0" else record_estimators(table)
    with lzma.open(FOLDER / f"objects-{ts.__version__}.xz", "xb") as file:
        pickle.dump({"table": table.to_dict("list"), "cases": records, "estimators": estimators}, file)
