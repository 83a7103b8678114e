"""A Binned block: its draws against the listing, its density, and its results in the user's units."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import assert_matches
from torchslice.covariates.binned.bins import Bins
from torchslice.covariates.binned.spikes import spike_in_words
from torchslice.factor import Fusable
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.options import Options

ROWS = 900
GROUP = np.arange(ROWS) % 3
SHORT = {"chains": 2, "warmup": 30, "draws": 10, "progress": False}


def study():
    """`cost` has zeros and is not rounded. `hours` is whole, with spikes at 0 and 40."""
    rng = np.random.default_rng(0)
    cost = rng.lognormal(3 + 0.5 * GROUP, 0.7) * (rng.random(ROWS) > np.array([0.9, 0.5, 0.1])[GROUP])
    hours = np.where(rng.random(ROWS) < 0.7, np.array([0, 40, 40])[GROUP], rng.integers(1, 70, ROWS)).astype(float)
    frame = pd.DataFrame({"a": rng.normal(10 * GROUP), "b": rng.normal(-10 * GROUP), "cost": cost, "hours": hours})
    frame.loc[:29, "cost"] = np.nan
    return frame


STUDY = study()


@pytest.fixture(scope="module", params=[True, False], ids=["active", "inactive"])
def posterior(request):
    binned = ts.Binned(["cost", "hours"], prior="learned", active=request.param)
    return ts.fit(ts.Model(ts.Gaussian(["a", "b"], prior="learned"), binned), STUDY, **SHORT)


def density(posterior, column, values):
    rows = dict.fromkeys(STUDY, np.full(len(values), np.nan)) | {column: np.asarray(values, float)}
    return posterior.log_density(rows).double().exp().numpy()


def test_the_draws_match_the_listing(monkeypatch):
    monkeypatch.setattr("torchslice.covariates.inspection._MIN_TIED_ROWS", 3)
    monkeypatch.setattr("torchslice.covariates.binned.bins._MIN_BIN_ROWS", 1)
    x, codes = np.array([0, 0, 0, 1.2345, 2.3456, 7.8912, np.nan]), np.array([0, 0, 0, 1, 2, 2, -1])
    counts = np.array([3.5, 1.5, 2.5])
    term = exact.Term(exact.dirichlet_column(codes, 2 * counts / counts.sum()))
    model = ts.Model(ts.Binned("x", bins=2), process=ts.DirichletProcess(alpha=1.0))
    assert_matches(model, {"x": x}, exact.Listing.of(len(x), exact.pitman_yor(1.0), term))


def test_the_mass_of_a_spike_and_the_density_of_the_rest_sum_to_one(posterior):
    grid = np.sinh(np.linspace(-14, 14, 40_000))
    mass = density(posterior, "cost", [0.0])[0]
    assert mass == pytest.approx((STUDY.cost.dropna() == 0).mean(), abs=0.03)
    assert mass + np.trapezoid(density(posterior, "cost", grid), grid) == pytest.approx(1, abs=0.003)


def test_the_probabilities_of_a_rounded_column_sum_to_one(posterior):
    chances = density(posterior, "hours", np.arange(-2000, 2000))
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    assert chances[2040] == pytest.approx((STUDY.hours == 40).mean(), abs=0.03)


def test_profiles_and_imputed_cells_are_the_groups_means(posterior):
    profiles = posterior.profiles(torch.as_tensor(GROUP))
    blank = STUDY[:3].assign(cost=np.nan, hours=np.nan)
    for column in ("cost", "hours"):
        means, slack = STUDY[column].groupby(GROUP).mean().to_numpy(), 0.12 * STUDY[column].std()
        own = profiles[profiles.column == column]
        assert own.level.isna().all()
        assert own.observed.to_numpy() == pytest.approx(means)
        assert own["mean"].to_numpy() == pytest.approx(means, abs=slack)
        assert posterior.impute(blank)[column].to_numpy() == pytest.approx(means, abs=slack)


def test_simulated_rows_have_the_spikes_and_the_steps(posterior):
    rows = pickle.loads(pickle.dumps(posterior)).sample(4000)
    assert (rows.cost == 0).mean() == pytest.approx((STUDY.cost.dropna() == 0).mean(), abs=0.04)
    assert rows.cost[rows.cost > 0].median() == pytest.approx(STUDY.cost[STUDY.cost > 0].median(), rel=0.1)
    assert (rows.hours == 40).mean() == pytest.approx((STUDY.hours == 40).mean(), abs=0.04)
    assert rows.hours.isin(range(70)).all()
    assert rows.cost.min() == 0


def test_a_spike_is_found_in_float32_and_any_value_has_a_density():
    x = STUDY.cost.to_numpy() + 0.1
    bins = Bins(Problem.of(ts.Model(ts.Binned("x")), {"x": x}, Options()).schema["blocks"][0]["bins"][0])
    levels, log_densities = bins.encode(np.array([0.1, np.float32(0.1), 0.1001, -1e300, 1e300, np.nan]))
    assert levels.tolist() == [0, 0, 1, 1, bins.levels.max(), -1]
    assert np.isfinite(log_densities).all()


def test_a_wild_value_is_named_and_sets_no_mean():
    frame = STUDY.assign(cost=STUDY.cost.where(STUDY.index != 50, 1e9))
    with pytest.warns(ts.DataWarning, match="wild value.*outer bin"):
        schema = Problem.of(ts.Model(ts.Binned("cost")), frame, Options()).schema
    assert max(schema["blocks"][0]["bins"][0]["means"]) < STUDY.cost.max()


def test_the_block_can_be_fused():
    engine = Engine(Problem.of(ts.Model(ts.Binned("cost", prior="learned")), STUDY, Options(chains=1, device="cpu")))
    assert all(isinstance(block, Fusable) for block in engine.likelihood.factors)


@pytest.mark.parametrize("options", [{"bins": 0}, {"bins": 2.5}, {"bins": 10**6}, {"prior": 1.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(ts.InputError, match=next(iter(options))):
        ts.Binned("x", **options)


@pytest.mark.parametrize("cell", [1.0, np.nan])
def test_an_inferred_model_fits_a_stratum_in_which_its_column_is_constant(cell):
    posterior, value = ts.fit(ts.Model.infer(STUDY), STUDY[:90].assign(cost=cell), **SHORT), np.nan_to_num(cell)
    assert "better left out of the Binned block: 'cost'" in " ".join(posterior._analysis.schema["notes"])
    assert posterior.profiles().query("column == 'cost'")["mean"].to_numpy() == pytest.approx(value)
    assert (posterior.sample(200).cost == value).all()
    assert posterior.log_density(STUDY).isfinite().all()


def test_gradients_lead_to_the_likelier_bins_and_change_no_value(posterior):
    cost = torch.tensor([200.0, 1e6, -1e6, 0.0, np.nan], dtype=torch.float64, requires_grad=True)
    rows, module = dict.fromkeys(STUDY, np.full(5, np.nan)) | {"cost": cost}, posterior.to_module(GROUP)
    (log_prob := module.log_prob(rows)).sum().backward()
    assert log_prob.equal(module.log_prob(rows | {"cost": cost.detach()}))
    assert cost.grad.sign().tolist() == [-1, -1, 1, 0, 0]
    assert cost.grad[1].item() == pytest.approx(-2e-6, rel=0.01)
    if posterior.model.blocks[1].active:  # the last group has the highest costs
        cost = torch.linspace(15, 80, 50, requires_grad=True)
        chances = module.assign(dict.fromkeys(STUDY, np.full(50, np.nan)) | {"cost": cost})[:, 2]
        chances.sum().backward()
        assert 65 * cost.grad.mean().item() == pytest.approx((chances[-1] - chances[0]).item(), rel=0.5)


def test_only_columns_with_a_large_spike_need_bins():
    rng = np.random.default_rng(1)
    normal, chance = rng.normal(50, 10, 2000), rng.random(2000)
    needed = {
        "zeros": np.where(chance < 0.3, 0, np.exp(normal / 10)),
        "far zeros": np.where(chance < 0.3, 0, normal + 1000),
        "a ceiling": normal.clip(max=60),
        "a heap": np.where(chance < 0.4, 40, normal.round()),
        "uneven values": np.log(1 + rng.poisson(4, 2000)),
    }
    spared = {
        "normal": normal,
        "coarsely rounded": (normal / 5).round() * 5,
        "counts": rng.poisson(3, 2000).astype(float),
        "few zeros": np.where(chance < 0.05, 0, normal),
        "short": needed["zeros"][:100],
        "groups that lie apart": np.where(chance < 0.3, 0, normal + 100 * (chance > 0.7)),
    }
    assert [name for name, cells in (needed | spared).items() if spike_in_words(cells)] == list(needed)
