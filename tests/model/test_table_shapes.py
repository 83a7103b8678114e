"""Tables that mislead: repeated rows and people, dummies, codes, skip patterns, piled outcomes, and sorted rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, command, study
from torchslice.data.frequencies import expand
from torchslice.data.simulate import DESIGNS, simulate
from torchslice.data.sources import as_table
from torchslice.model.binding import describe
from torchslice.run.model_settings import model_of_settings, settings_of_model
from torchslice.run.settings import read_setting


def doubts(frame, model=None, **options):
    """The warnings that a fit would begin with, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        describe(model or ts.Model.infer(frame, **options), as_table(frame))
    return " ".join(str(each.message) for each in caught)


def covariates(model):
    return [name for block in model.blocks for name in block.columns]


def measurements(rows=150, columns=5):
    values = np.random.default_rng(0).normal(size=(rows, columns)) + 4 * np.eye(5, columns)[np.arange(rows) % 3]
    return pd.DataFrame(values).add_prefix("x")


def items(rows, columns, noise, levels=2, seed=0):
    rng = np.random.default_rng(seed)
    typical = rng.integers(levels, size=(3, columns))[rng.integers(3, size=rows)]
    noisy = rng.random((rows, columns)) < noise
    return pd.DataFrame(np.where(noisy, rng.integers(levels, size=(rows, columns)), typical)).add_prefix("q")


@pytest.mark.parametrize(
    ("frame", "copied", "times"),
    [
        (measurements(), 150, 3),
        (measurements(), 15, 1),
        (measurements(columns=2), 50, 2),
        (measurements(columns=1), 150, 1),
        (measurements().round(1), 40, 1),
        (study().drop(columns="ill"), 30, 4),
        (items(400, 40, 0.6), 150, 1),
    ],
)
def test_copies_are_counted(frame, copied, times):
    frame = pd.concat([frame, *[frame[:copied]] * times], ignore_index=True)
    assert f"{copied * times} of the {len(frame)} rows are duplicates" in doubts(frame.assign(id=range(len(frame))))


def test_a_model_that_is_spelled_out_is_warned_too_and_copies_are_not_taken_for_rounding():
    frame = pd.concat([measurements()] * 4)
    assert ts.Model.infer(frame).blocks[0].resolution is None
    with pytest.warns(ts.DataWarning, match="450 of the 600 rows are duplicates"):
        ts.Sampler(ts.Model(ts.Gaussian("x*")), frame, chains=1)


@pytest.mark.parametrize("seed", range(40))
def test_rows_that_repeat_by_chance_get_no_warning(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([60, 300, 3000]), rng.choice([2, 5, 12, 30])
    frame = items(rows, columns, rng.choice([0.01, 0.1, 0.5, 1]), rng.choice([2, 3, 5]), seed)
    assert doubts(frame.assign(again=frame.q0), ts.Model(ts.Categorical(["q*", "again"]))) == ""
    common = rng.normal(size=(rows, 1)) * rng.choice([0, 5]) + 30 * rng.integers(5, size=(rows, 1))
    rounded = pd.DataFrame(common + rng.normal(size=(rows, rng.integers(1, 6)))).round().add_prefix("x")
    assert "duplicates" not in doubts(rounded.assign(born=2020 - rounded.x0), ts.Model(ts.Gaussian("*")))


@pytest.mark.parametrize("name", DESIGNS)
def test_the_simulated_tables_get_no_warning_and_no_joint_columns(name):
    frame = simulate(name, 400)
    model = ts.Model.infer(frame, outcome="y", exclude="truth")
    assert doubts(frame, model) == "" and not any(getattr(block, "joint", None) for block in model.blocks)


def visits(name, label=int, people=100):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: map(label, range(people)), "height": rng.normal(170, 9, people).round(1)})
    return frame.loc[frame.index.repeat(6)].assign(sbp=rng.normal(125, 12, 6 * people))


