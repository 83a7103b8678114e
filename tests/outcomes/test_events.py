"""Which value of a column marks the event."""

import numpy as np
import pytest
import torch
import yaml

import torchslice as ts
from tests.studies import QUICK, command
from torchslice.data.sources import as_table
from torchslice.model.binding import describe
from torchslice.outcomes import Bernoulli, Weibull

pytestmark = pytest.mark.filterwarnings("error::torchslice.errors.DataWarning")


def survival_event(values, name="status", **options):
    table = as_table({"t": np.arange(1.0, 7), name: np.resize(values, 6)})
    return describe(ts.Model(outcome=Weibull("t", event=name, **options)), table)["outcome"]["event_levels"][1]


@pytest.mark.parametrize(
    ("censored", "event"),
    [(0, 1), (False, True), (1, 2), (0, 2), (-1, 1), ("No", "Yes"), ("N", "Y"), ("F", "T"), ("LIVING", "DECEASED"),
     ("Survived", "Died"), ("alive", "dead"), ("0:LIVING", "1:DECEASED"), ("0:DiseaseFree", "1:Recurred/Progressed"),
     ("no event", "event"), ("event-free", "event"), ("no stroke", "ictus"), ("censored", "attrition"),
     ("censored", "not censored"), ("not dead", "dead"), ("suspended", "failed"), ("Recovered", "Death"),
     ("Alive with recurrence", "Dead without disease")],
)  # fmt: skip
def test_common_codes_and_words_are_understood(censored, event):
    assert survival_event([censored, event]) == survival_event([event, censored]) == event


@pytest.mark.parametrize(
    "values",
    [["A", "D"], ["F", "S"], ["tot", "lebend"], ["dead", "relapsed"], ["alive", "censored"], [2, 5], [2], ["x"]],
)
def test_other_values_need_positive(values):
    with pytest.raises(ts.InputError, match="positive="):
        survival_event(values)
    assert survival_event(values, positive=values[0]) == values[0]


@pytest.mark.parametrize(
    ("censored", "event"),
    [
        ("No evidence of recurrence", "Recurrent"),
        ("No graft failure", "Rejected"),
        ("Free of recurrence", "Recurrent"),
        ("Never relapsed", "Relapsing"),
    ],
)
def test_a_negation_reaches_to_the_end_of_its_phrase(censored, event):
    assert survival_event([censored, event]) == event


def test_a_phrase_beside_an_unknown_value_is_refused():
    with pytest.raises(ts.InputError, match="positive="):
        survival_event(["Alive with disease", "NED"])


def test_a_column_with_one_value_is_all_events_or_all_censored():
    assert [survival_event([value]) == value for value in ("Died", 1, "Alive", 0)] == [True, True, False, False]


@pytest.mark.parametrize("name", ["censored", "is_censored", "Alive", "eventFree"])
def test_a_column_named_for_censoring_brings_a_warning_until_positive_is_given(name):
    with pytest.warns(ts.DataWarning, match="positive="):
        assert survival_event([0, 1], name) == 1
    assert survival_event([0, 1], name, positive=0) == 0
    assert survival_event(["dead", "alive"], name) == "dead"


def test_positive_must_be_a_value_of_an_event_column():
    with pytest.raises(ts.InputError, match="positive is 'gone'"):
        survival_event(["dead", "alive"], positive="gone")
    with pytest.raises(ts.InputError, match="event="):
        Weibull("t", positive=1)


def test_a_binary_outcome_keeps_its_rule_and_warns_when_the_words_disagree():
    table = as_table({"y": ["Died", "Survived"] * 3})
    with pytest.warns(ts.DataWarning, match="positive='Died'"):
        assert describe(ts.Model(outcome=Bernoulli("y")), table)["outcome"]["levels"] == ["Died", "Survived"]
    assert describe(ts.Model(outcome=Bernoulli("y", positive="died")), table)["outcome"]["levels"][1] == "Died"


def survival_table(names, rows):
    """The log hazard ratio of `w` is 1."""
    rng = np.random.default_rng(0)
    w = rng.integers(2, size=rows)
    time, end = rng.exponential(10 * np.exp(-w)), rng.uniform(0, 15, rows)
    return {"w": w, "t": np.minimum(time, end), "e": np.array(names)[(time <= end).astype(int)]}


def test_deaths_in_words_give_the_true_hazard_ratio():
    model = ts.Model(outcome=Weibull("t", event="e", fixed_effects="w"), process=ts.DirichletProcess(1e-6))
    data = survival_table(["Survived", "Died"], 1000)
    beta = ts.fit(model, data, chains=2, warmup=20, draws=40, initial_clusters=1).trace["beta"]
    assert beta.mean() == pytest.approx(1, abs=0.25)  # three standard errors, with some 600 events


def test_positive_is_a_flag_and_a_stored_run_keeps_its_event(tmp_path, monkeypatch):
    monkeypatch.setattr("torchslice.run.driver.write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    lines = zip(*survival_table(["Survived", "Died"], 40).values(), strict=True)
    (tmp_path / "t.csv").write_text("w,t,e\n" + "".join(f"{w},{t},{e}\n" for w, t, e in lines))
    flags, run = [f"--{name}={value}" for name, value in QUICK.items()], tmp_path / "run"
    outcome = ["--outcome", "t", "--event", "e", "--positive", "Survived"]
    assert command("fit", "--data", tmp_path / "t.csv", *outcome, *flags, "--out", run) == 0
    assert yaml.safe_load((run / "config.yaml").read_text())["positive"] == "Survived"
    rows = survival_table(["Survived", "Died"], 5)
    density = ts.load(run).log_density(rows)

    saved = torch.load(run / "checkpoint.pt")  # as the first release stored it, having chosen Survived itself
    del saved["model"], saved["settings"]["positive"]
    torch.save(saved, run / "checkpoint.pt")
    with pytest.warns(ts.DataWarning, match="fit it again with positive='Died'"):
        assert torch.equal(ts.load(run).log_density(rows), density)
