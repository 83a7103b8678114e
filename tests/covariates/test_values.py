"""Odd but legitimate values give a finite fit, and wrong ones a message."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, same_partition, study, study_model

X = np.random.default_rng(0).normal(size=(60, 3)) + 4 * (np.arange(60) % 2)[:, None]


def assert_finite(posterior):
    assert all(values.isfinite().all() for values in posterior.trace.values())
    assert np.isfinite(posterior.profiles()[["mean", "lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize(("factor", "offset"), [(2.0**-20, 0), (2.0**20, 0), (1, 1e4)])
def test_units_and_offsets_do_not_matter(factor, offset, diagonal):
    x, model = torch.tensor((X * 64).round() / 64).float(), ts.Model(ts.Gaussian("x", diagonal=diagonal))
    plain, changed = (ts.fit(model, {"x": values}, **QUICK) for values in (x, x * factor + offset))
    assert torch.equal(plain.labels, changed.labels)
    assert torch.allclose(
        changed.trace["log_likelihood"], plain.trace["log_likelihood"] - 180 * np.log(factor), atol=1e-2
    )


ODD = {
    "constant": (np.column_stack([X, np.full(60, 0.1)]), "Constant"),
    "duplicated": (X[:, [0, 1, 0]], "Collinear"),
    "collinear": (np.column_stack([X, X.sum(1)]), "Collinear"),
    "more columns than rows": (X.T, "consider diagonal"),
    "an empty column": (np.column_stack([X, np.full(60, np.nan)]), "wholly missing"),
    "an empty row": (np.vstack([X, np.full(3, np.nan)]), ""),
    "one row": (X[:1], ""),
    "two rows": (X[:2], ""),
    "equal rows": (X[[0] * 20], ""),
    "an outlier": (np.vstack([X, np.full(3, 1e12)]), ""),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_continuous_columns(name):
    x, note = ODD[name]
    posterior = ts.fit(ts.Model(ts.Gaussian("x")), {"x": x}, **QUICK)
    assert_finite(posterior)
    assert note in " ".join(posterior._analysis.schema["notes"])


@pytest.mark.parametrize("scheme", ["anchored", "blocked", "walker", "geometric", "polya_urn"])
@pytest.mark.parametrize("rows", [1, 2])
def test_one_or_two_rows_in_every_scheme(scheme, rows, tmp_path):
    assert_finite(
        ts.fit(study_model(), study()[:rows], scheme=scheme, out=tmp_path if scheme == "anchored" else None, **QUICK)
    )


def test_a_spike_is_named_in_a_warning():
    with pytest.warns(ts.DataWarning, match="'dose'"):
        assert_finite(
            ts.fit(ts.Model(ts.Gaussian(["dose", "b"])), {"dose": X[:, 0].clip(min=3), "b": X[:, 1]}, **QUICK)
        )


def test_negative_gapped_and_text_codes_are_levels_like_any():
    codes = np.arange(60) % 3
    fits = [
        ts.fit(
            ts.Model(ts.Categorical(["a", "one", "none"])),
            {"a": np.array(names)[codes], "one": ["x"] * 60, "none": [None] * 60},
            **QUICK,
        )
        for names in ([0, 1, 2], [-7, 3, 1000], ["a", "b", "c"])
    ]
    assert_same_draws(fits[0], fits[1])
    assert_same_draws(fits[0], fits[2])


def test_a_pandas_categorical_keeps_its_order_case_and_unused_levels():
    frame = pd.DataFrame({"g": pd.Categorical(["aa", "AA", "Aa"] * 5, ["aa", "Aa", "AA", "unseen"])})
    profiles = ts.fit(ts.Model(ts.Categorical("g")), frame, **QUICK).profiles(np.zeros(15, dtype=int))
    assert list(profiles.level[1:]) == ["aa", "Aa", "AA", "unseen"]


@pytest.mark.parametrize("clusters", [1, 60])
def test_any_number_of_initial_clusters(clusters):
    sampler = ts.Sampler(ts.Model(ts.Gaussian("x")), {"x": X}, initial_clusters=clusters)
    assert ((sampler.state.sizes > 0).sum(1) == clusters).all()
    sampler.warmup(60)
    assert all(not set(labels[::2].tolist()) & set(labels[1::2].tolist()) for labels in sampler.state.labels)


def test_awkward_tensors_are_read_and_left_alone():
    x = torch.tensor(X).bfloat16()
    inputs = [x.float(), x, x.half(), x.float().T.contiguous().T, x.double().requires_grad_()]
    copies = [value.detach().clone() for value in inputs]
    fits = [ts.fit(ts.Model(ts.Gaussian("x")), {"x": value}, **QUICK) for value in inputs]
    for value, copy, posterior in zip(inputs, copies, fits, strict=True):
        assert torch.equal(value, copy) and value.grad is None
        assert torch.equal(posterior.labels, fits[0].labels)


def gaussian(prior, **options):
    return ts.Model(ts.Gaussian(["height", "weight"], prior=prior, **options))


MISTAKES = [
    (lambda: ts.Model(ts.Gaussian("hieght")), "no column 'hieght'.*Did you mean 'height'"),
    (lambda: ts.Model(ts.Gaussian("z*")), "no column 'z\\*'"),
    (lambda: ts.Model(ts.Gaussian("colour")), "'colour' must hold numbers, but row 1 .* 'red'"),
    (lambda: ts.Model(ts.Categorical("height")), "looks like an identifier"),
    (lambda: ts.Model(ts.Gaussian("age"), ts.Categorical("age")), "'age' is both"),
    (
        lambda: ts.Model(ts.Categorical("[cs]*"), outcome=ts.outcomes.Bernoulli("ill", fixed_effects="SEX")),
        "'sex' is both",
    ),
    (lambda: ts.Model(ts.Categorical("code", levels=3)), "has -5, 5, 15.*levels are 0, 1, 2"),
    (lambda: ts.Model(ts.Categorical("code", levels={"sex": ["f", "m"]})), "block does not hold"),
    (lambda: ts.Model(ts.Categorical("code", levels=10**6)), "past the limit"),
    (lambda: ts.Model(ts.Categorical("code", prior=dist.Dirichlet(torch.ones(2)))), "2 entries.*3 levels"),
    (lambda: ts.Model(ts.Categorical("code", prior=dist.Beta(1.0, 1.0))), "concentration, one Dirichlet"),
    (lambda: ts.Model(ts.Categorical("code", prior=0)), "must lie in"),
    (lambda: ts.Model(ts.Categorical([])), "at least one column"),
    (lambda: ts.Model(), "needs a covariate block or an outcome"),
    (lambda: ts.Model(ts.outcomes.Bernoulli("ill")), "outcome="),
    (lambda: gaussian(dist.Normal(0.0, 1.0)), "NormalInverseWishart or a MeanPrecision"),
    (lambda: gaussian(None, select=True), "diagonal=True"),
    (lambda: gaussian(ts.NormalInverseWishart(0, 1, 5, torch.ones(2, 2))), "singular"),
    (lambda: gaussian(ts.NormalInverseWishart([0, 0, 0], 1, 5, 1)), "shape \\(3,\\).*2 columns"),
    (lambda: gaussian(ts.NormalInverseWishart(0, 1, 0.5, 1)), "df must exceed 1"),
    (lambda: gaussian(ts.MeanPrecision(dist.Laplace(0.0, 1.0), 1.0)), "Normal or a MultivariateNormal"),
    (
        lambda: gaussian(ts.MeanPrecision(dist.Normal(0.0, 1.0), dist.HalfNormal(1.0))),
        "a Gamma, an Exponential, a Wishart",
    ),
    (lambda: study_model(process=ts.DirichletProcess(alpha=dist.Normal(1.0, 1.0))), "alpha.*support"),
    (lambda: study_model(process=ts.DirichletProcess(alpha=dist.Poisson(1.0))), "alpha.*density"),
    (lambda: study_model(process=ts.DirichletProcess(alpha=dist.Gamma(torch.ones(2), 1.0))), "one number"),
    (lambda: study_model(process=ts.DirichletProcess(alpha=float("nan"))), "alpha must lie"),
    (lambda: study_model(process=ts.PitmanYor(discount=dist.Gamma(1.0, 1.0))), "discount.*support"),
    (lambda: study_model(process=ts.PitmanYor(alpha=-0.5, discount=0.25)), "exceed -discount"),
    (lambda: study_model(process=ts.GeneralizedGamma(sigma=1.0)), "sigma must lie"),
    (lambda: study_model(process=ts.PoissonKingman(0.5, lambda t: t * torch.nan)), "log_h is not finite"),
    (lambda: study_model(process=ts.StickBreaking(lambda j: j)), "must return a Beta"),
]


@pytest.mark.parametrize(("make", "message"), MISTAKES)
def test_a_mistake_in_the_model_is_named_and_leaves_no_folder(make, message, tmp_path):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(make(), study(), out=tmp_path / "run", **QUICK)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("kind", ["categorical", "gaussian"])
def test_selection_ranks_the_informative_columns_first(kind):
    rng, groups = np.random.default_rng(0), np.arange(1200) % 3
    if kind == "categorical":
        block, x = ts.Categorical("x", select=True), rng.integers(3, size=(1200, 40))
        x[:, :5] = np.where(rng.random((1200, 5)) < 0.7, groups[:, None], x[:, :5])
    else:
        block, x = ts.Gaussian("x", diagonal=True, select=True), rng.normal(size=(1200, 40))
        x[:, :5] += 2 * groups[:, None]
    posterior = ts.fit(ts.Model(block), {"x": x}, chains=2, initial_clusters=[1, 20], warmup=60, draws=40)
    assert set(posterior.trace["relevance"].mean((0, 1)).topk(5).indices.tolist()) == set(range(5))
    assert "relevance[x[39]]" in posterior.summary().index


@pytest.mark.parametrize(("rows", "dims", "strong"), [(200, 40, True), (199, 40, False), (200, 32, False)])
def test_the_default_prior_of_many_columns_is_the_documented_one(rows, dims, strong):
    x = 5 + 3 * np.random.default_rng(0).normal(size=(rows, dims)) @ (np.eye(dims) + 0.2)
    variances = np.diag(x.var(0, ddof=1))
    values, vectors = np.linalg.eigh(np.where(np.eye(dims), 1, np.corrcoef(x.T) * (1 - 1 / rows)))
    covariance = variances**0.5 @ vectors @ np.diag(values.clip(1 / rows, 1)) @ vectors.T @ variances**0.5
    df, scale = (2 * dims + 2, (dims + 1) * covariance) if strong else (dims + 2, variances / 4)
    options = {"chains": 1, "initial_clusters": 2, "dtype": "float64", "device": "cpu"}
    default, given = (
        ts.Sampler(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x}, **options).step()["log_partition_posterior"]
        for prior in (None, ts.NormalInverseWishart(x.mean(0), 0.1, df, scale))
    )
    assert torch.allclose(default, given, rtol=1e-9)


def test_groups_in_many_columns_are_found_despite_holes_and_a_repeated_column():
    rng, group = np.random.default_rng(0), np.arange(900) % 3
    x = rng.normal(size=(900, 60)) + 1.5 * rng.normal(size=(3, 60))[group]
    x[:, 1] = x[:, 0]
    x[:40:2, 7] = np.nan
    posterior = ts.fit(ts.Model(ts.Gaussian("x")), {"x": x}, chains=2, warmup=60, draws=10)
    assert same_partition(posterior.partition(), group) and posterior.log_density({"x": x[:9] + 0.1}).isfinite().all()
