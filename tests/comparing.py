"""Comparing many short chains with an exact answer.

Every statistical test allows 5 standard errors, taken across independent chains. A correct sampler
exceeds that once in 1.7 million comparisons. The suite makes fewer than 10,000, so a change of
seeds or of platform raises a false alarm in under 1% of runs.
"""

import numpy as np
import pandas as pd
import torch

import torchslice as ts

LIMIT = 5.0

CODES = np.array([[0, 0], [0, 0], [0, 1], [1, 2], [2, 2], [2, 2], [1, 0]])
X = np.array([[-1.3, -0.9], [-1.0, -1.2], [-0.4, 0.1], [0.2, 0.6], [1.1, 0.7], [1.4, 1.5], [0.1, -0.8]])
Y = np.array([0.0, 0, 1, 1, 1, 1, 0])
W = np.array([0.5, -1.0, 2.0, 1.5, -0.5, 3.0, 1.0])


def table(codes=CODES, x=X, **columns):
    cells = {f"c{index}": np.where(column < 0, np.nan, column) for index, column in enumerate(codes.T)}
    return pd.DataFrame(cells | {f"x{index}": column for index, column in enumerate(x.T)} | {"y": Y, "w": W} | columns)


def errors(per_chain, exact, least=0.0):
    """How many standard errors the mean over chains lies from `exact`."""
    per_chain = np.asarray(per_chain, dtype=float)
    spread = np.maximum(per_chain.std(0, ddof=1) / np.sqrt(len(per_chain)), least)
    return np.abs(per_chain.mean(0) - exact) / np.maximum(spread, 1e-12)


def features(labels):
    """For labels `[..., rows]`: whether each pair is together, whether K ≤ k, and K."""
    rows = labels.shape[-1]
    first, second = np.triu_indices(rows, 1)
    clusters = (np.diff(np.sort(labels), axis=-1) > 0).sum(-1, keepdims=True) + 1
    return np.concatenate([labels[..., first] == labels[..., second], clusters <= np.arange(1, rows), clusters], -1)


def sample(model, data, chains=600, warmup=40, draws=30, **options):
    """Labels `[chains, draws, rows]` and traces, from exact moves alone. It runs on CUDA where there is one."""
    sampler = ts.Sampler(model, data, chains=chains, search=False, **options)
    sampler.warmup(warmup)
    steps = [(sampler.step(), sampler.state.labels) for _ in range(draws)]
    trace = {name: torch.stack([info[name] for info, _ in steps], 1).cpu().numpy() for name in steps[0][0]}
    return torch.stack([labels for _, labels in steps], 1).cpu().numpy(), trace


def worst_error(labels, trace, listing):
    """The largest error over P(K), the co-clustering matrix and the posterior means of the listing."""
    exact = listing.probabilities @ features(listing.labels)
    per_chain = features(labels).mean(1)
    # An event that under 10 chains are in at a time has no normal error. The mean of K covers it.
    usual = np.append(np.minimum(exact, 1 - exact)[:-1] * len(labels) > 10, True)
    found = {"partitions": errors(per_chain[:, usual], exact[usual]).max()}
    for name, mean in listing.means.items():
        key, _, index = name.partition(":")
        found[name] = errors(trace[key].reshape(*labels.shape[:2], -1)[..., int(index or 0)].mean(1), mean)
    return max(found.items(), key=lambda entry: entry[1])[::-1]


def assert_matches(model, data, listing, **options):
    labels, trace = sample(model, data, **options)
    worst, where = worst_error(labels, trace, listing)
    assert worst < LIMIT, f"{where} is {worst:.1f} standard errors from the listing"
    return labels, trace
