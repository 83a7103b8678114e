"""What warm-up chooses, and that a resumed run keeps to it."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.backends import using
from tests.run.own_code import Counts
from tests.studies import assert_same_draws, command, study, study_model


def overlapping(rows=1500):
    """Two classes that three weak columns barely tell apart, so that most rows move in every sweep."""
    rng = np.random.default_rng(0)
    group = np.arange(rows) % 2
    return ts.Model(ts.Categorical("c")), {"c": (rng.random((rows, 3)) < 0.3 + 0.4 * group[:, None]).astype(int)}


def schedule_after_warmup(model, data, **options):
    sampler = ts.Sampler(model, data, chains=2, search=False, **options)
    sampler.warmup(40)
    return sampler._engine.warmup.schedule(0)


def test_inner_sweeps_are_taken_only_where_many_rows_move():
    separated = study(600)
    assert schedule_after_warmup(study_model(), separated, initial_labels=np.arange(600) % 3).inner_sweeps == 0
    assert schedule_after_warmup(*overlapping(), initial_clusters=3).inner_sweeps >= 3
    assert schedule_after_warmup(*overlapping(), initial_clusters=3, inner_sweeps=1).inner_sweeps == 1
    assert schedule_after_warmup(*overlapping(), initial_clusters=3, scheme="blocked").inner_sweeps == 0


@pytest.mark.parametrize(("inner_sweeps", "turns"), [(0, 1), (6, 2), (60, 4)])
def test_a_learned_prior_takes_more_turns_beside_many_inner_sweeps(inner_sweeps, turns):
    model = ts.Model(ts.Gaussian("x", diagonal=True, prior="learned"))
    engine = ts.Sampler(model, {"x": np.arange(30.0)}, chains=1, search=False, inner_sweeps=inner_sweeps)._engine
    engine.sweeps = 10
    moves = [engine.sweep().moves for _ in range(2)]
    for step in ("gaussian_df", "gaussian_width"):
        assert sum(int(each[step][1]) for each in moves if step in each) == turns


def test_an_inner_sweep_costs_more_the_more_columns_or_patterns_of_missing_cells_there_are():
    def price(columns, holes=0.0):
        rng = np.random.default_rng(0)
        x = np.where(rng.random((2000, columns)) < holes, np.nan, rng.normal(size=(2000, columns)))
        engine = ts.Sampler(ts.Model(ts.Gaussian("x")), {"x": x}, chains=1, initial_clusters=2, device="cpu")._engine
        with engine.working():
            fused = engine.likelihood.whole_steps("inner_sweeps", engine.state) is not None
            return engine.likelihood.costs(engine.state).inner_sweep, fused

    narrow, wide, holed, scattered = price(3), price(20), price(20, 0.002), price(20, 0.2)
    assert narrow[0] < wide[0] < holed[0] < scattered[0]
    assert [fused for _, fused in (narrow, wide, holed, scattered)] == [True, True, True, False]


def test_a_small_table_gets_batches_of_thorough_tries_unless_the_plain_sampler_is_asked_for():
    start = {"initial_labels": np.arange(120) % 3}
    chosen, plain = (schedule_after_warmup(study_model(), study(), inner_sweeps=n, **start) for n in (None, 0))
    assert chosen.thorough and chosen.batch >= 4
    assert (plain.thorough, plain.batch, plain.inner_sweeps) == (False, 1, 0)


@pytest.mark.parametrize(
    ("block", "scanned"),
    [
        (ts.Categorical("c"), True),
        (ts.Categorical("c", prior=1e-12), True),  # too small for the fused scan
        (ts.Categorical("c", select=True), True),
        (ts.Gaussian("c", diagonal=True), True),
        (Counts("c", torch.tensor([0.5])), True),
        (ts.Categorical("c", select="continuous"), False),
    ],
)
@pytest.mark.filterwarnings("ignore::torchslice.DataWarning")
def test_a_short_and_wide_table_is_scanned_if_its_blocks_are_conjugate(block, scanned):
    data = {"c": np.random.default_rng(0).integers(3, size=(12, 60))}
    assert (schedule_after_warmup(ts.Model(block), data).scans > 0) == scanned


def test_with_many_rows_for_each_parameter_only_a_fused_scan_pays():
    model, data = overlapping(60)
    assert schedule_after_warmup(model, data).scans > 0
    assert schedule_after_warmup(model, data, backend="torch").scans == 0


def test_warmup_counts_only_the_scans_that_will_run():
    """The torch form takes one scan a sweep. Those that it skips must not stand in for inner sweeps."""
    rng, group = np.random.default_rng(0), np.arange(120) % 4
    data = {"x": rng.normal(size=(120, 8)) + 9 * np.eye(4, 8)[group]}
    given = ts.Model(ts.Gaussian("x")), data
    assert schedule_after_warmup(*given, initial_labels=group).scans > 1
    with using("torch"):
        assert schedule_after_warmup(*given, initial_labels=group).scans == 1


def test_split_merge_finds_a_gap_that_lies_across_strong_correlations():
    """As with the crabs of MASS: size dominates every column, and the species differ in shape."""
    rng, group = np.random.default_rng(0), np.arange(200) % 2
    x = rng.normal(size=(200, 1)) + 0.04 * rng.normal(size=(200, 4)) + 0.3 * group[:, None] * [1, -1, 0, 0]
    sampler = ts.Sampler(ts.Model(ts.Gaussian("x")), {"x": x}, chains=16, initial_clusters=1, split_merge=1)
    for _ in range(120):
        sampler.step()
    labels = sampler.state.labels.cpu().numpy()
    assert ((labels[:, ::2, None] == labels[:, None, 1::2]).mean((1, 2)) < 0.1).all()


@pytest.mark.parametrize("stop", [20, 45], ids=["in warm-up", "after it"])
def test_a_restored_sampler_makes_the_draws_of_an_unbroken_one(stop):
    first, second = (ts.Sampler(*overlapping(), chains=2, initial_clusters=3, search=False) for _ in range(2))
    first._engine.warmup.begin(40)
    for _ in range(stop):
        first._engine.sweep()
    second.load_state_dict(first.state_dict())
    for _ in range(8):
        assert torch.equal(first.step()["log_likelihood"], second.step()["log_likelihood"])
    assert second._engine.warmup.inner_sweeps > 0 and torch.equal(first.state.labels, second.state.labels)


def test_a_state_from_before_inner_sweeps_resumes_with_none():
    plain, resumed = (ts.Sampler(*overlapping(), chains=2, search=False, inner_sweeps=n) for n in (0, None))
    plain._engine.warmup.begin(20)
    saved = plain.state_dict()
    warmup = saved["engine"]["warmup"]
    saved["engine"]["warmup"] = {name: warmup[name] for name in ("remaining", "split_merge", "counts", "search")}
    resumed.load_state_dict(saved)
    assert torch.equal(plain.step()["log_likelihood"], resumed.step()["log_likelihood"])


@pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
def test_the_flag_is_stored_and_resumed(tmp_path):
    study().to_csv(tmp_path / "study.csv", index=False)
    words = ["fit", "--data", tmp_path / "study.csv", "--categorical", "colour", "code", "--warmup", 6]
    assert command(*words, "--inner-sweeps", 3, "--draws", 5, "--out", tmp_path / "run") == 0
    assert "inner_sweeps: 3" in (tmp_path / "run" / "config.yaml").read_text()
    resumed = ts.resume(tmp_path / "run", draws=9)
    assert_same_draws(resumed, ts.fit(resumed.model, tmp_path / "study.csv", warmup=6, draws=9, inner_sweeps=3))


@pytest.mark.parametrize("options", [{"inner_sweeps": -1}, {"inner_sweeps": 1.5}, {"compile": "yes"}])
def test_a_bad_value_is_refused(options):
    with pytest.raises(ts.InputError, match=next(iter(options))):
        ts.Sampler(study_model(), study(), **options)
