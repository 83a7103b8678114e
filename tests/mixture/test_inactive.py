"""An inactive block is described in every result, and changes nothing else."""

import dataclasses
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.run.own_code import Counts
from torchslice.covariates.base import is_active
from torchslice.run import driver
from torchslice.run.config import read_config, write_settings
from torchslice.run.model_settings import model_of_settings, settings_of_model

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 12, "draws": 8}
OUTCOME = ts.outcomes.Bernoulli("y")
ACTIVE = (ts.Gaussian(["a", "b"], prior="learned", resolution=0.1), ts.Categorical("c", prior="learned", select=True))
INACTIVE = (
    ts.Gaussian(["u", "v"], prior="learned", transform={"v": "log"}, resolution=0.1, active=False),
    ts.Categorical(["k", "d0", "d1"], prior="learned", select=True, joint=[["d0", "d1"]], active=False),
)
DESCRIBED = ["u", "v", "k", "d0", "d1"]
GROUP = np.arange(120) % 2


def table():
    rng = np.random.default_rng(0)
    noise, flips = rng.normal(size=(4, 120)), rng.random((4, 120)) < 0.1
    frame = pd.DataFrame({"a": 12 * GROUP + noise[0], "b": noise[1], "u": 500 + 40 * GROUP + 5 * noise[2]})
    frame = frame.assign(v=np.exp(3 + GROUP + noise[3] / 5)).round(1)
    frame = frame.assign(c=GROUP ^ flips[0], y=GROUP ^ flips[1], k=np.where(GROUP ^ flips[2], "high", "low"))
    frame = frame.assign(d0=GROUP ^ flips[3], d1=1 - (GROUP ^ flips[3]), visits=rng.poisson(1 + 9 * GROUP))
    for offset, name in enumerate(["u", "v", "k", "b", "visits"]):
        frame[name] = frame[name].mask(frame.index % 13 == offset)
    return frame


