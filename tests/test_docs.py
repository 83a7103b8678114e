"""The manual's code runs, it stays short, and the public interface is what it and the pin say."""

import inspect
import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import assert_matches
from torchslice.cli.main import build_parser, main
from torchslice.run.config import read_config
from torchslice.run.model_settings import model_of_settings

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
SET_LENGTH = {"until_converged": False, "until_settled": False}
SHORT = {"fit": {"chains": 2, "warmup": 12, "draws": 8, **SET_LENGTH}, "resume": {"draws": 12, **SET_LENGTH}}
"""The pages give the real commands. These options replace theirs, so that each fit takes a second or two."""


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, *languages):
    """The language and the code of each such block, in order."""
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def study(rows, seed):
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=rows)
    return pd.DataFrame(
        {
            "id": 1000 * seed + np.arange(rows),
            "age": rng.uniform(20, 70, rows).round(1),
            "sex": rng.choice(["f", "m"], rows),
            "work": np.array(["office", "farm", "mine"])[group],
            "smoker": rng.choice(["never", "former", "current"], rows),
            "bmi": rng.normal(22 + 4 * group).round(2),
            "pulse": np.where(rng.random(rows) < 0.05, np.nan, rng.normal(60 + 10 * group, 3).round()),
            "weight": rng.uniform(0.5, 2, rows),
            "ill": (rng.random(rows) < 0.1 + 0.35 * group).astype(int),
        }
    )


def shortened(function, short):
    return lambda *arguments, **options: function(*arguments, **options | short)


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """The working folder, with the files that the pages speak of. Fits in it are short."""
    monkeypatch.chdir(tmp_path)
    study(240, 0).to_csv("study.csv", index=False)
    study(20, 1).to_csv("new.csv", index=False)
    rng = np.random.default_rng(0)
    np.save("embeddings.npy", 2 * rng.normal(size=(3, 48))[np.arange(300) % 3] + rng.normal(size=(300, 48)))
    shutil.copytree(ROOT / "configs", "configs")
    torch.manual_seed(0)  # a page's own layers would otherwise depend on the tests before it

    for home, name in ((ts.sklearn, "fit"), (ts, "fit"), (ts, "resume")):
        monkeypatch.setattr(home, name, shortened(getattr(home, name), SHORT[name]))


def run_torchslice(words):
    """What names a GPU runs on the CPU. `check` and `--compile` are slow and have their own tests."""
    given = build_parser().parse_args(words)
    if given.command == "check" or "--compile" in words:
        return
    words = [{"cuda": "cpu", "triton": "auto"}.get(word, word) for word in words]
    assert main([*words, *(f"--{name}={value}" for name, value in SHORT.get(given.command, {}).items())]) == 0


def run_command(words):
    """A command that installs, serves or measures is not run, but what it names must exist."""
    match [word for word in words if not re.fullmatch(r"[A-Z_]+=.*", word)]:
        case ["torchslice", *rest] | ["python", "-m", "torchslice", *rest]:
            run_torchslice(rest)
        case ["torchrun", *rest]:  # tests/run/test_processes.py runs it
            build_parser().parse_args(rest[rest.index("torchslice") + 1 :])
        case ["pip", "install", *rest]:
            extras = tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
            assert set(re.findall(r"\w+", ",".join(re.findall(r"\[(.*?)\]", " ".join(rest))))) <= set(extras)
        case ["tensorboard", "--logdir", folder]:
            assert list(Path(folder).rglob("events.*"))
        case ["python", script, *_] | [script, *_] if "/" in script:  # tests/test_examples.py runs the examples
            assert (ROOT / script).exists()
        case _:
            pytest.fail(f"No rule says how to test {words}.")


def run(page):
    names = {"__name__": "docs"}
    for language, code in blocks(page, "python", "sh"):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if words := shlex.split(line, comments=True):
                run_command(words)
    return names


def check_profile_regression(names):
    assert names["chances"].shape[0] == len(pd.read_csv("predicted.csv")) == 20
    rows = pd.read_csv("runs/study/clusters.csv")
    assert rows.get("group", rows.cluster).nunique() == 3


def check_clustering(names):
    assert names["table"].groupby("group").work.nunique().max() == 1 and names["filled"].pulse.notna().all()


def check_embeddings(names):
    assert names["groups"].bincount().tolist() == [100, 100, 100]
    assert names["losses"][-1] < names["losses"][0] / 2 and len(names["labels"][:3].unique()) == 3
    assert "the text of item" in text_of(Path("topics.html"))


