"""Wide tables of weak columns, and the posterior of a partition of one, computed by quadrature with numpy alone."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp


def genotypes(groups, columns, fst, rng):
    """Counts of an allele, whose frequency in each population follows the model of Balding and Nichols."""
    base, weight = rng.uniform(0.1, 0.9, columns), (1 - fst) / fst
    return rng.binomial(2, rng.beta(base * weight, (1 - base) * weight, (groups.max() + 1, columns))[groups])


def shifted_normals(groups, columns, shift, rng):
    return shift * rng.normal(size=(groups.max() + 1, columns))[groups] + rng.normal(size=(len(groups), columns))


def members(labels):
    return (np.unique(labels)[:, None] == np.asarray(labels)).astype(float)


def log_partition_prior(labels):
    """Under a Dirichlet process with α = 1, up to a constant."""
    return gammaln(members(labels).sum(1)).sum()


def categorical_evidence(x, labels, learned, points=24):
    """Under Dirichlet(1), or with each a = 0.02 + Exponential(mean 2) summed over a grid. A missing cell is -1."""
    logs = np.linspace(-6, 4, points)
    grid, log_prior = 0.02 + np.exp(logs), logs - np.exp(logs) / 2
    grid, log_prior = (grid, log_prior - logsumexp(log_prior)) if learned else (np.ones(1), np.zeros(1))
    counts = np.stack([members(labels) @ (x == level) for level in range(x.max() + 1)], -1)
    total, of_totals = 0.0, {}
    for column in counts.transpose(1, 2, 0):
        terms, sums, cells = 0.0, 0.0, tuple(column.sum(0))
        for level in column[column.sum(1) > 0]:
            terms = np.add.outer(terms, log_prior + (gammaln(grid + level[:, None]) - gammaln(grid)).sum(0))
            sums = np.add.outer(sums, grid)
        if (key := (sums.ndim, cells)) not in of_totals:
            of_totals[key] = sum(gammaln(sums) - gammaln(sums + count) for count in cells)
        terms += of_totals[key]
        total += terms.max() + np.log(np.exp(terms - terms.max()).sum())
    return total


def gaussian_evidence(x, labels, learned):
    """Of standardised columns. A learned prior has each W summed over a grid, and ν and κ at their mode."""
    within, seen = members(labels), ~np.isnan(x)
    count, sums, squares = within @ seen, within @ np.nan_to_num(x), within @ np.nan_to_num(x) ** 2

    def of_columns(kappa, df, scale):
        scatter = squares - sums**2 / (count + kappa)
        constant = gammaln((df + count) / 2) - gammaln(df / 2) + np.log(kappa / (kappa + count)) / 2
        return constant.sum(0) + (df / 2 * np.log(scale) - (df + count) / 2 * np.log(scale + scatter)).sum(-2)

    if not learned:
        return of_columns(0.1, 3.0, 0.25).sum()
    typical = np.exp(np.linspace(-7, 1.5, 100))[:, None]

    def loss(point):
        kappa, df = np.exp(point[0]), 1 + np.exp(point[1])
        terms = of_columns(kappa, df, df * typical[..., None]) + np.log(typical) / 2 - 2 * typical
        return ((point[1] - np.log(3)) / 1.5) ** 2 / 2 - point[0] / 2 - logsumexp(terms, 0).sum()

    return -minimize(loss, [-0.5, 4.0], method="Nelder-Mead", bounds=[(-8, 0), (-3, 12)], tol=0.05).fun
