"""What is printed and drawn describes the rows that are counted beside it, and holds no figure that means nothing."""

import base64
import io
import os
import re
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.studies import QUICK
from torchslice.cli.main import main
from torchslice.cli.printing import print_results
from torchslice.outcomes.regression import cut
from torchslice.posterior.diagnostics import convergence
from torchslice.report.formatting import resume_command
from torchslice.report.tables import cluster_table, cluster_view


def table_of(posterior):
    return cluster_table(posterior._analysis, cluster_view(posterior._analysis, 10), 10)


def printed(posterior, capsys, folder="run"):
    print_results(posterior._analysis, Path(folder))
    return capsys.readouterr().out


def test_overlapping_clusters_are_shown_by_their_own_rows(capsys):
    rng, z = np.random.default_rng(0), np.arange(3000) % 2
    frame = pd.DataFrame(rng.normal(size=(3000, 2)) + 2.0 * z[:, None], columns=["a", "b"])
    frame = frame.assign(c=np.where(rng.random(3000) < 0.3 + 0.4 * z, "u", "v"), y=rng.random(3000) < 0.02 + 0.96 * z)
    model = ts.Model(ts.Gaussian(["a", "b"]), ts.Categorical("c"), outcome=ts.outcomes.Bernoulli("y", feedback=False))
    posterior = ts.fit(model, frame, chains=2, warmup=10, draws=20, initial_labels=z, search=False, inner_sweeps=0)
    table, figure = table_of(posterior), posterior.figures()["profiles"]
    drawn = {text.get_text() for text in figure.axes[2].texts}
    for cluster in (0, 1):
        rows = frame[posterior.partition().numpy() == cluster]
        level, share = next(rows.c.value_counts(normalize=True).items())
        marks = table["marked by"][cluster]
        assert float(re.search(r"a \w+ \((.*?)\)", marks)[1]) == pytest.approx(rows.a.mean(), abs=0.005)
        assert f"c = {level} ({share:.0%})" in marks and f"{100 * (rows.c == 'v').mean():.0f}" in drawn
        assert table.observed[cluster] == f"{rows.y.mean():.1%}"
        assert np.isclose(figure.axes[1].lines[-1].get_xdata(), rows.y.mean()).any()
    assert "In clusters 0, 1 it lies outside the interval" in " ".join(printed(posterior, capsys).split())


def test_a_cluster_with_no_event_is_not_said_to_lie_outside_its_interval():
    group = np.arange(80) % 2
    data = {"x": 20 * group + np.random.default_rng(0).normal(size=80), "y": group}
    posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y")), data, **QUICK)
    assert table_of(posterior).observed.tolist() == ["0.0%", "100.0%"] and "outside" not in posterior._repr_html_()


@pytest.mark.parametrize("family", [ts.outcomes.Bernoulli("quit"), ts.outcomes.Categorical("quit")])
def test_nothing_is_shown_of_a_cluster_that_was_not_asked(family):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], [80, 60, 40])
    frame = pd.DataFrame({"x": 20 * group + rng.normal(size=180), "cigarettes": rng.normal(10 * group, 1)})
    frame = frame.assign(brand=np.array(list("-ab"))[group], quit=rng.choice(["no", "yes"], 180))
    frame.loc[group == 0, ["cigarettes", "brand", "quit"]] = None
    frame.loc[150:, "cigarettes"] = None
    model = ts.Model(ts.Gaussian(["x", "cigarettes"], diagonal=True), ts.Categorical("brand"), outcome=family)
    posterior = ts.fit(model, frame, initial_labels=group, search=False, **QUICK)
    table = table_of(posterior)
    assert re.fullmatch(r"x low \(\S+\)", table["marked by"][0]) and table.outcomes.tolist() == ["0", "60", "40"]
    assert table.observed[0] == table.filter(like="probability").iloc[0, 0] == "-"
    assert f"cigarettes high ({frame.cigarettes[140:].mean():.1f} in 10 rows)" in table["marked by"][2]
    heat = posterior.figures()["profiles"].axes[2]
    assert np.ma.count_masked(heat.images[0].get_array()) == 2 and len(heat.texts) == 7


def test_dead_columns_and_wild_values_mark_nothing_but_small_units_do():
    rng, group = np.random.default_rng(0), np.arange(120) % 2
    apart = 8 * group - 4 + rng.normal(size=(4, 120))
    data = {"x": apart[0], "dead": 1e-33 * apart[1], "joules": 1e-19 * (20 + apart[2]), "same": np.full(120, 0.1)}
    data |= {"year": 1940 + apart[3], "wild": np.append(rng.normal(size=119), 1e6), "empty": np.full(120, np.nan)}
    model = ts.Model(ts.Gaussian(list(data), diagonal=True, prior="learned"))
    posterior = ts.fit(model, data, initial_labels=group, search=False, **QUICK)
    for marks in table_of(posterior)["marked by"][:2]:
        assert set(re.findall(r"(\w+) (?:high|low)", marks)) == {"x", "joules", "year"}
        assert re.search(r"year \w+ \(19\d\d", marks)
    names = [label.get_text() for label in posterior.figures()["profiles"].axes[1].get_xticklabels()]
    assert names == ["x", "joules", "year", "wild"]