@pytest.mark.parametrize(
    ("name", "label", "people"),
    [("id", int, 100), ("Patient No", int, 100), ("name", "P{}".format, 40), ("family_id", int, 100), ("ID", int, 8)],
)
def test_an_identifier_that_repeats_is_named(name, label, people):
    frame, expected = visits(name, label, people), f"{name!r} repeats: it has {people} values in {6 * people} rows"
    assert expected in doubts(frame)
    assert expected in doubts(frame, ts.Model(ts.Gaussian(["height", "sbp"])))


def test_a_site_that_fixes_no_measurement_and_a_single_visit_get_no_warning():
    assert doubts(visits("site_id").drop(columns="height")) == ""
    assert doubts(visits("store_id", people=6)) == ""
    assert doubts(visits("id").drop_duplicates("id")) == ""


def test_frequencies_give_the_model_of_the_expanded_table_and_no_warning():
    frame = study(60).assign(n=np.arange(60) % 4 + 1, line=range(60))
    model = ts.Model.infer(frame, outcome="ill", frequencies="n")
    assert repr(model) == repr(
        ts.Model.infer(frame.loc[frame.index.repeat(frame.n)], outcome="ill", exclude=["n", "line"])
    )
    frame = frame.rename(columns={"line": "id"})
    assert doubts(expand(as_table(frame), "n"), model) == ""
    assert covariates(ts.Model.infer({"age": range(20, 70), "n": [3] * 50}, frequencies="n")) == ["age"]


def regions(rows=300):
    rng = np.random.default_rng(1)
    group = rng.integers(2, size=rows)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)) + 3 * group[:, None], columns=list("abc"))
    return frame.assign(region=rng.choice(list("ENSW"), rows), y=rng.random(rows) < 0.2 + 0.6 * group), group


@pytest.mark.parametrize("drop_first", [False, True])
def test_dummies_give_the_posterior_of_their_variable(drop_first):
    frame, group = regions()
    dummies = pd.get_dummies(frame, dtype=int, drop_first=drop_first)
    names = list(dummies.filter(like="region"))
    model = ts.Model.infer(dummies, outcome="y", main_effects=False)
    assert f"one column: ({', '.join(names)})" in str(model)
    posterior = ts.fit(model, dummies, chains=2, warmup=40, draws=20)
    assert adjusted_rand_score(group, posterior.partition()) > 0.9

    # With its levels in the order of the combinations, the text column gives the very same draws.
    block = ts.Categorical("region", prior="learned", levels={"region": list("EWSN" if drop_first else "WSNE")})
    plain = ts.fit(ts.Model(block, model.blocks[1], outcome=model.outcome), frame, chains=2, warmup=40, draws=20)
    assert torch.equal(posterior.labels, plain.labels)
    assert torch.allclose(posterior.predict(dummies[:9]).mean, plain.predict(frame[:9]).mean)
    assert torch.allclose(posterior.log_density(dummies[:9]), plain.log_density(frame[:9]))
    north = posterior.profiles().query("column == 'region_N' and level == 1")["mean"]
    assert np.allclose(north, plain.profiles().query("level == 'N'")["mean"]) and len(north)
    assert set(posterior.sample(200)[names].sum(axis=1)) == ({0, 1} if drop_first else {1})

    holes = dummies[:60].mask(
        (np.random.default_rng(0).random((60, dummies.shape[1])) < 0.5) & dummies.columns.isin(names)
    )
    filled = posterior.impute(holes)[names]
    assert filled.notna().all(axis=None) and set(filled.sum(axis=1)) <= {1 - drop_first, 1}
    with pytest.warns(ts.DataWarning, match="a combination that no complete row had"):
        posterior.predict(dummies[:2].assign(region_N=1, region_S=1))


def joint(frame):
    return [set(names) for names in ts.Model.infer(frame).blocks[0].joint or ()]


