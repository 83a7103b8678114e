"""No option is ignored and no cell is changed in silence, and ordinary files are read."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import torchslice as ts
from tests.data.test_formats import zipped
from torchslice.data.sources import as_table


def test_the_option_missing_reaches_categories_labels_and_dates(tmp_path):
    words = pd.DataFrame({"v": pd.Categorical(["yes", "NA", "Unknown"]), "w": pd.Categorical([1, 2, 9])})
    assert as_table(words).levels("v") == ["NA", "Unknown", "yes"]
    table = as_table(words, ["Unknown", "9"])
    assert (table.levels("v"), table.levels("w")) == (["NA", "yes"], [1, 2]) and table.absent("v").sum() == 1
    labels = {"v": {1: "yes", 2: "no", 9: "Refused"}, "age": {9: "Refused"}}
    frame = pd.DataFrame({"v": [1.0, 2, 9], "age": [30.0, 41, 9]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    for token in (9, "9", "Refused"):
        table = as_table(tmp_path / "t.sav", [token])
        assert (table.levels("v"), table.levels("age")) == (["no", "yes"], [30, 41])
    assert as_table(tmp_path / "t.sav", [9]).read_with({}).levels("v") == ["no", "Refused", "yes"]  # a stored run's
    dates = pd.DataFrame({"v": pd.to_datetime(["1900-01-01", "2020-03-04"])})
    dates.to_excel(tmp_path / "t.xlsx", index=False)
    for data in (dates, tmp_path / "t.xlsx"):
        assert as_table(data, ["1900-01-01"]).absent("v").tolist() == [True, False]


def test_an_idle_sheet_is_noted():
    assert "sheet is ignored" in as_table({"x": [1]}, sheet=2).notes[0]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["(2.5)", "1.5", "(1,200.5)"], [-2.5, 1.5, -1200.5]),
        (["($3)", "$ (4.50)", "$5"], [-3, -4.5, 5]),
        (["2.5-", "3"], [-2.5, 3]),
        (["(1)", *map(str, range(11))], [-1, *range(11)]),
        (["(2%)", "(3)%", "4%"], [-2, -3, 4]),
    ],
)
def test_numbers_in_brackets_or_with_a_trailing_minus_are_negative(cells, values):
    table = as_table({"v": cells})
    assert table.is_numeric("v") and table.numbers(["v"])[:, 0].tolist() == values and "negative" in table.notes[0]


@pytest.mark.parametrize(
    "cells",
    [
        ["(1)", "(2)"],
        ["(0,5]", "(5,10]"],
        ["(none)", "1"],
        ["(1) yes", "(2) no"],
        ["1-", "1", "2"],
        [*(f"{age}-" for age in range(0, 85, 5)), "85+"],
    ],
)
def test_other_brackets_and_dashes_are_levels(cells):
    assert not as_table({"v": cells}).is_numeric("v")


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in ((book.active, 4), (book.create_sheet("Data"), 6)):
        for row in [["code", "value"], *([at % 3, 1.5 * at] for at in range(rows))]:
            sheet.append(row)
    book.worksheets[0].sheet_state, book.active = "veryHidden", 1
    book.save(tmp_path / "t.xlsx")
    assert [as_table(tmp_path / "t.xlsx", sheet=sheet).rows for sheet in (None, "Sheet")] == [6, 4]


def test_a_cell_in_the_far_corner_of_a_sheet_gets_a_message(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ts.InputError, match="row 1,048,576 and column 16,384"):
        as_table(tmp_path / "t.xlsx")


def test_an_opendocument_sheet_is_read(tmp_path):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table")
    )
    cells = ['"string" office:string-value="x"', '"float" office:value="1.5"', '"float" office:value="2"']
    rows = "".join(f"<table:table-row><table:table-cell office:value-type={cell}/></table:table-row>" for cell in cells)
    body = f'<office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet>'
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>",
    }
    (tmp_path / "t.ods").write_bytes(zipped(**members))
    assert as_table(tmp_path / "t.ods").numbers(["x"]).tolist() == [[1.5], [2]]


@pytest.mark.parametrize("place", ["label", "cell"])
def test_a_transport_file_may_be_windows_1252(place, tmp_path):
    frame = pd.DataFrame({"AGE": [31.0, 25], "WHO": ["Mother_s" if place == "cell" else "a", "b"]})
    labels = ["Mother_s" if place == "label" else "age", "who"]
    pyreadstat.write_xport(frame, path := tmp_path / "t.xpt", column_labels=labels, file_format_version=5)
    path.write_bytes(path.read_bytes().replace(b"Mother_s", "Mother’s".encode("cp1252")))
    table = as_table(path)
    assert set(table.levels("WHO")) == {"Mother’s" if place == "cell" else "a", "b"} and "1252" in table.notes[0]


def test_top_coded_labels_are_levels(tmp_path):
    frame = pd.DataFrame({"rooms": np.tile(np.arange(1.0, 16), 8)})
    labels = {code: str(code) for code in range(1, 15)} | {15: "15 or more"}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels={"rooms": labels})
    assert as_table(tmp_path / "t.sav").levels("rooms") == [*range(1, 15), "15 or more"]
    assert isinstance(ts.Model.infer(tmp_path / "t.sav").blocks[0], ts.Categorical)


def test_lists_and_records_in_a_file_are_left_out(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2], "tags": [None, ["a", "b"]], "home": [{"town": "a"}] * 2})
    for write in (frame.to_parquet, frame.to_feather):
        write(tmp_path / "t")
        table = as_table(tmp_path / "t")
        assert list(table.cells) == ["x"] and "'tags'" in table.notes[0] and "'home'" in table.notes[1]


@pytest.mark.parametrize(
    "names", [["licensed_drivers.csv"], ["licenses.csv"], ["license_holders.csv", "LICENSE-MIT", "README.csv"]]
)
def test_a_table_may_be_named_like_a_licence(names, tmp_path):
    (tmp_path / "t.zip").write_bytes(zipped(**dict.fromkeys(names, "Hi") | {names[0]: "age\n30\n41\n"}))
    assert as_table(tmp_path / "t.zip").levels("age") == [30, 41]


@pytest.mark.parametrize(
    ("levels", "cells", "codes"),
    [
        ([0, 1, 2, 3, 6], [15, -1, 5, 2, None], [4, 0, 4, 2, -1]),
        (["10 mg", "5 mg"], ["20 mg", "5mg"], [0, 1]),
        (["2020-01-01", "2021-01-01"], ["2020-11-30"], [1]),
        ([111, 250, 722], [300], [-1]),
        (["01", "02"], ["03"], [-1]),
        ([False, True], [7], [-1]),
    ],
)
def test_a_number_that_training_did_not_see_takes_the_nearest_level(levels, cells, codes):
    with pytest.warns(ts.DataWarning, match="missing" if codes == [-1] else "nearest level"):
        assert as_table({"v": cells}).codes("v", levels, strict=False).tolist() == codes
    with pytest.raises(ts.InputError, match="its levels are"):
        as_table({"v": cells}).codes("v", levels)


def test_a_count_beyond_training_is_predicted_as_the_highest_with_one_warning():
    frame = pd.DataFrame({"stays": np.arange(60) % 4, "died": np.arange(60) % 4 > 1})
    model = ts.Model(ts.Categorical("stays"), outcome=ts.outcomes.Bernoulli("died"))
    posterior, new = ts.fit(model, frame, chains=1, warmup=5, draws=5), as_table({"stays": [3, 9]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        risks = posterior.predict(new).mean
        posterior.log_density(new)
    assert risks[0] == risks[1] and [each.category for each in caught].count(ts.DataWarning) == 1
