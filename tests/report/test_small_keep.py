"""Where `keep` is what leaves the answers unsettled, the verdict says so at the first try."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchslice as ts
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import Draws, History
from torchslice.report.verdict import describe_verdict


@pytest.fixture(scope="module")
def verdict_on():
    old = ts.fit(ts.Model(ts.Categorical("x")), {"x": np.arange(40) % 2}, chains=2, warmup=0, draws=1)._analysis

    def verdict(labels, gap, folder, ending=None):
        """Each chain keeps two draws, both of its own `labels`. The first chain's trace is off by `gap`."""
        trace = np.random.default_rng(0).normal(size=(len(labels), 400)) + gap * np.eye(len(labels), 1)
        draws = Draws(400, [{"clusters": torch.from_numpy(trace)}], {}, {at: {"labels": labels} for at in (0, 256)})
        options, history = replace(old.options, keep=2), History(0, ending)
        return describe_verdict(Analysis(old.model, old.schema, options, draws, folder, history=history))

    return verdict


def test_many_chains_do_not_make_up_for_too_few_draws_in_each(verdict_on):
    found = verdict_on((torch.arange(40) % 2).expand(128, -1), 0, None)
    assert found.headline.startswith("Converged") and "2 kept draws in each chain" in found.sentences[0]
    assert found.step.endswith("fit again with keep=100, until_settled=True")


def test_a_longer_run_alone_is_never_advised(verdict_on, tmp_path):
    labels = torch.stack([torch.arange(40) % 2, torch.arange(40) // 20])
    assert verdict_on(labels, 9, None).step.endswith("fit again with keep=400, until_settled=True")
    assert "fit again with keep=400, until_settled=True, max_minutes=" in verdict_on(labels, 9, None, "time").step
    assert verdict_on(labels, 0, tmp_path).step.endswith("--keep 400 --until-settled")
    assert verdict_on(labels, 9, tmp_path).step.endswith("--keep 400 --until-settled")
