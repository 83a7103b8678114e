"""Compare β and the best partition with PReMiuM's, under the same priors, on tables from its own simulator.

It needs R with the package PReMiuM.
"""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from bench import peers
from bench.tables import adjusted_rand, effective, show
from torch.distributions.transforms import PowerTransform

import torchslice as ts
from torchslice import outcomes

ROWS, SWEEPS = 500, 4000
OURS = {"chains": 4, "warmup": 150, "draws": 300, "keep": 150, "progress": False, "device": "cpu"}
T7 = dist.StudentT(7.0, 0.0, 2.5)


def sd_of_precision(shape, rate):
    return dist.TransformedDistribution(dist.Gamma(shape, rate), [PowerTransform(-0.5)])


@dataclass(frozen=True)
class Case:
    simulator: str
    family: Callable
    options: str = ""
    hyperparameters: str = ""
    blocks: dict = field(default_factory=dict)
    also: tuple[str, str] | None = None
    """One more parameter to compare: its trace, and PReMiuM's file."""
    sweeps: int = SWEEPS


NORMAL = partial(outcomes.Normal, scale=sd_of_precision(2.5, 2.5))
BINOMIAL, POISSON = partial(outcomes.Binomial, trials="outcomeT"), partial(outcomes.Poisson, exposure="outcomeT")
WEIBULL = partial(outcomes.Weibull, event="event", shape=dist.Gamma(2.5, 1.0))
QUANTILE = partial(outcomes.Quantile, quantile=0.25, scale=dist.InverseGamma(2.5, 2.5))
EXTRA = {"extra_variation": True, "extra_scale": sd_of_precision(5.0, 0.5)}
VARYING = {"options": "extraYVar=TRUE", "sweeps": 24 * SWEEPS}
"""Under extra variation, PReMiuM's β has an ESS under 10 after the usual sweeps."""
ON_MAP = {
    "options": "includeCAR=TRUE",
    "hyperparameters": "shapeTauCAR=2, rateTauCAR=0.05",
    "also": ("spatial_precision", "TauCAR"),
}
CASES = {
    "Bernoulli": Case("BernoulliDiscrete", outcomes.Bernoulli),
    "Bernoulli, mixed covariates": Case("BernoulliMixed", outcomes.Bernoulli),
    "the same, PReMiuM started at the truth": Case(
        "BernoulliMixed", outcomes.Bernoulli, hyperparameters="initAlloc=rep(0:2, each=167)"
    ),
    "binomial": Case("BinomialNormal", BINOMIAL),
    "Poisson": Case("PoissonDiscrete", POISSON),
    "normal": Case("NormalDiscrete", NORMAL),
    "categorical": Case("CategoricalDiscrete", outcomes.Categorical),
    "Weibull": Case("WeibullDiscrete", WEIBULL, also=("shape", "nu")),
    "Weibull, own shapes": Case("WeibullDiscrete", partial(WEIBULL, shared_shape=False), "weibullFixedShape=FALSE"),
    "quantile": Case(
        "QuantileNormal", partial(QUANTILE, theta=dist.StudentT(7.0, 0.0, 100.0)), "", "pQuantile=0.25, sigmaTheta=100"
    ),
    "Bernoulli, extra variation": Case("BernoulliDiscrete", partial(outcomes.Bernoulli, **EXTRA), **VARYING),
    "binomial, extra variation": Case("BinomialNormal", partial(BINOMIAL, **EXTRA), **VARYING),
    "Poisson, extra variation": Case("PoissonDiscrete", partial(POISSON, **EXTRA), **VARYING),
    "normal, spatial": Case("NormalNormalSpatial", NORMAL, **ON_MAP),
    "Poisson, spatial": Case("PoissonNormalSpatial", POISSON, **ON_MAP),
    **{
        f"{kind} selection": Case(
            "VarSelectBernoulliDiscrete",
            outcomes.Bernoulli,
            f"varSelectType='{theirs}'",
            blocks={"select": select},
            also=("relevance", "rho"),
        )
        for kind, theirs, select in (("binary", "BinaryCluster", True), ("continuous", "Continuous", "continuous"))
    },
    "continuous selection, Gaussian": Case(
        "BernoulliNormal",
        outcomes.Bernoulli,
        "varSelectType='Continuous', useIndependentNormal=TRUE",
        blocks={"select": "continuous", "diagonal": True, "prior": "learned"},
    ),
}


