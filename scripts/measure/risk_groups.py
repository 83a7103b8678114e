#!/usr/bin/env python3
"""Scores `groups()` on held-out rows of real tables with an outcome. Prints the tables of docs/groups.md.

A held-out row gets its likeliest group from `assign`, and then that group's `risk` from `profiles`.
"""

import argparse
import warnings

import numpy as np
from bench import outcome_tables, tables
from scipy import stats
from sklearn.metrics import roc_auc_score

import torchslice as ts

SPLITS = (0, 1)
SHORT = {"chains": 2, "warmup": 300, "draws": 200, "keep": 50}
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
    groups, outcomes, covariates = posterior.groups(), held[case.outcome].to_numpy(), case.covariates(held)
    risks = posterior.profiles(groups).query("kind == 'risk'")
    placed = posterior.assign(covariates, groups).argmax(1).numpy()
    return {
        "groups": len(risks),
        "smallest": float(groups.bincount().min() / len(groups)),
        "model": roc_auc_score(outcomes, posterior.predict(covariates).mean),
        "grouped": roc_auc_score(outcomes, risks["mean"].to_numpy()[placed]),
        "covered": covered(risks, placed, outcomes),
    }


def show(results):
    rows, kept = [], []
    for name, splits in results.items():
        model, grouped = (np.mean([each[key] for each in splits]) for key in ("model", "grouped"))
        kept.append((grouped - 0.5) / (model - 0.5))
        row = {"table": name, "groups": ", ".join(str(each["groups"]) for each in splits)}
        row |= {"smallest": f"{min(each['smallest'] for each in splits):.1%}", "the model's AUC": f"{model:.3f}"}
        rows.append(row | {"the groups' AUC": f"{grouped:.3f}", "kept above chance": f"{kept[-1]:.0%}"})
    mean = dict.fromkeys(rows[0], "") | {"table": "mean", "kept above chance": f"{np.mean(kept):.0%}"}
    tables.show("The groups on held-out rows", [*rows, mean])
    pooled = np.concatenate([each["covered"] for splits in results.values() for each in splits])
    shares = {f"{level:.0%} intervals": f"{share:.0%}" for level, share in zip(LEVELS, pooled.mean(0), strict=True)}
    tables.show("Coverage of the groups' held-out events", [{"groups": len(pooled)} | shares])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", help="only these tables")
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, that table is skipped")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases, results = outcome_tables.cases(arguments.nhanes), {}
    for name in arguments.tables or [name for name, case in cases.items() if case.kind == "binary"]:
        for training, held in map(cases[name].split, SPLITS):
            posterior = ts.fit(ts.Model.infer(training, outcome=cases[name].outcome), training, **SHORT)
            results.setdefault(name, []).append(score(cases[name], posterior, held))
    show(results)


if __name__ == "__main__":
    main()
