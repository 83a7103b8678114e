"""The fused form of `predict` against the torch form, and the draws' weights against their definition."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.studies import study
from torchslice import outcomes
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.posterior.prediction import one_pass, predicting

FAMILIES = {
    "bernoulli": outcomes.Bernoulli("ill", fixed_effects=["age", "sex"]),
    "binomial": outcomes.Binomial("visits", trials="age"),
    "normal": outcomes.Normal("weight", fixed_effects="age"),
    "poisson": outcomes.Poisson("visits", fixed_effects="sex"),
    "negative binomial": outcomes.NegativeBinomial(
        "visits", exposure="age", spatial=ts.CAR("code", [(-5, 5), (5, 15)])
    ),
}


def table(rows, seed):
    return study(rows, seed).assign(visits=np.random.default_rng(seed).poisson(np.arange(rows) % 3 * 3))


@pytest.mark.parametrize("name", FAMILIES)
def test_both_forms_predict_alike(name, monkeypatch):
    model = ts.Model(ts.Categorical("colour"), ts.Gaussian("height"), outcome=FAMILIES[name])
    posterior = ts.fit(model, table(60, 0), chains=2, warmup=2, draws=5, inner_sweeps=0, dtype="float64")
    new = table(301, 1)
    new.loc[:3, "height"] = [np.nan, 1e4, -1e7, 1575.0]  # the far rows open a new cluster, which is winsorised
    calls, fused = [], one_pass.outcome_given
    monkeypatch.setattr(one_pass, "outcome_given", lambda *given: calls.append(1) or fused(*given))
    found, count = posterior.predict(new).to_frame(), len(calls)
    with torch_forms_only():
        np.testing.assert_allclose(found, posterior.predict(new).to_frame(), rtol=1e-8, equal_nan=False)
    assert len(calls) == count > 0


def test_the_draws_are_weighted_by_the_highest_power_that_leaves_enough():
    noise = torch.randn(500, 200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    densities, used = noise * torch.logspace(-1, 3, 200) - 5000, set()
    for density, found in zip(densities.T, predicting.draw_weights(densities).T, strict=True):
        power = next(each for each in (1, 0.5, 0.25, 0) if (each * density).softmax(0).square().sum() <= 1 / 40)
        torch.testing.assert_close(found, (power * density).softmax(0), rtol=1e-9, atol=1e-30)
        used.add(power)
    assert len(used) == 4
