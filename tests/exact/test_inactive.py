"""An inactive block's profiles, densities and cells, against the listing of the partitions that the others give."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, Y, errors, table
from tests.exact.test_assignment import by_chains

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")]
PRIOR = ts.NormalInverseWishart([0.0, 0.0], 0.5, 4, [[1.0, 0.3], [0.3, 1.0]])
PRECISIONS, PRECISION_WEIGHTS = exact.quantile_grid(stats.gamma(3, scale=1 / 2), 40)
HOLED = np.where(np.arange(14).reshape(7, 2) == 2, np.nan, X)
GAUSSIANS = {
    "diagonal": (
        ts.Gaussian("x*", diagonal=True, prior=PRIOR, active=False),
        lambda x: exact.Term(lambda rows: sum(exact.inverse_gamma_column(each, 0, 0.5, 4, 1)(rows) for each in x.T)),
    ),
    "full": (
        ts.Gaussian("x*", prior=PRIOR, active=False),
        lambda x: exact.inverse_wishart(x, np.zeros(2), 0.5, 4, PRIOR.scale.numpy()),
    ),
    "not conjugate": (
        ts.Gaussian("x1", prior=ts.MeanPrecision(dist.Normal(0.0, 1.0), dist.Gamma(3.0, 2.0)), active=False),
        lambda x: exact.mean_precision(x[:, 1:], 0, np.eye(1), PRECISIONS[:, None, None], PRECISION_WEIGHTS, False),
    ),
}
PARTITION = np.array([0, 0, 0, 1, 1, 1])


def fitted(name):
    outcome = ts.outcomes.Bernoulli("y", theta=dist.Normal(0.0, 3.0))
    blocks = (
        GAUSSIANS[name][0],
        ts.Categorical("c0", levels=3, prior=0.2),
        ts.Categorical("c1", levels=3, prior=0.3, active=False),
    )
    model = ts.Model(*blocks, outcome=outcome, process=ts.DirichletProcess(alpha=1.0))
    return ts.fit(model, table(x=HOLED)[:6], chains=400, warmup=25, draws=8, search=False, inner_sweeps=0)


def listing(rows, y=np.nan, c0=CODES[6, 0]):
    """Of the six fitted rows, or of those and a new one. The inactive columns have no part in it."""
    active = exact.categorical(np.append(CODES[:6, 0], c0)[:, None], 3, 0.2)
    return exact.Listing.of(rows, exact.pitman_yor(1.0), active, exact.bernoulli(np.append(Y[:6], y), stats.norm(0, 3)))


def log_of_last_row(term, labels):
    """Its predictive density in its own cluster."""
    rows = tuple(np.flatnonzero(labels == labels[-1]))
    return float(np.squeeze(term.marginal(rows) - (term.marginal(rows[:-1]) if rows[:-1] else 0)))


def chances_of_c1(listed):
    terms = [exact.categorical(np.append(CODES[:6, 1], level)[:, None], 3, 0.3) for level in range(3)]
    return listed.probabilities @ np.exp([[log_of_last_row(term, z) for term in terms] for z in listed.labels])


def mean_in(values, rows, prior_total, prior_rows):
    cells = values[rows][~np.isnan(values[rows])]
    return (prior_total + cells.sum()) / (prior_rows + len(cells))


@pytest.fixture(scope="module")
def diagonal():
    return fitted("diagonal")


@pytest.mark.parametrize("name", GAUSSIANS)
def test_the_density_is_that_of_the_active_cells_and_outcome_times_that_of_the_rest_given_the_active(name, diagonal):
    given, terms = listing(7), [GAUSSIANS[name][1](HOLED), exact.categorical(CODES[:, 1:], 3, 0.3)]
    inactive = logsumexp([sum(log_of_last_row(term, z) for term in terms) for z in given.labels], b=given.probabilities)
    expected = listing(7, Y[6]).log_evidence - listing(6).log_evidence + inactive
    parts = by_chains(diagonal if name == "diagonal" else fitted(name))
    found = [part.log_density(table()[6:]).exp().item() for part in parts]
    assert errors(found, np.exp(expected)) < LIMIT + 1.5  # t with 19 df
    assert np.std(found) < 0.2 * np.mean(found)


def test_profiles_are_the_posterior_means_given_each_partition(diagonal):
    listed = listing(6)
    features = [
        (HOLED[:6, 0], 0, 0.5),
        (HOLED[:6, 1], 0, 0.5),
        *((1.0 * (CODES[:6, 1] == k), 0.3, 0.9) for k in range(3)),
    ]
    by_row = [[[mean_in(v, z == own, *prior) for v, *prior in features] for own in z] for z in listed.labels]
    expected = np.tensordot(listed.probabilities, by_row, 1).reshape(2, 3, -1).mean(1).ravel()
    found = [part.profiles(PARTITION).query("column in ('x0', 'x1', 'c1')")["mean"] for part in by_chains(diagonal)]
    assert errors(found, expected).max() < LIMIT + 1.5


def test_a_missing_cell_is_filled_in_from_the_active_cells_and_the_outcome(diagonal):
    listed, x = listing(7, Y[6]), np.append(HOLED[:6, 1], np.nan)
    expected = listed.probabilities @ [mean_in(x, z == z[-1], 0, 0.5) for z in listed.labels]
    found = [part.impute(table()[6:].assign(x1=np.nan)).x1.item() for part in by_chains(diagonal)]
    assert errors(found, expected) < LIMIT + 1.5


def test_simulated_inactive_cells_tell_nothing_more_of_the_outcome(diagonal):
    cells, expected = [(c0, y) for c0 in range(3) for y in (0, 1)], []
    for c0, y in cells:
        chance = np.exp(listing(7, y, c0).log_evidence - listing(6).log_evidence)
        expected += list(chance * chances_of_c1(listing(7, c0=c0)))
    samples = (part.sample(3000, seed=seed) for seed, part in enumerate(by_chains(diagonal)))
    found = [np.bincount(rows.c0 * 6 + rows.y * 3 + rows.c1, minlength=18) / 3000 for rows in samples]
    assert errors(found, expected).max() < LIMIT + 1.5
