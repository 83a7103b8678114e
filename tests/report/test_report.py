"""The report and the CSV files."""

import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchslice as ts
from tests.studies import QUICK, study, study_model
from torchslice.cli.printing import print_results
from torchslice.report.formatting import describe_model, interval, number
from torchslice.report.tables import summary_table

NAMES = ["<script>alert(1)</script>", "=1+1", "$x_{", "$a$ 患者"]


def test_the_report_is_one_file_that_opens_with_the_verdict(tmp_path):
    posterior = ts.fit(study_model(), study(), **QUICK)
    page = posterior.report(tmp_path / "deep" / "report.html").read_text()
    assert page.index("Not converged") < page.index("probability of ill = Yes") < page.index("<img")
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []
    figures = posterior.figures()
    assert list(figures) == ["profiles", "map", "fixed_effects", "clusters", "traces", "similarity", "density"]
    assert page.count("<img") == len(figures) and all(isinstance(figure, Figure) for figure in figures.values())


def test_odd_names_stay_text(tmp_path):
    frame = study().rename(columns={"height": NAMES[0], "colour": NAMES[1], "age": NAMES[3], "ill": "$y_{$"})
    frame[NAMES[1]] = frame[NAMES[1]].map(dict(zip(["red", "grün", "None"], NAMES, strict=False)))
    blocks = ts.Categorical(NAMES[1], select=True), ts.Gaussian(NAMES[0])
    posterior = ts.fit(
        ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("$y_{$", fixed_effects=NAMES[3])), frame, out=tmp_path, **QUICK
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    drawn = "".join(
        "".join(ElementTree.fromstring(base64.b64decode(image)).itertext())
        for image in re.findall(r"base64,([^\"]+)", page)
    )
    assert all(name in drawn for name in NAMES)
    assert {"'=1+1", "$x_{"} <= set(pd.read_csv(tmp_path / "profiles.csv").level)
    assert "=1+1" in set(posterior.profiles().column)
    for shown in (posterior._repr_html_(), posterior.model._repr_html_()):
        assert "<script" not in shown and "&lt;script&gt;" in shown
        assert 3 <= len(ElementTree.fromstring(shown).findall(".//tbody/tr")) <= 10


def test_many_clusters_and_columns_are_cut_to_what_can_be_read(tmp_path, capsys):
    labels = np.arange(900) % 60
    x = np.random.default_rng(0).integers(3, size=(60, 300))[labels]
    model = ts.Model(ts.Categorical("x", select=True))
    posterior = ts.fit(model, {"x": x}, initial_labels=labels, search=False, chains=1, warmup=0, draws=4)
    figures = posterior.figures()
    assert figures["profiles"].axes[1].images[0].get_array().shape == (40, 36)
    named, ranked = figures["relevance"].axes
    assert len(named.get_yticklabels()) == 40 and len(ranked.lines[0].get_xdata()) == 300
    places = torch.tensor([text.get_position() for text in figures["map"].axes[0].texts])
    assert len(places) == 60 and torch.pdist(places).min() > 0.04
    print_results(posterior._analysis, tmp_path)
    assert len(capsys.readouterr().out.splitlines()) < 70


@pytest.mark.parametrize("kinds", ["c", "g", "cg"])
def test_the_map_keeps_clusters_apart_and_fades_doubtful_rows(kinds):
    rng, truth = np.random.default_rng(0), np.arange(400) % 8
    codes = np.where(rng.random((400, 10)) < 0.9, rng.integers(4, size=(8, 10))[truth], rng.integers(4, size=(400, 10)))
    data = {"c": codes.astype(float), "g": 4 * rng.normal(size=(8, 6))[truth] + rng.normal(size=(400, 6))}
    for values in data.values():
        values[rng.random(values.shape) < 0.1] = values[-1] = np.nan
    blocks = {"c": ts.Categorical("c"), "g": ts.Gaussian("g", diagonal=True)}
    posterior = ts.fit(ts.Model(*map(blocks.get, kinds)), data, initial_labels=truth, search=False, **QUICK)
    drawn = posterior._analysis.rows.map
    distances = torch.cdist(drawn["points"], drawn["points"]).fill_diagonal_(torch.inf)
    assert drawn["rows"].tolist() == list(range(400))
    assert (truth[distances.topk(10, largest=False).indices] == truth[:, None]).mean() > 0.95
    assert distances.amin(1).median() > 0.01, "points do not hide each other"
    opacity = posterior.figures()["map"].axes[0].collections[0].get_facecolors()[:, 3]
    assert opacity.min() < 0.3 and np.median(opacity) > 0.9


