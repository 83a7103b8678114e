import numpy as np
import pandas as pd
import pytest
import torch

from torchslice.data.frequencies import Copies, expand
from torchslice.data.sources import as_table
from torchslice.errors import InputError


def test_each_row_is_repeated_in_order():
    data = {"x": torch.tensor([[1.0, 2], [3, 4], [5, 6]]), "job": ["a", "b", "c"], "n": [2, 0, 0.03 * 100]}
    table = expand(as_table(data), "N")
    assert table.numbers(table.select(["x"])).tolist() == [[1, 2]] * 2 + [[5, 6]] * 3
    assert table.series("job").tolist() == list("aaccc") and table.levels("job") == ["a", "c"]


def test_a_message_names_the_row_that_was_given(tmp_path):
    pd.DataFrame({"x": [1, 2, np.inf], "n": [50, 50, 2]}).to_csv(tmp_path / "t.csv", index=False)
    table = expand(as_table(tmp_path / "t.csv"), "n")
    for some in (table, table.take(np.arange(102) > 60)):
        with pytest.raises(InputError, match=r"row 3 of .*\(line 4\)"):
            some.numbers(["x"])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2.5], "whole number of rows, but row 2 .* 2.5. Survey weights"),
        ([-1, 2], "whole number of rows, but row 1 .* -1.$"),
        ([1, None], "missing in 1 of the rows, first in row 2"),
        ([0, 0], "0 in every row"),
        (["few", "many"], "must hold plain numbers"),
        ([1, 1e30], "add up to"),
    ],
)
def test_bad_frequencies_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        expand(as_table({"x": [1, 2], "n": counts}), "n")


def test_values_go_from_copies_to_rows():
    copies = Copies(np.array([3, 0, 2, 1]))
    labels = torch.tensor([[0, 2, 2, 1, 0, 3], [1, 1, 0, 2, 2, 0]], dtype=torch.uint8)
    assert copies.commonest(labels).tolist() == [[2, -1, 0, 3], [1, -1, 2, 0]]
    np.testing.assert_array_equal(copies.mean(torch.arange(6.0)), [1, np.nan, 3.5, 5])
    assert copies.repeat(torch.arange(4)).tolist() == [0, 0, 0, 2, 2, 3] and copies.first.tolist() == [0, 3, 5]
