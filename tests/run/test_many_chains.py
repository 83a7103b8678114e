"""With many chains, what is stored and shown stays small and readable."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.run.test_folder import board
from tests.studies import assert_same_draws
from torchslice.options import Options
from torchslice.posterior.diagnostics import convergence
from torchslice.report import plots
from torchslice.run import keeping

pytestmark = pytest.mark.usefixtures("no_report")
MODEL, DATA = ts.Model(ts.Gaussian("x")), {"x": np.random.default_rng(0).normal(3.0 * (np.arange(12) % 2))}


@pytest.mark.parametrize(
    ("keep", "chains", "sweep_bytes", "kept"),
    [
        (250, 64, 1e6, 64),
        (250, 1000, 1e8, 32),
        (250, 64, 1e4, 250),  # a small table
        (250, 16, 1e9, 250),
        (251, 64, 1e6, 251),
        (None, 64, 1e6, None),
    ],
)
def test_only_the_default_keep_falls_and_only_for_many_large_chains(keep, chains, sweep_bytes, kept):
    assert keeping.keep_of_many(Options(keep=keep, chains=chains, until_settled=True), sweep_bytes) == kept
    assert keeping.keep_of_many(Options(keep=keep, chains=chains), sweep_bytes) == keep


def test_64_chains_that_are_to_settle_keep_less(monkeypatch):
    for name, value in {"_TOTAL_BYTES": 1, "_TOTAL_DRAWS": 64 * 4, "_MIN_OF_MANY": 1}.items():
        monkeypatch.setattr(keeping, name, value)
    options = {"chains": 64, "warmup": 2, "draws": 8, "inner_sweeps": 0, "device": "cpu"}
    assert ts.fit(MODEL, DATA, until_settled=True, max_minutes=1e-9, **options).labels.shape[1] <= 4
    assert ts.fit(MODEL, DATA, **options).labels.shape[1] == 8


def test_a_run_of_64_chains_shows_one_line_and_resumes_exactly(tmp_path, capsys):
    options, run = {"chains": 64, "warmup": 2, "inner_sweeps": 0, "device": "cpu"}, tmp_path / "run"
    ts.fit(MODEL, DATA, draws=5, out=run, progress=True, **options)
    shown = capsys.readouterr().err
    assert "64 chains  7/7  sampling  K 1 to " in shown and "chain 0" not in shown
    resumed = ts.resume(run, draws=8, data=DATA)
    assert_same_draws(resumed, ts.fit(MODEL, DATA, draws=8, **options))
    assert {path.name for path in (run / "tensorboard").iterdir()} == {f"chain-{chain}" for chain in range(0, 64, 9)}
    written = torch.tensor([event.value for event in board(run, 63).Scalars("log_likelihood")[2:]])
    assert torch.allclose(written, resumed.trace["log_likelihood"][63].float())


def test_many_traces_are_a_band_that_still_shows_a_stray_chain():
    values = np.random.default_rng(0).normal(size=(64, 30))
    values[17] += 50
    (axes,) = plots._traces({"clusters": values}).axes
    assert len(axes.lines) == 3 and np.array_equal(axes.lines[-1].get_ydata(), values[17])


def test_many_chains_that_disagree_are_counted_and_a_few_are_named():
    assert convergence._sets_of_chains([[0, 2], [1]]) == "The chains group as 0, 2 | 1."
    many = convergence._sets_of_chains([[0, 1], list(range(2, 63)), [63]])
    assert many.startswith("The 64 chains fall into 3 sets") and many.endswith("61, 2, 1.")
