"""The docs' code runs, their links lead somewhere, and the public interface is what they and the pin say."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import assert_matches
from torchslice.run.config import read_config
from torchslice.run.model_settings import model_of_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(page):
    names = {"__name__": "docs"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert isinstance(run(page)["posterior"], ts.Posterior)


def test_the_worked_block_and_family_are_exact():
    names = run(ROOT / "docs" / "models.md")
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
    (tmp_path / "config.yaml").write_text(blocks(ROOT / "docs" / "reference.md", "yaml")[0])
    model = model_of_settings(read_config(tmp_path / "config.yaml") | {"family": "bernoulli"})
    assert model.blocks[0].levels == {"smoker": ("never", "former", "current")} and model.blocks[1].prior.df == 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_the_public_names():
    table = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").split("## Fitting")[0]
    assert {
        name
        for line in table.splitlines()
        if line.startswith("| `")
        for name in re.findall(r"`(\w+)`", line.split("|")[1])
    } == set(ts.__all__)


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
