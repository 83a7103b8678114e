"""From σ = 1/2 up the stick schemes converge too slowly for a listing. One step must still keep exact draws exact.

Exact draws come from rejection: sticks and labels from the prior, kept with the data's likelihood.
Labels have such heavy tails that some would need millions of sticks, so the draws are confined to
a set that the step under test cannot leave: a step holds either the labels or the slices fixed.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.comparing import LIMIT, errors
from torchslice.mcmc.schemes.base import SweepSchedule
from torchslice.numerics.random import Rng

CODES, STICKS, CHAINS = np.array([0, 0, 1]), 6, 3000


def exact_draws(sigma, rate, keep=lambda labels, weights, uniform: True):
    """Sticks, labels, slice uniforms and total masses given the data, with every label among the first sticks."""
    numbers, count, a = np.random.default_rng(0), 800_000, sigma / (1 - sigma)
    sticks = numbers.beta(1 - sigma, sigma * np.arange(1, STICKS + 1), (count, STICKS)).clip(1e-100, 1 - 1e-15)
    left = np.cumprod(1 - sticks, 1)
    labels, uniform = (numbers.random((count, 3, 1)) > 1 - left[:, None]).sum(2), numbers.random((count, 3))
    # The mass past the sticks is stable, tilted by s^(-Nσ): z ∝ K(z)^(-Nσ/a), and K(z) s^(-a) is Gamma.
    z = np.pi * (np.arange(100_000) + 0.5) / 100_000
    kanter = (np.sin(sigma * z) / np.sin(z)) ** (1 / (1 - sigma)) * np.sin((1 - sigma) * z) / np.sin(sigma * z)
    chances = kanter ** (-STICKS * sigma / a)
    mass = (
        numbers.choice(kanter, count, p=chances / chances.sum()) / numbers.gamma(1 + STICKS * sigma / a, size=count)
    ) ** (1 / a) / left[:, -1]
    phi = numbers.random((count, STICKS + 1))
    kept = ((numbers.random((count, 3)) < np.take_along_axis(phi, labels, 1)) == CODES).all(1) & (
        labels.max(1) < STICKS
    )
    kept &= numbers.random(count) < np.exp(-rate * mass)
    weights = np.take_along_axis(sticks * left / (1 - sticks), labels.clip(max=STICKS - 1), 1)
    kept &= keep(labels, weights, uniform)
    return [torch.tensor(values[kept][:CHAINS]) for values in (sticks, labels, uniform, mass)]


def placed(process, scheme, sticks, labels, mass):
    """An engine in the state of these draws."""
    model = ts.Model(ts.Categorical("x", levels=2), process=process)
    engine = ts.Sampler(
        model, {"x": CODES}, chains=len(labels), scheme=scheme, initial_labels=labels, device="cpu"
    )._engine
    state = engine.state
    positions = torch.zeros(state.sizes.shape, dtype=torch.int64).scatter(1, state.labels, labels)
    values = state.process | {"log_stick": sticks.log(), "log_rest": (-sticks).log1p(), "log_mass": mass.log()}
    return engine, replace(state, process=values, scheme_state={"position": positions})


def summaries(state):
    labels = state.scheme_state["position"].gather(1, state.labels)
    together = (labels[:, :1] == labels[:, 1:]).double()
    bounded = [
        state.process["log_stick"][:, :1].exp(),
        state.process.get("log_mass", together[:, 0] * 0)[:, None].sigmoid(),
    ]
    return torch.cat([together, (labels == 0).double(), labels.clamp_max(STICKS), *bounded], 1)


CASES = [
    *(
        (ts.PitmanYor(alpha=0.0, discount=sigma), sigma, 0.0, scheme)
        for sigma in (0.5, 0.75)
        for scheme in ("blocked", "walker", "geometric")
    ),
    *((ts.GeneralizedGamma(sigma=sigma, b=0.5), sigma, 0.5, "geometric") for sigma in (0.5, 0.75)),
]


@pytest.mark.parametrize(("process", "sigma", "rate", "scheme"), CASES)
def test_the_label_step(monkeypatch, process, sigma, rate, scheme):
    def bounded(labels, weights, uniform):
        if scheme == "geometric":
            return (labels - np.log(uniform) < STICKS).all(1)
        return (weights * uniform > 0.25).all(1)

    sticks, labels, uniform, mass = exact_draws(sigma, rate, bounded)
    engine, before = placed(process, scheme, sticks, labels, mass)
    fresh, given = Rng.log_uniform, iter([uniform.log()])
    monkeypatch.setattr(
        Rng, "log_uniform", lambda rng, *shape: next(given, None) if shape == uniform.shape else fresh(rng, *shape)
    )
    with engine.working():
        after, drawn = engine.scheme.sample_labels(before, engine.rng, SweepSchedule(0, 0))
        after = replace(after, labels=drawn.labels)
        # A draw that leaves the first sticks is refused, as in any Metropolis step on a subset.
        inside = after.scheme_state["position"].gather(1, after.labels).amax(1, keepdim=True) < STICKS
        changes = (summaries(after) - summaries(before)) * inside
    assert changes[:, :2].abs().sum() > 10
    assert errors(changes, 0.0, least=1e-9).max() < LIMIT


@pytest.mark.parametrize(("process", "sigma", "rate", "scheme"), [case for case in CASES if case[3] != "walker"])
def test_the_stick_step(process, sigma, rate, scheme):
    sticks, labels, _, mass = exact_draws(sigma, rate)
    engine, before = placed(process, scheme, sticks, labels, mass)
    with engine.working():
        after = engine.scheme.sample_process_parameters(before, engine.rng)
        after, _ = engine.scheme.move_clusters(after, engine.rng, SweepSchedule(0, 0))
        changes = summaries(after) - summaries(before)
    assert changes[:, -2].abs().mean() > 0.02
    assert errors(changes if rate else changes[:, :-1], 0.0, least=1e-9).max() < LIMIT
    second = after.process["log_stick"][:, 1].exp()
    assert stats.ks_2samp(second, sticks[:, 1]).pvalue > 1e-6
