"""The learned priors against the listing, with their own parameters integrated over quasi-random points."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, multigammaln

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, assert_matches, sample, table, worst_error
from torchslice.covariates.categorical import learned

ROWS = 6
ONE = ts.DirichletProcess(alpha=1.0)
POINTS = 2**13
EQUAL = np.full(POINTS, -np.log(POINTS))
HOLED = X[[0, 1, 2, 3, 4, 6]]  # four complete rows on one line would need hundreds of sweeps of warm-up
HOLED[[1, 4], 1] = np.nan
SCHEMES = {"anchored": {"chains": 400}, "polya_urn": {"chains": 300}, "blocked": {"warmup": 150, "chains": 200}}


def uniforms(count):
    return stats.qmc.Sobol(count, seed=0).random(POINTS).T


def with_selection(own, baselines, uniform):
    """A column's marginal mixed with its baseline's, and ρ: 0 half the time, and otherwise Beta(½, ½)."""
    rho = np.sin(np.pi * np.maximum(uniform - 0.5, 0)) ** 2
    return lambda rows: np.log(rho * np.exp(own(rows)) + (1 - rho) * np.exp(np.nansum(baselines[list(rows)]))), rho


def categorical(codes, select):
    """Two columns of three levels."""
    u = uniforms(8)
    a, columns = 0.02 + stats.expon(scale=2).ppf(u[:6]).reshape(2, 3, -1), []
    values = {"dirichlet_concentration": np.exp(np.log(a).mean((0, 1)))}
    for index, column in enumerate(codes.T):

        def own(rows, column=column, a=a[index]):
            counts = np.bincount(column[list(rows)] + 1, minlength=4)[1:, None]
            return (gammaln(a + counts) - gammaln(a)).sum(0) + gammaln(a.sum(0)) - gammaln(a.sum(0) + counts.sum())

        if select:
            frequencies = np.bincount(column[column >= 0]) / (column >= 0).sum()
            baselines = np.where(column >= 0, np.log(frequencies[column]), np.nan)
            own, values[f"relevance:{index}"] = with_selection(own, baselines, u[6 + index])
        columns.append(own)
    return exact.Term(lambda rows: sum(column(rows) for column in columns), EQUAL, values)


def standardised(x):
    low, centre, high = np.nanquantile(x, [0.1, 0.5, 0.9], axis=0, method="inverted_cdf")
    return (x - centre) / ((high - low) / 2.563)


def normal_inverse_wishart(x, kappa, df, scale):
    """The marginal likelihood of complete rows at each point of the hyperparameters."""
    n, d = x.shape
    total = x.sum(0)
    after = scale + x.T @ x - np.outer(total, total) / (kappa + n)[:, None, None]
    determinants = df / 2 * np.linalg.slogdet(scale)[1] - (df + n) / 2 * np.linalg.slogdet(after)[1]
    gammas = multigammaln((df + n) / 2, d) - multigammaln(df / 2, d)
    return gammas + determinants + d / 2 * np.log(kappa / (kappa + n)) - n * d / 2 * np.log(np.pi)


def df_and_kappa(block, u):
    return block + stats.lognorm(1.5, scale=block + 2).ppf(u[0]), u[1] ** 2


def full(x, fixed=False):
    """Only the second column has holes, so its cells are a regression on the first column's."""
    x, u = standardised(x), uniforms(5)
    df, kappa = df_and_kappa(2, u)
    first, second, cross = stats.chi(2).ppf(u[2]), stats.chi(1).ppf(u[3]), stats.norm.ppf(u[4])
    root = np.stack([first, 0 * first, cross, second], -1).reshape(-1, 2, 2)  # Bartlett's decomposition
    z = np.nan_to_num((x - np.nanmean(x, 0)) / np.nanstd(x, 0, ddof=1))
    correlation = 0.0 if fixed else np.mean(z[:, 0] * z[:, 1]) * (1 - 2 / ROWS)
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]]) @ root
    typical = root @ root.swapaxes(1, 2) / 8
    scale, variances = df[:, None, None] * typical, typical[:, [0, 1], [0, 1]]
    if fixed:
        scale, variances = scale * [[1, 0], [0, 0]] + [[0, 0], [0, 0.4]], variances[:, :1]

    def marginal(rows):
        some = x[list(rows)]
        complete = some[~np.isnan(some[:, 1])]
        both = normal_inverse_wishart(complete, kappa, df, scale)
        of_all, of_complete = (
            normal_inverse_wishart(y[:, :1], kappa, df - 1, scale[:, :1, :1]) for y in (some, complete)
        )
        return both + of_all - of_complete

    width = np.exp(np.log(variances).mean(1) / 2)
    return exact.Term(marginal, EQUAL, {"gaussian_kappa": kappa, "gaussian_width": width, "inverse_df": 1 / df})