def test_the_printed_result_fits_100_columns_and_names_what_marks_each_cluster(capsys):
    long = "the year in which the person was born, by their own account"
    frame = study().assign(grade=lambda f: f.colour + " and a long name of a level")
    frame[long] = 1936 + 20 * (np.arange(120) % 3) + np.random.default_rng(0).normal(size=120)
    model = ts.Model(ts.Gaussian([long, "height"]), outcome=ts.outcomes.Categorical("grade", fixed_effects="age"))
    print_results(ts.fit(model, frame, **QUICK)._analysis, Path("run"))
    printed = capsys.readouterr().out
    assert max(len(line) for line in printed.splitlines() if "--logdir" not in line) <= 100
    assert printed.split()[:2] == ["Not", "converged:"] and printed.count("predicted: ") == 3
    assert re.search(r"low\s+\(193\d\)", printed) and re.search(r"high\s+\(197\d\)", printed)


def test_numbers_keep_the_digits_that_matter():
    values = [1936.2, 26217.0, 99.96, 0.012345, -7.0, 0.0, 3e-7]
    assert list(map(number, values)) == ["1936", "26,217", "100", "0.0123", "-7.00", "0", "3.00e-07"]
    assert number(51.5074, spread=0.02) == "51.507"
    assert interval(2020.26, 2020.1, 2020.4) == "2020.26 (2020.10 to 2020.40)"


def test_the_plot_of_risks_hides_neither_a_value_nor_an_interval():
    data = {
        "x": np.repeat([0.0, 9.0], 20) + np.linspace(0, 1, 40),
        "t": np.linspace(1, 2, 40),
        "e": np.repeat([1, 0], 20),
    }
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Weibull("t", event="e", shape=0.5))
    posterior = ts.fit(model, data, chains=4, warmup=10, draws=40)
    risks, axes = posterior.profiles().query("kind == 'risk'"), posterior.figures()["profiles"].axes[1]
    assert risks.upper.max() > 12 * risks["mean"].max(), "a cluster with no event has a very long interval"
    assert "the data say little" in posterior._repr_html_() and "helped to form" not in posterior._repr_html_()
    assert sorted(axes.lines[0].get_xdata()) == sorted(risks["mean"])
    assert axes.get_xlim()[0] <= risks.lower.min() and risks.upper.max() <= axes.get_xlim()[1]


def test_the_model_is_described_with_its_learned_priors_transforms_and_rounding():
    block = ts.Gaussian(["height", "age"], prior="learned", transform={"height": "log"}, resolution={"age": 1})
    analysis = ts.fit(ts.Model(block), study(), chains=1, warmup=0, draws=4)._analysis
    assert describe_model(analysis.model, analysis.schema)[1:4] == [
        "Gaussian (full covariance, learned prior) columns: height, age.",
        "Modelled on the log scale, and reported in their own units: height.",
        "Treated as rounded: age to 1.",
    ]


def test_any_vector_trace_is_exported_and_cut_short_in_the_table():
    posterior = ts.fit(study_model(), study(), chains=2, warmup=0, draws=4)
    analysis, names = posterior._analysis, [f"x{index}" for index in range(30)]
    analysis.trace["spread"] = torch.arange(30.0).expand(2, 4, -1)
    analysis.schema["trace_labels"]["spread"] = names
    del analysis.scalars, analysis.summary
    assert list(posterior.to_arviz()["posterior"]["spread"].spread_entry) == names
    table, note = summary_table(analysis, 2)
    assert list(table.quantity[-4:]) == ["beta[age]", "beta[sex=m]", "spread[x29]", "spread[x28]"]
    assert "spread (30 entries)" in note


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_the_density_of_a_logged_column_is_drawn_only_where_it_has_one(columns):
    data = dict(zip("ab", np.random.default_rng(0).lognormal(size=(2, 60)), strict=True))
    posterior = ts.fit(ts.Model(ts.Gaussian(columns, transform="log")), data, chains=1, warmup=0, draws=4)
    assert posterior.figures()["density"].axes[0].lines[0].get_xdata().min() > 0
