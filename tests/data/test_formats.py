"""The files of statistics packages, archives and other libraries' frames read as the same table does in CSV."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import scipy.sparse
import torch

import torchslice as ts
from tests.studies import assert_same_draws
from torchslice.data import limits
from torchslice.data.sources import as_table

ROW = np.arange(24)
FRAME = pd.DataFrame(
    {
        "x": np.where(ROW == 2, np.nan, ROW**2 % 17 / 4),
        "colour": np.array(["red", "green", "blue"], dtype=object)[ROW % 3],
        "seen": pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * ROW, "D"),
    }
)
TEXT_DATES = FRAME.assign(seen=FRAME.seen.dt.strftime("%Y-%m-%d").astype(object))
CSV = FRAME.to_csv(index=False).encode()
SAS = gzip.decompress((Path(__file__).parent / "small.sas7bdat.gz").read_bytes())
"""`FRAME`, written by the C library ReadStat. No Python package writes this format."""


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def records():
    return FRAME.to_records(index=False, column_dtypes={"colour": "S5"})


WRITERS = {
    "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: FRAME.to_stata(path, write_index=False, version=114, convert_dates={"seen": "td"}),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "por": lambda path: pyreadstat.write_por(TEXT_DATES, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "sas7bdat": lambda path: path.write_bytes(SAS),
    "rds": lambda path: rdata.write_rds(path, TEXT_DATES),
    "plain.rds": lambda path: rdata.write_rds(path, TEXT_DATES, compression=None),
    "rdata": lambda path: rdata.write_rda(path, {"study": TEXT_DATES, "n": 3}, compression="xz"),
    "feather": lambda path: FRAME.to_feather(path),
    "arrows": lambda path: pl.from_pandas(FRAME).write_ipc_stream(path),
    "parquet": lambda path: FRAME.to_parquet(path),
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "npy": lambda path: np.save(path, records()),
    "npz": lambda path: np.savez_compressed(path, **{name: records()[name] for name in FRAME}),
    "zip": lambda path: path.write_bytes(zipped(**{"a/t.csv": CSV, "README.txt": "Hi", "__MACOSX/._t.csv": "\0"})),
    "csv.bz2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "csv.xz": lambda path: path.write_bytes(lzma.compress(CSV)),
}


def written(folder, suffix):
    WRITERS[suffix](path := folder / f"study.{suffix}")
    return path


def fit(data):
    model = ts.Model(ts.Categorical("colour"), outcome=ts.outcomes.Normal("x", fixed_effects="seen"))
    return ts.fit(model, data, chains=1, warmup=1, draws=4)


@pytest.fixture(scope="module")
def fit_of_csv(tmp_path_factory):
    (path := tmp_path_factory.mktemp("csv") / "study.csv").write_bytes(CSV)
    return fit(path)


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_fit_of_the_csv_file(suffix, tmp_path, fit_of_csv):
    assert_same_draws(fit(written(tmp_path, suffix)), fit_of_csv)


@pytest.mark.parametrize(
    "convert", [pa.table, pl.from_pandas, lambda frame: pl.from_pandas(frame).cast({"colour": pl.Categorical})]
)
def test_polars_and_arrow_frames_give_the_fit_of_the_csv_file(convert, fit_of_csv):
    assert_same_draws(fit(convert(FRAME)), fit_of_csv)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_gets_one_message(suffix, tmp_path):
    path = written(tmp_path, suffix)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5 + 1])
    with pytest.raises(ts.InputError, match=r"cannot be read as .* damaged or cut short"):
        as_table(path)


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_memory_limit_holds_for_each_format(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "max_bytes", lambda: 400)
    with pytest.raises(ts.InputError, match="too much to read"):
        as_table(written(tmp_path, suffix))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.to_feather(path, compression="zstd"),
        lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
        lambda frame, path: rdata.write_rds(path, frame),
        lambda frame, path: path.write_bytes(zipped(t=frame.to_csv())),
    ],
)
def test_a_small_file_that_holds_a_large_table_is_refused(write, tmp_path, monkeypatch):
    write(pd.DataFrame({"x": np.zeros(20_000)}), path := tmp_path / "zeros")
    monkeypatch.setattr(limits, "max_bytes", lambda: 50_000)
    assert path.stat().st_size < 50_000
    with pytest.raises(ts.InputError, match="too much to read"):
        as_table(path)


def test_a_declared_size_is_refused_before_memory_is_taken(tmp_path):
    with (tmp_path / "t.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)})
    with pytest.raises(ts.InputError, match="past the limit"):
        as_table(tmp_path / "t.npy")


@pytest.mark.parametrize(
    ("suffix", "package"),
    [
        ("sav", "pyreadstat"),
        ("rds", "rdata"),
        ("feather", "pyarrow"),
        ("parquet", "pyarrow"),
        ("xlsx", "python-calamine"),
    ],
)
def test_a_missing_package_gets_its_command(suffix, package, tmp_path, monkeypatch):
    path = written(tmp_path, suffix)
    monkeypatch.setitem(sys.modules, package.replace("-", "_"), None)
    with pytest.raises(ts.InputError, match=f"pip install {package}$"):
        as_table(path)


def test_pickles_and_archives_of_several_tables_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    (tmp_path / "frame.pkl").write_bytes(pickle.dumps(FRAME))
    (tmp_path / "two.zip").write_bytes(zipped(a=CSV, b=CSV))
    rdata.write_rda(tmp_path / "two.rda", {"a": TEXT_DATES, "b": TEXT_DATES})
    for name, message in {
        "objects.npy": "run code",
        "frame.pkl": "run code",
        "two.zip": "'a', 'b'",
        "two.rda": "'a', 'b'",
    }.items():
        with pytest.raises(ts.InputError, match=message):
            as_table(tmp_path / name)


def test_value_labels_are_levels_and_declared_codes_are_missing(tmp_path):
    frame = pd.DataFrame({"smokes": [1, 2, 9, 1], "age": [30, 85, 999, 41], "why": [1, 2, 3, 3]})
    labels = {"smokes": {1: "yes", 2: "no", 9: "refused"}, "age": {85: "85 or more"}, "why": {1: "a", 2: "a", 3: "b"}}
    pyreadstat.write_sav(
        frame, tmp_path / "t.sav", variable_value_labels=labels, missing_ranges={"smokes": [9], "age": [999]}
    )
    table = as_table(tmp_path / "t.sav")
    assert table.levels("smokes") == ["no", "yes"] and table.codes("smokes", ["no", "yes"]).tolist() == [1, 0, -1, 1]
    assert table.levels("why") == ["a (1)", "a (2)", "b"]
    np.testing.assert_array_equal(table.numbers(["age"])[:, 0], [30, 85, np.nan, 41])
    assert "85 is '85 or more'" in table.notes[0]


def test_statas_lettered_missing_codes_are_missing(tmp_path):
    labels = {"v": {1: "low", 2: "high", "a": "refused"}}
    frame = pd.DataFrame({"v": [1, "a", 2]})
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_value_labels=labels, missing_user_values={"v": ["a"]})
    assert as_table(tmp_path / "t.dta").codes("v", ["high", "low"]).tolist() == [1, -1, 0]


def test_r_factors_missing_values_and_row_names(tmp_path):
    frame = pd.DataFrame(
        {
            "dose": pd.Categorical(["low", None, "high"], ["low", "unused", "high"]),
            "count": pd.array([None, 2, 3], "Int32"),
            "ill": pd.array([True, False, None], "boolean"),
            "town": pd.array(["Zürich", None, "Bern"], "string"),
        },
        index=["p", "q", "r"],
    )
    rdata.write_rds(tmp_path / "t.rds", frame)
    table = as_table(tmp_path / "t.rds")
    assert {name: table.levels(name) for name in table.cells} == {
        "(row names)": ["p", "q", "r"],
        "dose": ["low", "high"],
        "count": [2, 3],
        "ill": [False, True],
        "town": ["Bern", "Zürich"],
    }
    assert [table.absent(name).nonzero()[0].tolist() for name in frame] == [[1], [0], [2], [1]]


def r_vector(values, **attributes):
    """A vector in R's text serialisation. A list of bytes stands for a list of such vectors."""
    kind = {str: 16, float: 14, bytes: 19}[type(values[0])]
    cells = [f"9\n{len(v)}\n{v}\n" if kind == 16 else f"{v}\n" if kind == 14 else v.decode() for v in values]
    pairs = "".join(f"1026\n1\n9\n{len(name)}\n{name}\n{value.decode()}" for name, value in attributes.items())
    return f"{kind + 768 * bool(pairs)}\n{len(values)}\n{''.join(cells)}{pairs and f'{pairs}254{chr(10)}'}".encode()


