"""Scores `groups()` on held-out rows of real tables with an outcome.

A held-out row gets its likeliest group from `assign`, and then that group's `risk` from `profiles`.
"""

import numpy as np
from scipy import stats

LEVELS = (0.5, 0.8, 0.95)


def covered(risks, placed, outcomes):
    """`[groups, levels]`: whether the predictive interval holds each group's number of held-out events.

    The number is beta-binomial, with the mean and the interval's width of the group's risk. The share that its own
    probability leaves inside an interval counts, since an interval of whole numbers covers more than its level.
    """
    rows, events = (np.bincount(placed, weights, len(risks)) for weights in (None, outcomes))
    mean, sd = risks["mean"].to_numpy(), (risks.upper - risks.lower).to_numpy() / (2 * stats.norm.ppf(0.975))
    size = mean * (1 - mean) / sd**2 - 1
    counts = stats.betabinom(rows, mean * size, (1 - mean) * size)
    below, up_to, tails = counts.cdf(events - 1)[:, None], counts.cdf(events)[:, None], (1 - np.array(LEVELS)) / 2
    inside = np.minimum(up_to, 1 - tails) - np.maximum(below, tails)
    return (inside.clip(0) / (up_to - below).clip(1e-300))[rows > 0]


def score(case, posterior, held):
    groups, outcomes = posterior.groups(), held[case.outcome].to_numpy()
    risks = posterior.profiles(groups).query("kind == 'risk'")
    placed = posterior.assign(case.covariates(held), groups).argmax(1).numpy()
    return {
        "groups": len(risks),
        "group's chance": risks["mean"].to_numpy()[placed],
        "covered": covered(risks, placed, outcomes),
    }
