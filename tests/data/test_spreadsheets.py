"""Workbooks, and what spreadsheets leave in the CSV files that they export."""

import openpyxl
import pytest

import torchslice as ts
from torchslice.data.sources import as_table

NOTES = [["Variable", "Meaning"], ["x", "Length of the bill"], ["group", "Species"], ["Version", 2]]
FIRST, SECOND = [["group", "x"], ["a", 1.5], ["b", 2.5]], [["group", "x"], ["a", 7], ["b", 8]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def both_forms(folder, rows):
    (folder / "t.csv").write_text("\n".join(";".join(map(str, row)) for row in rows))
    return as_table(folder / "t.csv"), as_table(workbook(folder, data=rows))


def x(table):
    return table.numbers(["x"])[:, 0].tolist()


@pytest.mark.parametrize("first", [NOTES, [["Collected in 2020."], ["Ask Ann."]], []])
def test_a_sheet_of_notes_is_passed_over(tmp_path, first):
    table = as_table(workbook(tmp_path, Sheet1=first, birds=FIRST))
    assert x(table) == [1.5, 2.5] and (not first or "'birds'" in table.notes[0])


def test_the_first_sheet_is_read_if_it_holds_a_table(tmp_path):
    table = as_table(workbook(tmp_path, early=FIRST, late=SECOND))
    assert x(table) == [1.5, 2.5] and "not 'late'" in table.notes[0]


def test_the_option_sheet_chooses_among_several(tmp_path):
    path = workbook(tmp_path, Sheet1=NOTES, **{"2020": FIRST, "Late": SECOND})
    with pytest.raises(ts.InputError, match=r"'2020', 'Late'.*option sheet"):
        as_table(path)
    assert [x(as_table(path, sheet=sheet))[0] for sheet in ("2020", 2020, 2, "3", "late")] == [1.5, 1.5, 1.5, 7, 7]
    with pytest.raises(ts.InputError, match=r"no sheet 0.*counted from 1"):
        as_table(path, sheet=0)


def test_one_decimal_mark_holds_for_the_whole_file(tmp_path):
    for table in both_forms(tmp_path, [["bill", "x"], ["40,6", "3.475"], ["38,9", "4.100"]]):
        assert table.numbers(["bill", "x"]).tolist() == [[40.6, 3475], [38.9, 4100]]


@pytest.mark.parametrize(
    "units", [["", "mm", "kg/m2"], ["-", "(furlongs)", ""], ["name", "years", "score"], ["", "-", "-"]]
)
def test_a_row_of_units_is_skipped(tmp_path, units):
    for table in both_forms(tmp_path, [["group", "x", "y"], units, ["a", 1, 2], ["b", 3, 4]]):
        assert x(table) == [1, 3] and "holds units" in table.notes[0] and "line 3" in table.place(0)


@pytest.mark.parametrize(
    "row", [["c", "unknown", "unknown"], ["a", "m", "m"], ["", "mm", 7], ["c", "NA", "NA"], ["c", "-", "-"]]
)
def test_a_first_row_of_data_is_not_taken_for_units(tmp_path, row):
    assert [table.rows for table in both_forms(tmp_path, [["group", "x", "y"], row, ["a", 1, 2], ["b", 3, 4]])] == [
        3,
        3,
    ]


def test_a_total_is_noted_in_both_forms(tmp_path):
    for table in both_forms(tmp_path, [*FIRST, ["Total", 4]]):
        assert " 4 of " in table.notes[0] and "looks like a total" in table.notes[0]


def test_failed_formulas_are_missing(tmp_path):
    for table in both_forms(tmp_path, [["group", "x"], ["a", 1], ["a", "#DIV/0!"], ["b", "#VALUE!"], ["#REF!", 4]]):
        assert table.numbers(["x"])[:, 0].nan_to_num(-1).tolist() == [1, -1, -1, 4]
        assert table.levels("group") == ["a", "b"]
