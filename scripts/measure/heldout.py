#!/usr/bin/env python3
"""Densities and predictions on a held-out fifth of the rows, beside StepMix and scikit-learn (extra `peers`)."""

import argparse
import warnings

import numpy as np
import pandas as pd
from bench import tables
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.preprocessing import StandardScaler
from stepmix.stepmix import StepMix

import torchslice as ts

OPTIONS = {"chains": 2, "draws": 500, "keep": 125}
CLASSES = (4, 8, 12, 16, 24)


def stepmix(frame, held, categorical, gaussian):
    """The best of several class counts *on the held-out rows*, which favours it."""
    codes = [frame[name].astype("category").cat.codes for name in categorical]
    x, measurement = np.column_stack([*codes, *(frame[name] for name in gaussian)]).astype(float), {}
    if categorical:
        measurement["levels"] = {"model": "categorical", "n_columns": len(categorical)}
    if gaussian:
        measurement["values"] = {"model": "gaussian_full", "n_columns": len(gaussian)}
    models = (
        StepMix(count, measurement=measurement, random_state=0, max_iter=300, abs_tol=1e-5, progress_bar=0)
        for count in CLASSES
    )
    return max(model.fit(x[~held]).score(x[held]) for model in models)


def variational(x, held):
    fitted = BayesianGaussianMixture(n_components=30, max_iter=500, random_state=0).fit(x[~held])
    # Its own `score` is a variational term and no density, so score the mixture that it reports.
    plain = GaussianMixture(30)
    plain.weights_ = fitted.weights_
    plain.means_ = fitted.means_
    plain.precisions_cholesky_ = fitted.precisions_cholesky_
    return plain.score(x[held])


def densities(name, frame, held, categorical, gaussian):
    cases = [(categorical, [])] + ([([], gaussian), (categorical, gaussian)] if gaussian else [])
    for some, others in cases:
        blocks = [kind(columns) for kind, columns in ((ts.Categorical, some), (ts.Gaussian, others)) if columns]
        ours = ts.fit(ts.Model(*blocks), frame[~held], **OPTIONS).log_density(frame[held]).mean()
        row = {
            "table": name,
            "columns": "both" if some and others else "categorical" if some else "continuous",
            "torchslice": f"{ours:.3f}",
        }
        row["StepMix"] = f"{stepmix(frame, held, some, others):.3f}"
        yield row | {"BayesianGaussianMixture": "" if some else f"{variational(frame[others].to_numpy(), held):.3f}"}


def outcomes(name, model, frame, held, columns):
    y = frame[model.outcome.column] == max(frame[model.outcome.column])
    x = StandardScaler().fit_transform(pd.get_dummies(frame[[*columns, *model.outcome.fixed_effects]], drop_first=True))
    chances = {
        "torchslice": ts.fit(model, frame[~held], **OPTIONS).predict(frame[held]).mean.numpy(),
        "logistic regression": LogisticRegression(max_iter=1000).fit(x[~held], y[~held]).predict_proba(x[held])[:, 1],
    }
    if len(model.blocks) > 1:
        effects = [*model.outcome.fixed_effects, *model.blocks[1].columns]
        adjusted = ts.Model(model.blocks[0], outcome=ts.outcomes.Bernoulli(model.outcome.column, fixed_effects=effects))
        title = "torchslice, with the continuous columns as fixed effects"
        chances[title] = ts.fit(adjusted, frame[~held], **OPTIONS).predict(frame[held]).mean.numpy()
    for method, p in chances.items():
        yield {
            "table": name,
            "method": method,
            "log loss": f"{log_loss(y[held], p):.4f}",
            "AUC": f"{roc_auc_score(y[held], p):.4f}",
        }


def wide_priors():
    """The default prior of many columns, beside the one that serves few."""
    digits, cells = load_digits(), tables.example("modeldata/cells").drop(columns="rownames")
    x, truth = tables.embeddings(5000, 96, diagonal=False)
    cases = {
        # Noise spreads each pixel's 17 grey levels over the line.
        "digits": (digits.data + np.random.default_rng(0).random(digits.data.shape), digits.target),
        "modeldata/cells": (cells.select_dtypes("number").to_numpy(float), None),
        "simulated embeddings": (x.double().numpy(), truth.numpy()),
    }
    for name, (x, truth) in cases.items():
        held, row = np.random.default_rng(0).random(len(x)) < 0.2, {"table": name, "columns": x.shape[1]}
        weak = ts.NormalInverseWishart(x[~held].mean(0), 0.1, x.shape[1] + 2, x[~held].var(0, ddof=1) / 4)
        for title, prior in {"default": None, "df d+2": weak}.items():
            posterior = ts.fit(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x[~held]}, chains=2, warmup=200, draws=50)
            row[title] = f"{posterior.log_density({'x': x[held]}).mean():.1f}"
            if truth is not None:
                row[title] += f", ARI {tables.adjusted_rand(truth[~held], posterior.partition()):.2f}"
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nhanes", help="the adults of NHANESraw as a CSV file; without it, that table is skipped")
    path = parser.parse_args().nhanes
    warnings.simplefilter("ignore")
    cases = ({"NHANES": tables.nhanes(path, continuous=True)} if path else {}) | {"nassCDS": tables.crashes()}
    first = []
    second = []
    for name, (model, frame) in cases.items():
        held = np.random.default_rng(0).random(len(frame)) < 0.2
        categorical, gaussian = ([*(list(block.columns) for block in model.blocks), []])[:2]
        first += densities(name, frame, held, categorical, gaussian)
        second += outcomes(name, model, frame, held, categorical + gaussian)
    tables.show("Held-out log density, in nats a row", first)
    tables.show("Held-out outcomes", second)
    tables.show("Held-out log density under a full covariance of many columns", list(wide_priors()))


if __name__ == "__main__":
    main()
