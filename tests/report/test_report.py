"""The report and the CSV files."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import torchslice as ts
from tests.studies import QUICK, study, study_model
from torchslice.report.formatting import describe_model
from torchslice.report.tables import summary_table

NAMES = ["<script>alert(1)</script>", "=1+1", "$x_{", "$a$ 患者"]


def test_the_report_is_one_file_that_opens_with_the_verdict(tmp_path):
    posterior = ts.fit(study_model(), study(), **QUICK)
    page = posterior.report(tmp_path / "deep" / "report.html").read_text()
    assert page.index("Not converged") < page.index("probability of ill = Yes") < page.index("<img")
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []
    figures = posterior.figures()
    assert list(figures) == ["profiles", "fixed_effects", "clusters", "traces", "similarity", "density"]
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


def test_many_clusters_and_columns_are_cut_to_what_can_be_read():
    labels = np.arange(900) % 45
    x = np.random.default_rng(0).integers(3, size=(45, 300))[labels]
    posterior = ts.fit(
        ts.Model(ts.Categorical("x")), {"x": x}, initial_labels=labels, search=False, chains=1, warmup=0, draws=4
    )
    assert posterior.figures()["profiles"].axes[1].images[0].get_array().shape == (40, 36)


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
