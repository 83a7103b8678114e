"""Screening finds the columns that bear on an outcome, keeps them all where it should, and finds nothing in noise."""

import pickle

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from scipy import integrate, stats

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, command
from torchslice.cli.inference import choose_model
from torchslice.data.simulate import simulate
from torchslice.data.sources import as_table
from torchslice.model.model import choose_again, screening_of
from torchslice.model.screening.steps import Candidates, Scores
from torchslice.model.screening.variables import Cells, order_by_content
from torchslice.model.serialization import serialize
from torchslice.run.folder import read_checkpoint
from torchslice.sklearn import ProfileClassifier, ProfileRegressor


def noise(rows=600, columns=10, seed=0):
    """Measurements and three categorical columns, with a few missing cells."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("m")
    frame = frame.assign(**{name: rng.choice(list("abc"), rows) for name in ("job", "town", "diet")})
    return frame.assign(m9=frame.m9.mask(rng.random(rows) < 0.1)), rng


def coin(eta, rng):
    return (rng.random(len(eta)) < 1 / (1 + np.exp(-np.asarray(eta)))).astype(int)


def signal(frame):
    """A step and a U, neither of which a slope would follow."""
    return 1.8 * (frame.job == "b") + 1.8 * (frame.m3.abs() > 1) - 1.2


def study(rows=600, columns=10):
    frame, rng = noise(rows, columns)
    return frame.assign(y=coin(signal(frame), rng))


def active(model):
    return {name for block in model.blocks if block.active for name in block.columns}


def kept(model):
    return screening_of(model)["kept"]


def described(model):
    return serialize([*model.blocks, model.outcome])


class Robust(ts.outcomes.Family):
    def distribution(self, eta, row):
        return dist.StudentT(4.0, eta, 1.0)


FAMILIES = {
    "bernoulli": (ts.outcomes.Bernoulli("y"), lambda eta, rng: {"y": coin(eta, rng)}),
    "binomial": (ts.outcomes.Binomial("y", trials=3), lambda eta, rng: {"y": sum(coin(eta, rng) for _ in range(3))}),
    "levels": (ts.outcomes.Categorical("y"), lambda eta, rng: {"y": coin(eta, rng) * rng.integers(1, 3, len(eta))}),
    "overdispersed": (
        ts.outcomes.Poisson("y", exposure="t"),
        lambda eta, rng: {"t": (t := rng.uniform(1, 9, len(eta))), "y": rng.poisson(t * rng.gamma(1, np.exp(eta)))},
    ),
    "extra variation": (
        ts.outcomes.Poisson("y", extra_variation=True),
        lambda eta, rng: {"y": rng.poisson(np.exp(rng.normal(eta, 0.5)))},
    ),
    "negative binomial": (
        ts.outcomes.NegativeBinomial("y"),
        lambda eta, rng: {"y": rng.poisson(rng.gamma(2, np.exp(eta)))},
    ),
    "normal, with a wild value": (
        ts.outcomes.Normal("y"),
        lambda eta, rng: {"y": np.append(1e9, 1e3 * rng.normal(eta)[1:])},
    ),
    "quantile": (ts.outcomes.Quantile("y", 0.8), lambda eta, rng: {"y": eta + rng.exponential(size=len(eta))}),
    "survival": (
        ts.outcomes.Weibull("y", event="died", shared_shape=False),
        lambda eta, rng: {"y": (t := rng.exponential(np.exp(-eta)) ** 0.5).clip(max=1), "died": t < 1},
    ),
    "a user's": (Robust("y"), lambda eta, rng: {"y": eta + rng.standard_t(4, len(eta))}),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_finds_the_columns_that_matter_and_none_in_noise(name):
    (frame, rng), (family, draw) = noise(), FAMILIES[name]
    model = ts.Model.infer(frame.assign(**draw(signal(frame).to_numpy(), rng)), outcome=family)
    assert active(model) == {"job", "m3"}
    assert {name for block in model.blocks for name in block.columns} == set(frame)
    assert (model.outcome.theta, model.outcome.main_effects, family.theta) == ("learned", True, None)
    empty = ts.Model.infer(frame.assign(**draw(np.zeros(len(frame)), rng)), outcome=family)
    assert kept(empty) == "nothing" and active(empty) == set(frame) and "none was found" in str(empty)


def test_the_evidence_for_steps_is_their_bayes_factor():
    rng, codes = np.random.default_rng(0), np.arange(60) % 3
    residuals, ones = rng.normal(np.array([-1.0, 0.0, 1.0])[codes]), np.ones(60)
    residuals -= residuals.mean()
    scores = Scores(np.stack([residuals, ones, ones], 1)[..., None], 1.0, np.zeros(1))

    def factor(own):
        ratio = lambda step: np.exp((own**2 - (own - step) ** 2).sum() / 2) * stats.norm.pdf(step, 0, 0.25)  # noqa: E731
        return integrate.quad(ratio, -3, 3)[0]

    steps = Candidates([Cells.of_levels(codes)]).steps(scores)
    assert steps.evidence[0] == pytest.approx(sum(np.log(factor(residuals[codes == cell])) for cell in range(3)))


@pytest.mark.slow
def test_a_rare_shuffled_outcome_is_seldom_a_finding():
    frame, rng = noise(400, 20)
    frame = frame.assign(**{f"rare{at}": rng.random(400) < 0.01 for at in range(20)})
    models = [ts.Model.infer(frame.assign(y=rng.permutation(400) < 20), outcome="y") for _ in range(20)]
    assert sum(screening_of(model)["found"] for model in models) <= 1


@pytest.mark.parametrize("first, second", [("m1", "m77"), ("job", "town")])
def test_a_pure_interaction_is_found(first, second):
    frame, rng = noise(1000, 100)
    together = frame[first] == frame[second] if first == "job" else frame[first] * frame[second] > 0
    model = ts.Model.infer(frame.assign(y=coin(2.0 * together - 1, rng)), outcome="y")
    assert active(model) == set(screening_of(model)["pairs"][0]["columns"]) == {first, second}


def test_a_column_that_only_repeats_a_fixed_effect_is_not_chosen():
    frame, rng = noise()
    frame = frame.assign(age=frame.m0 + 0.2 * rng.normal(size=600))
    frame = frame.assign(y=coin(1.5 * frame.age + 2 * (frame.job == "b"), rng))
    assert active(ts.Model.infer(frame, outcome="y", fixed_effects="age")) == {"job"}
    assert "m0" in active(ts.Model.infer(frame, outcome="y", exclude="age"))


def test_rows_that_lack_the_outcome_or_a_fixed_effect_are_passed_over():
    frame = study(900)
    frame = frame.assign(y=frame.y.mask(frame.m0 > 1))
    assert active(ts.Model.infer(frame, outcome="y", fixed_effects="m9")) == {"job", "m3"}


def test_an_outcome_that_cannot_be_read_is_left_to_the_fit():
    frame = study().assign(y=lambda frame: frame.m0)
    model = ts.Model.infer(frame, outcome=ts.outcomes.Poisson("y"))
    assert kept(model) == "unscreened"
    with pytest.raises(ts.InputError, match="must be a count"):
        ts.fit(model, frame, **QUICK)


def test_neither_the_order_of_the_rows_nor_the_units_matter():
    frame = study()
    first = screening_of(ts.Model.infer(frame, outcome="y"))
    second = screening_of(ts.Model.infer(frame.sort_values(["y", "m3"]).assign(m3=lambda f: 1e6 * f.m3), outcome="y"))
    assert [entry["gain"] for entry in first["ranked"]] == pytest.approx([entry["gain"] for entry in second["ranked"]])
    codes = np.repeat([0, 1, 2], 200)
    shuffled = np.random.default_rng(0).permutation(codes)
    ordered = codes[order_by_content([codes], 600)]
    assert ordered.tolist() == shuffled[order_by_content([shuffled], 600)].tolist()
    assert np.bincount(ordered[:150]).min() > 30  # copies are not kept together


def test_frequencies_count_as_their_copies():
    frame = study(150).assign(n=np.arange(150) % 4)
    counted = ts.Model.infer(frame, outcome="y", frequencies="n")
    listed = ts.Model.infer(frame.loc[frame.index.repeat(frame.n)], outcome="y", exclude="n")
    assert screening_of(counted)["ranked"] == screening_of(listed)["ranked"] != []


def test_dummies_stay_together():
    model = ts.Model.infer(pd.get_dummies(study(), columns=["job", "town"]), outcome="y")
    assert active(model) == {"job_a", "job_b", "job_c", "m3"}
    joint = {block.active: block.joint for block in model.blocks if isinstance(block, ts.Categorical)}
    assert joint == {True: (("job_a", "job_b", "job_c"),), False: (("town_a", "town_b", "town_c"),)}


def test_a_score_is_not_chosen_beside_all_its_items():
    frame, rng = noise(2000)
    frame = frame.assign(score=np.tanh((frame.m0 + frame.m1) / 4))
    eta = 2.0 * (frame.m0.abs() > 1) + 2.0 * (frame.m1.abs() > 1) + 2.0 * (frame.score.abs() < 0.15) - 2
    model = ts.Model.infer(frame.assign(y=coin(eta, rng)), outcome="y")
    assert len(active(model)) == 2 and active(model) | {*screening_of(model)["redundant"]} == {"m0", "m1", "score"}


def test_a_leak_is_named_and_a_strong_predictor_is_not():
    frame = study()
    leaky = frame.assign(
        paid=frame.m0.where(frame.y == 1), score=frame.y + frame.m1.abs() / 10, test=2 * frame.y + frame.m2
    )
    model = ts.Model.infer(leaky, outcome="y")
    assert set(screening_of(model)["leaks"]) == {"paid", "score"} and "Likely a leak" in str(model)
    measured = frame.assign(y=np.exp(frame.m0 + frame.m1 / 20))
    assert screening_of(ts.Model.infer(measured, outcome="y"))["leaks"] == ["m0"]


@pytest.mark.parametrize("name", ["categorical", "gaussian", "mixed"])
@pytest.mark.parametrize("effects", ["w*", ()])
def test_all_are_kept_where_they_mark_the_same_clusters(name, effects):
    model = ts.Model.infer(simulate(name, 2000), outcome="y", exclude="truth", fixed_effects=effects)
    assert kept(model) == "clustered" and all(block.active for block in model.blocks)


def test_clusters_that_have_nothing_to_do_with_the_outcome_are_set_aside():
    frame = pd.concat([study(), simulate("categorical", 600).filter(regex="^c")], axis=1)
    assert active(ts.Model.infer(frame, outcome="y")) == {"job", "m3"}


def test_the_switches():
    frame = study()
    few = frame[["job", "town", "m3", "m4", "y"]]
    assert kept(ts.Model.infer(few, outcome="y")) == "few" and "they are few" in str(ts.Model.infer(few, outcome="y"))
    assert active(ts.Model.infer(few, outcome="y", screen=True)) == {"job", "m3"}
    plain = ts.Model.infer(frame, outcome="y", screen=False, main_effects=False)
    assert len(active(plain)) == 13 and not plain.outcome.main_effects
    cut = ts.Model.infer(frame, outcome=ts.outcomes.Bernoulli("y", feedback=False))
    assert kept(cut) == "feedback" and len(active(cut)) == 13
    own = ts.Model.infer(frame, outcome=ts.outcomes.Bernoulli("y", theta=dist.Normal(0, 2), main_effects="m1")).outcome
    assert own.main_effects == ("m1",) and isinstance(own.theta, dist.Normal)
    assert not ts.Model.infer(frame, outcome=ts.outcomes.Bernoulli("y", main_effects=False)).outcome.main_effects
    assert ts.Model.infer(frame, outcome="y", main_effects=["m*"]).outcome.main_effects == ("m*",)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"outcome": "y", "screen": "yes"}, "screen must be"),
        ({"outcome": "y", "main_effects": 0.5}, "main_effects must be"),
        ({"screen": True}, "need an outcome"),
        ({"outcome": ts.outcomes.Bernoulli("y", feedback=False), "screen": True}, "feedback=False"),
    ],
)
def test_wrong_switches_are_refused(options, words):
    with pytest.raises(ts.InputError, match=words):
        ts.Model.infer(study(60), **options)


def test_of_hundreds_of_columns_only_those_with_evidence_get_main_effects():
    frame, rng = noise(1000, 300)
    real = [f"m{at}" for at in range(20, 32)]
    model = ts.Model.infer(frame.assign(y=rng.normal(frame[real].sum(axis=1) / 3)), outcome="y")
    assert set(real) <= set(model.outcome.main_effects) and len(model.outcome.main_effects) < 20
    assert active(model) < set(real) and not next(block for block in model.blocks if block.active).diagonal
    assert not ts.Model.infer(frame.assign(y=rng.normal(size=1000)), outcome="y").outcome.main_effects


@pytest.mark.parametrize("matters", [True, False])
def test_an_embedding_is_kept_or_set_aside_as_a_whole(matters):
    frame, rng = noise()
    hidden = rng.normal(size=(600, 3))
    matrix = hidden @ rng.normal(size=(3, 80)) + rng.normal(size=(600, 80))
    data = {**frame, "text": matrix, "y": coin(signal(frame) + 1.5 * matters * hidden[:, 0], rng)}
    assert active(ts.Model.infer(data, outcome="y")) == {"job", "m3", *(f"text[{at}]" for at in range(80 * matters))}


def test_the_run_keeps_the_findings_and_the_choice_can_be_repeated(tmp_path):
    frame = study()
    model = pickle.loads(pickle.dumps(ts.Model.infer(frame, outcome="y")))
    ts.fit(model, frame, out=tmp_path / "run", **QUICK)
    stored, loaded = read_checkpoint(tmp_path / "run")["schema"]["screening"], ts.load(tmp_path / "run").model
    assert stored == screening_of(model)
    assert described(choose_again(loaded, stored, as_table(frame))) == described(model)
    other = frame.assign(y=coin(2 * frame.m5, np.random.default_rng(1)))
    assert active(choose_again(loaded, stored, as_table(other))) == {"m5"}


@pytest.mark.slow
def test_the_command_chooses_as_infer_does_and_its_config_repeats_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study().to_csv("study.csv", index=False)
    flags = ["--data", "study.csv", "--outcome", "y", *(f"--{name}={value}" for name, value in QUICK.items())]
    assert command("fit", *flags, "--out", "first") == 0
    assert "Screening chose 2 of 13" in "".join(capsys.readouterr())
    assert_same_draws(ts.load("first"), ts.fit(ts.Model.infer("study.csv", outcome="y"), "study.csv", **QUICK))
    assert command("fit", "first/config.yaml", "--out", "second") == 0
    assert_same_draws(ts.load("first"), ts.load("second"))


@pytest.mark.parametrize(
    "settings, columns, effects, theta",
    [
        ({"screen": False}, 13, True, "learned"),
        ({"main_effects": False, "theta": "none"}, 2, False, None),
        ({"select": True}, 13, True, "learned"),
        ({"gaussian": ["m1", "m2", "m3"]}, 3, False, None),
        ({"gaussian": ["m*"], "screen": True, "main_effects": "auto"}, 1, True, None),
    ],
)
def test_the_settings_of_the_command(settings, columns, effects, theta):
    model, _ = choose_model({"outcome": "y"} | settings, as_table(study()))
    assert (len(active(model)), bool(model.outcome.main_effects), model.outcome.theta) == (columns, effects, theta)


def test_the_estimators_choose_too_unless_they_are_given_a_model():
    frame = study()
    X, y, short = frame.drop(columns="y"), frame.y, {"chains": 1, "warmup": 3, "draws": 3, "random_state": 0}
    chosen = ProfileClassifier(**short).fit(X, y).posterior_.model
    assert (active(chosen), chosen.outcome.main_effects, chosen.outcome.theta) == ({"job", "m3"}, True, "learned")
    switched = ProfileRegressor(screen=False, main_effects=[0, "job"], **short).fit(X, y).posterior_.model
    assert (len(active(switched)), switched.outcome.main_effects) == (13, ("m0", "job"))
    own = ts.Model(ts.Gaussian("m*"))
    given = ProfileClassifier(model=own, **short).fit(X, y).posterior_.model
    assert (len(given.blocks), given.outcome.main_effects, given.outcome.theta) == (1, None, None)
    with pytest.raises(ts.InputError, match="cannot go with model="):
        ProfileClassifier(model=own, screen=True, **short).fit(X, y)
