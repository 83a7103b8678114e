"""A date or a duration is the same from any source, and is never confused with a plain number."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import torchslice as ts
from tests.data.test_formats import r_vector
from torchslice.data.sources import as_table
from torchslice.outcomes.regression.design import describe_effects, encode_effects

SHORT = {"chains": 1, "warmup": 2, "draws": 4}
WAVES = ["2019-06-13", "2020-06-01", "2021-06-01"]
DAY = pd.Timedelta(days=1)


def years(dates):
    return 1970 + (pd.to_datetime(dates) - pd.Timestamp("1970-01-01")) / DAY / 365.25


def numbers(table, name="v"):
    return table.numbers([name])[:, 0].numpy()


@pytest.mark.parametrize(
    "display", ["%td", "%tdDD/NN/CCYY", "%-tdMon_dd", "%dD_m_Y", "%tc", "%tcHH:MM", "%tw", "%tm", "%tq", "%th"]
)
def test_stata_dates_are_those_that_pandas_reads(display, tmp_path):
    counts = np.array([-37, 0, 121, 251, np.nan]) * (1e9 if "c" in display else 1)
    pyreadstat.write_dta(pd.DataFrame({"v": counts}), tmp_path / "t.dta", variable_format={"v": display})
    pyreadstat.write_dta(
        pd.DataFrame({"v": counts}), tmp_path / "u.dta", variable_format={"v": display.replace("-", "")}
    )
    np.testing.assert_allclose(numbers(as_table(tmp_path / "t.dta")), years(pd.read_stata(tmp_path / "u.dta").v), 1e-14)


def test_spss_and_sas_formats_say_what_a_number_counts(tmp_path):
    date, year = datetime.date(2021, 4, 1), years(["2021-04-01"])[0]
    spss, sas = (date - datetime.date(1582, 10, 14)).days * 86_400, (date - datetime.date(1960, 1, 1)).days
    cases = {
        pyreadstat.write_sav: [
            *((display, spss, year) for display in ("MOYR8", "QYR8", "WKYR10", "ADATE10", "DATETIME20")),
            *((display, 129_600, 1.5) for display in ("TIME8", "DTIME11")),
            ("F8.2", 7, 7),
        ],
        pyreadstat.write_xport: [
            *((display, sas, year) for display in ("MONYY7.", "WORDDATE18.", "YYQ6.", "E8601DA10.", "DATE9.")),
            *((display, sas * 86_400, year) for display in ("DTDATE9.", "DATETIME20.")),
            ("TIME8.", 129_600, 1.5),
            ("BEST12.", 7, 7),
        ],
    }
    for write, columns in cases.items():
        displays, counts, expected = zip(*columns, strict=True)
        frame = pd.DataFrame({f"v{at}": [float(count), np.nan, count] for at, count in enumerate(counts)})
        write(frame, tmp_path / "t", variable_format=dict(zip(frame, displays, strict=True)))
        found = as_table(tmp_path / "t").numbers(list(frame))
        assert found[0].tolist() == pytest.approx(expected, rel=1e-14) and found[1].isnan().all()


def write_rds(frame, path):
    columns = []
    for _, cells in frame.items():
        if cells.dtype.kind in "mM":
            seconds = (cells if cells.dtype.kind == "m" else cells - pd.Timestamp("1970-01-01")).dt.total_seconds()
            kind = {"class": r_vector(["difftime" if cells.dtype.kind == "m" else "POSIXct"])}
            columns.append(r_vector(seconds.tolist(), units=r_vector(["secs"]), **kind))
        else:
            columns.append(r_vector(cells.tolist()))
    content = r_vector(columns, names=r_vector(list(frame)), **{"class": r_vector(["data.frame"])})
    path.write_bytes(b"A\n2\n262656\n131840\n" + content)


def write_xlsx(frame, path):
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.save(path)


def labelled_writer(write, origin, date_step, date, moment, duration):
    def writer(frame, path):
        since = {
            name: (frame[name] - pd.Timestamp(origin).as_unit("s")).dt.total_seconds() for name in ("wave", "seen")
        }
        counts = {"wave": since["wave"] / date_step, "seen": since["seen"] * (1000 if moment == "%tc" else 1)}
        counts["stay"] = frame.stay.dt.total_seconds() if duration else frame.stay.map(str).replace("NaT", "")
        displays = {"wave": date, "seen": moment} | ({"stay": duration} if duration else {})
        write(frame.assign(**counts), path, variable_format=displays)

    return writer


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "german csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %X"),
    "parquet": lambda frame, path: frame.astype({"wave": "datetime64[us]"}).to_parquet(path),
    "feather": lambda frame, path: pl.from_pandas(frame).cast({"wave": pl.Date}).write_ipc(path),
    "xlsx": write_xlsx,
    "rds": write_rds,
    "dta": labelled_writer(pyreadstat.write_dta, "1960-01-01", 86_400, "%tdDD/NN/CCYY", "%tc", None),
    "sav": labelled_writer(pyreadstat.write_sav, "1582-10-14", 1, "MOYR8", "DATETIME20", "DTIME11"),
    "xpt": labelled_writer(pyreadstat.write_xport, "1960-01-01", 86_400, "WORDDATE18.", "DATETIME20.", "TIME8."),
}


def random_table(rng):
    rows = int(rng.integers(40, 70))
    waves = np.datetime64("1950-01-01", "s") + rng.choice(30_000, rng.integers(2, 6), False) * 86_400
    frame = pd.DataFrame(
        {
            "wave": rng.choice(waves, rows),
            "seen": np.datetime64("1955-01-01", "s") + rng.integers(2 * 10**9, size=rows),
            "stay": pd.to_timedelta(rng.integers(30 * 86_400, size=rows), "s"),
            "zip": rng.choice([f"{code:05d}" for code in (2134, *rng.integers(99_999, size=3))], rows),
            "word": rng.choice(["red", "green", "blue"], rows),
            "x": rng.normal(0, 10.0 ** rng.integers(4), rows).round(3),
            "y": rng.normal(size=rows).round(3),
        }
    )
    return frame.assign(**{name: frame[name].mask(rng.random(rows) < 0.1) for name in ("seen", "stay", "x")})


@pytest.mark.parametrize("seed", range(2))
def test_a_random_table_gives_the_same_fit_from_each_format(seed, tmp_path):
    frame = random_table(np.random.default_rng(seed))
    blocks = ts.Categorical(["zip", "word"]), ts.Gaussian(["seen", "stay", "x"])
    model = ts.Model(*blocks, outcome=ts.outcomes.Normal("y", fixed_effects="wave"))
    posterior, table = ts.fit(model, frame, **SHORT), as_table(frame)
    densities = posterior.log_density(frame)
    np.testing.assert_allclose(table.numbers(["seen", "stay"]).T, [years(frame.seen), frame.stay / DAY], 1e-14)
    for form, write in WRITERS.items():
        write(frame, path := tmp_path / form)
        other = ts.fit(model, path, **SHORT)
        assert as_table(path).fingerprint(frame) == table.fingerprint(frame), form
        assert as_table(path).levels("wave") == sorted(set(frame.wave.dt.strftime("%Y-%m-%d"))), form
        np.testing.assert_allclose(other.trace["beta"], posterior.trace["beta"], 1e-5, err_msg=form)
        np.testing.assert_allclose(other.log_density(frame), densities, 1e-5, err_msg=form)
        np.testing.assert_allclose(posterior.log_density(path), densities, 1e-5, err_msg=form)


@pytest.mark.parametrize("stored", ["{}", "{} 00:00:00", "{}T00:00:00.000000000", "{} 01:00:00+01:00"])
def test_a_date_finds_its_level_however_either_is_spelled(stored):
    typed = pd.Series(pd.to_datetime(WAVES))
    for cells in (typed, typed.dt.as_unit("s"), typed.dt.date, typed.dt.strftime("%m/%d/%Y"), typed.astype("category")):
        assert as_table({"v": cells}).codes("v", [stored.format(wave) for wave in WAVES]).tolist() == [0, 1, 2]


def test_an_infinite_or_distant_r_date_does_not_spoil_the_file(tmp_path):
    column = r_vector([1461.0, float("inf"), 2_932_896.0], **{"class": r_vector(["Date"])})
    content = r_vector([column], names=r_vector(["v"]), **{"class": r_vector(["data.frame"])})
    (tmp_path / "t.rds").write_bytes(b"A\n2\n262656\n131840\n" + content)
    table = as_table(tmp_path / "t.rds")
    assert table.levels("v") == ["1974-01-01", "9999-12-31"] and "inf in row 2" in table.notes[0]


def test_dates_and_plain_numbers_are_not_taken_for_each_other():
    frame = random_table(np.random.default_rng(0)).dropna()
    counted = frame.assign(seen=20_000.0 + np.arange(len(frame)), stay=frame.stay / DAY)
    model = ts.Model(ts.Gaussian("stay"), outcome=ts.outcomes.Normal("y", fixed_effects="seen"))
    on_dates, on_numbers = (ts.fit(model, table, **SHORT) for table in (frame, counted))
    for name, kind in (("seen", "dates"), ("stay", "durations")):
        with pytest.raises(ts.InputError, match=f"'{name}' .* holds {kind}, but the model was fitted to plain numbers"):
            on_numbers.predict(counted.assign(**{name: frame[name]}))
    for plain in (frame.assign(seen=counted.seen), frame[:1].assign(seen=0.0)):
        with pytest.raises(ts.InputError, match=r"'seen' .* holds plain numbers, but the model was fitted to dates"):
            on_dates.predict(plain)
    with pytest.warns(ts.DataWarning, match="taken to be in (calendar years|days)"):
        in_years = on_dates.predict(counted.assign(seen=years(frame.seen)))
    np.testing.assert_allclose(in_years.mean, on_dates.predict(frame).mean, 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ts.DataWarning)
        assert on_dates.log_density(frame[["stay"]]).isfinite().all() and len(on_dates.sample(3)) == 3


def test_a_few_dates_as_a_fixed_effect_are_levels_and_a_new_one_takes_the_nearest():
    for cells in (WAVES * 5, pd.to_datetime(WAVES * 5)):
        schema = describe_effects(as_table({"wave": cells}), ["wave"])
        assert schema["names"] == ["wave=2020-06-01", "wave=2021-06-01"]
        with pytest.warns(ts.DataWarning, match="nearest level"):
            new = encode_effects(schema, as_table({"wave": ["2001-01-01", "2020-09-30", "2021-01-01"]}))
        assert new.tolist() == encode_effects(schema, as_table({"wave": WAVES})).tolist()


def test_a_stored_run_keeps_its_slope_and_its_reading_of_the_file(tmp_path):
    schema = {"columns": ["wave"], "levels": [None], "centre": [0], "scale": [1]}
    table = as_table({"wave": WAVES * 5}).read_with({"wave": {"unit": "calendar years", "order": ""}})
    np.testing.assert_allclose(encode_effects(schema, table)[0], years(WAVES * 5))
    pyreadstat.write_dta(pd.DataFrame({"v": [1.0, 9]}), tmp_path / "t.dta", variable_format={"v": "%tm"})
    assert numbers(as_table(tmp_path / "t.dta").read_with({})).tolist() == [1, 9]
