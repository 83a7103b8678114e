"""The command line, as a user types it."""

import inspect
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import torchslice as ts
from tests.studies import FLAGS, QUICK, assert_same_draws, command, study, study_model
from torchslice.run.config import read_config
from torchslice.run.model_settings import model_of_settings
from torchslice.run.settings import SETTINGS, options_of

SHORT = [f"--{name}={value}" for name, value in QUICK.items()]
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().assign(id=range(120), site="A").to_csv("study.csv", index=False)


def test_fit_report_and_predict(capsys):
    assert command("fit", "--data", "study.csv", *FLAGS, *SHORT, "--device", "cpu") == 0
    printed = capsys.readouterr()
    assert (
        "beta[sex=m]" in printed.out
        and "Not converged" in printed.out
        and "--logdir runs/study/tensorboard" in printed.out
    )
    assert "chain 1  22/22" in printed.err and "chain 1  " not in printed.out
    posterior = ts.fit(study_model(), study(), device="cpu", **QUICK)
    assert_same_draws(ts.load("runs/study"), posterior)

    Path("study.csv").unlink()
    Path("runs/study/report.html").unlink()
    assert command("report", "runs/study") == 0 and Path("runs/study/report.html").exists()
    study(7, 1).drop(columns="ill").to_csv("new.csv", index=False)
    assert command("predict", "runs/study", "new.csv", "--out", "risks.csv") == 0
    chance, cluster = posterior.assign(study(7, 1)).max(1)
    expected = (
        posterior.predict(study(7, 1)).to_frame().assign(cluster=cluster.numpy(), cluster_probability=chance.numpy())
    )
    pd.testing.assert_frame_equal(pd.read_csv("risks.csv"), expected)


def test_with_only_an_outcome_the_rest_is_inferred_and_said(capsys):
    assert command("fit", "--data", "study.csv", "--outcome", "ILL", "--exclude", "age,sex", *SHORT) == 0
    printed = capsys.readouterr().out
    assert "bernoulli" in printed and "Left out: id (identifier), site (constant)" in printed
    config = yaml.safe_load(Path("runs/study/config.yaml").read_text())
    assert (config["categorical"], config["gaussian"]) == (["colour", "code"], ["height", "weight"])


def test_a_flag_overrides_the_config_which_is_read_as_people_write_it():
    study().rename(columns={"ill": "no"}).to_csv("study.csv", index=False)
    text = (
        "data: study.csv\ncategorical: c*\noutcome: no\npositive: yes\nalpha:\xa01e-3\ndraws: 1e3\nkeep: "
        "null\nfixed-effects: [age]\nlevels: {code: [15, 5, -5]}\n"
    )
    Path("config.yaml").write_text(text, encoding="utf-8-sig")
    assert command("fit", "config.yaml", *SHORT, "--no-search", "--out", "run") == 0
    posterior = ts.load("run")
    assert posterior.labels.shape == (2, 12, 120) and (posterior.trace["alpha"] == 1e-3).all()
    assert posterior.profiles().query("cluster == 0 and column == 'code'").level.tolist() == [15, 5, -5]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit", "--data"),
        ("fit --data absent.csv", "no file absent.csv"),
        ("fit --data study.csv --outcome il", "Did you mean 'ill'"),
        ("fit --data study.csv --chians 2", "Did you mean '--chains'"),
        ("fit --data study.csv --chains two", "chains must be a whole number"),
        ("fit --data study.csv --alpha Normal(0,1)", "support"),
        ("fit --data study.csv --outcome ill --family bernouli", "Did you mean 'bernoulli'"),
        ("fit --data study.csv --outcome age --family binomial", "needs trials"),
        ("fit --data study.csv --outcome ill --family bernoulli --exposure age", "takes no exposure"),
        ("fit --data study.csv --fixed-effects age", "no outcome"),
        ("fit --data study.csv --out study.csv", "is a file"),
        ("fit study.csv", "after --data"),
        ("fit misspelt.yaml", "no option 'warmpu'. Did you mean 'warmup'"),
        ("fit twice.yaml", "line 2: 'draws' is given twice"),
        ("fit absent.yaml", "cannot be read"),
        ("resume nowhere", "not a run folder"),
        ("predict nowhere study.csv", "not a run folder"),
        ("simulate widest --out x.csv", "Did you mean 'wide'"),
        ("plot", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(words, message, capsys):
    Path("misspelt.yaml").write_text("warmpu: 3\n")
    Path("twice.yaml").write_text("draws: 3\ndraws: 4\n")
    before = set(Path().rglob("*"))
    assert command(*words.split()) == 2
    printed = capsys.readouterr().err
    assert message in printed and printed.count("\n") == 1
    assert set(Path().rglob("*")) == before


def test_help_loads_nothing_heavy():
    code = "import sys; from torchslice.cli.main import build_parser; build_parser().format_help(); print(*sys.modules)"
    assert not {"torch", "pandas", "numpy"} & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )
    assert "--fixed-effects" in subprocess.check_output(
        [sys.executable, "-m", "torchslice", "fit", "--help"], text=True
    )


def test_every_option_of_fit_is_a_flag_with_the_same_default():
    parameters = inspect.signature(ts.fit).parameters
    assert parameters.keys() - {"model"} <= SETTINGS.keys()
    assert parameters.keys() - inspect.signature(ts.Sampler).parameters.keys() == {
        "warmup",
        "draws",
        "keep",
        "out",
        "progress",
        "weights",
        "until_settled",
        "until_converged",
        "max_minutes",
        "groups",
        "held_out",
    }
    assert all(
        parameters[name].default == SETTINGS[name].default
        for name in parameters.keys() - {"model", "data", "dtype", "progress"}
    )


@pytest.mark.parametrize("name", ["demo", "counts", "survival", "simulated"])
def test_the_example_configs_run(name, capsys):
    assert command("simulate", "mixed", "--rows", 300, "--out", "mixed.csv") == 0
    brief = "--chains", 1, "--warmup", 4, "--draws", 4, "--no-until-settled"
    assert command("fit", CONFIGS / f"{name}.yaml", *brief) == 0
    assert "The best partition" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted((CONFIGS / "papers").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_papers_configs_name_a_scheme_that_runs_their_process(path):
    settings = read_config(path)
    assert options_of(settings).scheme in ("auto", *model_of_settings(settings).process.schemes)
