"""A fitted model reads new rows in the units, and the order of day and month, of its training table."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts

ROW = np.arange(28)
FRAME = pd.DataFrame(
    {
        "bill": [f"{40 + row * 7 % 11} mm" for row in ROW],
        "seen": [f"{row + 1}/03/2021" for row in ROW],
        "stay": pd.to_timedelta(8 + np.sin(ROW), "D"),
    }
)


@pytest.fixture(scope="module")
def posterior():
    return ts.fit(ts.Model(ts.Gaussian(list(FRAME))), FRAME, chains=1, warmup=10, draws=10)


def test_new_rows_follow_the_training_table(posterior):
    unclear = FRAME.iloc[:2]
    plain = unclear.assign(seen=["2021-03-01", "2021-03-02"])
    assert posterior.log_density(unclear).tolist() == posterior.log_density(plain).tolist()
    with pytest.raises(ts.InputError, match="fitted in mm"):
        posterior.log_density(plain.assign(bill="4 cm"))


def test_dates_and_durations_are_imputed_as_such(posterior):
    holes = pd.DataFrame({"bill": ["44 mm"] * 2, "seen": pd.to_datetime(["2021-03-09", None])})
    filled = posterior.impute(holes.assign(stay=pd.to_timedelta([None, "8 days"])))
    assert filled.seen.dt.month.tolist() == [3, 3] and filled.stay.dt.round("4D").dt.days.tolist() == [8, 8]


def test_a_date_of_another_age_is_imputed():
    frame = pd.DataFrame({"born": [None, *(f"{1610 + row % 3}-03-{row + 1:02}" for row in ROW)]})
    fitted = ts.fit(ts.Model(ts.Gaussian("born")), frame, chains=1, warmup=10, draws=10)
    assert 1610 <= fitted.impute(frame).born[0].year <= 1612
