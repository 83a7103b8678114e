"""The exact posterior over all partitions of a few rows. It uses numpy and scipy, and nothing of the product.

A *term* is one factor of the likelihood. It gives the marginal likelihood of any set of rows at each
point of a grid over the parameters that clusters share, and the log weights of that grid.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp, multigammaln


@cache
def partitions(rows):
    """Every partition, as labels in order of first appearance."""
    found = [(0,)]
    for _ in range(rows - 1):
        found = [(*labels, new) for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def blocks_of(labels):
    return [tuple(np.flatnonzero(labels == label)) for label in range(labels.max() + 1)]


def quantile_grid(distribution, points):
    """Gauss-Legendre nodes in the distribution's quantiles, and their log weights."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return distribution.ppf((nodes + 1) / 2), np.log(weights / 2)


def grid_of(prior, points):
    return (np.array([float(prior)]), np.zeros(1)) if np.isscalar(prior) else quantile_grid(prior, points)


@dataclass
class Term:
    marginal: Callable
    log_weights: np.ndarray = field(default_factory=lambda: np.zeros(1))
    values: dict = field(default_factory=dict)
    """Traced quantities at each grid point."""

    def __post_init__(self):
        self.marginal = cache(self.marginal)

    def on_grid(self, labels):
        return self.log_weights + sum(self.marginal(rows) for rows in blocks_of(labels))


class Prior(Term):
    """A process: its `marginal` takes the sorted cluster sizes."""

    def on_grid(self, labels):
        return self.log_weights + self.marginal(tuple(sorted(np.bincount(labels))))


@dataclass
class Listing:
    labels: np.ndarray
    probabilities: np.ndarray
    log_evidence: float
    log_joint: np.ndarray
    means: dict

    @classmethod
    def of(cls, rows, *terms):
        labels, total, conditional = partitions(rows), 0, {}
        for term in terms:
            grids = np.array([term.on_grid(z) for z in labels])
            logs = logsumexp(grids, axis=1)
            total = total + logs
            conditional |= {name: np.exp(grids - logs[:, None]) @ value for name, value in term.values.items()}
        probabilities = np.exp(total - logsumexp(total))
        means = {name: probabilities @ value for name, value in conditional.items()}
        return cls(labels, probabilities, logsumexp(total), total, means)


def pitman_yor(alpha, discount=0.0):
    (alphas, first), (discounts, second) = grid_of(alpha, 60), grid_of(discount, 24)
    a, d = (grid.ravel() for grid in np.meshgrid(alphas, discounts, indexing="ij"))

    def eppf(sizes):
        opened = sum(np.log(a + k * d) for k in range(1, len(sizes)))
        return opened + gammaln(a + 1) - gammaln(a + sum(sizes)) + sum(gammaln(n - d) - gammaln(1 - d) for n in sizes)

    values = {name: v for name, v, given in (("alpha", a, alpha), ("discount", d, discount)) if not np.isscalar(given)}
    return Prior(eppf, (first[:, None] + second).ravel(), values)


def exponential_tilts(sigma, rates, weights):
    """h(t) = Σ weight · exp(-rate · t): a mixture of generalised gamma processes."""

    def gibbs(n, k, b, extra=lambda u: 1.0):
        def integrand(x):
            u = np.exp(x)
            return extra(u) * np.exp(n * x + (k * sigma - n) * np.log(u + b) - (u + b) ** sigma)

        return sigma**k * integrate.quad(integrand, -25, 8 / sigma, points=[0, 3], limit=200)[0] / np.exp(gammaln(n))

    def eppf(sizes):
        terms = sum(gammaln(n - sigma) - gammaln(1 - sigma) for n in sizes)
        return np.log([gibbs(sum(sizes), len(sizes), b) for b in rates]) + terms

    def total_mass(n, k):
        """E[t | K]: given U, t is Gamma(n - Kσ, U + b) plus a tilted stable of mean σ(U + b)^(σ-1)."""
        top = [gibbs(n, k, b, lambda u, b=b: (n - k * sigma) / (u + b) + sigma * (u + b) ** (sigma - 1)) for b in rates]
        return np.dot(weights, top) / np.dot(weights, [gibbs(n, k, b) for b in rates])

    prior = Prior(eppf, np.log(weights) - np.log(np.dot(weights, np.exp(-(np.array(rates) ** sigma)))))
    prior.total_mass = total_mass
    return prior


def beta_sticks(shapes, sticks=400):
    """Any independent sticks, by summing over every placing of the clusters on the first `sticks`."""

    def eppf(sizes):
        subsets = range(2 ** len(sizes))
        mass = [sum(n for index, n in enumerate(sizes) if subset >> index & 1) for subset in subsets]
        chance = np.zeros(len(subsets))  # indexed by the clusters that are still to be placed
        chance[-1] = 1.0
        for j in range(1, sticks + 1):
            a, b = shapes(j)
            moment = cache(lambda on, past, a=a, b=b: np.exp(_log_beta(a + on, b + past) - _log_beta(a, b)))
            after = np.array([chance[left] * moment(0, mass[left]) for left in subsets])
            for left, index in itertools.product(subsets, range(len(sizes))):
                if left >> index & 1:
                    after[left ^ 1 << index] += chance[left] * moment(sizes[index], mass[left] - sizes[index])
            chance = after
        return np.log(chance[:1])

    return Prior(eppf)


def _log_beta(a, b):
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def dirichlet_column(codes, concentration):
    """log m₁ of a set of rows. A negative code is missing."""
    concentration = np.asarray(concentration, dtype=float)

    def marginal(rows):
        cells = codes[list(rows)]
        counts = np.bincount(cells[cells >= 0], minlength=len(concentration))
        total = gammaln(concentration.sum()) - gammaln(concentration.sum() + counts.sum())
        return total + (gammaln(concentration + counts) - gammaln(concentration)).sum()

    return marginal


