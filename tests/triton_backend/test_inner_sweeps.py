"""What inner sweeps ask of a GPU, when they are used, and what they are said to cost."""

from unittest import mock

import pytest
import torch

from tests.triton_backend.counting import counted
from tests.triton_backend.harness import DEVICE, gpu_tiles, listed
from tests.triton_backend.tables import SURVEY, engine_of, on_triton, steps_of
from torchslice.backends.triton import whole_steps
from torchslice.backends.triton.backend import TritonBackend
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.numerics.random import Rng

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")

EVERY_BLOCK = SURVEY | {"full": (6, 2), "diagonal": 3, "binned": 2, "projected": 2}


@pytest.mark.parametrize(("model", "set_up"), [(SURVEY, 32), (EVERY_BLOCK, 56)])
def test_an_inner_sweep_is_four_launches_and_no_host_sync(model, set_up):
    engine, launches = engine_of(**model), {}
    with engine.working(), on_triton(engine.likelihood), gpu_tiles(), listed(run=False):
        inner_sweeps(engine.scheme, engine.state, engine.rng, 1)  # the table is laid out once, on the host
        for count in (1, 20):
            with counted() as tally:
                inner_sweeps(engine.scheme, engine.state, engine.rng, count)
            assert not tally.syncs
            launches[count] = tally.launches.total()
    assert launches[20] - launches[1] == 19 * 4 and launches[1] - 4 <= set_up


def test_the_draws_follow_from_the_runs_generator_alone():
    engine = engine_of(12, levels=(3,), outcome=False)
    with engine.working(), on_triton(engine.likelihood):
        states = [inner_sweeps(engine.scheme, engine.state, Rng(seed, DEVICE), 1) for seed in (0, 0, 1)]
    first, again, other = (state.parts[0].clusters["log_probabilities"] for state in states)
    assert torch.equal(first, again) and (first != other).all()


def test_each_sweep_has_its_own_noise_however_it_is_batched(monkeypatch):
    monkeypatch.setattr(whole_steps, "_NOISE_NUMBERS", 70)
    noise = torch.stack(list(whole_steps._noise(Rng(0, DEVICE).uniform, 21, 5, torch.float64)))
    assert noise.shape == (5, 32) and len(noise.unique()) == noise.numel()


def test_the_price_rises_with_the_work_until_the_tables_would_fill_the_memory():
    engine = engine_of(**SURVEY)
    with engine.working(), mock.patch.object(whole_steps, "memory_of", lambda device: 2**40):
        steps, _ = steps_of(engine.likelihood, engine.state)
    few, many, too_many = (torch.zeros(1, 1).expand(chains, 200) for chains in (4, 4000, 10**7))
    assert steps.costs(few).inner_sweep < 1 < steps.costs(many).inner_sweep < steps.costs(too_many).inner_sweep
    assert steps.serves("inner_sweeps", many) and not steps.serves("inner_sweeps", too_many)
    assert steps.costs(too_many) == TritonBackend(DEVICE).costs
    assert not steps.serves("collapsed_scans", few) and steps.costs(few).max_scans == 1


@pytest.mark.parametrize(("outcome", "stored"), [("Bernoulli", False), ("Categorical", True)])
def test_a_common_familys_scores_are_never_stored(outcome, stored):
    engine = engine_of(20, outcome=outcome)
    with engine.working():
        assert (steps_of(engine.likelihood, engine.state)[1].outcome_scores.shape[1] > 1) == stored


def test_a_covariance_that_fits_no_tile_is_left_to_the_torch_forms():
    engine = engine_of(70, full=(65,), outcome=False, chains=1, initial_clusters=1)
    with engine.working():
        assert steps_of(engine.likelihood, engine.state)[0] is None
