"""The fused draw of many clusters' means and covariances, against the torch form."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.comparing import LIMIT, errors
from torchslice.backends.fused import wishart
from torchslice.kernels.dispatch import torch_forms_only


@pytest.mark.parametrize("prior", [None, "learned"])
def test_it_has_the_marginals_and_the_distribution_of_the_torch_form(prior):
    x = np.random.default_rng(0).normal(size=(40, 3)).cumsum(1)
    sampler = ts.Sampler(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x}, chains=2, initial_clusters=3, device="cpu")
    sampler.step()
    engine = sampler._engine
    with engine.working():
        part = engine.state.parts[0]
        given = engine.likelihood.blocks[0].prior_given(part.shared)
        statistics = part.statistics[:, :1].expand(-1, 4000, -1)
        assert wishart.serves(statistics, 3)
        ours = given.draw_wishart_with_marginals(statistics, engine.rng)
        with torch_forms_only():
            plain = given.draw_wishart_with_marginals(statistics, engine.rng)
    assert torch.allclose(ours[1], plain[1], 1e-12)
    assert not ours[0]["root"].triu(1).any()
    for name in ("mean", "root"):
        for power in (1, 2):
            differences = (ours[0][name] ** power - plain[0][name] ** power).transpose(0, 1).flatten(1)
            assert errors(differences, 0.0, least=1e-9).max() < LIMIT