def run_premium(case, folder):
    """A folder that already holds the results is not run again."""
    if not (folder / "seconds.txt").exists():
        folder.mkdir(parents=True, exist_ok=True)
        script = Path(__file__).with_name("bench") / "agreement.R"
        words = [script, folder, case.simulator, ROWS, case.sweeps, case.options + " ", case.hyperparameters + " "]
        subprocess.run(["Rscript", *map(str, words)], check=True, stdout=subprocess.DEVNULL, timeout=600)
    table = pd.read_csv(folder / "table.csv")
    return table.assign(area=table.index + 1)


def our_model(case, table, folder):
    kinds = ((ts.Categorical, "Variable"), (ts.Gaussian, "g"))
    blocks = [kind(f"{stem}*", **case.blocks) for kind, stem in kinds if table.columns.str.startswith(stem).any()]
    options = {"fixed_effects": "FixedEffects*", "theta": T7, "beta": T7} | getattr(case.family, "keywords", {})
    if "includeCAR" in case.options:
        options["spatial"] = ts.CAR("area", folder / "Neighbours.txt", precision=dist.Gamma(2.0, 0.05))
    return ts.Model(*blocks, outcome=case.family("outcome", **options))


def summarise(draws):
    """The mean, sd and ESS of each entry of `[chains, draws, entries]`."""
    ess = [effective(entry) for entry in np.moveaxis(draws, 2, 0)]
    return draws.mean((0, 1)), draws.std((0, 1)), np.array(ess)


def summaries(posterior, folder, trace, file):
    ours = posterior.trace[trace].double().numpy()
    theirs = np.loadtxt(folder / f"run_{file}.txt", ndmin=2)[None]
    return summarise(ours.reshape(*ours.shape[:2], -1)), summarise(theirs)


def compare(title, case, folder):
    table = run_premium(case, folder)
    model = our_model(case, table, folder)
    ts.fit(model, table, **OURS | {"warmup": 4, "draws": 2, "keep": 2})  # so that no kernel is built in the timed run
    began = time.process_time()
    posterior = ts.fit(model, table, **OURS)
    seconds = time.process_time() - began

    (mean, sd, ess), (their_mean, their_sd, their_ess) = summaries(posterior, folder, "beta", "beta")
    errors = np.abs(mean - their_mean) / np.sqrt(sd**2 / ess + their_sd**2 / their_ess)
    worst = errors.argmax()
    together = np.asarray(posterior.similarity())[np.triu_indices(len(table), 1)]
    ours, theirs = posterior.partition("pam").numpy(), np.loadtxt(folder / "partition.txt")
    yield {
        "Model": title,
        "β here": f"{mean[worst]:.3f} ± {sd[worst]:.3f}",
        "β in PReMiuM": f"{their_mean[worst]:.3f} ± {their_sd[worst]:.3f}",
        "z": f"{errors[worst]:.1f}",
        "Clusters": f"{len(set(ours))}, {len(set(theirs))}",
        "ARI": f"{adjusted_rand(ours, theirs):.2f}",
        "Pairs": f"{np.abs(together - (1 - np.fromfile(folder / 'apart.bin'))).mean():.3f}",
        "Seconds": f"{seconds:.0f}, {float((folder / 'seconds.txt').read_text()):.0f}",
        "Least ESS of β": f"{ess.min():.0f}, {their_ess.min():.0f}",
    }
    for trace, file in [("alpha", "alpha"), *([case.also] if case.also else [])]:
        means = (" ".join(f"{value:.2f}" for value in each[0]) for each in summaries(posterior, folder, trace, file))
        yield {"Model": title, "Parameter": trace} | dict(zip(("Mean here", "in PReMiuM"), means, strict=True))


def agreement(given):
    if not peers.has_premium():
        return
    torch.set_num_threads(1)
    rows = [list(compare(title, case, given.store / title)) for title, case in given.chosen(CASES).items()]
    show("β and the best partition. Where a cell has two figures, ours is the first", [first for first, *_ in rows])
    show("Other parameters", [row for _, *others in rows for row in others])
