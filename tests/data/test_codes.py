"""Text with leading zeros is a code, and no two codes become one in silence."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.data.frequencies import read_counts
from torchslice.data.sources import as_table
from torchslice.outcomes.regression.design import describe_effects
from torchslice.posterior.profiles.survey_weights import column_weights

CODES = [f"{code:05d}" for code in range(1001, 40_000, 1999)]
FRAME = pd.DataFrame({"town": "a, b", "zip": CODES * 5, "x": np.sin(np.arange(100)) + 0.05})


@pytest.mark.parametrize("form", ["frame", "csv", "plain csv", "parquet", "xlsx"])
def test_leading_zeros_mark_a_code(form, tmp_path):
    writers = {
        "csv": lambda path: FRAME.to_csv(path, index=False),
        "plain csv": lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=","),
        "parquet": FRAME.to_parquet,
        "xlsx": lambda path: FRAME.to_excel(path, index=False),
    }
    if (data := FRAME if form == "frame" else tmp_path / "t.xlsx") is not FRAME:
        writers[form](data)
    table = as_table(data)
    assert table.levels("zip") == CODES and not table.is_numeric("zip") and table.is_numeric("x")
    assert [list(block.columns) for block in ts.Model.infer(data).blocks] == [["zip"], ["x"]]


def test_a_code_is_still_its_number_where_a_model_or_a_stored_run_says_so():
    table, numbers = as_table(FRAME), as_table(FRAME.astype({"zip": int}))
    assert table.numbers(["zip"]).tolist() == numbers.numbers(["zip"]).tolist()
    assert table.fingerprint(["zip"]) == numbers.fingerprint(["zip"])
    assert (
        table.codes("zip", numbers.levels("zip")).tolist() == numbers.codes("zip", CODES).tolist() == [*range(20)] * 5
    )
    with pytest.warns(ts.DataWarning, match="leading zeros"):
        assert describe_effects(table, ["zip"])["names"] == ["zip"]


def test_codes_that_are_equal_as_numbers_stay_apart_or_are_noted():
    levels = as_table({"v": ["1.1", "1.10", "025", "25"]}).levels("v")
    assert levels == ["1.1", "1.10", "025", "25"]
    assert as_table({"v": ["25", "1.10"]}).codes("v", levels).tolist() == [3, 1]
    assert as_table({"v": pd.Categorical(["1.1", "1.10"])}).levels("v") == ["1.1", "1.10"]
    table = as_table({"v": ["1.1", "1.10", "2"]})
    assert table.levels("v") == [1.1, 2] and "'1.1', '1.10' are read as one level" in table.notes[0]


def test_padded_frequencies_and_weights_are_numbers():
    table = as_table({"n": ["007", "012", "100"]})
    assert read_counts(table, "n").tolist() == [7, 12, 100]
    assert column_weights(table, "n", np.ones(3, dtype=bool)).tolist() == [0.07, 0.12, 1]