@pytest.mark.parametrize("drop_first", [False, True])
def test_dummies_are_found_without_names_and_in_any_place(drop_first):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.choice(list("abcd"), 500), "v": rng.choice(list("efghi"), 500)})
    frame = pd.get_dummies(frame, prefix="", prefix_sep="", drop_first=drop_first).assign(z=rng.random(500) < 0.3)
    expected = [set("abcd"[drop_first:]), set("efghi"[drop_first:])]
    assert joint(frame) == expected
    assert sorted(joint(frame.sample(frac=1, axis=1, random_state=0)), key=len) == expected


def test_a_recoding_is_joined_and_rare_flags_are_not():
    frame = regions()[0]
    assert joint(frame.assign(number=frame.region.map(ord), cold=frame.region == "N")) == [{"region", "number", "cold"}]
    assert joint(pd.DataFrame(np.random.default_rng(0).random((500, 60)) < 0.03).add_prefix("flag_")) == []


def test_dummies_that_are_spelled_out_get_a_warning_and_mistakes_are_named():
    frame = pd.get_dummies(regions()[0])
    assert "look like the dummies of one variable" in doubts(frame, ts.Model(ts.Categorical("region_*")))
    assert doubts(frame, ts.Model(ts.Categorical("region_*", joint=["region_*"]))) == ""
    apart = model_of_settings({"categorical": ["region_*"], "joint": read_setting("joint", ["none"])})
    assert doubts(frame, model_of_settings(settings_of_model(apart))) == ""
    for sets, message in [("region_*", "list of sets"), (["region_N"], "two columns"), ([["a", "y"]], "not hold")]:
        with pytest.raises(ts.InputError, match=message):
            doubts(frame, ts.Model(ts.Categorical("region_*", joint=sets)))


@pytest.mark.parametrize("select", [True, "continuous"])
def test_joint_columns_are_selected_together(select):
    frame = pd.get_dummies(regions(60)[0])
    model = ts.Model(ts.Categorical(["y", "region_*"], joint=["region_*"], select=select, prior="learned"))
    posterior = ts.fit(model, frame, **QUICK)
    assert posterior.trace["relevance"].shape[2] == 2 and posterior.profiles().column.nunique() == 5


def payments(rows=400):
    rng = np.random.default_rng(3)
    group = rng.integers(2, size=rows)
    pay = np.where(rng.random(rows) < 0.7 - 0.3 * group, 0, rng.lognormal(6 + group, 1, rows))
    return pd.DataFrame({"age": rng.normal(35 + 30 * group, 4), "pay": pay.round(2)}), group


