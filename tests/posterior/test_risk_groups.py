"""The groups of a model with an outcome."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests import cuda_standin
from tests.studies import same_partition
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.risk_groups import RiskGroups
from torchslice.run.results import cluster_lines

SHORT = {"chains": 2, "warmup": 30, "draws": 20}
HELD = {"chains": 2, "warmup": 10, "draws": 20, "search": False, "split_merge": 1e-9, "inner_sweeps": 0}
THIRDS = np.arange(300) % 3
NARROW = ts.Gaussian("x", prior=ts.NormalInverseWishart([20.0], 1e-3, 30, [[27.0]]))


def additive(rows, seed):
    """One cloud of covariates, in which the risk rises smoothly."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=rows), "smokes": rng.choice(["no", "yes"], rows)})
    risk = 1 / (1 + np.exp(1.5 - 1.5 * table.x - 2 * (table.smokes == "yes")))
    return table.assign(y=1 * (rng.random(rows) < risk)), risk.to_numpy()


def additive_model(**options):
    outcome = ts.outcomes.Bernoulli("y", main_effects=True, theta="learned", **options)
    return ts.Model(ts.Gaussian("x"), ts.Categorical("smokes", active=False), outcome=outcome)


TABLE = additive(500, 0)[0]
TABLE = pd.concat([TABLE, TABLE[:10].assign(y=1 - TABLE.y)], ignore_index=True)
"""The last ten rows are the first ten, with the other outcome."""


@pytest.fixture(scope="module")
def posterior():
    return ts.fit(additive_model(), TABLE, **SHORT)


def test_groups_hold_the_risk_of_new_rows_where_the_clusters_do_not(posterior):
    (new, truth), groups = additive(4000, 1), posterior.groups()
    assert 3 <= len(sizes := groups.bincount()) <= 8 and sizes.min() >= 30 and (sizes.diff() <= 0).all()
    risks = posterior.profiles(groups).query("kind == 'risk'")
    placed = posterior.assign(new.drop(columns="y"), groups).argmax(1).numpy()
    real = pd.Series(truth).groupby(placed).mean().to_numpy()
    assert real[placed].var() > 0.8 * truth.var() and posterior._analysis.risk_held() > 0.8
    assert (abs(real - risks["mean"]) < risks.upper - risks.lower).all()
    assert posterior._analysis.risk_held(posterior.partition()) < 0.5


def test_the_covariates_alone_place_a_row_as_they_place_a_new_one(posterior):
    for groups in (posterior.groups(), posterior.groups(2), 20 - 2 * posterior.groups(11)):
        assert torch.equal(groups[:10], groups[-10:])
        chances = posterior.assign(TABLE[["x", "smokes"]], groups)
        assert torch.equal(groups.unique()[chances.argmax(1)], groups)
        assert torch.allclose(posterior.certainty(groups), chances.amax(1), atol=1e-3)
    odd = posterior.assign({"x": [None, 1e30, -1e30], "smokes": [None, "yes", "no"]}, posterior.groups())
    assert torch.allclose(odd.sum(1), odd.new_ones(3))


def test_the_module_places_rows_as_the_posterior_does_and_is_differentiable(posterior):
    groups, new = posterior.groups(2), {"x": torch.tensor([-0.5, 0.0, 1.0], requires_grad=True), "smokes": ["yes"] * 3}
    module = posterior.to_module(posterior.groups(4))
    module.load_state_dict(pickle.loads(pickle.dumps(posterior.to_module(groups))).state_dict())
    assert torch.allclose(module.assign(new).double(), posterior.assign(new, groups), atol=1e-4)
    riskier = int(TABLE.y.groupby(groups.numpy()).mean().idxmax())
    module.assign(new)[:, riskier].log().sum().backward()
    assert (new["x"].grad > 0).all()


def test_a_profile_describes_the_groups_own_rows(posterior):
    groups = posterior.groups()
    lines = posterior.profiles(groups, level=0.8).query("cluster == 0")
    own, x, smokes = TABLE[groups.numpy() == 0], lines[lines.column == "x"].iloc[0], lines[lines.level == "yes"].iloc[0]
    assert [x.lower, x.upper] == pytest.approx(stats.norm.interval(0.8, own.x.mean(), own.x.sem()))
    wilson = stats.binomtest(int((own.smokes == "yes").sum()), len(own)).proportion_ci(0.8, "wilson")
    assert [smokes.lower, smokes.upper] == pytest.approx(list(wilson))
    assert x.overall == pytest.approx(TABLE.x.mean()) and x["mean"] == x.observed
    assert "risk[0]" in posterior.diagnostics(groups).index


def test_a_risk_that_only_the_outcome_reveals_is_as_uncertain_as_a_plain_rate():
    """Each cloud holds a cluster with every event and one with none, so the listed rows' own risks are certain."""
    rng = np.random.default_rng(0)
    cloud, y = np.repeat([0, 1], 200), np.repeat([0, 1, 0, 1], [160, 40, 60, 140])
    model = ts.Model(NARROW, outcome=ts.outcomes.Normal("y", scale=0.02))
    posterior = ts.fit(model, {"x": rng.normal(40 * cloud), "y": y}, initial_labels=2 * cloud + y, **HELD)
    groups = posterior.groups(2)
    assert same_partition(groups, cloud)
    risks = posterior.profiles(groups).query("kind == 'risk'")
    plain = 2 * 1.96 * pd.Series(y).groupby(groups.numpy()).sem()
    assert (risks.upper - risks.lower).tolist() == pytest.approx(plain.tolist(), rel=0.1)


