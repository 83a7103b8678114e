"""Scores `Model.infer` with an outcome on held-out rows of real tables, beside ridge regression and boosting."""

from functools import partial

import numpy as np
from bench import outcome_tables, risk_groups, rivals, tables
from sklearn.metrics import roc_auc_score

import torchslice as ts
from torchslice.model.model import screening_of

SPLITS = (0, 1)
SHORT = {"chains": 2, "warmup": 200, "draws": 100, "keep": 50}
SHUFFLES = 20


def infer(case, training):
    family = ts.outcomes.Weibull(case.outcome, event=case.event) if case.event else case.outcome
    return ts.Model.infer(training, outcome=family)


def score(case, posterior, held):
    if case.kind == "survival":
        return {"loss": (posterior.log_density(case.covariates(held)) - posterior.log_density(held)).numpy()}
    predicted, y = posterior.predict(case.covariates(held)), held[case.outcome]
    codes = y.map(predicted.levels.index) if case.kind == "classes" else y
    return rivals.scored(case.kind, codes, predicted.mean.double().numpy())


def ours(case, training, held):
    posterior = ts.fit(infer(case, training), training, **SHORT)
    return score(case, posterior, held) | (risk_groups.score(case, posterior, held) if case.kind == "binary" else {})


METHODS = {
    "torchslice": ours,
    "ridge": partial(rivals.rival, rivals.ridge_model),
    "boosting": partial(rivals.rival, rivals.boosting_model),
}


def excess(losses, others):
    """The mean paired difference in standard errors. The splits share rows, so the error is that of one split."""
    differences = [np.subtract(one, other) for one, other in zip(losses, others, strict=True)]
    return np.mean([each.mean() for each in differences]) / np.mean(
        [each.std() / len(each) ** 0.5 for each in differences]
    )


def prediction(given):
    losses, areas, covered = [], {}, []
    for name, case in given.chosen(outcome_tables.cases(given.file("nhanes.csv"))).items():
        splits = [case.split(seed) for seed in SPLITS]
        results = {
            title: [
                tables.remembered(given, f"prediction-{name}-{title}-{seed}", partial(method, case, *split))
                for seed, split in zip(SPLITS, splits, strict=True)
            ]
            for title, method in METHODS.items()
        }
        loss = {title: [each["loss"] for each in result] for title, result in results.items()}
        row = {"table": name, "covariates": case.covariates(splits[0][0]).shape[1]}
        row |= {title: f"{np.mean(each):.4f}" for title, each in loss.items()}
        losses.append(row | {"above ridge, in standard errors": f"{excess(loss['torchslice'], loss['ridge']):+.1f}"})
        if case.kind == "binary":
            chances = {title: [each["chance"] for each in result] for title, result in results.items()}
            chances["its groups"] = [each["group's chance"] for each in results["torchslice"]]
            truths = [held[case.outcome] for _, held in splits]
            areas[name] = {title: np.mean(list(map(roc_auc_score, truths, each))) for title, each in chances.items()}
            losses[-1]["groups"] = ", ".join(str(each["groups"]) for each in results["torchslice"])
            covered += [each["covered"] for each in results["torchslice"]]
    tables.show("Held-out loss", losses)
    if areas:
        show_binary(areas, covered)


def show_binary(areas, covered):
    areas["mean"] = {title: np.mean([row[title] for row in areas.values()]) for title in (*METHODS, "its groups")}
    rows = [{"table": name} | {title: f"{area:.3f}" for title, area in row.items()} for name, row in areas.items()]
    tables.show("Held-out AUC", rows)
    pooled, worst = np.concatenate(covered).mean(0), np.min([np.mean(split, 0) for split in covered], 0)
    rows = [
        {"interval": f"{level:.0%}", "all groups": f"{share:.0%}", "worst split": f"{least:.0%}"}
        for level, share, least in zip(risk_groups.LEVELS, pooled, worst, strict=True)
    ]
    tables.show(f"Coverage of the held-out events of {sum(map(len, covered))} groups", rows)


def shuffled(given):
    """Each shuffle permutes the outcomes of the training rows. The first of each binary table is fitted too."""
    rows, cases = [], outcome_tables.cases(None)
    for name, case in given.chosen({name: cases[name] for name in ("attrition", "Caravan", "NMES1988")}).items():
        (training, held), found = case.split(0), 0
        for seed in reversed(range(SHUFFLES)):
            mixed = training.assign(**training[[case.outcome]].sample(frac=1, random_state=seed).reset_index(drop=True))
            found += screening_of(infer(case, mixed))["found"]
        rows.append({"table": name, f"findings in {SHUFFLES} shuffles": found})
        if case.kind == "binary":
            held = held.assign(**{case.outcome: np.random.default_rng(0).permutation(held[case.outcome])})
            fitted = ours(case, mixed, held)
            base = rivals.scored(case.kind, held[case.outcome], mixed[case.outcome].mean())["loss"]
            rows[-1] |= {"groups": fitted["groups"], "log loss": f"{fitted['loss'].mean():.4f}"}
            rows[-1]["of the base rate"] = f"{base.mean():.4f}"
            rows[-1]["above it, in standard errors"] = f"{excess([fitted['loss']], [base]):+.1f}"
    tables.show("With the outcome shuffled", rows)