def test_r_dates_durations_and_labelled_columns(tmp_path):
    def of_class(name, values, **attributes):
        return r_vector(values, **attributes, **{"class": r_vector([name])})

    labels = r_vector([1.0, 9.0], names=r_vector(["yes", "refused"]))
    columns = {
        "day": of_class("Date", [0.0, 1461.0]),
        "moment": of_class("POSIXct", [0.0, 1461 * 86400.0]),
        "stay": of_class("difftime", [1.0, 2.0], units=r_vector(["weeks"])),
        "smokes": of_class("haven_labelled", [1.0, 9.0], labels=labels, na_values=r_vector([9.0])),
    }
    frame = of_class("data.frame", list(columns.values()), names=r_vector(list(columns)))
    (tmp_path / "t.rds").write_bytes(b"A\n2\n262656\n131840\n" + frame)
    table = as_table(tmp_path / "t.rds")
    assert table.numbers(["day", "moment", "stay"]).tolist() == [[1970, 1970, 7], [1974, 1974, 14]]
    assert table.codes("smokes", ["yes"]).tolist() == [0, -1]


def test_matrices_are_the_columns_x(tmp_path):
    dense = np.array([[0.0, 2], [3, 0], [0, 0]])
    np.save(tmp_path / "t.npy", dense)
    sparse = scipy.sparse.csr_matrix(dense), scipy.sparse.coo_array(dense), torch.tensor(dense).to_sparse()
    for data in (tmp_path / "t.npy", *sparse, *({"x": matrix} for matrix in sparse)):
        table = as_table(data)
        assert table.numbers(table.select(["x"])).tolist() == dense.tolist()


def test_a_sparse_matrix_too_large_to_fill_in_is_refused():
    with pytest.raises(ts.InputError, match=r"sparse matrix 'x'.*too much"):
        as_table({"x": scipy.sparse.coo_array((10**7, 10**5))})


def test_a_lazy_frame_is_named():
    with pytest.raises(ts.InputError, match=r"polars LazyFrame.*collect"):
        as_table(pl.LazyFrame({"x": [1]}))
