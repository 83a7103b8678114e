"""The files and output that have a line for each row."""

import contextlib
import io
import os

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.cli.main import main

GROUP = np.arange(60) % 3
TABLE = pd.DataFrame(
    {
        "id": [f"{1000 - 7 * row:05d}" for row in range(60)],
        "cluster": [f"P{row}" for row in range(60)],
        "job": np.array(["farm", "mine", "shop"])[GROUP],
        "x": np.where(np.arange(60) == 4, np.nan, np.random.default_rng(0).normal(6 * GROUP)),
        "ill": (GROUP == 1).astype(int),
    }
)


def read(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    TABLE.to_csv(folder / "t.csv", index=False)
    TABLE[8:6:-1].assign(job=["mine", "circus"]).to_csv(folder / "new.csv", index=False)
    flags = ["--outcome=ill", "--drop-missing=any", "--chains=2", "--warmup=10", "--draws=6"]
    assert main(["fit", f"--data={folder / 't.csv'}", f"--out={folder / 'run'}", *flags]) == 0
    (folder / "t.csv").unlink()
    return folder / "run"


def test_clusters_carry_the_identifiers_even_without_the_table(run):
    lines = read(run / "clusters.csv")
    assert list(lines) == ["row", "cluster", "certainty", "id", "input_cluster"]
    assert lines.id.tolist() == TABLE.id.tolist() and lines.input_cluster.tolist() == TABLE.cluster.tolist()
    assert lines.cluster[4] == ""
    (run / "clusters.csv").unlink()
    assert main(["report", str(run)]) == 0
    pd.testing.assert_frame_equal(read(run / "clusters.csv"), lines)


def test_predictions_carry_the_identifiers_and_warn_once(run, capsys):
    assert main(["predict", str(run), str(run.parent / "new.csv")]) == 0
    out, err = capsys.readouterr()
    lines = read(io.StringIO(out))
    assert err.count("circus") == 1
    assert list(lines) == ["mean", "lower", "upper", "cluster", "cluster_probability", "id", "input_cluster"]
    assert lines.id.tolist() == ["00944", "00951"] and lines.input_cluster.tolist() == ["P8", "P7"]


def test_lines_end_once_on_windows(run, monkeypatch):
    monkeypatch.setattr(os, "linesep", "\r\n")
    stream = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="\r\n", write_through=True)
    with contextlib.redirect_stdout(stream):
        assert main(["predict", str(run), str(run.parent / "new.csv")]) == 0
    assert stream.buffer.getvalue().count(b"\r") == stream.buffer.getvalue().count(b"\r\n") == 3


def test_a_named_model_keeps_its_identifiers_and_ignores_unreadable_columns(tmp_path):
    table = TABLE.assign(id=[np.nan, *range(1, 60)], wild=np.inf, lists=[[1]] * 60).drop(columns="cluster")
    ts.fit(ts.Model(ts.Categorical("job")), table, chains=1, warmup=0, draws=2, out=tmp_path)
    ts.resume(tmp_path, draws=3, data=table[["job"]])
    assert read(tmp_path / "clusters.csv").id.tolist() == ["", *map(str, range(1, 60))]
