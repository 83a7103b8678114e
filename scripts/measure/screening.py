#!/usr/bin/env python3
"""Scores `Model.infer` with an outcome on held-out rows of real tables. Prints the tables of docs/screening.md.

The rivals are ridge regression, gradient boosting (extra `peers`) and any checkout of an earlier release. Their
predictions are kept in the folder --cache, so that each is computed once.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from bench import outcome_tables, rivals, tables
from sklearn.metrics import roc_auc_score

import torchslice as ts
from torchslice.data.simulate import simulate

SPLITS = (0, 1)
SHORT = {"chains": 2, "warmup": 200, "draws": 100, "keep": 50}
VERY_SHORT = {"chains": 2, "warmup": 60, "draws": 40, "keep": 10}
"""For the release, which forms hundreds of clusters on the wider tables."""
SHUFFLES = 20
SEPARATED = ("categorical", "gaussian", "mixed", "wide")


def infer(case, training):
    family = ts.outcomes.Weibull(case.outcome, event=case.event) if case.event else case.outcome
    return ts.Model.infer(training, outcome=family)


def score(case, posterior, held):
    if case.kind == "survival":
        return {"loss": (posterior.log_density(case.covariates(held)) - posterior.log_density(held)).numpy()}
    predicted, y = posterior.predict(case.covariates(held)), held[case.outcome]
    codes = y.map(predicted.levels.index) if case.kind == "classes" else y
    return rivals.scored(case.kind, codes, predicted.mean.double().numpy())


def ours(case, training, held, options=SHORT):
    model = infer(case, training)
    active = sum(len(block.columns) for block in model.blocks if getattr(block, "active", True))
    return score(case, ts.fit(model, training, **options), held) | {"active": active}


METHODS = {
    "ridge": partial(rivals.rival, rivals.ridge_model),
    "boosting": partial(rivals.rival, rivals.boosting_model),
    "release": partial(ours, options=VERY_SHORT),
}


def cached(arguments, method, name, case, seed):
    path = arguments.cache / f"{method}-{name}-{seed}.npz"
    if not path.exists():
        arguments.cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, **METHODS[method](case, *case.split(seed)))
    return dict(np.load(path))


def fill_cache(arguments, cases):
    """Computes one rival's predictions. The release is this script, run with that checkout's package."""
    for name, case in cases.items():
        for seed in SPLITS:
            cached(arguments, arguments.fill, name, case, seed)


def excess(losses, others):
    """The mean paired difference in standard errors. The splits share rows, so the error is that of one split."""
    differences = [one - other for one, other in zip(losses, others, strict=True)]
    return np.mean([each.mean() for each in differences]) / np.mean(
        [each.std() / len(each) ** 0.5 for each in differences]
    )


def prediction(arguments, cases):
    if arguments.release:
        command = [sys.executable, __file__, *sys.argv[1:], "--fill", "release"]
        path = os.pathsep.join(filter(None, [str(arguments.release), os.environ.get("PYTHONPATH")]))
        subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)
    methods, losses, areas = [name for name in METHODS if name != "release" or arguments.release], [], {}
    for name, case in cases.items():
        splits = [case.split(seed) for seed in SPLITS]
        results = {"torchslice": [ours(case, *split) for split in splits]}
        results |= {method: [cached(arguments, method, name, case, seed) for seed in SPLITS] for method in methods}
        loss = {method: [each["loss"] for each in result] for method, result in results.items()}
        row = {"table": name, "covariates": case.covariates(splits[0][0]).shape[1]}
        row["active"] = ", ".join(str(each["active"]) for each in results["torchslice"])
        row |= {method: f"{np.mean(each):.4f}" for method, each in loss.items()}
        losses.append(row | {"above ridge, in standard errors": f"{excess(loss['torchslice'], loss['ridge']):+.1f}"})
        if case.kind == "binary":
            truths = [held[case.outcome] for _, held in splits]
            areas[name] = {
                method: np.mean([roc_auc_score(y, each["chance"]) for y, each in zip(truths, result, strict=True)])
                for method, result in results.items()
            }
    tables.show("Held-out loss", losses)
    areas["mean"] = {method: np.mean([row[method] for row in areas.values()]) for method in ("torchslice", *methods)}
    rows = [{"table": name} | {method: f"{area:.3f}" for method, area in row.items()} for name, row in areas.items()]
    tables.show("Held-out AUC", rows)


def shuffled(arguments, cases):
    """Each shuffle permutes the outcomes of the training rows. The first of each table is fitted too."""
    from torchslice.model.model import screening_of

    rows = []
    for name, case in cases.items():
        training, held = case.split(0)
        columns, found = [case.outcome, *([case.event] if case.event else [])], 0
        for seed in reversed(range(SHUFFLES)):
            mixed = training.assign(**training[columns].sample(frac=1, random_state=seed).reset_index(drop=True))
            found += screening_of(infer(case, mixed))["found"]
        rows.append({"table": name, f"findings in {SHUFFLES} shuffles": found})
        if case.kind == "binary":
            held = held.assign(**{case.outcome: np.random.default_rng(0).permutation(held[case.outcome])})
            loss = ours(case, mixed, held, VERY_SHORT)["loss"]
            base = rivals.scored(case.kind, held[case.outcome], mixed[case.outcome].mean())["loss"]
            rows[-1] |= {"log loss": f"{loss.mean():.4f}", "of the base rate": f"{base.mean():.4f}"}
            rows[-1]["above it, in standard errors"] = f"{excess([loss], [base]):+.1f}"
    tables.show("With the outcome shuffled", rows)


def separated(arguments, cases):
    from torchslice.model.model import screening_of

    rows = []
    for name in SEPARATED:
        frame, began = simulate(name, arguments.rows), time.process_time()
        model = ts.Model.infer(frame, outcome="y", fixed_effects="w*", exclude="truth")
        seconds, posterior = time.process_time() - began, ts.fit(model, frame, **VERY_SHORT)
        row = {"table": name, "rows": f"{len(frame):,}", "all kept, as": screening_of(model)["kept"]}
        index = tables.adjusted_rand(frame.truth, posterior.partition())
        rows.append(row | {"adjusted Rand index": f"{index:.3f}", "choosing, s": f"{seconds:.1f}"})
    tables.show("The separated benchmark tables", rows)


def cost(arguments, cases):
    """CPU seconds, with the default length of a run and no report."""
    rows = []
    for name, case in cases.items():
        training, _ = case.split(0)
        if not rows:  # load the kernels
            ours(case, training, training, VERY_SHORT)
        began = time.process_time()
        model = infer(case, training)
        choosing = time.process_time() - began
        ts.fit(model, training)
        whole = time.process_time() - began
        rows.append({"table": name, "choosing": f"{choosing:.2f}", "in all": f"{whole:.1f}"})
        rows[-1]["share"] = f"{choosing / whole:.1%}"
    tables.show("The cost of choosing, in CPU seconds", rows)


def main():
    studies = {study.__name__: study for study in (prediction, shuffled, separated, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--tables", nargs="+", help="only these tables")
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, that table is skipped")
    parser.add_argument("--release", type=Path, help="a checkout of the release to compare with")
    parser.add_argument(
        "--cache", type=Path, default=Path("runs/rivals"), help="where the rivals' predictions are kept"
    )
    parser.add_argument("--rows", type=int, help="of the separated tables (default: their own)")
    parser.add_argument("--fill", choices=METHODS, help="only compute this rival's predictions")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = outcome_tables.cases(arguments.nhanes)
    cases = {name: cases[name] for name in arguments.tables or cases}
    for study in [fill_cache] if arguments.fill else [studies[name] for name in arguments.studies]:
        study(arguments, cases)


if __name__ == "__main__":
    main()