def diagonal(x, select):
    x, u = (x - np.nanmean(x, 0)) / np.nanstd(x, 0, ddof=1) if select else standardised(x), uniforms(6)
    df, kappa = df_and_kappa(1, u)
    typical, columns = stats.chi2(1).ppf(u[2:4]) / 4, []
    values = {"gaussian_kappa": kappa, "gaussian_width": typical.prod(0) ** 0.25, "inverse_df": 1 / df}
    for index, column in enumerate(x.T):

        def own(rows, column=column, scale=(df * typical[index])[:, None, None]):
            cells = column[list(rows)]
            return normal_inverse_wishart(cells[~np.isnan(cells), None], kappa, df, scale)

        if select:
            own, values[f"relevance:{index}"] = with_selection(own, stats.norm.logpdf(column), u[4 + index])
        columns.append(own)
    return exact.Term(lambda rows: sum(column(rows) for column in columns), EQUAL, values)


def gaussian_error(block, x, term, **options):
    """ν has a long tail, so its inverse is compared."""
    labels, trace = sample(ts.Model(block, process=ONE), {"x": x}, **{"warmup": 70} | options)
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), term)
    return worst_error(labels, trace | {"inverse_df": 1 / trace["gaussian_df"]}, listing)


@pytest.mark.parametrize(("scheme", "select"), [*((scheme, False) for scheme in SCHEMES), ("anchored", True)])
def test_categorical(scheme, select):
    codes = CODES[:ROWS].copy()
    codes[2, 1] = -1
    model = ts.Model(ts.Categorical("c*", prior="learned", levels=3, select=select), process=ONE)
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), categorical(codes, select))
    data = table(np.vstack([codes, [0, 0]]))[:ROWS]
    assert_matches(model, data, listing, scheme=scheme, **{"warmup": 70} | SCHEMES[scheme])


@pytest.mark.parametrize(("scheme", "holes"), [("anchored", False), *((scheme, True) for scheme in SCHEMES)])
def test_full_gaussian(scheme, holes):
    x = HOLED if holes else X[:ROWS]
    worst = gaussian_error(ts.Gaussian("x", prior="learned"), x, full(x), scheme=scheme, **SCHEMES[scheme])
    assert worst[0] < LIMIT, worst


def test_full_gaussian_with_a_collinear_column_whose_scale_is_fixed():
    x = X[:ROWS, :1] * [1, -2]
    worst = gaussian_error(ts.Gaussian("x", prior="learned"), x, full(x, fixed=True))
    assert worst[0] < LIMIT, worst


@pytest.mark.parametrize(("scheme", "select"), [("anchored", False), ("anchored", True), ("blocked", False)])
def test_diagonal_gaussian(scheme, select):
    block = ts.Gaussian("x", prior="learned", diagonal=True, select=select)
    worst = gaussian_error(block, HOLED, diagonal(HOLED, select), scheme=scheme, **SCHEMES[scheme])
    assert worst[0] < LIMIT, worst


def test_another_hyperprior_misses_the_listing(monkeypatch):
    monkeypatch.setattr(learned, "RATE", 0.6)
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), categorical(CODES[:ROWS], False))
    model = ts.Model(ts.Categorical("c*", prior="learned"), process=ONE)
    assert worst_error(*sample(model, table()[:ROWS]), listing)[0] > LIMIT


@pytest.mark.parametrize("diagonal", [False, True])
def test_rounding_error_draws_no_chain_to_an_astronomical_df(diagonal):
    model = ts.Model(ts.Gaussian("x", prior="learned", diagonal=diagonal), process=ONE)
    _, trace = sample(model, {"x": X}, chains=300, warmup=40, draws=20, split_merge=0.1)
    assert trace["gaussian_df"].max() < 1e5  # over six sds out in its prior
