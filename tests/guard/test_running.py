"""A guarded back end that goes wrong on the user's table is dropped, and one that only rounds otherwise is kept."""

import pytest
import torch

import torchslice as ts
from tests.backends import unguarded
from tests.guard import suspects
from tests.studies import assert_same_draws, study, study_model
from torchslice.backends import agreement, first_use
from torchslice.cli import trial
from torchslice.errors import FallbackWarning
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.mcmc import audit
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.options import Options
from torchslice.run import driver

pytestmark = pytest.mark.filterwarnings("error::torchslice.errors.FallbackWarning")
TABLE = trial.survey(600)
MODEL = ts.Model(ts.Categorical("c*"), ts.Gaussian("g*"), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w*"))


def engine(backend, **options):
    options = {
        "chains": 2,
        "initial_clusters": [3, 7],
        "inner_sweeps": 1,
        "split_merge": 1e-9,
        "device": "cpu",
    } | options
    return Engine(Problem.of(MODEL, TABLE, Options(backend=backend, **options)))


def fits(engine, sweeps):
    return torch.stack([engine.sweep().trace["log_likelihood"] for _ in range(sweeps)])


def test_a_sound_back_end_passes_and_the_checks_change_no_draw(guarded):
    guarded("Sound")
    watched, plain = engine("suspect"), engine("suspect")
    plain.backend, plain.audit = plain.audit.guard.backend, None
    assert torch.equal(fits(watched, 4), fits(plain, 4))
    assert {"draw_labels", "inner_sweeps", "draw_cells", "sum_moments"} <= watched.audit.guard.compared


@pytest.mark.parametrize(
    ("suspect", "reason"),
    [
        ("WrongPass", "the pass of lookup_pass gave other results"),
        ("WrongWishart", "draw_wishart.* gave other results"),
        ("OneWrongLabel", "draw_rows gave other results"),
        ("WritesToItsInput", "list_moves gave other results"),
        ("FailsLate", "RuntimeError: the launch failed"),
        ("WrongWholeDraw", "draw_labels gave other results"),
        ("InnerSweepsMiscount", "statistics differ from a recount"),
        ("InnerSweepsStandStill", "inner_sweeps moved the chains otherwise"),
    ],
)
def test_a_fault_is_reported_once_and_the_draws_are_those_of_the_torch_forms(guarded, suspect, reason):
    guarded(suspect)
    with pytest.warns(FallbackWarning, match=f"{reason}.*goes on without") as said:
        found = fits(engine("suspect"), 4)
        assert engine("suspect").audit is None  # as for a second fit, or a second share of the chains
    assert len(said) == 1 and torch.equal(found, fits(engine("torch"), 4))


@pytest.mark.parametrize("suspect", ["MiscountsLate", "NaNLate"])
def test_a_spoilt_state_is_found_by_a_recount_and_left_behind(guarded, suspect, monkeypatch):
    guarded(suspect)
    monkeypatch.setattr(audit, "_RECOUNT_EVERY", 4)
    watched = engine("suspect")
    with pytest.warns(FallbackWarning, match="sweeps before sweep . may be wrong") as said:
        found = fits(watched, 6)
    assert len(said) == 1 and found[-1].isfinite().all()
    with watched.working():
        assert audit.fault_in(watched.likelihood, watched.state) is None


def test_a_checkpoint_never_holds_a_spoilt_state_and_remembers_the_failure(guarded):
    guarded("MiscountsLate")
    watched = engine("suspect")
    fits(watched, 4)
    sound = watched.audit.sound
    with pytest.warns(FallbackWarning, match="differ from a recount"):
        saved = watched.state_dict()
    assert torch.equal(saved["state"]["labels"], sound.labels)
    guarded("MiscountsLate")  # as in a new process
    resumed = engine("suspect")
    with pytest.warns(FallbackWarning, match="earlier in this run"):
        resumed.restore(saved, resumed.problem.schema)
    assert torch.equal(fits(resumed, 2), fits(watched, 2))


def test_a_kept_draw_is_never_spoilt(guarded):
    guarded("MiscountsLate")
    fits(watched := engine("suspect"), 4)
    with pytest.warns(FallbackWarning, match="differ from a recount"):
        watched.snapshot()


def test_a_mistake_of_the_model_is_not_blamed_on_the_back_end(guarded, monkeypatch):
    def refuse(*_):
        raise ts.InputError("too many clusters")

    guarded("Sound")
    watched = engine("suspect")
    monkeypatch.setattr(Engine, "_sweep", refuse)
    with pytest.raises(ts.InputError, match="too many clusters"):
        watched.sweep()
    assert not any(first_use.FAULTS.values())


def test_where_the_device_is_lost_too_the_error_says_how_to_go_on(guarded, monkeypatch):
    def poisoned(*_):
        raise RuntimeError("an illegal memory access")

    guarded("Sound")
    watched = engine("suspect")
    monkeypatch.setattr(Engine, "_sweep", poisoned)
    with pytest.raises(RuntimeError, match="Resume the run with backend torch"):
        watched.sweep()


def test_a_lack_of_memory_shrinks_the_chunks_and_keeps_the_back_end(guarded, monkeypatch):
    def once_short(self, counts):
        if self.calls == 6:
            raise torch.OutOfMemoryError
        return counts

    guarded("FailsLate")
    monkeypatch.setattr(suspects.FailsLate, "_later", once_short)
    fits(watched := engine("suspect"), 4)
    assert watched.audit and watched.compute.chunk_rows == 150


def test_a_label_may_differ_only_at_the_edge_of_its_interval():
    scores = torch.tensor([0.25, 0.0, 0.25, 0.5]).log().clamp_min(IMPOSSIBLE).view(1, 4, 1)

    def allowed(uniform, pick):
        expected = draw_rows(scores, uniform := torch.tensor([[uniform]]))
        assert int(expected[0]) != pick
        return agreement.same_draws((torch.tensor([[pick]]), expected[1]), expected, scores, uniform)

    assert allowed(0.75001, 2) and allowed(0.74999, 0) and allowed(0.49999, 2)
    assert not any([allowed(0.8, 2), allowed(0.75001, 1), allowed(0.75001, 3), allowed(0.1, 4), allowed(0.1, -1)])


def test_a_random_step_may_flip_a_decision_but_not_often_nor_always_in_one_place():
    def agrees(missed):
        """`missed` gives the chains that differ in each try."""
        tries = ((torch.zeros(20).index_fill(0, torch.tensor(missed(turn)), 1), torch.zeros(20)) for turn in range(9))
        return agreement.draws_agree(*next(tries), lambda: next(tries))

    assert agrees(lambda turn: [turn])
    assert not agrees(lambda turn: [19]) and not agrees(lambda turn: list(range(turn, turn + 5)))


def test_rounding_passes_and_the_error_of_tf32_does_not():
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(2, 300, 30, generator=generator)
    exact = (left.double() @ right.double().T).float()
    cut = [(each.view(torch.int32) & -(2**13)).view(torch.float32) for each in (left, right)]
    assert agreement.close(left @ right.T, exact) and not agreement.close(cut[0] @ cut[1].T, exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning:triton.runtime.interpreter")
def test_a_run_moves_between_the_back_ends_and_devices_through_its_checkpoint(tmp_path, monkeypatch):
    from tests import cuda_standin

    pytest.importorskip("triton")
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    monkeypatch.setattr(driver, "write_results", lambda *_: torch.zeros(2, 2, 3, dtype=torch.uint8).numpy())
    frame, run = study(40), tmp_path / "run"
    frame.loc[::7, "weight"] = None
    options = {"chains": 2, "warmup": 2, "draws": 1, "inner_sweeps": 1, "search": False, "device": "cpu"}
    before = ts.fit(study_model(), frame, backend="numba", out=run, **options)
    monkeypatch.setattr("torchslice.mcmc.engine.state_for_new_values", None)  # each state must be taken as it is
    for draws, (backend, device) in enumerate([("triton", "cpu"), ("torch", "cuda"), ("auto", "cpu")], 2):
        with cuda_standin.cuda() if device == "cuda" else unguarded():  # the guard's extra calls are slow to interpret
            after = ts.resume(run, draws=draws, data=frame, backend=backend, device=device)
        assert torch.equal(after.labels[:, :-1], before.labels) and after.trace["log_likelihood"].isfinite().all()
        before = after
    assert_same_draws(ts.load(run), before)
