"""The option `groups`, and the groups that a run folder or a pickle keeps."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from torchslice.cli.main import main
from torchslice.run import driver

LABELS = np.repeat(range(4), [40, 30, 20, 10])
TABLE = pd.DataFrame({"x": np.array([0, 30, 200, 230])[LABELS] + np.random.default_rng(0).normal(size=100)})
MODEL = ts.Model(ts.Gaussian("x", prior=ts.NormalInverseWishart([100.0], 1e-4, 30, [[27.0]])))
HELD = {"chains": 2, "warmup": 0, "draws": 6, "search": False, "split_merge": 1e-9, "initial_labels": LABELS}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups") / "run"
    ts.fit(MODEL, TABLE, out=folder, groups=2, **HELD)
    return folder


@pytest.fixture
def run(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "run")


def in_file(run):
    lines = pd.read_csv(run / "clusters.csv")
    return lines.get("group", lines.cluster).tolist()


@pytest.mark.slow
def test_the_number_of_groups_is_a_setting_that_report_and_resume_change(run):
    assert in_file(run) == ts.load(run).groups().tolist() == (LABELS // 2).tolist()
    assert main(["report", str(run), "--groups=3"]) == 0
    assert in_file(run) == ts.load(run).groups().tolist() and max(in_file(run)) == 2
    assert "groups: 3" in (run / "config.yaml").read_text()
    assert ts.resume(run, draws=8, data=TABLE).groups().tolist() == in_file(run) and max(in_file(run)) == 2
    assert ts.resume(run, data=TABLE, groups="auto").groups().tolist() == in_file(run) == LABELS.tolist()


def test_a_wrong_number_is_refused_and_changes_nothing(run, monkeypatch):
    monkeypatch.setattr(driver, "_finish", lambda *_: pytest.fail("the run began"))
    files = {path: path.read_bytes() for path in run.glob("*.*")}
    for wrong in (0, 2.5, "few", 101):
        for call in (ts.load(run).groups, lambda count: ts.fit(MODEL, TABLE, groups=count)):
            with pytest.raises(ts.InputError, match=r"groups|count"):
                call(wrong)
        for command in ("report", "resume"):
            assert main([command, str(run), f"--groups={wrong}"]) == 2
    assert files == {path: path.read_bytes() for path in files}


@pytest.mark.slow
def test_a_run_of_a_release_keeps_the_groups_of_its_file_until_others_are_asked_for(run):
    saved, rows = torch.load(run / "checkpoint.pt"), torch.load(run / "rows.pt")
    del saved["settings"]["groups"], rows["groups"]
    torch.save(saved, run / "checkpoint.pt")
    torch.save(rows, run / "rows.pt")
    odd = (LABELS % 2).tolist()
    pd.read_csv(run / "clusters.csv").assign(group=odd).to_csv(run / "clusters.csv", index=False)
    assert ts.load(run).groups().tolist() == odd == pickle.loads(pickle.dumps(ts.load(run))).groups().tolist()
    assert ts.resume(run, data=TABLE).groups().tolist() == odd == in_file(run)
    assert main(["report", str(run)]) == 0 and in_file(run) == odd
    assert main(["report", str(run), "--groups=auto"]) == 0
    assert in_file(run) == ts.load(run).groups().tolist() == LABELS.tolist()


def test_a_pickle_of_a_release_keeps_the_groups_that_it_described(run):
    state = ts.load(run).__getstate__()
    del state["_rows"]["groups"], state["_options"]["groups"]
    old = ts.Posterior.__new__(ts.Posterior)
    old.__setstate__(state)
    assert old.groups().tolist() == (LABELS // 2).tolist()