def test_the_command_makes_the_same_choices_and_its_config_repeats_them(tmp_path, capsys):
    frame = pd.get_dummies(regions(120)[0].assign(y=payments(120)[0].pay), dtype=int)
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    flags = ["--chains", 2, "--warmup", 10, "--draws", 12]
    assert command("fit", "--data", path, "--outcome", "y", "--out", tmp_path / "a", *flags) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "modelled as one column" in printed and "change it with --feedback" in printed
    assert command("fit", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b") == 0
    assert_same_draws(ts.load(tmp_path / "b"), ts.fit(ts.Model.infer(path, outcome="y"), path, **QUICK))


def test_an_outcome_piled_on_zero_gets_intervals_as_wide_as_its_standard_errors():
    frame, group = payments()
    model = ts.Model.infer(frame, outcome="pay")
    posterior = ts.fit(model, frame, chains=2, warmup=40, draws=60)
    risks, plain = posterior.profiles(group).query("kind == 'risk'"), frame.groupby(group).pay.agg(["mean", "sem"])
    assert (risks.lower.values < plain["mean"]).all() and (plain["mean"] < risks.upper.values).all()
    assert ((risks.upper - risks.lower).values > 2 * plain["sem"]).all()
    assert "'pay' is exactly 0 in" in str(model)


def test_other_piles_are_found_and_ordinary_outcomes_keep_their_feedback():
    frame, rng = payments()[0], np.random.default_rng(0)
    for piled in (frame.pay.round(), rng.normal(size=400).clip(max=0.3)):
        family = ts.Model.infer(frame.assign(pay=piled), outcome="pay").outcome
        assert type(family) is ts.outcomes.Normal and not family.feedback
    for plain in (rng.normal(50, 1.5, 400).round(), rng.poisson(3, 400) * (frame.pay > 0), rng.lognormal(size=400)):
        assert ts.Model.infer(frame.assign(pay=plain), outcome="pay").outcome.feedback
    assert "Use feedback=False" in doubts(frame, outcome=ts.outcomes.Normal("pay"))


def test_only_true_collinearity_is_left_out():
    rng = np.random.default_rng(0)
    jobless, age = rng.random(500) < 0.35, rng.uniform(20, 60, 500)
    frame = pd.DataFrame(
        {
            "months": np.where(rng.random(500) < 0.05, np.nan, 12 * age),
            "weeks": np.where(jobless, rng.normal(30, 5, 500), 0),
            "age": age,
            "age_at_last_job": age - jobless * rng.uniform(0, 5, 500),
            "wage": np.where(jobless, np.nan, rng.normal(30, 5, 500)),
        }
    )
    assert covariates(ts.Model.infer(frame)) == ["age", "age_at_last_job", "wage", "weeks"]


def test_codes_are_categorical_and_counts_are_not():
    rng = np.random.default_rng(0)
    numbers = rng.choice(rng.integers(111, 999, 25), 400)
    frame = pd.DataFrame({"area": [f"{each:05d}" for each in rng.permutation(numbers)], "industryCode": numbers})
    model = ts.Model.infer(frame.assign(ZIP=rng.integers(10000, 99999, 400), price=rng.permutation(numbers)))
    assert [block.columns for block in model.blocks] == [("area", "industryCode"), ("price",)]
    assert "codes, and so categorical: industryCode" in str(model) and "ZIP (a code with" in str(model)


OUTCOMES = {
    "bernoulli": lambda rng, rows: rng.choice(["Died", "Survived"], rows),
    "categorical": lambda rng, rows: rng.choice(list("abc"), rows),
    "poisson": lambda rng, rows: rng.poisson(3, rows),
    "normal": lambda rng, rows: rng.normal(size=rows),
    "piled": lambda rng, rows: rng.lognormal(size=rows) * rng.integers(2, size=rows),
}
FAMILIES = [
    *OUTCOMES,
    ts.outcomes.Binomial("y", trials=20),
    ts.outcomes.NegativeBinomial("y"),
    ts.outcomes.Quantile("y"),
    ts.outcomes.Weibull("y"),
]


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_the_model_is_the_same_in_any_row_order(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    rows = rng.integers(40, 400)
    frame = pd.DataFrame(
        {
            "income": rng.choice(10**5, rows, replace=False),
            "entry": rng.choice(rows + rows // 3, rows, replace=False),
            "age": rng.integers(20, 80, rows),
            "dose": np.where(rng.random(rows) < 0.1, np.nan, rng.lognormal(size=rows)),
            "seen": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=rows), "D"),
            "job": rng.choice(["farm", "Farm", "mine", "shop"], rows),
            "site": rng.choice(list("abcd"), rows),
            "y": OUTCOMES.get(family, OUTCOMES["poisson"])(rng, rows),
        }
    )
    frame = pd.get_dummies(frame.assign(twice=2 * frame.dose), columns=["site"], drop_first=bool(seed % 2))
    orders = [frame, frame[::-1], frame.sample(frac=1, random_state=seed)]
    orders += [frame.sort_values(name) for name in ("income", "entry", "dose", "y")]
    models = [ts.Model.infer(each, outcome="y" if family in OUTCOMES else family) for each in orders]
    assert len({(repr(model), str(model)) for model in models}) == 1
    assert "income" in covariates(models[0]) and "entry" not in covariates(models[0])
