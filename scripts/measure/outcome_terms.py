"""Measure the figures of docs/outcomes.md and docs/spatial.md, or any of spatial, extra, binary and cut."""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.fft import idctn
from scipy.special import expit

import torchslice as ts
from torchslice import outcomes
from torchslice.options import DEFAULTS
from torchslice.posterior.diagnostics.convergence import scalar_traces, summarise

EFFECTS = ["noisy", "smooth"]


def simulate(side: int, exposure: float, precision: float) -> tuple[pd.DataFrame, np.ndarray]:
    """A square lattice with one row in each area, five clusters, and the pairs of neighbours."""
    rng, grid = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    pairs = np.concatenate([np.stack([each[:-1].ravel(), each[1:].ravel()], 1) for each in (grid, grid.T)])
    along = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = np.where(grid, along[:, None] + along, np.inf)
    effects, smooth = (idctn(rng.normal(size=grid.shape) / np.sqrt(spectrum), norm="ortho").ravel() for _ in range(2))
    truth, rows = rng.integers(5, size=grid.size), grid.size
    frame = pd.DataFrame({"area": grid.ravel(), "truth": truth, "noisy": rng.normal(size=rows), "smooth": smooth})
    for column in range(4):
        frame[f"g{column}"] = 3 * rng.normal(size=5)[truth] + rng.normal(size=rows)
        frame[f"c{column}"] = np.where(rng.random(rows) < 0.7, (truth + column) % 4, rng.integers(4, size=rows))
    eta = 0.2 * (truth - 2) + 0.2 * frame.noisy - 0.1 * frame.smooth
    varied = eta + 0.5 * rng.normal(size=rows)
    counts = {"y": eta + effects / np.sqrt(precision), "count": varied}
    frame = frame.assign(**{name: rng.poisson(exposure * np.exp(each)) for name, each in counts.items()})
    frame = frame.assign(event=rng.random(rows) < expit(varied - 1), exposure=exposure)
    return frame.assign(flat=rng.poisson(exposure * np.exp(eta))), pairs


def model_of(family: outcomes.Family) -> ts.Model:
    return ts.Model(ts.Categorical("c[0-3]"), ts.Gaussian("g*"), outcome=family)


def milliseconds(frame: pd.DataFrame, *families: outcomes.Family, **options) -> list[float]:
    """The CPU time of a sweep from the true clusters. The samplers take turns, so that they meet the same machine."""
    options |= {"initial_labels": "truth", "search": False}
    samplers = [ts.Sampler(model_of(family), frame, **options) for family in families]
    times = np.zeros((7, len(samplers)))
    for sampler in samplers:
        sampler.warmup(40)
    for turn, index in np.ndindex(times.shape):
        began = time.process_time()
        for _ in range(10):
            samplers[index].step()
        times[turn, index] = (time.process_time() - began) / 10
    return (1000 * np.median(times, 0)).round(1).tolist()


def show(family: outcomes.Family, frame: pd.DataFrame) -> None:
    """The traces of a default run, without the time that its other results take."""
    sampler = ts.Sampler(model_of(family), frame)
    sampler.warmup(DEFAULTS.warmup)
    steps = [sampler.step() for _ in range(DEFAULTS.draws)]
    names = [name for name in ("beta", "spatial_precision", "extra_scale") if name in steps[0]]
    trace = {name: torch.stack([step[name] for step in steps], 1) for name in names}
    summary = summarise(scalar_traces(trace, {"beta": EFFECTS}), 0.95)
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].round(3), flush=True)


def spatial() -> None:
    """The model without the term gets counts with no effects of areas, for which it would take on more clusters."""
    plain = outcomes.Poisson("flat", exposure="exposure", fixed_effects=EFFECTS)
    for side in (316, 100):
        frame, pairs = simulate(side, 5.0, 10.0)
        family = replace(plain, column="y", spatial=ts.CAR("area", pairs))
        times = milliseconds(frame, plain, family, inner_sweeps=0)
        print(f"{side**2:,} areas, ms a sweep without the term and with it:", times, flush=True)
    show(family, frame)


def extra() -> None:
    frame, _ = simulate(70, 5.0, 10.0)
    show(outcomes.Poisson("count", exposure="exposure", fixed_effects=EFFECTS, extra_variation=True), frame)


def binary() -> None:
    frame, _ = simulate(45, 5.0, 10.0)
    show(outcomes.Bernoulli("event", fixed_effects=EFFECTS, extra_variation=True), frame)


def cut() -> None:
    """Two very different partitions take turns. The draws under one are compared with a long run under it alone."""
    rng, rows, chains = np.random.default_rng(0), 10_000, 50
    sizes = [5000, 3000, 1500, 400, 80, 15, 4, 1]
    truth = np.repeat(np.arange(len(sizes)), sizes)
    w = rng.normal(size=(rows, 3)) + truth[:, None] / 2
    data = {"w": w, "y": rng.random(rows) < expit(w @ [0.6, 0.3, 0.0] - 4.3 - truth)}
    family = outcomes.Bernoulli("y", fixed_effects="w", feedback=False)
    engine = ts.Sampler(ts.Model(outcome=family), data, chains=chains, initial_labels=truth)._engine
    state, factor = engine.state, engine.likelihood.factors[-1]
    shuffled = state.labels[:, torch.from_numpy(rng.permutation(rows))]

    def draws(update, disturb: bool, count: int) -> np.ndarray:
        part, found = state.parts[-1], []
        for _ in range(count):
            if disturb:
                part = update(part, shuffled, state.sizes, engine.rng).part
                found.append(torch.cat([part.shared["beta"][:, 0], part.clusters["theta"][..., 0]], 1))
            part = update(part, state.labels, state.sizes, engine.rng).part
            found.append(torch.cat([part.shared["beta"][:, 0], part.clusters["theta"][..., 0]], 1))
        return torch.stack(found).numpy()

    with engine.working():
        long, turns = draws(factor.outcome.update, False, 600)[20:], draws(factor.update, True, 40)
    mean, sd = long.mean((0, 1)), long.std((0, 1))
    table = {"jump": (turns[::2].mean((0, 1)) - mean) / sd, "bias": (turns[1::2].mean((0, 1)) - mean) / sd}
    names = [f"beta {index}" for index in range(3)] + [f"theta, {size} rows" for size in sizes]
    print(f"{data['y'].sum()} events. In posterior sds, with a Monte Carlo error of {(40 * chains) ** -0.5:.3f}:")
    print(pd.DataFrame(table | {"sd": turns[1::2].std((0, 1)) / sd}, names).round(3))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["spatial", "extra", "binary", "cut"]:
        {"spatial": spatial, "extra": extra, "binary": binary, "cut": cut}[name]()
