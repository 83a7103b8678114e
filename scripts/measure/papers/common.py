"""Running a config of configs/papers, and drawing what it gives."""

import numpy as np
from bench import tables
from matplotlib.figure import Figure

import torchslice as ts
from torchslice.run.config import read_config
from torchslice.run.model_settings import model_of_settings
from torchslice.run.settings import GROUPS

CONFIGS = tables.CONFIGS / "papers"


def configured(name, **changes):
    """The model and the options."""
    settings = read_config(CONFIGS / f"{name}.yaml") | changes
    return model_of_settings(settings), {key: value for key, value in settings.items() if key in GROUPS["sampling"]}


def fit(name, data, **changes):
    model, options = configured(name, **changes)
    return ts.fit(model, data, **options)


def sampler(name, data, **changes):
    """A warmed-up sampler, and the number of draws to take."""
    model, options = configured(name, **changes)
    warmup, draws, _ = options.pop("warmup"), options.pop("draws"), options.pop("keep", None)
    chains = ts.Sampler(model, data, **options)
    chains.warmup(warmup)
    return chains, draws


def normals(means, sds, rows, seed=0):
    rng = np.random.default_rng(seed)
    which = rng.integers(len(means), size=rows)
    return {"y": rng.normal(np.take(means, which), np.take(sds, which))}


def galaxies():
    return {"y": tables.example("MASS/galaxies").iloc[:, -1].to_numpy() / 1000 - 20}


def panels(down, across):
    figure = Figure(figsize=(3.7 * across, 2.7 * down), dpi=80, layout="constrained")
    return figure, figure.subplots(down, across, squeeze=False).ravel()


def draw_density(axes, posterior, data, title):
    grid = np.linspace(data["y"].min() - 3, data["y"].max() + 3, 300)
    axes.hist(data["y"], 30, density=True, color="#d3dde8")
    axes.plot(grid, posterior.log_density({"y": grid}).exp(), color="#1f4e79")
    axes.set_title(title, fontsize=10)
    return grid


def running_mean(values):
    values = np.asarray(values)
    return (values.cumsum(1) / np.arange(1, values.shape[1] + 1)).T


def estimate(values):
    """The mean of `[chains, draws]`, with its standard error across the chains."""
    means = np.asarray(values).mean(1)
    return f"{means.mean():.2f} ± {means.std(ddof=1) / len(means) ** 0.5:.2f}"
