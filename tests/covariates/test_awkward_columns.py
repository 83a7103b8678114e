"""Real columns: wild values, tight groups, skew, rounding and spikes, under learned and under fixed priors."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, study
from torchslice.covariates.gaussian.skew import choose_log_shift
from torchslice.covariates.inspection import Inspection

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")

SHORT = {"chains": 2, "warmup": 120, "draws": 60}
THREE, FIFTEEN, TWO = np.arange(600) % 3, np.arange(900) % 15, np.arange(600) % 2


def numbers():
    return np.random.default_rng(0)


def with_a_wild_cell(value=9999):
    rng = numbers()
    table = pd.DataFrame({"bmi": rng.normal(21 + 6 * THREE), "pulse": rng.normal(70, 8, 600)})
    return table.assign(bmi=table.bmi.mask(table.index == 5, value))


GROUPS = {
    "a wild cell": (with_a_wild_cell(), THREE),
    "a cell of 1e15": (with_a_wild_cell(1e15), THREE),
    "groups at 0, 10 and 500": ({"x": numbers().normal(np.array([0, 10, 500])[THREE])}, THREE),
    "fifteen groups in a row": ({"x": numbers().normal(10 * FIFTEEN)}, FIFTEEN),
    "groups within two far groups": (
        {"x": numbers().normal(np.outer(TWO, [1000, 300, 0]) + np.outer(THREE, [0, 8, 0]))},
        np.arange(600) % 6,
    ),
    "a scale from 1 to 12": ({"x": numbers().normal(3.5 + 6 * TWO, 1.1).round().clip(1, 12)}, TWO),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_inferred_model_finds_the_groups(name):
    data, truth = GROUPS[name]
    assert adjusted_rand_score(truth, ts.fit(ts.Model.infer(data), data, **SHORT).partition()) >= 0.95


ONE_POPULATION = {
    "log-normal": numbers().lognormal(size=(900, 3)),
    "normal": numbers().normal(size=(900, 8)),
    "categorical": numbers().integers(3, size=(900, 8)),
}


@pytest.mark.parametrize("name", ONE_POPULATION)
def test_the_inferred_model_finds_no_groups_in_one_population(name):
    data = {"x": ONE_POPULATION[name]}
    assert ts.fit(ts.Model.infer(data), data, **SHORT).partition().bincount()[0] >= 0.95 * 900


def test_a_spike_does_not_shrink_the_other_clusters():
    rng = numbers()
    data = pd.DataFrame({"a": rng.normal(8 * THREE), "dose": rng.normal(9, 2, 600) * (rng.random(600) > 0.4)})
    posterior = ts.fit(ts.Model.infer(data), data, **SHORT)
    assert adjusted_rand_score(2 * THREE + (data.dose > 0), posterior.partition()) >= 0.95
    doses = posterior.sample(3000).dose
    assert np.subtract(*doses[doses > 2].quantile([0.84, 0.16])) == pytest.approx(2 * 2, rel=0.15)


X = numbers().normal(size=(60, 3)) + 4 * TWO[:60, None]
DEGENERATE = {
    "constant": np.column_stack([X, np.full(60, 0.1)]),
    "all constant": np.ones((60, 2)),
    "collinear": np.column_stack([X, X.sum(1)]),
    "tied": X.round(),
    "zero-inflated": X.clip(min=2) - 2,
    "more columns than rows": X.T,
    "an empty column": np.column_stack([X, np.full(60, np.nan)]),
    "one row": X[:1],
    "repeated rows": X[np.arange(60) % 4],
    "a wild row": np.vstack([X, np.full(3, 1e200)]),
}


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_columns_give_finite_values(name, diagonal):
    data = {"x": DEGENERATE[name]}
    block = ts.Gaussian("x", diagonal=diagonal, prior="learned", transform="auto")
    posterior = ts.fit(ts.Model(block), data, chains=2, warmup=30, draws=10)
    assert all(values.isfinite().all() for values in posterior.trace.values())
    assert np.isfinite(posterior.profiles()[["mean", "lower", "upper"]]).all(axis=None)
    assert posterior.log_density(data).isfinite().all()


def test_units_change_no_draw_of_the_inferred_model():
    rng = numbers()
    table = pd.DataFrame({"income": rng.lognormal(TWO[:200]), "height": rng.normal(170 + 30 * TWO[:200], 6).round()})
    changed = table.assign(income=table.income * 1000, height=table.height / 2.54 + 7)
    first, second = (ts.fit(ts.Model.infer(data), data, **QUICK | {"warmup": 30}) for data in (table, changed))
    assert first.model.blocks[0].transform == {"income": "auto"} and first.model.blocks[0].resolution == {"height": 1}
    assert torch.equal(first.labels, second.labels)


@pytest.mark.parametrize("prior", [None, "learned"])
def test_a_log_transform_is_the_model_of_the_logs_with_its_jacobian(prior):
    x = np.exp(X / 2)
    x[3, 1] = np.nan
    logged = ts.fit(ts.Model(ts.Gaussian("x", prior=prior, transform="log")), {"x": x}, **QUICK)
    plain = ts.fit(ts.Model(ts.Gaussian("x", prior=prior)), {"x": np.log(x)}, **QUICK)
    jacobian = -torch.tensor(np.nansum(np.log(x), 1))
    assert torch.equal(logged.labels, plain.labels)
    assert torch.allclose(logged.trace["log_likelihood"], plain.trace["log_likelihood"] + jacobian.sum())
    assert torch.allclose(logged.log_density({"x": x}), plain.log_density({"x": np.log(x)}) + jacobian)
    found, expected = logged.sample(50).to_numpy(), np.exp(plain.sample(50).to_numpy())
    within = (expected >= np.nanmin(x, 0)) & (expected <= np.nanmax(x, 0))  # far draws of a log are held in
    assert within.mean() > 0.8 and np.allclose(found[within], expected[within])


@pytest.mark.parametrize("diagonal", [False, True])
def test_means_of_a_logged_column_are_in_its_own_units(diagonal):
    slope = 0.0 if diagonal else 0.6
    logs = numbers().multivariate_normal([3, 0], [[1, slope], [slope, 1]], 4000)
    table = pd.DataFrame({"income": np.exp(logs[:, 0]), "z": logs[:, 1]})
    model = ts.Model(
        ts.Gaussian(list(table), diagonal=diagonal, transform={"income": "log"}), process=ts.DirichletProcess(1e-200)
    )
    posterior = ts.fit(model, table, initial_clusters=1, search=False, **QUICK)
    assert posterior.profiles().query("column == 'income'")["mean"].item() == pytest.approx(np.exp(3.5), rel=0.06)
    filled = posterior.impute(pd.DataFrame({"income": [np.nan], "z": [1.0]})).income.item()
    assert filled == pytest.approx(np.exp(3 + slope + (1 - slope**2) / 2), rel=0.08)


@pytest.mark.parametrize(("code", "rows"), [(-99, 1), (-99, 20), (99_999, 1)])
@pytest.mark.parametrize("skewed", [False, True])
def test_an_undeclared_code_is_profiled_near_its_value_and_does_not_swamp_the_others(code, rows, skewed):
    x = numbers().lognormal(size=300) if skewed else numbers().normal(20 + 6 * TWO[:300], 0.5)
    x[:rows] = code
    posterior = ts.fit(ts.Model.infer({"x": x}), {"x": x}, chains=2, warmup=50, draws=20)
    means = posterior.profiles((x == code).astype(int)).query("kind == 'covariate'")["mean"].tolist()
    assert means[0] == pytest.approx(x[rows:].mean(), rel=0.25) and 0.2 < means[1] / code <= 1
    assert posterior.sample(2000).x.abs().max() <= 102 * np.ptp(x)


def test_a_column_that_selection_switches_off_is_profiled_by_its_mean():
    data = {"a": numbers().normal(8 * TWO), "b": np.random.default_rng(1).gamma(30, size=600)}
    posterior = ts.fit(ts.Model(ts.Gaussian(["a", "b"], diagonal=True, select=True, prior="learned")), data, **SHORT)
    assert posterior.profiles().query("column == 'b'").overall.iloc[0] == pytest.approx(data["b"].mean(), abs=0.05)


def test_an_automatic_log_gives_a_density_on_the_whole_line_and_a_plain_one_refuses_zero():
    data = {"x": numbers().lognormal(sigma=0.7, size=300)}
    posterior = ts.fit(ts.Model.infer(data), data, **QUICK)
    grid = np.sinh(np.linspace(-3, 9, 6000)) / 10
    assert np.trapezoid(posterior.log_density({"x": grid}).exp(), grid) == pytest.approx(1, abs=0.005)
    with pytest.raises(ts.InputError, match="positive values, but column 'x' has 0 in row 2"):
        ts.fit(ts.Model(ts.Gaussian("x", transform="log")), {"x": [1.0, 0.0, 2.0]})


def test_every_seed_samples_the_same_posterior_of_rounded_values():
    data, model = {"x": np.tile([0.0, 10.0], 50)}, ts.Model(ts.Gaussian("x", resolution=3))
    samplers = [ts.Sampler(model, data, initial_labels=np.arange(100) % 2, seed=seed) for seed in (0, 1)]
    first, second = (sampler._engine.state.parts[0].statistics for sampler in samplers)
    assert torch.equal(first, second)


def test_a_resolution_spreads_the_training_rows_and_leaves_new_rows_alone():
    data, model = {"x": np.tile([0.0, 10.0], 500)}, ts.Model(ts.Gaussian("x", resolution=3, prior="learned"))
    options = {"initial_labels": np.arange(1000) % 2, "search": False} | QUICK
    first, again = ts.fit(model, data, **options), ts.fit(model, data, **options)
    assert_same_draws(first, again)
    assert torch.allclose(first.log_density({"x": [0.2]}), first.log_density({"x": [0.2, 5.0]})[:1])
    drawn = first.sample(4000).x
    assert drawn[drawn.abs() < 4].std() == pytest.approx(3 / 12**0.5, rel=0.12)


@pytest.mark.parametrize(
    ("values", "shift"),
    [
        (numbers().lognormal(size=500), 0.0),
        (numbers().lognormal(3 * TWO, 0.5), 0.0),
        (numbers().normal(20 + 12 * (THREE == 0), 2), None),
        (numbers().normal(np.array([10, 20, 500])[THREE]), None),
        (numbers().normal(20 + 60 * (np.arange(600) < 12), 2), None),
        (with_a_wild_cell().bmi.to_numpy(), None),
        (numbers().lognormal(size=500) - 1, None),
    ],
)
def test_logs_are_taken_of_skew_and_not_of_a_second_group(values, shift):
    assert choose_log_shift(Inspection.of(values)) == shift


def test_skewed_counts_with_zeros_get_a_shifted_log():
    assert choose_log_shift(Inspection.of(numbers().negative_binomial(1, 0.1, 2000).astype(float))) >= 1


@pytest.mark.parametrize(
    ("values", "wild"),
    [
        (np.append(numbers().normal(27, 6, 5000), [-99] * 3), [-99]),
        (np.append(numbers().normal(120, 15, 100), [9999] * 30 + [999]), [9999, 999]),
        (numbers().lognormal(size=5000), []),
        (numbers().normal(np.where(np.arange(600) < 30, 500, 0)), []),
    ],
)
def test_codes_are_wild_and_long_tails_and_far_groups_are_not(values, wild):
    assert Inspection.of(values).wild == wild


def data_warnings(model, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.fit(model, data, **options)
    return " ".join(str(each.message) for each in caught if each.category is ts.DataWarning)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (with_a_wild_cell(), QUICK, ["'bmi'", "9999", "missing", "prior='learned'"]),
        ({"x": ONE_POPULATION["log-normal"][:, 0]}, QUICK, ["'x'", "skew", "transform="]),
        (GROUPS["groups at 0, 10 and 500"][0], SHORT, ["'x'", "prior='learned'"]),
        (GROUPS["fifteen groups in a row"][0], SHORT, ["'x'", "prior='learned'"]),
    ],
)
def test_the_fixed_prior_warns_with_the_column_and_the_remedy(data, options, words):
    told = data_warnings(ts.Model(ts.Gaussian(list(data))), data, **options)
    assert [word for word in words if word not in told] == []


def test_the_fixed_prior_is_silent_where_it_serves():
    assert data_warnings(ts.Model(ts.Gaussian(["bmi", "pulse"])), with_a_wild_cell(27.0), **SHORT) == ""


def test_many_columns_and_several_blocks_add_few_traces_and_resume_exactly(tmp_path):
    frame = study().assign(weight=lambda frame: frame.weight.mask(frame.age < 25))
    model = ts.Model(
        ts.Categorical(["colour", "code"], prior="learned"),
        ts.Gaussian(["height", "weight"], prior="learned", transform={"height": "log"}),
        ts.Gaussian("age", prior="learned", resolution="auto", diagonal=True, select=True),
    )
    ts.fit(model, frame, out=tmp_path, **QUICK)
    longer = ts.resume(tmp_path, draws=20, data=frame)
    assert_same_draws(longer, ts.fit(model, frame, **QUICK | {"draws": 20}))
    names = {f"gaussian_{name}{end}" for name in ("df", "kappa", "width") for end in ("", "_2")}
    assert names | {"dirichlet_concentration"} <= set(longer.summary().index) and len(longer.summary()) == 12
    assert {"dirichlet_concentration", "gaussian_df", "gaussian_width_2"} <= set(longer.acceptance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "lerned"}, "'learned', a NormalInverseWishart"),
        ({"transform": "sqrt"}, "transform must be"),
        ({"resolution": 0}, "resolution must lie"),
        ({"resolution": {"height": "fine"}}, "resolution must be"),
        ({"transform": {"age": "log"}}, "'age', which the block does not hold"),
        ({"transform": "auto", "prior": ts.NormalInverseWishart(0, 1, 3, 1)}, "which units"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(ts.Model(ts.Gaussian("height", **options)), study(), **QUICK)
