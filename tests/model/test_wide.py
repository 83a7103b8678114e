"""What `Model.infer` and the command choose for wide tables."""

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.datasets import load_digits

import torchslice as ts
from tests.mcmc.wide_tables import shifted_normals
from torchslice.cli.main import main

ROWS = 200


def correlated(columns=80, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(ROWS, 4)) @ rng.normal(size=(4, columns)) + rng.normal(size=(ROWS, columns))


def outline(data, **options):
    blocks = ts.Model.infer(data, **options).blocks
    forms = ("diagonal" if vars(block).get("diagonal") else vars(block).get("components") for block in blocks)
    return [(type(block).__name__, len(block.columns), form) for block, form in zip(blocks, forms, strict=True)]


def numbered(x):
    return pd.DataFrame(x).add_prefix("x")


@pytest.mark.parametrize("form", [lambda x: {"x": x}, numbered, pd.DataFrame], ids=["entry", "numbered", "unnamed"])
def test_an_embedding_is_projected_in_any_form(form):
    assert outline(form(correlated(40))) == [("Gaussian", 40, "auto")]


def test_the_choice_is_told_and_has_a_switch():
    data = {"x": correlated()}
    assert "leading principal components: (x[0], x[1], x[2] and 77 more)" in str(ts.Model.infer(data))
    assert outline(data, components=None) == [("Gaussian", 80, "diagonal")]
    assert outline(data, components=5) == [("Gaussian", 80, 5)]
    assert outline({"x": correlated(10)}) == [("Gaussian", 10, None)]
    assert outline({"x": correlated(10)}, components=3) == [("Gaussian", 10, 3)]


def test_each_matrix_has_a_block_beside_the_other_columns():
    rng = np.random.default_rng(0)
    data = {
        "text": correlated(),
        "image": correlated(40, 1),
        "age": rng.normal(50, 9, ROWS),
        "sex": np.arange(ROWS) % 2,
    }
    expected = [("Categorical", 1, None), ("Gaussian", 1, None), ("Gaussian", 80, "auto"), ("Gaussian", 40, "auto")]
    assert outline(data) == expected


def test_columns_in_their_own_units_are_projected_only_in_place_of_a_diagonal():
    assert outline({"x": correlated(40) * np.logspace(-4, 4, 40)}) == [("Gaussian", 40, None)]
    assert outline({"x": correlated(80) * np.logspace(-4, 4, 80)}) == [("Gaussian", 80, "auto")]


@pytest.mark.parametrize("shift", [0.0, 0.31])
def test_noise_and_weak_groups_stay_diagonal_even_with_a_wild_row(shift):
    x = shifted_normals(np.arange(96) % 3, 200, shift, np.random.default_rng(2))
    x[0] = 999
    assert outline({"x": x}) == [("Gaussian", 200, "diagonal")]


def test_pixels_are_all_continuous():
    model = ts.Model.infer(load_digits(as_frame=True).data)
    (block,) = model.blocks
    assert (len(block.columns), block.components, block.transform, block.resolution) == (64, "auto", None, None)


def test_a_dead_unit_in_half_precision_stays_in_its_embedding():
    x = correlated()
    x[:, 7] *= 2e-8
    assert outline({"x": x.astype(np.float16)}) == [("Gaussian", 80, "auto")]


def test_allele_codes_are_all_categorical():
    rng = np.random.default_rng(0)
    assert outline(numbered(rng.integers(rng.integers(6, 16, 60), size=(ROWS, 60)))) == [("Categorical", 60, None)]


def test_an_array_of_unlike_columns_keeps_their_kinds():
    rng = np.random.default_rng(0)
    dummies = np.column_stack([correlated(20), correlated(20) > 0])
    assert outline(numbered(dummies)) == [("Categorical", 20, None), ("Gaussian", 20, None)]
    rare = np.column_stack([correlated(20), np.eye(14)[np.arange(ROWS) % 14]])
    assert outline(numbered(rare)) == [("Categorical", 14, None), ("Gaussian", 20, None)]
    answers = np.column_stack([rng.integers(5, size=(ROWS, 30)), rng.integers(18, 60, ROWS)])
    assert outline(numbered(answers)) == [("Categorical", 30, None), ("Gaussian", 1, None)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "beside", "expected"),
    [
        ([], False, ["auto"]),
        (["--components", "3"], True, [None, 3]),
        (["--components", "none"], False, [None]),
        (["--diagonal"], False, [None]),
        (["--resolution", "0.01"], True, [None]),
        (["--gaussian", "x*", "--components", "2"], True, [2]),
    ],
)
def test_the_command_stores_its_choice(tmp_path, monkeypatch, flags, beside, expected):
    monkeypatch.setattr("torchslice.run.driver.write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    frame = numbered(correlated(40))
    frame.assign(**{"age": correlated(1)[:, 0]} if beside else {}).to_csv(tmp_path / "table.csv", index=False)
    short = ["--chains", "1", "--warmup", "2", "--draws", "4", "--out", str(tmp_path / "run")]
    assert not main(["fit", "--data", str(tmp_path / "table.csv"), *short, *flags])
    assert [block.components for block in ts.resume(tmp_path / "run", draws=6).model.blocks] == expected
    if not beside:
        assert yaml.safe_load((tmp_path / "run" / "config.yaml").read_text()).get("components") == expected[0]
