"""Which scheme runs which process, and what each reports."""

import pyro.distributions as dist
import pytest

import torchslice as ts
from tests.studies import QUICK, study, study_model

STICKS = ts.StickBreaking(lambda j: dist.Beta(1.0, 1 + 1 / j))


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (STICKS, {"scheme": "anchored"}, "Use 'blocked' or 'walker' or 'geometric'"),
        (ts.InverseGaussian(), {"scheme": "walker"}, "Use 'anchored' or 'geometric'"),
        (ts.DirichletProcess(), {"split_merge": 0}, "needs split_merge above 0"),
        (ts.DirichletProcess(), {"scheme": "blocked", "split_merge": 1}, "no split-merge"),
        (ts.PitmanYor(discount=0.9), {"scheme": "blocked"}, "sticks.*Use scheme 'anchored'"),
        (ts.DirichletProcess(), {"scheme": "bloked"}, "Did you mean 'blocked'"),
        (ts.DirichletProcess(), {"label_moves": [4]}, "label move cannot be 4"),
    ],
)
def test_a_refusal_names_what_works_and_leaves_no_folder(process, options, message, tmp_path, monkeypatch):
    monkeypatch.setattr("torchslice.mcmc.schemes.sticks._MAX_STICKS", 2**18)
    with pytest.raises(ts.InputError, match=message):
        ts.fit(study_model(process=process), study(), out=tmp_path / "run", **QUICK, **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("moves", [(), (2,), (1, 2, 3)])
def test_label_moves_are_switchable(moves):
    posterior = ts.fit(study_model(process=STICKS), study(), label_moves=moves, **QUICK)
    assert set(posterior.acceptance) == {"theta", "beta", *(f"label_{move}" for move in moves)}
    assert "log_partition_posterior" not in posterior.trace


def test_geometric_warns_of_slow_convergence_and_shows_its_sticks():
    with pytest.warns(ts.ConvergenceWarning, match="very slow"):
        sampler = ts.Sampler(
            study_model(process=ts.NormalizedStable(0.5)), study(), scheme="geometric", initial_clusters=1
        )
    assert (sampler.step()["total_mass"] > 0).all()
    assert ((sampler.state.sticks[:, :2] > 0) & (sampler.state.sticks[:, :2] <= 1)).all()


def test_a_tilt_that_is_zero_in_places_confines_the_total_mass():
    process = ts.PoissonKingman(0.3, lambda t: ((t > 4) & (t < 5)).double().log())
    for scheme in ("anchored", "geometric"):
        mass = ts.fit(study_model(process=process), study(), scheme=scheme, **QUICK).trace["total_mass"]
        assert ((mass > 4) & (mass < 5)).all() and len(mass.unique()) > 2
