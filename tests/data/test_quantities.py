"""Dates are read in years, durations in days, and numbers with a unit as numbers."""

import datetime

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.data.infer import infer_family, infer_roles
from torchslice.data.sources import as_table
from torchslice.outcomes.regression.design import describe_effects, encode_effects

DATES = pd.Series(pd.to_datetime(["1974-01-01", "2021-03-14", None, "2020-02-01"]))
YEARS = [1974, 1970 + 18700 / 365.25, np.nan, 1970 + 18293 / 365.25]
STAYS = pd.Series(pd.to_timedelta(["8 days", "36h", None, "6h"]))
FORMATS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y"]
CLOCKS = ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d 02:00+02:00", "%m/%d/%Y %I:%M %p"]


def numbers(cells, **options):
    return as_table({"v": cells}, **options).numbers(["v"])[:, 0].numpy()


@pytest.mark.parametrize(
    "cells",
    [
        DATES,
        DATES.astype("datetime64[s]"),
        DATES.astype("timestamp[us][pyarrow]"),
        DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DATES.dt.date,
        DATES.to_numpy().astype("datetime64[D]"),
        *(DATES.dt.strftime(form) for form in FORMATS + CLOCKS),
    ],
)
def test_dates_are_years(cells):
    np.testing.assert_allclose(numbers(cells), YEARS, rtol=1e-15)


def test_durations_are_days(tmp_path):
    frame = pd.DataFrame({"v": STAYS, "other": 1})
    frame.to_csv(tmp_path / "t.csv", index=False)
    objects = [datetime.timedelta(8), datetime.timedelta(1.5), None, datetime.timedelta(0.25)]
    for data in (
        frame,
        tmp_path / "t.csv",
        {"v": STAYS.astype("timedelta64[s]")},
        {"v": pd.Series(objects, dtype="O")},
    ):
        np.testing.assert_array_equal(as_table(data).numbers(["v"])[:, 0], [8, 1.5, np.nan, 0.25])
    assert as_table(frame).levels("v") == [0.25, 1.5, 8]
    for data in (frame, {"v": STAYS.astype("timedelta64[us]")}):  # for a run stored without units
        assert as_table(data).read_with(None).numbers(["v"])[0, 0] == 8 * 86_400e9


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2021", "03/04/2021"], "day or the month may come first"),
        (["13/02/2021", "02/13/2021"], "day first in '13/02/2021', but the month first in '02/13/2021'"),
        (["13/02/55"], "century is unclear"),
        (["2021-02-03"] * 9 + ["2021-02-30"], "'2021-02-30' among dates.*row 10"),
        (["4 mm"] * 9 + ["broken"], "'broken' among numbers in mm.*row 10"),
        (["4 mm", "5 cm"], "mixes the units 'mm', 'cm'"),
    ],
)
def test_what_is_unclear_is_not_guessed(cells, message):
    with pytest.raises(ts.InputError, match=message):
        numbers(cells)


def test_new_rows_are_read_as_the_training_rows_were():
    units = as_table({"day": ["13/01/1970"], "bill": ["4 mm"]}).units(["day", "bill"])
    new = as_table({"day": ["02/01/1970"], "bill": ["4 cm"]}).read_with(units)
    assert new.numbers(["day"]).item() == 1970 + 1 / 365.25
    with pytest.raises(ts.InputError, match="is in cm, but the model was fitted in mm"):
        new.numbers(["bill"])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["40.6 mm", "38.9mm", "41", "NA"], [40.6, 38.9, 41, np.nan]),
        (["12%", "-3.5 %"], [12, -3.5]),
        (["$3", "-$1,200.50", "$ 4"], [3, -1200.5, 4]),
        (["40,6 €", "1.200,5 €"], [40.6, 1200.5]),
        (["1 day", "3 days"], [1, 3]),
        (["22.5 kg/m2", "31 kg/m2"], [22.5, 31]),
        ([f"{count} furlongs" for count in range(12)], range(12)),
    ],
)
def test_numbers_with_one_unit_are_numbers(cells, values):
    table = as_table({"v": cells})
    np.testing.assert_array_equal(table.numbers(["v"])[:, 0], values)
    assert table.is_numeric("v") and "is read as numbers, in" in table.notes[0]