def test_a_table_in_which_no_column_varies_is_still_reported():
    posterior = ts.fit(ts.Model(ts.Categorical("c")), {"c": ["a"] * 20}, chains=1, warmup=0, draws=4)
    assert set(table_of(posterior)["marked by"]) == {"no column stands out"} and "profiles" in posterior.figures()


def test_a_constant_has_no_ess_and_holds_no_run_back(capsys):
    x = np.random.default_rng(0).normal(size=40) + 12 * (np.arange(40) % 2)
    model = ts.Model(ts.Gaussian("x"), process=ts.DirichletProcess(0.3))
    posterior = ts.fit(model, {"x": x}, warmup=10, draws=60, until_converged=True, max_minutes=0.5)
    assert posterior.converged and posterior._analysis.history.ending == "converged"
    assert posterior.summary(level=0.9).loc["alpha", ["ess_bulk", "ess_tail"]].isna().all()
    assert np.isnan(posterior.diagnostics().ess["alpha"]) and posterior.diagnostics().settled["alpha"]
    text = printed(posterior, capsys)
    assert re.search(r"^alpha +0\.300$", text, re.MULTILINE) and "nan" not in text and "no estimate" not in text


def test_cut_draws_that_missed_their_tolerance_are_not_called_converged(monkeypatch, capsys):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=60) + 12 * (np.arange(60) % 2), "w": rng.normal(size=60), "y": rng.random(60) < 0.5}
    outcome = ts.outcomes.Bernoulli("y", fixed_effects="w", feedback=False)
    model = ts.Model(ts.Gaussian("x"), outcome=outcome, process=ts.DirichletProcess(0.1))
    monkeypatch.setattr(cut, "_LEAST_PROGRESS", np.inf)
    monkeypatch.setattr(cut, "_MAX_STAGES", 1)
    posterior = ts.fit(model, data, chains=8, warmup=5, draws=40, inner_sweeps=0)
    table = posterior.diagnostics()
    assert table.ess["risk[0]"] > 100 and table.settled["cluster[0]"] and not posterior.converged
    assert not table.settled[["risk[0]", "beta[w]", "predictions"]].any()
    assert "the outcome's draws cannot be trusted" in printed(posterior, capsys)


def test_chains_that_differ_on_a_year_print_it_as_one():
    assert convergence._odd_chains(np.array([[1936.0], [1976.0]])) == "chain 0 averages 1936 and chain 1 1976"


def test_control_characters_reach_neither_the_terminal_nor_the_report(tmp_path, capsys):
    group, odd = np.arange(90) % 3, "\x1b[31m\x07\x9b\ufffe"
    levels = np.array(["ok", f"bad{odd}", "two\nlines"])[group]
    noise = np.random.default_rng(0).normal(size=(2, 90))
    frame = pd.DataFrame({f"a{odd}": levels, f"x{odd}": 6 * group + noise[0], f"y{odd}": levels, f"w{odd}": noise[1]})
    outcome = ts.outcomes.Categorical(f"y{odd}", fixed_effects=f"w{odd}")
    model = ts.Model(ts.Categorical(f"a{odd}", select=True), ts.Gaussian(f"x{odd}"), outcome=outcome)
    with pytest.warns(ts.ConvergenceWarning) as caught:
        posterior = ts.fit(model, frame, **QUICK)
    page = posterior.report(tmp_path / "report.html").read_text(encoding="utf-8")
    images = [ElementTree.fromstring(base64.b64decode(image)) for image in re.findall(r'base64,([^"]+)', page)]
    for text in (page, "".join(images[0].itertext()), printed(posterior, capsys), posterior._repr_html_()):
        assert r"\x1b[31m" in text and not set(text) & set("\x1b\x07\x9b\ufffe")
    assert "\x1b" not in str(caught[-1].message) and f"bad{odd}" in set(posterior.profiles().level)


def test_predictions_on_windows_end_their_lines_once(tmp_path, monkeypatch):
    pd.DataFrame({"x": [0.1, 0.3, 5.0, 5.2]}).to_csv(data := tmp_path / "x.csv", index=False)
    ts.fit(ts.Model(ts.Gaussian("x")), data, out=tmp_path / "run", chains=1, warmup=0, draws=4)
    stream = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="\r\n", write_through=True)
    monkeypatch.setattr(os, "linesep", "\r\n")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["predict", str(tmp_path / "run"), str(data)]) == 0
    assert stream.buffer.getvalue().count(b"\r") == stream.buffer.getvalue().count(b"\n") == 5


@pytest.mark.parametrize(
    ("platform", "folder", "word"),
    [
        ("win32", r"runs\one", r"runs\one"),
        ("win32", r"C:\My runs\Ann's", r'''"C:\My runs\Ann's"'''),
        ("win32", "R&D", '"R&D"'),
        ("linux", "my runs", "'my runs'"),
    ],
)
def test_a_command_has_the_quotes_of_its_shell(platform, folder, word, monkeypatch):
    monkeypatch.setattr(sys, "platform", platform)
    assert resume_command(Path(folder), 50) == f"torchslice resume {word} --draws 50"
