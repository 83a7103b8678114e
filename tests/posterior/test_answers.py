"""Partitions, profiles, predictions, new rows and filled cells, on tables whose truth is plain."""

import arviz_stats
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.comparing import LIMIT, errors
from tests.studies import same_partition, study, study_model

FRAME, GROUPS = study(300), np.arange(300) % 3


@pytest.fixture(scope="module")
def posterior():
    return ts.fit(study_model(), FRAME, warmup=60, draws=100, keep=30)


def test_shapes_and_the_stride(posterior):
    assert posterior.labels.shape == (4, 25, 300) and posterior.labels.dtype == torch.int32
    assert posterior.trace["beta"].shape == (4, 100, 2)
    assert torch.equal(posterior.labels.amax(2) + 1, posterior.trace["clusters"][:, ::4].int())
    assert list(posterior.summary().index)[-3:] == ["alpha", "beta[age]", "beta[sex=m]"]


@pytest.mark.parametrize("method", ["vi", "binder", "pam", "map"])
def test_every_method_finds_plain_groups(posterior, method):
    assert same_partition(posterior.partition(method), GROUPS)


def test_profiles_are_in_the_users_terms(posterior):
    profiles = posterior.profiles(GROUPS + 10).set_index(["kind", "column", "level", "cluster"]).sort_index()
    truths = {
        ("covariate", "height"): FRAME.height.groupby(GROUPS).mean(),
        ("covariate", "colour", "grün"): (FRAME.colour == "grün").groupby(GROUPS).mean(),
        ("risk", "ill", "Yes"): (FRAME.ill == "Yes").groupby(GROUPS).mean(),
        ("share",): np.full(3, 1 / 3),
    }
    for key, truth in truths.items():
        rows = profiles.loc[key]
        assert (np.abs(rows["mean"].to_numpy() - truth) < 0.3 * (rows.upper - rows.lower).to_numpy()).all(), key
    assert set(profiles["size"]) == {100} and posterior.certainty().min() > 0.9
    narrow = posterior.profiles(level=0.5)
    assert (narrow.upper - narrow.lower < posterior.profiles().eval("upper - lower")).all()


def test_profiles_of_merged_clusters_average_them(posterior):
    height = posterior.profiles(np.zeros(300, dtype=int)).query("column == 'height'")
    assert height["mean"].item() == pytest.approx(FRAME.height.mean(), abs=1)


def test_new_rows_may_be_untidy(posterior):
    new = study(30, seed=1)
    tidy = posterior.predict(new)
    assert ((tidy.lower < tidy.mean) & (tidy.mean < tidy.upper)).all()
    assert np.abs(tidy.mean.view(10, 3).mean(0).numpy() - [0.1, 0.5, 0.9]).max() < 0.12
    untidy = (
        new.drop(columns="ill")
        .assign(extra="x", code=new.code.astype(float).astype(str), colour=new.colour.str.upper())
        .iloc[:, ::-1]
    )
    assert torch.equal(posterior.predict(untidy).mean, tidy.mean)
    assert list(posterior.predict(new[5:8]).to_frame().index) == [5, 6, 7]
    with pytest.warns(ts.DataWarning, match="'mauve'"):
        assert torch.equal(
            posterior.predict(new.assign(colour="mauve")).mean, posterior.predict(new.assign(colour=None)).mean
        )
    with pytest.raises(ts.InputError, match="'sex' has 'x'"):
        posterior.predict(new.assign(sex="x"))
    with pytest.raises(ts.InputError, match="no column 'height'"):
        posterior.predict(new.drop(columns="height"))


def test_a_row_far_from_all_clusters_gets_the_priors_risk(posterior):
    assert float(
        posterior.predict(FRAME[:1].assign(height=9e3, weight=-200, age=FRAME.age.mean())).mean
    ) == pytest.approx(0.5, abs=0.06)


def test_impute_fills_the_holes_and_nothing_else(posterior):
    holed = FRAME.copy()
    holed.loc[:29, "height"], holed.loc[30:59, "colour"], holed.loc[60:65, "ill"] = np.nan, None, None
    filled = posterior.impute(holed)
    assert filled[66:].equals(FRAME[66:]) and not filled.isna().any(axis=None) and holed.height.isna().sum() == 30
    assert (filled.height - FRAME.height)[:30].abs().median() < 15
    assert list(filled.colour[30:60]) == ["red", "grün", "None"] * 10
    assert list(filled.ill[[60, 62]]) == ["No", "Yes"]


def test_similarity_takes_a_subset_and_refuses_what_cannot_fit(posterior, monkeypatch):
    assert torch.equal(posterior.similarity(torch.tensor([5, 2, 7])), posterior.similarity()[[5, 2, 7]][:, [5, 2, 7]])
    monkeypatch.setattr("torchslice.posterior.partitions.similarity.memory_of", lambda device: 10**6)
    with pytest.raises(ts.InputError, match=r"300 × 300 matrix.*rows="):
        posterior.similarity()