def categorical(codes, levels, concentration=1.0):
    columns = [dirichlet_column(column, np.broadcast_to(concentration, levels)) for column in codes.T]
    return Term(lambda rows: sum(column(rows) for column in columns))


def selected(own, cell_baselines, name):
    """One column under variable selection."""
    slab, weights = quantile_grid(stats.beta(0.5, 0.5), 24)
    rho = np.append(slab, 0.0)

    def marginal(rows):
        return np.log(rho * np.exp(own(rows)) + (1 - rho) * np.exp(np.nansum(cell_baselines[list(rows)])))

    return Term(marginal, np.append(weights, 0.0) - np.log(2), {name: rho})


def inverse_wishart_complete(x, mean, kappa, df, scale):
    """The marginal likelihood of complete rows `[..., n, d]`."""
    n, d = x.shape[-2:]
    if n == 0:
        return 0.0
    average = x.mean(-2)
    centred, shift = x - average[..., None, :], average - mean
    after = (
        scale + centred.swapaxes(-1, -2) @ centred + kappa * n / (kappa + n) * shift[..., None] * shift[..., None, :]
    )
    gammas = multigammaln((df + n) / 2, d) - multigammaln(df / 2, d)
    determinants = df / 2 * np.linalg.slogdet(scale)[1] - (df + n) / 2 * np.linalg.slogdet(after)[1]
    return gammas + determinants + d / 2 * np.log(kappa / (kappa + n)) - n * d / 2 * np.log(np.pi)


def inverse_wishart(x, mean, kappa, df, scale):
    """Missing cells are integrated on a grid, so keep them to three. A wholly missing row drops out."""
    nodes, weights = quantile_grid(wide := stats.t(2, 0, 1.5), 44)

    def marginal(rows):
        some = x[[row for row in rows if not np.isnan(x[row]).all()]]
        holes = np.argwhere(np.isnan(some))
        index = np.array(list(itertools.product(range(len(nodes)), repeat=len(holes))), dtype=int)
        filled = np.tile(some, (len(index), 1, 1))
        filled[:, holes[:, 0], holes[:, 1]] = nodes[index] + mean[holes[:, 1]]
        return logsumexp(
            inverse_wishart_complete(filled, mean, kappa, df, scale) + (weights - wide.logpdf(nodes))[index].sum(1)
        )

    return Term(marginal)


def inverse_gamma_column(column, mean, kappa, df, scale):
    def marginal(rows):
        cells = column[list(rows)]
        return inverse_wishart_complete(cells[~np.isnan(cells), None], mean, kappa, df, np.array([[scale]]))

    return marginal


def default_gaussian(x, diagonal=False):
    mean, scale = np.nanmean(x, 0), np.nanvar(x, 0, ddof=1) / 4
    if not diagonal:
        return inverse_wishart(x, mean, 0.1, x.shape[1] + 2, np.diag(scale))
    columns = [inverse_gamma_column(column, m, 0.1, 3, s) for column, m, s in zip(x.T, mean, scale, strict=True)]
    return Term(lambda rows: sum(column(rows) for column in columns))


def mean_precision(x, mean, covariance, precisions, log_weights, shared):
    """Rows of a cluster are jointly normal given its precision, which has the grid `precisions`."""
    within = np.linalg.inv(precisions)

    def marginal(rows):
        cells = (x[list(rows)] - mean).ravel()
        seen = ~np.isnan(cells)
        joint = np.einsum("ab,gij->gaibj", np.eye(len(rows)), within).reshape(len(within), len(cells), -1)
        joint = (joint + np.kron(np.ones((len(rows), len(rows))), covariance))[:, seen][:, :, seen]
        distance = np.linalg.solve(joint, np.tile(cells[seen], (len(joint), 1))[..., None])[..., 0] @ cells[seen]
        logs = -0.5 * (distance + np.linalg.slogdet(joint)[1] + seen.sum() * np.log(2 * np.pi))
        return logs if shared else logsumexp(logs + log_weights)

    return Term(marginal, log_weights if shared else np.zeros(1))


def outcome(log_likelihood, theta, effect=None, beta=0.0, dispersion=1.0, name=None):
    """`log_likelihood(eta [rows, β, dispersion, θ], dispersion)`, and NaN for a missing outcome."""
    thetas, theta_weights = grid_of(theta, 120)
    betas, first = grid_of(beta, 40)
    spreads, second = grid_of(dispersion, 24)
    offsets = 0.0 if effect is None else effect[:, None, None, None] * betas[:, None, None]
    logs = log_likelihood(offsets + thetas[None, None, None], spreads[:, None])
    logs = np.broadcast_to(np.where(np.isnan(logs), 0.0, logs), (len(logs), len(betas), len(spreads), len(thetas)))
    b, s = (grid.ravel() for grid in np.meshgrid(betas, spreads, indexing="ij"))
    values = {key: v for key, v, given in (("beta", b, beta), (name, s, dispersion)) if not np.isscalar(given)}
    return Term(
        lambda rows: logsumexp(logs[list(rows)].sum(0) + theta_weights, axis=-1).ravel(),
        (first[:, None] + second).ravel(),
        values,
    )


def bernoulli(y, theta=None, **options):
    def log_likelihood(eta, _):
        return y[:, None, None, None] * eta - np.logaddexp(0, eta)

    return outcome(log_likelihood, stats.t(7, 0, 2.5) if theta is None else theta, **options)
