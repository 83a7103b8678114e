"""A `Quantile` outcome predicts the quantile of the mixture, and not the average of the clusters' quantiles."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchslice as ts
from torchslice.outcomes.mixture_quantile import mixture_quantile


@pytest.mark.parametrize("quantile", [0.02, 0.5, 0.9])
def test_the_quantile_of_a_mixture_matches_scipy(quantile):
    rng, scales = np.random.default_rng(0), np.array([1e-3, 0.3, 20.0])
    centres, weights = rng.normal(0, 2, (3, 6)), rng.dirichlet(np.full(6, 0.3), (3, 5))
    centres[:, 1], weights[:, 0] = centres[:, 0], np.eye(6)[centres.argmax(1)]  # a tie, and one sure cluster
    found = mixture_quantile(torch.tensor(centres), torch.tensor(weights).mT, torch.tensor(scales), quantile)
    for draw, row in np.ndindex(3, 5):
        width = scales[draw] / np.sqrt(quantile * (1 - quantile))
        law, chances = stats.laplace_asymmetric(np.sqrt(quantile / (1 - quantile)), centres[draw], width), weights[draw]
        with np.errstate(over="ignore"):
            root = optimize.brentq(lambda t, f, w: f(t) @ w - quantile, -20, 20, (law.cdf, chances[row]))
        assert float(found[draw, row]) == pytest.approx(root, abs=1e-6)


def test_the_right_share_lies_below_when_the_outcome_forms_the_clusters():
    rng, high = np.random.default_rng(0), np.arange(400) % 2
    data = {"x": rng.normal(size=400), "age": rng.normal(50, 10, 400)}
    data["y"] = 100 + 40 * high + 0.5 * data["age"] + rng.normal(0, 3, 400)
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Quantile("y", 0.8, fixed_effects="age"))
    posterior = ts.fit(model, data, chains=2, warmup=15, draws=15, initial_labels=high, search=False, inner_sweeps=0)
    predicted = posterior.predict({"x": [0.0, 0.0], "age": [40.0, 60.0]}).mean.numpy()
    # The upper group holds half of the rows, so the 0.8 quantile of all is its own 0.6 quantile.
    np.testing.assert_allclose(predicted, stats.norm.ppf(0.6, [160, 170], 3), atol=2)
