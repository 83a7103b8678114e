"""The verdict on convergence."""

import warnings

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.studies import study, study_model
from torchslice.posterior.diagnostics.agreement import partition_r_hat
from torchslice.posterior.diagnostics.convergence import summarise


def test_a_well_mixed_run_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ts.fit(study_model(), study(), warmup=100, draws=400).converged


def test_chains_stuck_apart_are_named_with_the_command_that_lengthens_the_run(tmp_path):
    groups = np.arange(400) % 4
    data = {"x": np.random.default_rng(0).normal(size=(400, 12)) + 9 * np.eye(4, 12)[groups]}
    options = {
        "chains": 3,
        "initial_labels": [groups, groups, groups // 2],
        "search": False,
        "split_merge": 1e-9,
        "warmup": 0,
        "draws": 30,
    }
    with pytest.warns(
        ts.ConvergenceWarning,
        match=f"(?s)R-hat of log_likelihood.*chain 2.*0, 1 \\| 2.*torchslice resume {tmp_path} --draws",
    ):
        assert not ts.fit(ts.Model(ts.Gaussian("x")), data, out=tmp_path, **options).converged


def test_equal_traces_can_hide_different_partitions():
    rows = torch.arange(1000)
    labels = torch.stack([rows % 2, rows % 2, rows // 500]).expand(50, -1, -1)
    r_hat, groups = partition_r_hat(labels)
    assert r_hat > 2 and groups == [[0, 1], [2]]


def test_switched_labels_and_one_stray_row_are_no_difference():
    rows = torch.arange(1000)
    labels = torch.stack([rows % 4, (rows + 1) % 4, (rows % 4).index_fill(0, rows[:1], 4)]).expand(50, -1, -1)
    assert partition_r_hat(labels)[0] < 1.05


def test_a_constant_is_no_failure_unless_the_chains_hold_different_ones():
    summary = summarise(
        {"same": np.full((4, 100), 3.0), "apart": np.repeat([[3.0], [3.0], [4.0], [4.0]], 100, 1)}, 0.95
    )
    assert summary.r_hat["same"] == 1 and summary.loc["same", ["ess_bulk", "ess_tail"]].isna().all()
    assert not summary.r_hat["apart"] <= 1.05


ROWS = torch.arange(10_000)


def frozen(*chains):
    return torch.stack(chains).to(torch.uint8).expand(100, -1, -1)


def mixing(*chains):
    """The first 2,000 rows keep their labels, and the others move freely between two more clusters."""
    free = torch.from_numpy(np.random.default_rng(0).integers(3, 5, (100, len(chains), len(ROWS)), dtype=np.uint8))
    return frozen(*chains).where(ROWS < 2000, free)


TENTH, HALVES, OTHER_HALVES = (ROWS < 1000).long(), 1 + ROWS % 2, 1 + ROWS // 2 % 2
DISAGREEMENTS = {
    "a tenth divided in two ways": lambda: frozen(*[TENTH * HALVES] * 2, *[TENTH * OTHER_HALVES] * 2),
    "two small clusters merged": lambda: frozen(*[TENTH * HALVES] * 2, TENTH, TENTH),
    "merged while the rest mix": lambda: mixing(HALVES, HALVES, ROWS * 0, ROWS * 0),
    "two of 200 merged": lambda: frozen(*[ROWS % 200] * 2, *[(ROWS % 200).clamp_min(1)] * 2),
}


@pytest.mark.parametrize("name", DISAGREEMENTS)
def test_each_sizeable_cluster_is_checked(name):
    r_hat, groups = partition_r_hat(DISAGREEMENTS[name]())
    assert r_hat > 1.2 and groups == [[0, 1], [2, 3]]


def test_chains_that_mix_alike_agree():
    assert partition_r_hat(mixing(*[HALVES] * 4))[0] < 1.01


def test_all_of_many_chains_are_compared():
    rows = ROWS[:40]
    assert partition_r_hat(frozen(*[rows % 2, rows // 20] * 200))[0] > 2


def test_a_summarys_interval_reaches_its_mean():
    row = summarise({"clusters": np.where(np.arange(400) < 4, 4.0, 3.0).reshape(4, 100)}, 0.95).iloc[0]
    assert (row.lower, row["mean"], row.upper) == pytest.approx((3, 3.01, 3.01))
