"""Every usual way of saving one table must read as that table."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, study, study_model
from torchslice.data import limits
from torchslice.data.infer import infer_family, infer_roles
from torchslice.data.sources import as_table

FRAME = study(60)
FRAME.loc[2, "weight"], FRAME.loc[4, "colour"] = np.nan, None
TEXT = FRAME.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


def thousands(**options):
    marks = str.maketrans(",.", ".,") if options else {}
    return FRAME.assign(height=FRAME.height.map(lambda value: f"{value:,}".translate(marks))).to_csv(
        index=False, **options
    )


FORMS = {
    "tsv": FRAME.to_csv(index=False, sep="\t"),
    "gzip": gzip.compress(TEXT.encode()),
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "decomposed accents": TEXT.replace("ü", "u\u0308"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "excel's hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "thousands": thousands(),
    "thousands and decimal commas": thousands(sep=";", decimal=","),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "a title": "Cohort, wave 2\n\n" + TEXT,
    "a padded title": "Cohort,,,,,,\n,,,,,,\n" + TEXT,
    "empty rows": "\n".join([HEADER, *LINES[:9], "", ",,,,,,", *LINES[9:], ",,,,,,", ""]),
    "trailing empty columns": TEXT.replace("\n", ",,\n"),
    "write.csv's row names": FRAME.to_csv(),
    "write.table's row names": "\n".join([HEADER, *(f'"r{row}",{line}' for row, line in enumerate(LINES))]),
    "spaces": TEXT.replace(",", " , "),
    "a header in capitals": "\n".join([HEADER.upper(), *LINES]),
    "mixed spellings": TEXT.replace(",Yes", ", YES", 1).replace(",Yes", ",yes", 2),
    "codes as floats": TEXT.replace(",-5,", ",-5.0,", 7),
    **{f"missing as {token}": FRAME.to_csv(index=False, na_rep=token) for token in ("NA", "NaN", "N/A", ".", " NA ")},
}


def saved(folder, content):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "table.csv"


def assert_reads_as_the_frame(path):
    table = as_table(path)
    for name in ("colour", "code", "sex", "ill"):
        levels = sorted(
            FRAME[name].dropna().unique(), key=lambda level: level.lower() if isinstance(level, str) else level
        )
        assert table.levels(name) == levels
        assert table.codes(name, levels).tolist() == pd.Categorical(FRAME[name], levels).codes.tolist()
    np.testing.assert_array_equal(table.numbers(["height", "weight", "age"]), FRAME[["height", "weight", "age"]])


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(form, tmp_path):
    assert_reads_as_the_frame(saved(tmp_path, FORMS[form]))


def test_parquet_and_xlsx(tmp_path):
    FRAME.to_parquet(tmp_path / "table.parquet")
    FRAME.to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    assert_reads_as_the_frame(tmp_path / "table.parquet")
    assert_reads_as_the_frame(tmp_path / "table.xlsx")


def test_a_frame_a_file_and_arrays_give_the_same_draws(tmp_path):
    arrays = {
        name: torch.tensor(values.to_numpy()) if values.dtype.kind in "if" else list(values)
        for name, values in FRAME.items()
    }
    first, *others = (
        ts.fit(study_model(), data, **QUICK) for data in (FRAME, saved(tmp_path, FORMS["decimal commas"]), arrays)
    )
    for other in others:
        assert_same_draws(first, other)


def test_merged_spellings_and_short_lines_are_noted(tmp_path):
    table = as_table(saved(tmp_path, FORMS["mixed spellings"] + "red,5\n"))
    table.levels("ill")
    assert "first line 62" in table.notes[0] and "'Yes', 'yes', 'YES' are read as one level" in table.notes[1]


def test_a_legacy_code_page_is_noted(tmp_path):
    assert "read as Windows-1252" in as_table(saved(tmp_path, FORMS["windows-1252"])).notes[0]
    assert not any(as_table(saved(tmp_path, form)).notes for form in (TEXT, FORMS["utf-16"]))


def test_a_total_row_is_noted(tmp_path):
    assert "Line 3" in as_table(saved(tmp_path, "a,x\np,1\nTotal,1\n")).notes[0]


def test_the_option_missing_replaces_the_list(tmp_path):
    table = as_table(saved(tmp_path, "country,x\nNA,1\nnull,-99\n?,\n"), missing=["?", "-99"])
    assert table.levels("country") == ["NA", "null"]
    assert table.absent("x").tolist() == [False, True, True]


@pytest.mark.parametrize(("decimal", "value"), [(".", 1234.0), (",", 1.234)])
def test_an_ambiguous_mark_is_refused_until_it_is_named(tmp_path, decimal, value):
    path = saved(tmp_path, "a;x\np;1,234\nq;2,500\n")
    with pytest.raises(ts.InputError, match=r"'1,234'.*option decimal"):
        as_table(path).numbers(["x"])
    assert as_table(path, decimal=decimal).numbers(["x"])[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,x\n1,2\n3,4,5\n6,7\n", "Line 3 .* has 3 fields"),
        ("a,x\np,2,5\nq,4,5\nr,7,1\n", "Line 2 .* has 3 fields"),
        ("x,a, x\n1,2,3\n", "repeats 'x'"),
        ("a,x\n1,2\n\n3,high\n", r"'x' must hold numbers, but row 2 of .*table.csv \(line 4\) has 'high'"),
        ("a,x\n1,2\n3,inf\n", r"finite numbers, but row 2 .* has inf"),
        ('a,x\n"1,2\n3,4\n', "line 2 .* never closed"),
        ("a,x\né,1\nü,2\n".encode() + b"\xe9,3\n", "line 4 has a byte"),
        ("a,x\np,1\nq\0,2\n", "line 3 has a NUL byte"),
        ("a,x\n", "no rows"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (gzip.compress(TEXT.encode())[:200], "cannot be read"),
        (b"PK\x03\x04 not a workbook", "cannot be read as xlsx"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    with pytest.raises(ts.InputError, match=message):
        as_table(saved(tmp_path, content)).numbers(["x"])


def test_too_many_columns_are_refused(tmp_path):
    with pytest.raises(ts.InputError, match="past the limit"):
        as_table(saved(tmp_path, ",".join(f"c{index}" for index in range(limits.COLUMNS + 1)) + "\n1\n"))


def test_roles_are_inferred():
    frame = study().assign(
        patient_id=np.arange(120) * 7,
        name=[f"p{row}" for row in range(120)],
        site="A",
        blank=np.nan,
        stays=np.arange(120) % 13 // 2,
    )
    roles = infer_roles(table := as_table(frame), {"ill"})
    assert (roles.categorical, roles.gaussian) == (["colour", "code", "sex", "stays"], ["height", "weight", "age"])
    assert roles.left_out == {"patient_id": "identifier", "name": "identifier", "site": "constant", "blank": "empty"}
    assert [infer_family(table, name) for name in ("ill", "colour", "stays", "age")] == [
        "bernoulli",
        "categorical",
        "poisson",
        "normal",
    ]


WORDS = st.text("abcé,;\"' \n|", min_size=1, max_size=6).map(lambda text: f"w{text}z")


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.lists(st.tuples(WORDS, st.floats(-1e15, 1e15)), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_written_table_reads_back(tmp_path_factory, rows, delimiter, encoding):
    frame = pd.DataFrame(rows, columns=["word", "number"])
    table = as_table(
        saved(tmp_path_factory.mktemp("t"), frame.to_csv(index=False, sep=delimiter).encode(encoding)), decimal="."
    )
    levels = table.levels("word")
    assert [levels[code] for code in table.codes("word", levels)] == [" ".join(word.split()) for word in frame.word]
    assert table.numbers(["number"])[:, 0].tolist() == list(frame.number)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.text('ax1.,;"\n\t -', max_size=30) | st.binary(max_size=30))
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, content):
    try:
        table = as_table(saved(tmp_path_factory.mktemp("t"), content))
        infer_roles(table, set())
    except ts.InputError:
        return
    assert all(len(cells) == table.rows for cells in table.cells.values())
