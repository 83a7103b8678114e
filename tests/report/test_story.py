"""The results answer a reader's questions in turn."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.report.test_held_out import SHORT, one_short_fold  # noqa: F401
from torchslice.cli.printing import print_results
from torchslice.posterior.profiles.typical import nameless_sets
from torchslice.report.effects import MainEffects, matters_by_absence, on_joint_names
from torchslice.report.story import PAGE, Story


def sections(posterior):
    return {section.name: section for section in Story(posterior._analysis, PAGE).sections()}


@pytest.fixture(scope="module")
def additive():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 10)), columns=list("abcdefghij")).assign(age=rng.normal(size=600))
    frame["night"] = rng.choice(["no", "yes"], 600)
    eta = frame.iloc[:, :9].sum(axis=1) + 4 * (frame.night == "yes") + frame.age
    frame["cost"] = eta + 0.5 * rng.normal(size=600)
    model = ts.Model.infer(frame, outcome="cost", fixed_effects="age")
    return frame, ts.fit(model, frame, chains=2, warmup=20, draws=20, groups=2)


@pytest.mark.slow
def test_the_questions_come_in_order_and_the_settings_last(additive, tmp_path, capsys):
    _, posterior = additive
    print_results(posterior._analysis, Path("run"), ["rows, clustered under"])
    printed, page = capsys.readouterr().out, posterior.report(tmp_path / "report.html").read_text(encoding="utf-8")
    titles = [
        "Not converged",
        "How well the outcome",
        "Which columns matter",
        "Main effects",
        "Groups",
        "Fixed effects",
    ]
    for text in (printed, page):
        places = [text.index(title) for title in [*titles, "rows, clustered under"]]
        assert places == sorted(places)
    assert max(len(line) for line in printed.splitlines() if "--logdir" not in line) <= 100


def test_an_additive_answer_is_called_one_and_its_figures_are_the_tables(additive):
    frame, posterior = additive
    found = sections(posterior)
    assert "mostly main effects" in found["main_effects"].answer[0]
    assert "adjusted for the main effects of all 11" in found["fixed_effects"].notes[0]
    first, means = found["columns"].table.iloc[0], frame.groupby("night").cost.mean()
    assert first.column.startswith("night") and first.highest == f"{means['yes']:.2f} (yes)"
    effects, table = posterior.main_effects(), found["main_effects"].table
    for label, text in table[table.effect.str.contains("per 1")].to_numpy():
        assert float(text.split()[0]) == pytest.approx(effects["mean"][label[0]], abs=0.006)
    assert table.effect.str.contains("per 1").any()


def test_a_leak_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=120), "died": rng.random(120) < 0.4})
    frame["certificate"] = frame.died.map({True: "issued", False: "none"})
    posterior = ts.fit(ts.Model.infer(frame, outcome="died"), frame, **SHORT)
    assert sections(posterior)["held_out"].warning.startswith("certificate all but determines the outcome")


@pytest.mark.parametrize("naming", ["text", "id", None])
def test_an_embeddings_groups_are_shown_by_their_typical_rows(naming, tmp_path):
    rng, topic = np.random.default_rng(0), np.arange(90) % 2
    x = 8.0 * topic[:, None] + rng.normal(size=(90, 12))
    x[[40, 41]] = 8.0 * topic[[40, 41], None]
    columns = {"text": [f"<b>a note</b> number {row}" for row in range(90)], "id": 1000 + np.arange(90)}
    data = {"x": x, "topic": np.array(["cats", "dogs"])[topic]} | {
        name: columns[name] for name in columns if naming in (name, "text")
    }
    model = ts.Model(ts.Gaussian("x", diagonal=True))
    posterior = ts.fit(
        model, data, initial_labels=topic, search=False, out=tmp_path if naming == "text" else None, **SHORT
    )
    shown = ts.load(tmp_path) if naming == "text" else posterior
    table = sections(shown)["profiles"].table
    firsts = {int(re.search(r"\d+", text)[0]) % 1000 for text in table["typical rows"]}
    assert firsts == {40, 41} and "marked by" not in table
    assert ("a note" in shown._repr_html_()) == (naming == "text") and "<b>" not in shown._repr_html_()
    assert ("1040" in shown._repr_html_()) == (naming == "id")


@pytest.mark.parametrize(
    ("pattern", "count", "levels", "nameless"),
    [
        ("x[{}]", 10, False, True),
        ("emb_{}", 64, False, True),
        ("{}", 64, False, True),
        ("pixel{}", 784, True, True),
        ("x[{}]", 4, False, False),
        ("Q{}", 40, True, False),
        ("week{}", 12, False, False),
        ("icd_41{}", 100, True, False),
        ("gene_{}a", 100, False, False),
    ],
)
def test_only_many_numbered_columns_are_nameless(pattern, count, levels, nameless):
    block = {"columns": ["age", *map(pattern.format, range(count))]} | ({"levels": []} if levels else {})
    assert nameless_sets(block) == [block["columns"][1:]] * nameless


def test_a_count_marks_a_cluster_by_its_range():
    rng, group = np.random.default_rng(0), np.arange(120) % 2
    data = {"x": 20 * group + rng.normal(size=120), "calls": rng.integers(4, size=120) + 4 * group}
    model = ts.Model(ts.Gaussian("x"), ts.Categorical("calls"))
    posterior = ts.fit(model, data, initial_labels=group, search=False, **SHORT)
    marks = " ".join(sections(posterior)["profiles"].table["marked by"])
    assert "calls >= 4 (100%)" in marks and "calls <= 3 (100%)" in marks


@pytest.mark.parametrize(("clear", "shown", "words"), [(1, 1, "1 has an"), (3, 3, "3 have an"), (3, 2, "3 have an")])
def test_the_note_on_main_effects_agrees_with_their_number(clear, shown, words):
    note = MainEffects(pd.DataFrame(index=range(clear)), 9, "odds ratio").note(shown)
    assert note.startswith(f"Of 9 effects, {words} interval that leaves out 1.")
    assert ("the largest" in note) == (shown < clear)


@pytest.mark.parametrize(
    ("risks", "expected"),
    [
        ({"yes": 0.38, "no": 0.39, None: 0.2}, True),
        ({"yes": 0.2, "no": 0.4, None: 0.19}, False),
        ({"yes": 0.2, "no": 0.4}, False),
        ({None: 0.2}, False),
        ({}, False),
    ],
)
def test_a_column_matters_by_absence_only_if_its_values_differ_less(risks, expected):
    cells = [{"level": level, "range": None, "rows": 100, "risk": [risk, 0, 1]} for level, risk in risks.items()]
    assert matters_by_absence({"cells": cells}) == expected


def test_a_question_that_only_some_were_asked_is_said_to_matter_by_its_absence():
    rng = np.random.default_rng(0)
    married, x = rng.random(300) < 0.5, rng.normal(size=300)
    frame = pd.DataFrame({"x": x, "years": np.where(married, rng.normal(size=300), np.nan)})
    frame["joy"] = 3 * married + x + 0.3 * rng.normal(size=300)
    answer = sections(ts.fit(ts.Model.infer(frame, outcome="joy"), frame, **SHORT))["columns"].answer
    assert "Next comes x." in answer and any(line.startswith("For years, most of the difference") for line in answer)


def test_a_name_for_several_columns_is_explained():
    alone, joint = {"columns": ["age"]}, {"columns": ["attend", "often", "weekly"]}
    assert on_joint_names([alone]) == ""
    assert on_joint_names([alone, joint]).startswith(" attend … weekly is 3 columns taken as one: attend, often")
