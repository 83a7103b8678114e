"""What the verdict calls settled is so, and its next step can be taken as it is printed."""

import shlex
from dataclasses import replace

import numpy as np
import torch

import torchslice as ts
from torchslice.cli.main import build_parser
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import Draws, History
from torchslice.report.verdict import describe_verdict


def test_chains_that_differ_on_a_clusters_shape_unsettle_its_risk():
    """Most times are beyond the follow-up, so the restricted mean is the same whatever the shape."""
    groups = np.arange(40) // 20
    data = {"x": groups, "t": np.linspace(1, 2, 40), "event": np.arange(40) % 2}
    model = ts.Model(ts.Categorical("x"), outcome=ts.outcomes.Weibull("t", event="event", shared_shape=False))
    old = ts.fit(model, data, chains=4, warmup=0, draws=1, initial_labels=groups, inner_sweeps=0)._analysis
    (first,), rng = old.draws.snapshots(), torch.Generator().manual_seed(0)

    def snapshot(gap):
        theta = torch.zeros_like(first["parts"][-1]["clusters"]["theta"])
        theta[..., 0] = -60
        theta[..., 1] = 0.1 * torch.randn(theta.shape[:2], generator=rng)
        theta[0, 1, 1] += gap
        outcome = first["parts"][-1] | {"clusters": {"theta": theta}}
        labels, weights = torch.from_numpy(groups).expand(4, -1).to(torch.uint8), torch.ones_like(first["weights"])
        return first | {"labels": labels, "weights": weights, "parts": [*first["parts"][:-1], outcome]}

    for gap, expected in ((0, [True, True]), (1, [True, False])):
        draws = Draws(100, [{"clusters": torch.full((4, 100), 2.0)}], {}, {at: snapshot(gap) for at in range(100)})
        table = Analysis(old.model, old.schema, old.options, draws).diagnostics(groups)
        assert table.settled[["risk[0]", "risk[1]"]].tolist() == expected


def test_a_new_fit_is_advised_in_the_readers_own_terms(tmp_path):
    old = ts.fit(ts.Model(ts.Categorical("x")), {"x": np.arange(40) % 2}, chains=2, warmup=0, draws=1)._analysis
    labels = torch.stack([torch.arange(40) % 2, torch.arange(40) // 20])
    kept = {draw: {"labels": labels} for draw in (0, 1)}
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 400)))
    for gap, flags, keywords in ((0, "--keep 1000", "keep=1000"), (9, "--search", "search=True")):
        draws = Draws(400, [{"clusters": noise + gap * torch.eye(2, 1)}], {}, kept)
        options = replace(old.options, search=False)
        analysis = Analysis(old.model, old.schema, options, draws, tmp_path, history=History(0, "time"))
        assert f"into a new folder, with {flags}" in describe_verdict(analysis).step
        assert f"into a new folder, with {keywords}" in describe_verdict(analysis, in_python=True).step
        assert flags[2:].split()[0] in build_parser().parse_args(["fit", *shlex.split(flags)])
