"""What an outcome's column may hold."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.studies import QUICK, study, study_model
from torchslice import outcomes

W = np.linspace(-1, 1, 40)


def fit(family, **columns):
    return ts.fit(ts.Model(outcome=family), {name: np.resize(values, 40) for name, values in columns.items()}, **QUICK)


@pytest.mark.parametrize(
    ("values", "positive", "event"),
    [([0, 1], None, 1), ([False, True], None, True), (["Yes", "no"], None, "Yes"), (["dead", "alive"], None, "dead"),
     (["dead", "alive"], "ALIVE", "alive"), ([2, 5], None, 5), ([0, 1], 0, 0), ([0], None, 1), (["No"], None, "yes")],
)  # fmt: skip
def test_which_value_is_the_event(values, positive, event):
    risk = (
        fit(outcomes.Bernoulli("y", positive=positive), y=values[:1] * 9 + values[-1:])
        .profiles([0] * 40)
        .query("kind == 'risk'")
    )
    assert risk.level.item() == event
    assert (risk["mean"].item() > 0.5) == (values[0] == event)


@pytest.mark.parametrize(
    "columns",
    [
        {"y": W > 0, "w": W},
        {"y": [0], "w": W},
        {"y": [0, 1, 1], "w": W, "w2": 2 * W},
        {"y": [np.nan], "w": W},
        {"y": [0, 1], "w": [3.0]},
    ],
    ids=["separation", "no event", "collinear", "all missing", "constant effect"],
)
def test_degenerate_regressions_stay_finite(columns):
    posterior = fit(outcomes.Bernoulli("y", fixed_effects="w*"), **columns)
    assert all(values.isfinite().all() for values in posterior.trace.values())


MISTAKES = [
    (outcomes.Bernoulli("y"), {"y": [0, 1, 1, 2]}, "two values, but row 4 .* has 2"),
    (outcomes.Bernoulli("y", positive="sick"), {"y": ["a", "b"]}, "positive is 'sick'"),
    (outcomes.Poisson("y"), {"y": [1, -2]}, "count .* row 2 .* -2"),
    (outcomes.Poisson("y"), {"y": [1, 2.5]}, "count .* 2.5"),
    (outcomes.Poisson("y", exposure="t"), {"y": [1], "t": [1, 0]}, "positive exposure"),
    (outcomes.Poisson("y", exposure="t"), {"y": [1], "t": [1, np.nan]}, "exposure 't' is missing in row 2"),
    (outcomes.Binomial("y", trials=3), {"y": [1, 4]}, "at most the trials .* row 2 .* 4"),
    (outcomes.Normal("y"), {"y": [1, np.inf]}, "finite numbers, but row 2"),
    (outcomes.Categorical("y"), {"y": ["a"]}, "needs 2 to 50 levels"),
    (outcomes.Weibull("y", event="e"), {"y": [1, -1], "e": [1]}, "positive time"),
    (outcomes.Weibull("y", event="e"), {"y": [1], "e": [0, 1, 2]}, "'e' must have two values"),
    (
        outcomes.Bernoulli("y", fixed_effects="w"),
        {"y": [0, 1], "w": [1, np.nan]},
        "'w' is missing.*drop_missing='fixed_effects'",
    ),
    (
        outcomes.Bernoulli("y", fixed_effects="w", beta=dist.Normal(torch.zeros(3), 1.0)),
        {"y": [0, 1], "w": W},
        "beta has 1 entries",
    ),
]


@pytest.mark.parametrize(("family", "columns", "message"), MISTAKES)
def test_a_value_outside_the_family_is_named(family, columns, message):
    with pytest.raises(ts.InputError, match=message):
        fit(family, **columns)


def test_events_may_be_coded_as_in_r():
    first, second = (fit(outcomes.Weibull("y", event="e"), y=W + 2, e=codes) for codes in ([0, 1, 1], [1, 2, 2]))
    assert torch.equal(first.trace["shape"], second.trace["shape"])


def test_rows_are_dropped_only_when_asked(tmp_path):
    frame = study()
    frame.loc[3, "age"], frame.loc[5, "height"], frame.loc[7, "ill"] = np.nan, np.nan, None
    assert ts.fit(study_model(), frame, drop_missing="any", **QUICK).labels.shape[2] == 117
    posterior = ts.fit(study_model(), frame, drop_missing="fixed_effects", out=tmp_path, **QUICK)
    assert {name for name, count in posterior._analysis.schema["missing"].items() if count} == {"height", "ill"}
    lines = (tmp_path / "clusters.csv").read_text().splitlines()
    assert len(lines) == 121 and lines[4] == "3,,"


GROUPS = np.arange(300) % 3
RNG = np.random.default_rng(0)
SEPARATED = {
    "poisson": (outcomes.Poisson("y"), {"y": RNG.poisson(np.array([1, 40, 900])[GROUPS])}),
    "binomial": (outcomes.Binomial("y", trials=200), {"y": RNG.binomial(200, np.array([0.02, 0.5, 0.97])[GROUPS])}),
    "normal": (outcomes.Normal("y", scale=1.0), {"y": RNG.normal(1000 + 12 * GROUPS)}),
    "weibull": (outcomes.Weibull("y", shape=2.0), {"y": RNG.weibull(2, 300) * 40.0**GROUPS}),
}


@pytest.mark.parametrize("name", SEPARATED)
def test_exact_splits_find_groups_that_differ_in_the_outcome_alone(name):
    family, data = SEPARATED[name]
    posterior = ts.fit(
        ts.Model(outcome=family), data, chains=4, initial_clusters=1, search=False, split_merge=1, warmup=0, draws=60
    )
    assert posterior.acceptance["split"] > 0
    assert (posterior.labels[:, -1, :3].sort().values.diff() > 0).all()