@pytest.mark.parametrize(
    "cells",
    [
        ["1a", "2b", "2a"],
        ["1a", "2a", "3a"],
        ["1", "2", "2d"],
        ["1st", "2nd", "4th"],
        ["4 mm", "5 cm"],
        ["$3", "€4"],
        ["10-19 years", "20-29 years"],
        ["2009-10", "2011-12"],
        ["08:30:00", "09:00:00"],
        ["1.2.3", "1.2.4"],
        pd.Categorical(["5 mg", "10 mg"]),
    ],
)
def test_codes_and_mixed_units_are_levels(cells):
    assert not as_table({"v": cells}).is_numeric("v")


def visits():
    rng = np.random.default_rng(0)
    days = rng.integers(3652, size=120)
    frame = pd.DataFrame({"seen": pd.Timestamp("2010-01-01") + pd.to_timedelta(days, "D")})
    frame["stay"] = pd.to_timedelta(rng.normal(8, 1, 120), "D")
    frame["bill"] = [f"{length:.1f} mm" for length in rng.normal(40, 3, 120)]
    return frame.assign(y=2 * days / 365.25 + rng.normal(0, 0.5, 120), dose=["5 mg", "10 mg"] * 60)


def test_a_date_has_one_slope_a_year_and_a_stay_is_reported_in_days():
    model = ts.Model(ts.Gaussian("stay"), outcome=ts.outcomes.Normal("y", fixed_effects="seen"))
    posterior = ts.fit(model, visits(), chains=1, warmup=40, draws=30, initial_clusters=1)
    assert posterior.summary().loc["beta[seen]", "mean"] == pytest.approx(2, abs=0.1)
    profiles = posterior.profiles()
    assert profiles.loc[profiles.kind == "covariate", "mean"].iloc[0] == pytest.approx(8, abs=0.5)
    early, late = posterior.predict({"stay": ["8 days"] * 2, "seen": ["2011-01-01", "1 Jan 2016"]}).mean.tolist()
    assert late - early == pytest.approx(10, abs=0.5)


def test_roles_of_quantities():
    table = as_table(visits().assign(unclear=[f"{row % 12 + 1}/{row % 11 + 1}/2020" for row in range(120)]))
    roles = infer_roles(table, {"y"})
    assert (roles.gaussian, roles.categorical) == (["seen", "stay", "bill"], ["dose"])
    assert "day or the month" in roles.left_out["unclear"] and infer_family(table, "stay") == "normal"
    assert describe_effects(table, ["seen", "bill", "dose"])["names"] == ["seen", "bill", "dose=5 mg"]


def test_a_rare_word_among_a_few_doses_is_a_level():
    table = as_table({"dose": ["5 mg", "10 mg"] * 9 + ["placebo"]})
    assert describe_effects(table, ["dose"])["levels"] == [["10 mg", "5 mg", "placebo"]]
    assert infer_roles(table, set()).categorical == ["dose"] and infer_family(table, "dose") == "categorical"


def test_years_and_days_turn_back_into_cells():
    table = as_table({"seen": DATES, "stay": STAYS})
    assert list(table.as_cells("seen", np.array(YEARS[:2]))) == list(DATES[:2])
    assert list(table.as_cells("stay", np.array([8, 1.5]))) == list(STAYS[:2])


def test_a_stored_schema_keeps_such_texts_as_levels():
    table = as_table({"a": ["4 mm", "5 mm"], "b": ["2021-01-02", "2020-01-02"], "c": ["1", "#DIV/0!"]})
    levels = [["4 mm", "5 mm"], ["2020-01-02", "2021-01-02"], [1, "#DIV/0!"]]
    schema = {"columns": ["a", "b", "c"], "levels": levels, "centre": [0] * 3, "scale": [1] * 3}
    assert encode_effects(schema, table).tolist() == [[0, 1], [1, 0], [0, 1]]
    assert [table.levels("a"), table.levels("b")] == levels[:2]


def test_fingerprints_are_those_of_stored_runs(tmp_path):
    """The digests were computed by the release that wrote format 1."""
    frame = pd.DataFrame({"seen": DATES, "stay": STAYS, "bill": "40.6 mm", "ratio": ["1", "#DIV/0!", "2", "3"]})
    (tmp_path / "t.csv").write_text("a,x\n,mm\np,1.5\nq,2\n")
    pd.DataFrame({"a": ["40,6", "38,9"], "x": ["3.475", "4.100"]}).to_excel(tmp_path / "t.xlsx", index=False)
    tables = [as_table(frame), *(as_table(tmp_path / name).as_format1() for name in ("t.csv", "t.xlsx"))]
    assert [table.fingerprint(table.cells)[:12] for table in tables] == ["18be619169b8", "582753f060f2", "ecf932eb9bcd"]
