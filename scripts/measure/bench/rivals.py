"""Ridge regression and gradient boosting for each kind of outcome, and the loss that every method is scored by.

A method gives each held-out row's `loss`, and for a binary outcome its `chance` too.
"""

import numpy as np
import pandas as pd
from lifelines import WeibullAFTFitter
from scipy.special import xlogy
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeCV
from sklearn.model_selection import GridSearchCV

BOOSTING = {"learning_rate": 0.05, "max_iter": 500, "max_leaf_nodes": 16, "early_stopping": True, "random_state": 0}
PENALTIES = np.logspace(0, 4, 9)


def scored(kind, y, predicted):
    """The log loss of a class, half the Poisson deviance of a count, or the squared error."""
    y = np.asarray(y)
    if kind == "binary":
        return {"loss": -np.log(np.where(y == 1, predicted, 1 - predicted)), "chance": predicted}
    if kind == "classes":
        return {"loss": -np.log(predicted[np.arange(len(y)), y])}
    return {"loss": xlogy(y, y / predicted) - y + predicted if kind == "count" else (y - predicted) ** 2}


def design(case, training, held):
    """Dummies and standardised numbers. A missing number gets the median and an indicator."""
    x = pd.get_dummies(case.covariates(pd.concat([training, held])), dtype=float).astype(float)
    x = pd.concat([x, x.loc[:, x.isna().any()].isna().add_suffix(" missing")], axis=1).astype(float)
    x = x.fillna(x[: len(training)].median()).fillna(0).to_numpy()
    seen = x[: len(training)]
    x = ((x - seen.mean(0)) / np.where(seen.std(0) > 0, seen.std(0), np.inf))[:, seen.std(0) > 0]
    return x[: len(training)], x[len(training) :]


def ridge_model(kind, rows):
    if kind == "continuous":
        return RidgeCV(PENALTIES)
    if kind in ("binary", "classes"):
        return GridSearchCV(LogisticRegression(max_iter=300), {"C": 1 / PENALTIES}, scoring="neg_log_loss", cv=3)
    return GridSearchCV(PoissonRegressor(max_iter=300), {"alpha": np.logspace(0, 5, 11) / rows}, cv=3)


def boosting_model(kind, rows):
    if kind in ("binary", "classes"):
        return HistGradientBoostingClassifier(**BOOSTING)
    return HistGradientBoostingRegressor(loss="squared_error" if kind == "continuous" else "poisson", **BOOSTING)


def survival(case, model, training, held, x, new):
    """Given its shape, a Weibull likelihood is that of a Poisson count of events with the exposure time^shape."""
    times = pd.DataFrame(x).assign(time=training[case.outcome].to_numpy(), event=training[case.event].to_numpy())
    shape = float(np.exp(WeibullAFTFitter(penalizer=1e-4).fit(times, "time", "event").params_["rho_"].iloc[0]))
    unit = times.time.mean()
    exposure = (times.time.to_numpy() / unit) ** shape
    model.fit(x, times.event / exposure, sample_weight=exposure)
    time, event = held[case.outcome].to_numpy(), held[case.event].to_numpy()
    hazard = model.predict(new) * (time / unit) ** shape
    return {"loss": hazard - event * np.log(hazard * shape / time)}


def rival(make, case, training, held):
    (x, new), model = design(case, training, held), make(case.kind, len(training))
    if case.kind == "survival":
        return survival(case, model, training, held, x, new)
    model.fit(x, training[case.outcome])
    if case.kind == "classes":
        return scored(case.kind, np.searchsorted(model.classes_, held[case.outcome]), model.predict_proba(new))
    predicted = model.predict_proba(new)[:, 1] if case.kind == "binary" else model.predict(new)
    return scored(case.kind, held[case.outcome], predicted)
