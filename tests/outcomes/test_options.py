"""Each family and option of an outcome, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from torchslice import outcomes


@pytest.mark.parametrize("family", [outcomes.Bernoulli, outcomes.Poisson, outcomes.Categorical])
def test_rows_that_are_alike_are_scored_once(family):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.choice([0, 1, np.nan], 200), "w": rng.integers(4, size=200)})
    engine = ts.Sampler(ts.Model(outcome=family("y", fixed_effects="w")), frame, device="cpu")._engine
    factor, part = engine.likelihood.factors[-1], engine.state.parts[-1]
    with engine.working():
        scores, kinds = factor.distinct_scores(part.clusters, part.shared)
        assert scores.shape[1] == 12
        torch.testing.assert_close(scores[:, kinds].mT, factor.score(part.clusters, part.shared, slice(0, 200)))