@pytest.fixture(scope="module")
def pair():
    """The same fit without the inactive blocks, and with one first and one last."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        models = ts.Model(*ACTIVE, outcome=OUTCOME), ts.Model(INACTIVE[0], *ACTIVE, INACTIVE[1], outcome=OUTCOME)
        return [ts.fit(model, table(), chains=2, warmup=30, draws=20) for model in models]


def assert_same_chains(one, other):
    assert torch.equal(one.labels, other.labels) and list(one.trace) == list(other.trace)
    assert all(torch.equal(one.trace[name], other.trace[name]) for name in one.trace)


def test_the_chains_and_the_placing_of_rows_are_those_without_the_blocks(pair):
    plain, described = pair
    assert_same_chains(plain, described)
    assert torch.equal(plain.partition(clusters=2), described.partition(clusters=2))
    for new in (table(), table().drop(columns=DESCRIBED), table().assign(u=1e6, k="low")):
        assert torch.equal(plain.predict(new).mean, described.predict(new).mean)
        assert torch.equal(plain.assign(new), described.assign(new))
    assert np.allclose(plain.impute(table()).b, described.impute(table()).b, atol=1e-6)
    assert plain.diagnostics().equals(described.diagnostics())
    assert torch.equal(plain.log_density(table()), described.log_density(table().assign(**dict.fromkeys(DESCRIBED))))


@pytest.mark.parametrize("scheme", ["blocked", "walker", "geometric", "polya_urn"])
def test_no_scheme_sees_an_inactive_block(scheme):
    models = ts.Model(ACTIVE[0]), ts.Model(*INACTIVE, ACTIVE[0])
    plain, described = (ts.Sampler(model, table(), chains=2, scheme=scheme) for model in models)
    for _ in range(4):
        assert described.mixture().log_prob(table()).isfinite().all()
        one, other = plain.step(), described.step()
        assert list(one) == list(other) and all(torch.equal(one[name], other[name]) for name in one)
    assert torch.equal(plain.state.labels, described.state.labels)


def test_profiles_cover_the_columns_in_the_models_order_and_their_own_units(pair):
    plain, described = (posterior.profiles(GROUP) for posterior in pair)
    own = described.column.isin(DESCRIBED)
    pd.testing.assert_frame_equal(described[~own].reset_index(drop=True), plain)
    assert described[described.kind == "covariate"].column.unique().tolist() == [
        "u",
        "v",
        "a",
        "b",
        "c",
        *DESCRIBED[2:],
    ]
    lines = described[own]
    assert ((lines.lower < lines.observed) & (lines.observed < lines.upper)).all()
    assert np.allclose(lines["mean"], lines.observed, rtol=0.02, atol=0.05)


def test_missing_and_simulated_cells_follow_the_clusters(pair):
    frame, filled, rows = table(), pair[1].impute(table()), pair[1].sample(600)
    assert np.abs(filled.u - 500 - 40 * GROUP)[frame.u.isna()].max() < 5
    assert (filled.k == np.where(GROUP, "high", "low"))[frame.k.isna()].all()
    assert not pair[1].impute(frame.drop(columns="k")).u.isna().any()
    assert list(rows) == ["u", "v", "a", "b", "c", "k", "d0", "d1", "y"] and (rows.d0 + rows.d1 == 1).all()
    assert np.allclose(rows.groupby(rows.a > 6)[["u", "v"]].median(), [[500, 20], [540, 55]], atol=4)


def test_a_module_and_a_pickle_give_the_same_density_and_a_gradient(pair):
    density, file = pair[1].log_density(table()), io.BytesIO()
    torch.save(pair[1].to_module(), file)
    module = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    module.load_state_dict(pair[1].to_module().state_dict())
    assert torch.allclose(module.log_prob(table()).double(), density, atol=1e-3)
    assert torch.equal(pickle.loads(pickle.dumps(pair[1])).log_density(table()), density)
    u = torch.tensor([490.0, 510.0], requires_grad=True)
    module.log_prob({**table().iloc[[6, 6]].reset_index(drop=True), "u": u}).sum().backward()
    assert u.grad[0] > 0 > u.grad[1]


def test_a_sampler_describes_new_values_and_continues_from_its_state():
    model = ts.Model(ts.Gaussian("u", active=False), ts.Gaussian("a"))
    sampler, moved = ts.Sampler(model, table(), chains=2, initial_labels=GROUP), table().assign(u=table().u + 30)
    before = sampler.mixture().log_prob(moved).mean()
    sampler.set_data(moved)
    density, other = sampler.mixture().log_prob(moved), ts.Sampler(model, moved, chains=2)
    assert density.mean() > before + 5
    other.load_state_dict(sampler.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(sampler))):
        assert torch.equal(twin.mixture().log_prob(moved), density)
    with pytest.raises(ts.InputError, match="saved state"):
        ts.Sampler(ts.Model(ts.Gaussian("u"), ts.Gaussian("a")), moved, chains=2).load_state_dict(sampler.state_dict())


class LearnedCounts(ts.LearnedBlock):
    def hyperpriors(self):
        return {"active": dist.LogNormal(-2.0, 1.0)}

    def statistics(self, x):
        return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)

    def posterior(self, statistics):
        return dist.Gamma(1 + statistics[..., 1], self.active + statistics[..., 0])

    def log_marginal(self, statistics):
        cells, total, log_factorials = statistics.unbind(-1)
        return self.active.log() + (1 + total).lgamma() - (1 + total) * (self.active + cells).log() - log_factorials

    def likelihood(self, mean):
        return dist.Poisson(mean)


WIDE = dist.Normal(200.0, 500.0)
SPELLINGS = {
    "default": ts.Gaussian(["u", "v"], active=False),
    "selection": ts.Gaussian(["u", "v"], diagonal=True, select="continuous", transform="auto", active=False),
    "full, with missing cells": ts.Gaussian(["u", "v"], prior=ts.NormalInverseWishart(200, 1e-4, 4, 50), active=False),
    "components": ts.Gaussian(["u", "v"], components=1, prior="learned", active=False),
    "own precisions": ts.Gaussian(["u", "v"], prior=ts.MeanPrecision(WIDE, dist.Gamma(2.0, 50.0)), active=False),
    "a shared Wishart": ts.Gaussian(
        ["u", "v"],
        prior=ts.MeanPrecision(WIDE, dist.Wishart(torch.tensor(3.0), torch.eye(2) / 100), shared=True),
        active=False,
    ),
    "a user's": Counts("visits", torch.tensor([0.2]), active=False),
    "a user's learned": LearnedCounts("visits", active=False),
}


@pytest.mark.parametrize("block", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_describes_the_clusters(block):
    posterior = ts.fit(ts.Model(block, ts.Gaussian("a")), table(), initial_labels=GROUP, **SHORT)
    lines = posterior.profiles(GROUP).query("kind == 'covariate' and column != 'a'")
    assert len(lines) == 2 * len(block.columns) and np.allclose(lines["mean"], lines.observed, rtol=0.04, atol=0.3)
    assert posterior.log_density(table()).isfinite().all()
    assert not posterior.impute(table())[list(block.columns)].isna().any(axis=None)
    assert posterior.sample(5).notna().all(axis=None) and "inactive" in str(posterior.model)


def test_an_inactive_main_effect_enters_the_outcome_and_places_no_row():
    frame = table().assign(y=lambda rows: 3 * rows.b.fillna(0) + np.sin(rows.index) / 3)
    model = ts.Model(
        ts.Gaussian("b", active=False), ts.Gaussian("a"), outcome=ts.outcomes.Normal("y", main_effects="b")
    )
    posterior, new = ts.fit(model, frame, chains=2, warmup=30, draws=10), pd.DataFrame({"a": [0, 0], "b": [-1, 1]})
    assert posterior.predict(new).mean.diff().item() == pytest.approx(6, abs=0.5)
    assert torch.equal(*posterior.assign(new)) and posterior.sample(200)[["b", "y"]].corr("spearman").b.y > 0.9
    assert "b" in set(posterior.profiles().column) and posterior.log_density(frame).isfinite().all()


def test_the_description_says_how_the_columns_are_modelled():
    assert "Gaussian columns (inactive, diagonal covariance, fixed prior" in str(ts.Model(*INACTIVE))
    assert "selection" not in str(ts.Model(*INACTIVE))
    assert "inactive, full covariance" in str(ts.Model(SPELLINGS["full, with missing cells"]))


def test_without_an_active_block_the_outcome_must_form_the_clusters():
    with pytest.raises(ts.InputError, match="Every block is inactive"):
        ts.fit(ts.Model(*INACTIVE), table(), **SHORT)
    plain, described = (ts.fit(ts.Model(*blocks, outcome=OUTCOME), table(), **SHORT) for blocks in ((), INACTIVE))
    assert_same_chains(plain, described)
    assert set(DESCRIBED) <= set(described.profiles().column) & set(described.sample(3))
    assert described.log_density(table()).isfinite().all() and not described.impute(table()).u.isna().any()
    assert torch.equal(plain.assign(table()), described.assign(table()))


@pytest.mark.slow
def test_few_draws_describe_many_columns_and_a_resumed_run_has_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    rng = np.random.default_rng(1)
    data = {"a": table().a.to_numpy(), "z": 1 * (rng.random((120, 520)) < 0.1 + 0.8 * GROUP[:, None])}
    model = ts.Model(ts.Gaussian("a"), ts.Categorical("z", active=False))
    options = {"chains": 16, "warmup": 10, "initial_labels": GROUP, "search": False}
    whole = ts.fit(model, data, draws=20, **options)
    ts.fit(model, data, draws=7, out=tmp_path / "run", **options)
    ts.resume(tmp_path / "run", draws=20, data=data)
    loaded = ts.load(tmp_path / "run")
    for posterior in (whole, loaded):
        kept = posterior._analysis.draws.kept
        assert len(kept) == 20 and [draw for draw in kept if "inactive" in kept[draw]] == [0, 4, 8, 12, 16]
    assert torch.equal(whole.log_density(data), loaded.log_density(data))
    assert torch.allclose(whole.to_module().log_prob(data).double(), whole.log_density(data), atol=1e-2)
    lines = whole.profiles(GROUP).query("kind == 'covariate' and column != 'a'")
    assert len(lines) == 2 * 1040 and np.abs(lines["mean"] - lines.observed).max() < 0.08
    assert whole.sample(4).shape == (4, 521)
    with pytest.raises(ts.InputError, match=r"blocks\[1\].active"):
        ts.load(tmp_path / "run", model=ts.Model(ts.Gaussian("a"), ts.Categorical("z")))


@pytest.mark.parametrize("blocks", [(*ACTIVE, *INACTIVE), (INACTIVE[1], ACTIVE[0]), INACTIVE[::-1]])
def test_a_config_file_keeps_the_option(blocks, tmp_path):
    model = ts.Model(*blocks, outcome=OUTCOME)
    (tmp_path / "config.yaml").write_text(write_settings(settings_of_model(model)))
    again = model_of_settings(read_config(tmp_path / "config.yaml"))
    assert [block.active for block in again.blocks] == [block.active for block in blocks] and repr(again) == repr(model)


def test_the_option_is_a_keyword_that_copies_keep():
    block = ts.Gaussian("u", active=False)
    assert repr(block).endswith("active=False)") and "active" not in repr(ts.Gaussian("u"))
    assert not dataclasses.replace(block, diagonal=True).active and dataclasses.replace(block, active=True).active
    with pytest.raises(TypeError):
        ts.Gaussian("u", False)
    with pytest.raises(ts.InputError, match="active must be True or False"):
        ts.Categorical("k", active="no")


def test_a_subclass_keeps_its_own_meaning_of_active():
    @dataclasses.dataclass(frozen=True, eq=False)
    class WithField(LearnedCounts):
        first: float = 1.0
        active: float = 2.0

    @dataclasses.dataclass(frozen=True, eq=False)
    class Required(ts.Gaussian):
        active: int
        other: int

    class WithConstant(LearnedCounts):
        active = False

    class WithProperty(LearnedCounts):
        @property
        def active(self):
            return 0

    class WithAttribute(LearnedCounts):
        def __init__(self, columns, active):
            super().__init__(columns)
            self.active = active

    class Passing(LearnedCounts):
        def __init__(self, columns, **options):
            super().__init__(columns, **options)

    own = WithField("x", active=False), Required("x", 0, 1), WithConstant("x"), WithProperty("x"), WithAttribute("x", 0)
    assert all(is_active(block) and not block.active for block in own)
    assert [field.name for field in dataclasses.fields(WithField)][-2:] == ["first", "active"]
    assert not is_active(Passing("x", active=False)) and not is_active(WithConstant("x", active=False))