def test_a_stored_run_gives_the_same_groups_without_its_table(posterior):
    stored, groups = pickle.loads(pickle.dumps(posterior)), posterior.groups()
    assert torch.equal(stored.groups(), groups) and torch.equal(stored.groups(3), posterior.groups(3))
    assert torch.equal(stored.assign(TABLE[:20], groups), posterior.assign(TABLE[:20], groups))
    pd.testing.assert_frame_equal(stored.profiles(groups), posterior.profiles(groups))
    assert cluster_lines(stored._analysis, np.ones(len(TABLE), bool)).group.tolist() == groups.tolist()


def test_rows_are_placed_on_the_device_of_the_run_and_nothing_is_made_on_the_default_one(posterior):
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    groups, own = posterior.groups(), posterior._analysis
    expected = posterior.assign(TABLE[:9], groups)
    with torch.device("meta"):
        again = ts.Posterior(Analysis(own.model, own.schema, replace(own.options), own.draws, None, own.rows.source))
        assert torch.equal(again.groups(), groups) and again.profiles(groups).equals(posterior.profiles(groups))
        module = again.to_module(groups)
    again._analysis.options.device = "cuda:0"
    with cuda_standin.cuda():
        placed = module.to("cuda").assign(TABLE[:9])
        assert placed.device.type == "cuda" and torch.allclose(placed.cpu().double(), expected, atol=1e-3)
        assert torch.allclose(again.assign(TABLE[:9], groups), expected, atol=1e-3)


def test_a_few_extreme_rows_make_no_group_and_weights_decide_where_the_groups_divide(posterior):
    line = torch.linspace(0, 1, 1000)[:, None]
    positions = replace(posterior._analysis.rows.positions, points=torch.cat([line, torch.full((5, 1), 90.0)]))
    plain = RiskGroups(positions, None)
    assert plain.labels(plain.centres(2)).bincount().min() > 450
    assert plain.labels(plain.centres(None)).bincount().min() >= 30
    for count in (None, 2, 4):  # the extreme rows pull a group's mean far from its centre
        assert RiskGroups(positions, None).rule_of(plain.labels(plain.centres(count)))
    weighted = RiskGroups(positions, 1.0 * (torch.arange(1005) < 400).double())
    assert sorted(weighted.centres(2)[:, 0].tolist()) == pytest.approx([0.1, 0.3], abs=0.01)


def test_copies_share_a_group_and_no_more_groups_are_made_than_the_covariates_tell_apart():
    table = pd.DataFrame({"job": [*"aabbc"], "y": [0, 1, 0, 1, 1], "n": [90, 10, 20, 60, 0]})
    model = ts.Model(ts.Categorical("job"), outcome=ts.outcomes.Bernoulli("y"))
    posterior = ts.fit(model, table, frequencies="n", **SHORT)
    assert posterior.groups().tolist() == [0, 0, 1, 1, -1]
    assert posterior.assign(table[:4], posterior.groups()).argmax(1).tolist() == [0, 0, 1, 1]
    with pytest.warns(ts.DataWarning, match="only 2 groups"):
        assert posterior.groups(3).tolist() == [0, 0, 1, 1, -1]


FAMILIES = {
    "many classes": (ts.outcomes.Categorical, {}, lambda rng, k: np.where(rng.random(300) < 0.7, k, 3)),
    "count": (ts.outcomes.Poisson, {"extra_variation": True}, lambda rng, k: rng.poisson(3.0**k)),
    "continuous": (ts.outcomes.Normal, {"fixed_effects": "w"}, lambda rng, k: rng.normal(k, 0.3)),
    "survival": (ts.outcomes.Weibull, {"shared_shape": False}, lambda rng, k: rng.exponential(4.0**k)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_separated_clusters_are_the_groups_only_where_their_risks_differ(name):
    (family, options, outcome), rng = FAMILIES[name], np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(20 * THIRDS), "w": rng.normal(THIRDS), "y": outcome(rng, THIRDS)})
    noise = table.assign(y=rng.permutation(table.y) + (table.w if "fixed_effects" in options else 0))
    model = ts.Model(NARROW, outcome=family("y", **options))
    assert same_partition(ts.fit(model, table, initial_labels=THIRDS, **HELD).groups(), THIRDS)
    shuffled = ts.fit(model, noise, initial_labels=THIRDS, **HELD)
    assert not shuffled.groups().any() and shuffled.partition().max() >= 2


def test_without_feedback_the_groups_ignore_the_outcome():
    rng = np.random.default_rng(0)
    table = {"x": rng.normal(np.array([0, 10, 60])[THIRDS]), "y": 1 * (THIRDS > 0)}
    for feedback, expected in ((True, THIRDS > 0), (False, THIRDS > 1)):
        model = ts.Model(NARROW, outcome=ts.outcomes.Bernoulli("y", feedback=feedback))
        assert same_partition(ts.fit(model, table, initial_labels=THIRDS, **HELD).groups(2), 1 * expected)
