"""`Model.infer` and the command bin the columns with a spike, say so, and can be told not to."""

import numpy as np
import pytest
import yaml

import torchslice as ts
from tests.covariates.test_binned import GROUP, ROWS, STUDY
from torchslice.cli.main import main


def binned(model):
    return [name for block in model.blocks if isinstance(block, ts.Binned) for name in block.columns]


def test_infer_bins_the_spikes_and_says_so():
    model = ts.Model.infer(STUDY)
    assert binned(model) == ["cost", "hours"]
    assert "bin_spikes=False" in str(model)
    assert f"hours ({(STUDY.hours == 40).mean():.0%} at 40)" in str(model)
    assert not binned(ts.Model.infer(STUDY, bin_spikes=False))


def test_a_few_columns_and_a_matrix_stay_gaussian():
    assert not binned(ts.Model.infer(STUDY[["a", "cost"]]))
    codes = np.random.default_rng(0).normal(size=(300, 20)).clip(min=0)
    assert not binned(ts.Model.infer({f"x{index}": cells for index, cells in enumerate(codes.T)}))
    assert not binned(ts.Model.infer({"x": codes[:, :8]}))


def test_a_binned_column_is_screened_and_has_a_main_effect():
    rng = np.random.default_rng(0)
    frame = STUDY.assign(**dict(zip("pqrs", rng.normal(size=(4, ROWS)), strict=True)))
    frame = frame.assign(a=rng.normal(size=ROWS), b=rng.normal(size=ROWS), hours=rng.permutation(frame.hours))
    frame["y"] = rng.random(ROWS) < np.where(frame.cost > 0, 0.8, 0.1)
    model = ts.Model.infer(frame, outcome="y", screen=True)
    assert {block.columns: block.active for block in model.blocks if isinstance(block, ts.Binned)} == {
        ("cost",): True,
        ("hours",): False,
    }
    posterior = ts.fit(model, frame, chains=2, warmup=30, draws=10, progress=False)
    risks = posterior.predict(frame).mean.numpy()
    assert risks[frame.cost > 0].mean() > 0.7 > 0.2 > risks[frame.cost == 0].mean()
    assert {"cost", "hours"} <= set(posterior.main_effects().reset_index().to_numpy().ravel())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "columns"), [([], ["cost", "hours"]), (["--no-bin-spikes"], []), (["--priors", "fixed"], [])]
)
def test_the_command_stores_its_choice(tmp_path, flags, columns):
    STUDY.assign(site=GROUP % 2).to_csv(tmp_path / "study.csv", index=False)
    sampling = ["--chains", "1", "--warmup", "5", "--draws", "4", "--out", str(tmp_path / "run")]
    assert not main(["fit", "--data", str(tmp_path / "study.csv"), *sampling, *flags])
    assert yaml.safe_load((tmp_path / "run" / "config.yaml").read_text()).get("binned", []) == columns
    assert binned(ts.load(tmp_path / "run").model) == columns