def test_arviz_reads_the_export_and_agrees_with_the_summary(posterior):
    tree = posterior.to_arviz()
    assert float(arviz_stats.rhat(tree)["beta"].sel(effect="age")) == pytest.approx(
        posterior.summary().r_hat["beta[age]"]
    )
    assert arviz_stats.summary(tree, round_to="none").ess_bulk["alpha"] == pytest.approx(
        posterior.summary().ess_bulk["alpha"]
    )


def test_the_module_is_the_predictive_density(posterior):
    assert torch.allclose(posterior.to_module()(FRAME).double(), posterior.log_density(FRAME), atol=1e-4)


SMALL = {"x": np.array([[0.0, 0.2], [0.5, 0.1], [3.0, 2.0], [3.5, 2.9], [1.0, np.nan]])}
BLOCKS = {
    "full": ts.Gaussian("x"),
    "selected": ts.Gaussian("x", diagonal=True, select=True),
    "own precision": ts.Gaussian(
        "x", prior=ts.MeanPrecision(dist.Normal(1.0, 2.0), dist.Wishart(torch.tensor(5.0), torch.eye(2) / 2))
    ),
    "shared precision": ts.Gaussian(
        "x", prior=ts.MeanPrecision(dist.Normal(1.0, 2.0), dist.Gamma(3.0, 1.0), shared=True)
    ),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_density_integrates_to_one_and_is_that_of_sample_and_impute(name):
    posterior = ts.fit(ts.Model(BLOCKS[name], process=ts.PitmanYor(1.0, 0.3)), SMALL, chains=2, warmup=10, draws=8)
    angles = (np.arange(160) + 0.5) / 160 * np.pi - np.pi / 2
    axis, widths = 1.5 + 2 * np.tan(angles), 2 * np.pi / 160 / np.cos(angles) ** 2
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    masses = posterior.log_density({"x": grid}).exp().numpy().reshape(160, 160) * widths * widths[:, None]
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    alone = {"x": np.column_stack([axis, np.full(160, np.nan)])}
    assert np.allclose(posterior.log_density(alone).exp().numpy() * widths, masses.sum(1), atol=2e-4)
    drawn = posterior.sample(5000).to_numpy()
    assert errors((drawn < 1.5).all(1), masses[:80, :80].sum()) < LIMIT
    assert posterior.impute(alone).iloc[100, 1] == pytest.approx(masses[100] @ axis / masses[100].sum(), abs=0.05)


NUMBERS = np.random.default_rng(0)
SIDE, NORMAL = np.arange(200) % 2, {"theta": dist.Normal(0.0, 1.0)}
FAMILIES = {
    "binomial": (
        ts.outcomes.Binomial("y", trials="n"),
        NUMBERS.binomial(8, 0.2 + 0.5 * SIDE),
        [0.2, 0.7],
        np.arange(9.0),
    ),
    "poisson": (
        ts.outcomes.Poisson("y", exposure="n", **NORMAL),
        NUMBERS.poisson(8 * (0.2 + SIDE)),
        [1.6, 9.6],
        np.arange(400.0),
    ),
    "poisson, heavy tails": (
        ts.outcomes.Poisson("y", exposure="n"),
        NUMBERS.poisson(8 * (0.2 + SIDE)),
        [1.6, 9.6],
        None,
    ),
    "normal": (ts.outcomes.Normal("y"), NUMBERS.normal(100 + 50 * SIDE, 10), [100, 150], np.arange(-400.0, 700)),
    "weibull": (
        ts.outcomes.Weibull("y", event="e"),
        NUMBERS.weibull(2, 200) * (50 + 100 * SIDE),
        [44.3, 132.9],
        np.arange(0.5, 2000),
    ),
    "categorical": (
        ts.outcomes.Categorical("y"),
        np.where(np.arange(200) % 10 < 2, 1, 2 * SIDE),
        [[0.8, 0.2, 0], [0, 0.2, 0.8]],
        np.arange(3.0),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_predicts_samples_and_sums_to_one(name):
    family, y, means, support = FAMILIES[name]
    frame = pd.DataFrame({"x": 8 * SIDE + np.random.default_rng(1).normal(size=200), "y": y, "n": 8, "e": 1})
    posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=family), frame, chains=2, warmup=60, draws=40)
    new = pd.DataFrame({"x": [0.0, 8.0], "n": 8})
    found = posterior.predict(new)
    assert (np.abs(found.mean.numpy() - means) < 1.25 * (found.upper - found.lower).numpy()).all()
    drawn = posterior.sample(400)
    assert drawn.y[drawn.x > 4].median() == pytest.approx(np.median(y[SIDE == 1]), rel=0.25)
    assert posterior.impute(new.assign(y=np.nan, e=1)).y.is_monotonic_increasing
    if support is not None:
        joint = posterior.log_density(pd.DataFrame({"x": 8.0, "y": support, "n": 8, "e": 1}))
        assert float(joint.logsumexp(0) - posterior.log_density(new)[1]) == pytest.approx(0, abs=5e-3)