CHECKS = {
    "profile-regression": check_profile_regression,
    "clustering": check_clustering,
    "embeddings": check_embeddings,
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python", "sh")], ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, readers_folder, recwarn, capsys):
    names = run(page)
    doubts = " ".join([capsys.readouterr().err, *(str(each.message) for each in recwarn)])
    assert not re.search("duplicates|repeats|dummies|is exactly", doubts), doubts
    if page.stem in CHECKS:
        CHECKS[page.stem](names)


@pytest.mark.parametrize(
    "line",
    ["torchslice fit --data study.csv --outcome nothing", "pip install .[nothing]", "python scripts/nothing.py", "ls"],
)
def test_a_wrong_command_fails(line, readers_folder):
    with pytest.raises((AssertionError, pytest.fail.Exception)):
        run_command(line.split())


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.stem)
def test_every_block_names_its_language(page):
    """Code in any other block would not be run."""
    assert set(re.findall(r"(?m)^```(.*)", text_of(page))[::2]) <= {"python", "sh", "yaml", "math", "text"}


def test_the_example_of_a_block_and_a_family_runs(monkeypatch):
    monkeypatch.setattr(ts, "fit", shortened(ts.fit, SHORT["fit"] | {"warmup": 60, "draws": 60}))
    posterior = runpy.run_path(str(ROOT / "examples" / "own_components.py"), run_name="__main__")["posterior"]
    assert posterior.partition()[:4].tolist() == [0, 1, 0, 1]
    assert 3 < posterior.trace["shape"].mean() < 5 and posterior.trace["rate"].mean() < 1


def test_that_block_and_family_are_exact():
    names = runpy.run_path(str(ROOT / "examples" / "own_components.py"))
    x, y = np.array([0, 1, np.nan, 4, 7, 9]), np.array([0.5, 2, 1, np.nan, 8, 5])
    rates, log_weights = exact.quantile_grid(stats.lognorm(2.0), 60)
    means = np.exp(np.linspace(-16, 5, 800))  # an even grid in the logarithm, on which the integrand is smooth
    log_prior = stats.expon.logpdf(means, scale=1 / rates[:, None]) + np.log(means * np.log(means[1] / means[0]))

    def marginal(rows):
        cells = x[[row for row in rows if not np.isnan(x[row])], None]
        return logsumexp(stats.poisson.logpmf(cells, means).sum(0) + log_prior, 1) if len(cells) else 0 * rates

    counts = exact.Term(marginal, log_weights)
    outcome = exact.outcome(
        lambda eta, _: stats.gamma.logpdf(y[:, None, None, None], 3, scale=np.exp(eta) / 3), stats.t(7, 0, 2.5)
    )
    model = ts.Model(names["Counts"]("x"), outcome=names["Gamma"]("y", shape=3.0), process=ts.DirichletProcess(1.0))
    assert_matches(model, {"x": x, "y": y}, exact.Listing.of(6, exact.pitman_yor(1.0), counts, outcome))


def test_the_example_config_is_a_model(tmp_path):
    (tmp_path / "config.yaml").write_text(blocks(ROOT / "docs" / "reference" / "commands.md", "yaml")[0][1])
    model = model_of_settings(read_config(tmp_path / "config.yaml") | {"family": "bernoulli"})
    assert model.blocks[0].levels == {"smoker": ("never", "former", "current")} and model.blocks[1].prior.df == 4


def test_the_manual_is_short():
    assert sum(len(text_of(page).split()) for page in MANUAL) <= 20_000


def test_the_readme_links_to_pages_and_headings_that_exist():
    """The site's strict build checks the links within the manual."""
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text_of(ROOT / "README.md")):
        assert (ROOT / path).exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text_of(ROOT / path))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_pages_that_the_source_names_exist():
    files = [path for folder in ("torchslice", "scripts", "examples") for path in (ROOT / folder).rglob("*.py")]
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", text_of(path))}
    assert {page for page in named if not (ROOT / page).exists()} == set()


def test_the_api_page_lists_and_renders_the_public_names():
    page = text_of(ROOT / "docs" / "reference" / "api.md")
    first_cells = [line.split("|")[1] for line in page.splitlines() if line.startswith("| `")]
    assert set(re.findall(r"`(\w+)`", "".join(first_cells))) == set(ts.__all__)
    public = {*ts.__all__, *(f"outcomes.{name}" for name in ts.outcomes.__all__)} - {"outcomes"}
    assert public <= set(re.findall(r"(?m)^::: torchslice\.(\S+)", page))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def public_interface():
    members = {name: getattr(ts, name) for name in ts.__all__ if name != "outcomes"}
    members |= {f"outcomes.{name}": getattr(ts.outcomes, name) for name in ts.outcomes.__all__}
    for name, member in members.items():
        plain = member is ts.Posterior or (inspect.isclass(member) and issubclass(member, Exception))
        yield name if plain else name + signature(member)
        if member in (ts.Posterior, ts.Sampler, ts.Block, ts.LearnedBlock, ts.outcomes.Family):
            for key, value in vars(member).items():
                if not key.startswith("_"):
                    yield f"{name}.{key}" + (signature(value) if inspect.isfunction(value) else "")


def test_public_names_and_signatures_are_pinned():
    """Add to the pin freely. A line may be extended by an option with a default, and never removed."""
    assert sorted(public_interface()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()
