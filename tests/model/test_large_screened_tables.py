"""A large screened table is clustered by its bins, and a profile regression on a few columns starts from trees."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from tests.studies import assert_same_draws, command
from torchslice.cli.inference import choose_model
from torchslice.covariates.binned.spikes import has_valley
from torchslice.data.sources import as_table
from torchslice.model.model import choose_again, screening_of
from torchslice.model.screening.binning import MIN_ROWS

RISKS = np.array([0.1, 0.6, 0.6, 0.1])


def crossed(rows=MIN_ROWS):
    """Two independent columns set the risk together, and neither does much alone. Also each row's quadrant."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 8)), columns=list("abcdefgh"))
    quadrant = 2 * (frame.a > 0.3) + (frame.b > -0.3)
    return frame.assign(b=np.exp(frame.b), y=(rng.random(rows) < RISKS[quadrant]).astype(int)), quadrant.to_numpy()


FRAME, QUADRANT = crossed()


def kinds(model):
    return {name: type(block).__name__ for block in model.blocks if block.active for name in sorted(block.columns)}


def test_the_chosen_columns_are_binned_and_the_model_says_so():
    model = ts.Model.infer(FRAME, outcome="y")
    assert kinds(model) == {"a": "Binned", "b": "Binned"}
    assert "--no-bin-spikes keeps them Gaussian): a, b." in str(model)
    assert "log scale" not in str(model)
    assert kinds(choose_again(model, screening_of(model), as_table(FRAME[:3000]))) == kinds(model)


def test_they_stay_gaussian_in_a_smaller_table_under_a_precise_outcome_or_if_asked():
    precise = FRAME.assign(y=RISKS[QUADRANT] + np.random.default_rng(1).normal(0, 0.1, MIN_ROWS))
    counts = FRAME.assign(y=np.random.default_rng(1).poisson(5 + 10 * RISKS[QUADRANT]))
    for frame, options in ((FRAME[1:], {}), (precise, {}), (counts, {}), (FRAME, {"bin_spikes": False})):
        assert kinds(ts.Model.infer(frame, outcome="y", **options)) == {"a": "Gaussian", "b": "Gaussian"}


def test_a_column_of_two_groups_stays_gaussian_without_the_options_of_the_other():
    model = ts.Model.infer(FRAME.assign(a=np.random.default_rng(1).normal(5 * (FRAME.a > 0.3))), outcome="y")
    assert kinds(model) == {"a": "Gaussian", "b": "Binned"}
    assert not model.blocks[0].transform


def test_valleys_are_found_beside_small_groups_and_in_logarithms_and_rounding_makes_none():
    rng = np.random.default_rng(0)
    noise, coin = rng.normal(size=MIN_ROWS), rng.random(MIN_ROWS)
    assert has_valley(noise + 20 * (coin < 0.06)) and has_valley(np.exp(0.5 * (noise + 8 * (coin < 0.2))))
    assert not any(map(has_valley, (noise, np.exp(noise), coin, rng.standard_t(2, MIN_ROWS))))
    assert not any(has_valley(np.round(50 + sd * noise) / unit) for sd in (4.5, 5, 6, 12) for unit in (1, 10, 0.3))


def test_the_commands_options_for_binned_columns_reach_those_that_screening_bins():
    model, _ = choose_model({"outcome": "y", "bins": 4, "binned_prior": "none"}, as_table(FRAME))
    assert [(block.bins, block.prior) for block in model.blocks if block.active] == [(4, None)]
    with pytest.raises(ts.InputError, match="bins is given, but there is no binned column"):
        choose_model({"outcome": "y", "bins": 4}, as_table(FRAME[:800]))


@pytest.mark.parametrize(
    "settings",
    [{"bin_spikes": False}, {"gaussian": list("abcdefgh"), "screen": True}, {"transform": "auto"}, {"diagonal": True}],
)
def test_the_command_bins_no_column_that_was_given_a_gaussian_option(settings):
    model, _ = choose_model({"outcome": "y"} | settings, as_table(FRAME))
    assert set(kinds(model).values()) == {"Gaussian"}


@pytest.mark.slow
def test_every_chain_finds_columns_that_act_only_together_and_the_config_repeats_the_run(tmp_path):
    FRAME.to_csv(tmp_path / "table.csv", index=False)
    flags = "--data", tmp_path / "table.csv", "--outcome", "y", "--warmup", 40, "--draws", 12, "--no-held-out"
    assert command("fit", *flags, "--out", tmp_path / "first") == 0
    posterior = ts.load(tmp_path / "first")
    assert kinds(posterior.model) == {"a": "Binned", "b": "Binned"}
    for labels in posterior.labels[:, -1]:  # from random starts, most chains end with clusters unrelated to these
        assert adjusted_rand_score(QUADRANT, labels) > 0.4
    assert adjusted_rand_score(QUADRANT, posterior.groups()) > 0.8
    assert command("fit", tmp_path / "first" / "config.yaml", "--out", tmp_path / "second") == 0
    assert_same_draws(posterior, ts.load(tmp_path / "second"))


def first_labels(family, frame=FRAME[:1200], **options):
    model = ts.Model(ts.Gaussian(["a", "b"], transform="auto"), ts.Categorical("job"), outcome=family)
    return ts.Sampler(model, frame.assign(job=np.arange(len(frame)) % 3), **options).state.labels


def test_only_an_outcome_with_feedback_and_a_learned_theta_shapes_the_start():
    def purity(labels):
        return pd.crosstab(labels.numpy(), QUADRANT[:1200]).max(axis=1).sum() / 1200

    grown = first_labels(ts.outcomes.Bernoulli("y", theta="learned"))
    assert [len(each.unique()) for each in grown] == [8, 15, 27, 50]
    assert min(map(purity, grown[1:])) > 0.8
    for options in ({}, {"theta": "learned", "feedback": False}):
        assert max(map(purity, first_labels(ts.outcomes.Bernoulli("y", **options)))) < 0.55


def test_trees_place_rows_that_lack_cells_or_the_outcome_and_keep_to_the_clusters_asked_for():
    frame = FRAME[:1200].mask(np.random.default_rng(0).random((1200, 9)) < 0.1)
    labels = first_labels(ts.outcomes.Bernoulli("y", theta="learned"), frame, initial_clusters=[1, 6, 6, 100])
    assert [len(each.unique()) for each in labels] == [1, 6, 6, 100]
    assert not torch.equal(labels[1], labels[2])
