"""A block with a learned prior and a family with a learned dispersion, each in one module outside the package."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import LIMIT, assert_matches, worst_error
from tests.extending.gamma_family import Gamma
from tests.extending.learned_counts import Counts
from torchslice.mcmc.conditionals import sample_parameters
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.moves.collapsed_scan import collapsed_scans
from torchslice.mcmc.statistics import collapse

TINY = pd.DataFrame({"n0": [0, 1, 0, 6, 4, 9], "n1": [1, np.nan, 0, 3, 7, 5], "y": [0.4, 0.7, np.nan, 2.5, 0.9, 4.0]})
FAMILY = Gamma("y", theta=dist.Normal(0.0, 1.0), shape=dist.Gamma(4.0, 2.0))
MODEL = ts.Model(Counts("n*"), outcome=FAMILY, process=ts.DirichletProcess(alpha=1.0))
QUICK = {"chains": 2, "warmup": 8, "draws": 6, "search": False}


def counts_term(rate):
    """Each cell is negative binomial given the earlier cells of its cluster."""
    rates, log_weights = exact.grid_of(rate, 60)

    def of_column(cells):
        return sum(stats.nbinom.logpmf(x, 1 + cells[:i].sum(), 1 - 1 / (rates + i + 1)) for i, x in enumerate(cells))

    def marginal(rows):
        return sum(of_column(TINY[name][list(rows)].dropna().to_numpy()) for name in ("n0", "n1"))

    return exact.Term(marginal, log_weights, {"rate": rates})


def gamma_term():
    (shapes, log_weights), theta = exact.grid_of(stats.gamma(4, scale=0.5), 40), np.linspace(-6, 6, 601)[:, None]
    log_prior = stats.norm.logpdf(theta) + np.log(0.02)
    by_row = np.nan_to_num([stats.gamma.logpdf(y, shapes, scale=np.exp(theta) / shapes) for y in TINY.y])
    return exact.Term(lambda rows: logsumexp(by_row[list(rows)].sum(0) + log_prior, 0), log_weights, {"shape": shapes})


def test_whole_sweeps_match_the_enumeration():
    enumerated = exact.Listing.of(6, exact.pitman_yor(1.0), counts_term(stats.gamma(2, scale=0.5)), gamma_term())
    assert_matches(MODEL, TINY, enumerated, chains=400, warmup=50, draws=20, inner_sweeps=2)


@pytest.mark.parametrize("inner", [0, 4])
def test_scans_and_inner_sweeps_match_the_enumeration_at_each_chains_own_rate(inner):
    """Inner sweeps keep the number of clusters, so they cannot be tested without the scans."""
    engine, rates, draws = ts.Sampler(MODEL, TINY, chains=600, search=False)._engine, (0.1, 3.0), []
    likelihood, scheme, rng, state = engine.likelihood, engine.scheme, engine.rng, engine.state
    with engine.working():
        block, outcome = state.parts
        shared = {"rate": block.shared["rate"].new_tensor(rates).repeat(300)}
        state = replace(state, parts=type(state.parts)([replace(block, shared=shared), outcome]))
        for _ in range(22):
            state = scheme.sample_process_parameters(collapse(likelihood, state), rng)
            state = collapsed_scans(likelihood, scheme.process, state, rng, 1)
            state = sample_parameters(likelihood, state, rng)[0]
            before, state = state.labels, inner_sweeps(scheme, state, rng, inner)
            assert torch.equal(state.labels, before) == (inner == 0)
            draws.append(state.labels)
    labels = torch.stack(draws[12:], 1).cpu().numpy()
    for index, rate in enumerate(rates):
        enumerated = replace(exact.Listing.of(6, exact.pitman_yor(1.0), counts_term(rate), gamma_term()), means={})
        assert worst_error(labels[index::2], {}, enumerated)[0] < LIMIT
        assert worst_error(labels[1 - index :: 2], {}, enumerated)[0] > LIMIT


def test_profiles_the_report_and_a_stored_run(tmp_path):
    rng, group = np.random.default_rng(0), (np.arange(400) % 3 == 0).astype(int)
    frame = pd.DataFrame({f"n{j}": rng.poisson(2 + 18 * group) for j in range(3)})
    frame["y"] = rng.gamma(4, (1 + 6 * group) / 4)
    model, means = ts.Model(Counts("n*"), outcome=Gamma("y")), frame.groupby(group).mean()
    posterior = ts.fit(model, frame, chains=2, warmup=40, draws=60, out=tmp_path / "run")
    profiles = posterior.profiles(group)
    assert profiles.query("kind == 'risk'")["mean"].tolist() == pytest.approx(means.y.tolist(), rel=0.03)
    assert profiles.query("column == 'n0'")["mean"].tolist() == pytest.approx(means.n0.tolist(), rel=0.03)
    shape, draws = stats.gamma.fit(frame.y / means.y.to_numpy()[group], floc=0)[0], posterior.trace["shape"]
    assert abs(draws.mean() - shape) < draws.std()
    assert posterior.predict(frame[:2]).mean.tolist() == pytest.approx(means.y.tolist()[::-1], rel=0.05)
    assert posterior.impute(frame[:2].assign(n0=np.nan)).n0.tolist() == pytest.approx(means.n0.tolist()[::-1], rel=0.05)
    assert (posterior.sample(20).y > 0).all()

    assert "mean cost" in (tmp_path / "run" / "report.html").read_text()
    stored = ts.load(tmp_path / "run", model=model)
    pd.testing.assert_frame_equal(stored.profiles(), posterior.profiles())
    longer = ts.resume(tmp_path / "run", model=model, data=frame, draws=64)
    assert all(torch.equal(longer.trace[name][:, :60], posterior.trace[name]) for name in ("rate", "shape"))


def test_a_dispersion_can_be_fixed_is_checked_and_needs_no_link():
    class Unlinked(Gamma):
        def family_traits(self):
            return replace(super().family_traits(), link=None)

    posterior = ts.fit(ts.Model(Counts("n*"), outcome=Unlinked("y", shape=3.0)), TINY, **QUICK)
    assert torch.allclose(posterior.trace["shape"].float(), torch.tensor(3.0))
    assert (posterior.predict(TINY).mean > 0).all()
    with pytest.raises(ts.InputError, match="shape"):
        Gamma("y", shape=-1.0)
    with pytest.raises(ts.InputError, match="support of Gamma"):
        ts.fit(MODEL, TINY.assign(y=-1.0), **QUICK)


@pytest.mark.parametrize("base", [ts.outcomes.Family, ts.outcomes.Poisson])
def test_plain_names_stay_free_in_a_subclass(base):
    class Plain(base):
        def distribution(self, eta, row):
            return dist.Poisson(eta.exp())

    names = [entry.name for entry in fields(ts.outcomes.Traits)] + ["traits", "predict", "scale", "columns", "expected"]
    crowded = type("Crowded", (Plain,), dict.fromkeys(names, "taken"))
    first, second = (ts.fit(ts.Model(outcome=kind("n0")), TINY, **QUICK) for kind in (Plain, crowded))
    pd.testing.assert_frame_equal(first.profiles(), second.profiles())


@pytest.mark.parametrize("name", ["Bernoulli", "NegativeBinomial", "Normal", "Poisson", "Quantile", "Weibull"])
def test_a_subclass_takes_no_shortcut_past_its_own_distribution(name):
    ours = getattr(ts.outcomes, name)
    for kind in (ours, type("Own", (ours,), {})):
        traits = kind("y").family_traits()
        shortcuts = traits.closed_form, traits.glm, traits.risk_is_inverse_link, traits.mixture_quantile
        assert any(shortcuts) == (kind is ours)


def test_every_trait_is_documented():
    text = inspect.cleandoc(ts.outcomes.Traits.__doc__)
    assert [entry.name for entry in fields(ts.outcomes.Traits) if f"\n    {entry.name}: " not in text] == []


def test_a_second_learned_block_has_its_own_trace():
    trace = ts.fit(ts.Model(Counts("n0"), Counts("n1")), TINY, **QUICK).trace
    assert not torch.equal(trace["rate"], trace["rate_2"])
