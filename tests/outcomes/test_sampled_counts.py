"""Simulated counts under main effects."""

import numpy as np
import pandas as pd

import torchslice as ts


def test_effects_that_cancel_in_every_real_row_give_no_wild_counts():
    rng = np.random.default_rng(0)
    price, discount = 4 * rng.normal(size=400), 0.5 * rng.normal(size=400)
    table = pd.DataFrame({"list": price, "paid": price - discount, "y": rng.poisson(np.exp(1 + discount))})
    outcome = ts.outcomes.Poisson("y", theta="learned", main_effects=True)
    model = ts.Model(ts.Gaussian(["list", "paid"], active=False), outcome=outcome)
    posterior = ts.fit(model, table, chains=2, warmup=20, draws=10)
    assert posterior.main_effects()["mean"].abs().min() > 0.7
    counts = posterior.sample(1000).y
    assert table.y.quantile(0.9) < counts.quantile(0.99) < 3 * table.y.max()
