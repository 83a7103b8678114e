"""`Gaussian(components=)` as a user meets it: results in the columns, missing and wild cells, gradients and storing."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from torchslice.covariates.gaussian import principal_axes

ROWS, COLUMNS = 240, 40
GROUPS = np.arange(ROWS) % 3
NAMES = [f"x{index}" for index in range(COLUMNS)]
MODEL = ts.Model(ts.Gaussian("x*", components="auto", prior="learned"))


def embeddings(seed=0):
    """Three groups in three hidden dimensions, and noise of sd 1 in every column."""
    rng = np.random.default_rng(seed)
    hidden = 10 * np.eye(3)[GROUPS] + rng.normal(size=(ROWS, 3))
    return pd.DataFrame(hidden @ rng.normal(size=(3, COLUMNS)) + rng.normal(50, 1, (ROWS, COLUMNS)), columns=NAMES)


def with_gaps(frame, share):
    return frame.mask(np.random.default_rng(1).random(frame.shape) < share)


def schema_of(data, model=MODEL):
    return ts.Sampler(model, data, chains=1).state_dict()["schema"]


def warmed(data, model=MODEL, **options):
    sampler = ts.Sampler(model, data, chains=1, **options)
    sampler.warmup(30)
    return sampler


@pytest.fixture(scope="module")
def posterior():
    return ts.fit(MODEL, with_gaps(embeddings(), 0.1).assign(x7=3.0), chains=2, warmup=30, draws=15)


def test_profiles_and_assignments_are_in_the_columns(posterior):
    frame = embeddings().assign(x7=3.0)
    assert adjusted_rand_score(GROUPS, posterior.partition()) > 0.99
    assert (posterior.assign(with_gaps(frame, 0.5), GROUPS).argmax(1).numpy() == GROUPS).all()
    means = (
        posterior.profiles(GROUPS).query("kind == 'covariate'").pivot(index="cluster", columns="column", values="mean")
    )
    np.testing.assert_allclose(means[NAMES], frame.groupby(GROUPS).mean(), atol=0.5)


def test_the_notes_count_the_components_and_tell_of_the_filling():
    whole, holed = (" ".join(schema_of(with_gaps(embeddings(), share))["notes"]) for share in (0, 0.1))
    assert "differ in 3 principal components" in whole and "filled once" not in whole
    assert "differ in 3 principal components" in holed and "filled once" in holed


def test_samples_have_the_moments_of_the_table(posterior):
    frame, drawn = embeddings().drop(columns="x7"), posterior.sample(4000)
    assert list(drawn) == NAMES and (drawn.pop("x7") == 3).all()
    assert ((drawn.mean() - frame.mean()).abs() < 0.2 * frame.std()).all()
    ours, theirs = (np.linalg.eigvalsh(each.cov()) for each in (drawn, frame))
    np.testing.assert_allclose([*ours[-3:], ours[:-3].mean()], [*theirs[-3:], theirs[:-3].mean()], rtol=0.25)


@pytest.mark.parametrize(("share", "most"), [(0.1, 1.1), (0.8, 2.0)])
def test_imputed_cells_are_within_the_noise(posterior, share, most):
    frame = embeddings().assign(x7=3.0)
    holed = with_gaps(frame, share)
    errors = (posterior.impute(holed) - frame).to_numpy()
    assert not errors[holed.notna()].any() and np.sqrt(np.mean(errors[holed.isna()] ** 2)) < most


def test_an_empty_row_takes_the_shares_and_the_means(posterior):
    empty = pd.DataFrame(np.nan, index=[0], columns=NAMES)
    np.testing.assert_allclose(posterior.assign(empty, GROUPS)[0], 1 / 3, atol=0.05)
    np.testing.assert_allclose(posterior.impute(empty).iloc[0], embeddings().assign(x7=3.0).mean(), atol=1)


def test_rows_with_many_gaps_form_no_clusters_of_their_own():
    frame = embeddings()
    frame.iloc[::2] = with_gaps(frame, 0.7).iloc[::2]
    model = ts.Model(ts.Gaussian("x*", components=8, prior="learned"))
    assert adjusted_rand_score(GROUPS, warmed(frame, model).state.labels[0]) > 0.95


def test_logged_columns_come_back_in_their_units():
    frame = np.exp((embeddings() - 50) / 8)
    model = ts.Model(ts.Gaussian("x*", components=3, prior="learned", transform="log"))
    fitted = ts.fit(model, frame, chains=1, warmup=30, draws=20)
    means = fitted.profiles(GROUPS).query("kind == 'covariate'").pivot(index="cluster", columns="column", values="mean")
    np.testing.assert_allclose(means[NAMES], frame.groupby(GROUPS).mean(), rtol=0.1)
    assert np.median(np.abs(np.log(fitted.impute(with_gaps(frame, 0.2)) / frame)).max(axis=1)) < 0.3


def test_gradients_reach_the_observed_cells():
    x = torch.tensor(embeddings().to_numpy())
    module = warmed({"x": x}, dtype="float64").mixture(GROUPS)
    points = torch.stack([x[0], (x[1] + x[2]) / 2, (x[3] + x[4]) / 2]).requires_grad_()
    absent = torch.zeros_like(points, dtype=torch.bool)
    absent[1, ::3], absent[2, 2:] = True, True
    for method in (module.log_prob, module.assign):
        assert torch.autograd.gradcheck(
            lambda p, f=method: f({"x": p.masked_fill(absent, torch.nan)}), points, fast_mode=True
        )
    module.log_prob({"x": points}).sum().backward()
    assert (points.grad != 0).all()


def test_set_data_and_stored_samplers_keep_the_projection():
    frame = embeddings()
    sampler = warmed(frame)
    first = sampler.state_dict()["schema"]["blocks"]
    sampler.set_data(frame + np.random.default_rng(5).normal(0, 0.5, frame.shape))
    assert sampler.state_dict()["schema"]["blocks"] == first
    assert pickle.loads(pickle.dumps(sampler)).step()["log_likelihood"].equal(sampler.step()["log_likelihood"])
    assert adjusted_rand_score(GROUPS, sampler.state.labels[0]) > 0.95


def test_main_effects_are_on_the_components_unless_some_columns_are_named():
    frame = embeddings()
    centred = (frame - frame.mean()).to_numpy()
    third = np.linalg.svd(centred, full_matrices=False)[0][:, 2] * np.sqrt(ROWS)
    frame["y"] = 2 * third + np.random.default_rng(3).normal(0, 0.3, ROWS)

    def fitted(main_effects):
        model = ts.Model(*MODEL.blocks, outcome=ts.outcomes.Normal("y", main_effects=main_effects))
        return ts.fit(model, frame, chains=1, warmup=40, draws=20)

    whole = fitted(True)
    assert len(effects := whole.main_effects()) == 3 and "component 3 of x0 to x39" in effects.to_string()
    assert effects["mean"].abs().max() == pytest.approx(2, abs=0.2)
    assert np.std(whole.predict(with_gaps(frame[NAMES], 0.1)).mean.numpy() - frame.y) < 0.7
    assert len(fitted(["x1", "x2"]).main_effects()) == 2


def test_the_default_keep_is_lowered_to_what_fits_and_a_run_resumes_with_it(monkeypatch, tmp_path):
    monkeypatch.setattr("torchslice.run.keeping._PARAMETER_BYTES", 1)
    monkeypatch.setattr("torchslice.run.keeping._MIN_KEEP", 4)
    monkeypatch.setattr("torchslice.run.driver.write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    frame, short = embeddings()[:30], {"chains": 1, "warmup": 2}
    whole = ts.fit(MODEL, frame, draws=16, **short)
    assert whole.labels.shape[1] == 4 and whole.trace["alpha"].shape[1] == 16
    ts.fit(MODEL, frame, draws=6, out=tmp_path, **short)
    assert ts.resume(tmp_path, draws=16, data=frame).labels.equal(whole.labels)
    assert ts.fit(MODEL, frame, draws=16, keep=16, **short).labels.shape[1] == 16
    assert ts.fit(ts.Model(ts.Gaussian("x1")), frame, draws=16, **short).labels.shape[1] == 16


def test_a_wild_cell_takes_no_axis_and_a_rare_pixel_is_not_wild():
    frame = embeddings()
    plain = schema_of(frame)["blocks"][0]["projection"]
    frame.loc[5, "x3"] = 1e12
    with pytest.warns(ts.DataWarning, match="A wild value: column 'x3'"):
        sampler = warmed(frame)
    np.testing.assert_allclose(
        sampler.state_dict()["schema"]["blocks"][0]["projection"]["axes"], plain["axes"], atol=0.02
    )
    assert adjusted_rand_score(GROUPS, sampler.state.labels[0]) > 0.95
    corner = embeddings().assign(x3=np.append(np.linspace(50, 50.01, ROWS - 1), 60))
    with warnings.catch_warnings(action="error"):
        assert schema_of(corner)["blocks"][0]["centre"][3] == pytest.approx(corner.x3.mean())


def test_a_wild_cell_leaves_the_other_columns_results_alone():
    frame = embeddings()
    frame.loc[5, "x3"] = 1e9
    with pytest.warns(ts.DataWarning, match="A wild value"):
        fitted = ts.fit(MODEL, frame, chains=1, warmup=30, draws=15)
    others = frame.drop(columns="x3")
    means = fitted.profiles(GROUPS).query("kind == 'covariate'").pivot(index="cluster", columns="column", values="mean")
    np.testing.assert_allclose(means[list(others)], others.groupby(GROUPS).mean(), atol=1)
    np.testing.assert_allclose(fitted.sample(3000)[list(others)].std(), others.std(), rtol=0.25)
    assert fitted.log_density(frame).argmin() == 5


@pytest.mark.parametrize("components", [20, 29])
def test_new_rows_keep_a_fair_density_with_nearly_as_many_components_as_rows(components):
    x = np.random.default_rng(0).normal(size=(60, 100))
    module = warmed({"x": x[:30]}, ts.Model(ts.Gaussian("x", components=components, prior="learned"))).mixture()
    assert module.log_prob({"x": x[30:]}).mean() / 100 == pytest.approx(-1.42, abs=0.25)  # that of a standard normal


def test_a_matrix_shares_a_scale_and_other_columns_have_their_own():
    frame = embeddings()
    assert len(set(schema_of(frame)["blocks"][0]["scale"])) == 1
    unlike = frame * np.logspace(-3, 3, COLUMNS)
    named = frame.set_axis(["x" + "a" * length for length in range(COLUMNS)], axis=1)
    for table in (unlike, named):
        np.testing.assert_allclose(schema_of(table)["blocks"][0]["scale"], table.std())


def test_the_number_of_components():
    def count(x, components="auto"):
        schema = schema_of({"x": x}, ts.Model(ts.Gaussian("x", components=components, prior="learned")))
        return len(schema["blocks"][0]["projection"]["axes"]), " ".join(schema["notes"])

    rng = np.random.default_rng(0)
    assert count(embeddings().to_numpy())[0] == 3
    assert count(rng.normal(size=(200, 50)))[0] == 2
    assert count(rng.normal(size=(1600, 200)) / np.arange(1, 201) ** 0.5)[0] == 20
    assert [principal_axes.most_components(rows, 384) for rows in (5000, 20_000, 10**6)] == [32, 20, 20]
    assert count(rng.normal(size=(30, 4)), 4)[0] == 4
    assert count(rng.normal(size=(30, 1)))[0] == 1
    found, notes = count(rng.normal(size=(6, 50)), 8)
    assert found == 5 and "8 cannot be had" in notes


@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_every_way_to_the_axes_agrees(monkeypatch, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(shape[0], 3)) * [5, 3, 2] @ rng.normal(size=(3, shape[1])) + rng.normal(size=shape)
    _, singular, right = np.linalg.svd(x)
    for limit in (1024, 8):
        monkeypatch.setattr(principal_axes, "_MAX_EXACT", limit)
        spectrum = principal_axes.Spectrum.of(torch.tensor(x), 3)
        np.testing.assert_allclose(spectrum.variances, singular[:3] ** 2 / shape[0])
        np.testing.assert_allclose(np.abs(right[:3] @ spectrum.axes.numpy()), np.eye(3), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"components": value}, "components must be a whole number") for value in (0, 2.5, True, "all")),
        ({"components": 2, "diagonal": True}, "cannot be used with diagonal"),
        ({"components": 2, "select": True}, "cannot be used with diagonal, select"),
        ({"components": 2, "prior": ts.MeanPrecision(dist.Normal(0.0, 1.0), 1.0)}, "MeanPrecision"),
        ({"components": 41}, "has only 40 columns"),
        ({"components": 2, "prior": ts.NormalInverseWishart([0, 0], 1, 4, 1)}, "the block has 40 columns"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ts.InputError, match=message):
        schema_of(embeddings(), ts.Model(ts.Gaussian("x*", **options)))


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_columns_that_do_not_vary_are_refused(value):
    with pytest.raises(ts.InputError, match="do not vary"):
        schema_of({"x": np.full((20, 5), value)})
