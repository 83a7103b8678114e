"""The model beside its groups alone, a ridge regression and the base rate, all scored on the same held-out rows."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NotRequired, TypedDict, cast

import numpy as np
import pandas as pd
import torch

from torchslice.data.table import Table
from torchslice.mcmc.problem import Problem
from torchslice.model.screening.choice import with_options
from torchslice.numerics.aside import Aside
from torchslice.numerics.device import full_precision
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.held_out import scores, second_fit
from torchslice.posterior.held_out.folds import FOLDS, Fold, folds_of
from torchslice.posterior.held_out.plain import PlainFit, design_of
from torchslice.posterior.held_out.second_fit import Fitted
from torchslice.posterior.prediction import predicting
from torchslice.posterior.profiles.outcome_values import OutcomeValues

MODEL, GROUPS, RIDGE, EFFECTS, BASE = "model", "groups", "ridge", "fixed effects", "base rate"
MIN_ROWS, _MIN_EVENTS = 40, 2 * FOLDS
_ROWS_A_BIN = 100


class Score(TypedDict):
    """Each is a mean and its standard error."""

    skill: list[float]
    loss: list[float]
    excess: list[float]  # the loss less the model's


class HeldOut(TypedDict):
    """Plain values, which a run stores."""

    rows: int  # how many were held out
    training: int  # in each second fit
    folds: int
    skill: str  # the names of the measures
    loss: str | None
    scores: dict[str, Score]  # by predictor
    evidence: dict[str, float]  # for the model and the ridge, the z of a test that the covariates predict anything
    groups: int | str  # the option under which the groups were formed
    calibration: NotRequired[list[list[float]]]  # by bin of prediction: its mean, and the observed with its interval


class NotHeldOut(Exception):
    """Its message says why there is no score."""


def _reason_not_to(run: Fitted, draws: int) -> str:
    options, model = run.options, run.model
    if model.outcome is None or not model.blocks:
        return "the model has no outcome" if model.blocks else "the model has no covariates"
    if not options.held_out:
        return "held_out is off"
    if run.schema["rows"] - run.schema["missing"][run.schema["outcome"]["columns"][0]] < MIN_ROWS:
        return f"fewer than {MIN_ROWS} rows have an outcome"
    short = options.warmup + draws < 2 * (second_fit.WARMUP + second_fit.DRAWS)
    return "the run is too short to be worth a second fit" * (short and "screening" not in run.schema)


def begin_scores(problem: Problem) -> Aside[HeldOut | str] | None:
    """For `FittedRows.early_scores`. They rest on none of the run's draws, so a spare core can find them meanwhile."""
    return None if _reason_not_to(problem, problem.options.draws) else Aside(partial(_attempt, problem, problem.table))


def held_out(analysis: Analysis) -> HeldOut:
    """The scores, which are computed when first needed and then stored with the run. Raises `NotHeldOut`."""
    stored = analysis.rows.source.stored
    found = stored.get("held_out")
    if found is None or found["groups"] != analysis.options.groups:
        if reason := stored.get("not_held_out") or _reason_not_to(analysis, analysis.draws.count):
            raise NotHeldOut(reason)
        if analysis.rows.table is not None:
            early, analysis.rows.early_scores = analysis.rows.early_scores, None
            try:
                result = early.result() if early else _attempt(analysis, analysis.rows.table)
            except KeyboardInterrupt:
                result = "the second fit was interrupted"
            stored["not_held_out" if isinstance(result, str) else "held_out"] = result  # a failure is not written down
            return held_out(analysis)
        if found is None:
            raise NotHeldOut("the run has stored no such scores, and its table is gone")
        found = found | {"scores": {name: score for name, score in found["scores"].items() if name != GROUPS}}
    return cast(HeldOut, found)


def _attempt(run: Fitted, table: Table) -> HeldOut | str:
    """The scores, or why there are none. Nothing that happens here may cost the user the run itself."""
    try:
        with warnings.catch_warnings(), full_precision(torch.device("cpu")), torch.inference_mode(False):
            warnings.simplefilter("ignore")  # the run has given them
            with torch.no_grad(), np.errstate(all="ignore"):
                return _score(run, replace(table, notes=[]).read_with(run.schema.get("units")))
    except NotHeldOut as reason:
        return str(reason)
    except Exception as error:  # it runs the user's own code, on rows that this was not written for
        return f"the second fit failed ({type(error).__name__}: {str(error).rstrip('.')})"


def _predictions(run: Fitted, table: Table, fold: Fold) -> tuple[dict[str, np.ndarray], PlainFit]:
    """Each predictor's values `[held rows, features]`, and the fit of the fixed effects alone."""
    family, (training, held) = run.model.outcome, map(table.take, fold)
    assert family
    second, plain = second_fit.fit_again(run, training), PlainFit(family, training, held)
    found = {MODEL: predicting.predict(second.predictive, held, 0.95).mean.numpy().reshape(held.rows, -1)}
    found[GROUPS] = plain.with_terms(*second_fit.group_terms(second, held))
    seen = fold[0][rows := fold[0] | fold[1]]
    if (design := design_of(run.schema, table, rows, seen, plain.model.predictors)) is not None:
        order = np.random.default_rng(0).permutation(training.rows)
        found[RIDGE] = plain.with_terms(design[:, seen], design[:, ~seen], order)
    if family.fixed_effects:
        found[EFFECTS] = plain.predicted()
    base = PlainFit(with_options(family, fixed_effects=()), training, held) if family.fixed_effects else plain
    return found | {BASE: base.predicted()}, plain


def _score_terms(plain: PlainFit, predicted: np.ndarray) -> np.ndarray:
    link = plain.model.traits.link
    own, base, above = (scores.on_link_scale(each, link) for each in (predicted, plain.predicted(), plain.predicted(1)))
    return scores.score_terms((own - base) * np.sign(above - base), plain.residuals(), plain.model.effects.T.numpy())


def null_inflation(folds: int) -> float:
    """Two rows of different folds each help to predict the other. Where nothing is there, that widens an error so."""
    return math.sqrt(1 + (folds - 1) / (FOLDS - 1))


def _z(terms: np.ndarray, folds: int) -> float:
    error = float(np.linalg.norm(terms)) * null_inflation(folds)
    return float(terms.sum() / error) if error > 0 else 0.0


def _score(run: Fitted, table: Table) -> HeldOut:
    assert run.model.outcome
    outcomes = OutcomeValues.of(run.model.outcome, run.schema["outcome"], table)
    known = outcomes.take(outcomes.known)
    events = known.y.sum() if known.kind == "survival" else len(known.y) - np.unique_counts(known.y).counts.max()
    if events < _MIN_EVENTS:
        raise NotHeldOut("the outcome varies in too few rows")
    folds, means = folds_of(run.schema, table, outcomes), []
    by_fold: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    for fold in folds:
        (predictions, plain), held = _predictions(run, table, fold), outcomes.take(fold[1])
        means.append(predictions[MODEL][:, 0])
        for name, predicted in predictions.items():
            by_fold["loss", name].append(loss := scores.losses(held, predicted))
            if (skill := scores.skill(held, predicted, loss)) is not None:
                by_fold["skill", name].append(skill)
            if name in (MODEL, RIDGE):
                by_fold["terms", name].append(_score_terms(plain, predicted))
    pooled = {key: np.concatenate(parts) for key, parts in by_fold.items() if len(parts) == len(folds)}
    losses = {name: values for (measure, name), values in pooled.items() if measure == "loss"}
    if not np.isfinite(losses[MODEL].sum() + losses[BASE].sum()):
        raise NotHeldOut("the second fit's predictions are not all finite")

    def score(name: str) -> Score:
        skill = pooled.get(("skill", name), scores.explained(losses[name], losses[BASE]))
        loss, excess = scores.estimate(losses[name]), scores.estimate(losses[name] - losses[MODEL])
        return {"skill": scores.estimate(skill), "loss": loss, "excess": excess}

    found: HeldOut = {
        "rows": len(losses[MODEL]),
        "training": int(folds[0][0].sum()),
        "folds": len(folds),
        "skill": scores.NAMES[outcomes.kind][0],
        "loss": scores.NAMES[outcomes.kind][1],
        "scores": {name: score(name) for name, values in losses.items() if np.isfinite(values.sum())},
        "evidence": {name: _z(terms, len(folds)) for (measure, name), terms in pooled.items() if measure == "terms"},
        "groups": run.options.groups,
    }
    if outcomes.kind not in ("classes", "survival"):
        held = outcomes.take(np.concatenate([np.flatnonzero(rows) for _, rows in folds]))
        found["calibration"] = _calibration(held, np.concatenate(means))
    return found


def _calibration(outcomes: OutcomeValues, predicted: np.ndarray) -> list[list[float]]:
    """In tenths of the rows by their predicted risk or, if the rows are few, in fifths."""
    risks = predicted / outcomes.per if outcomes.kind == "count" else predicted
    bins = np.array_split(risks.argsort(kind="stable"), 10 if len(risks) >= 10 * _ROWS_A_BIN else 5)
    return [[float(np.average(risks[at], weights=outcomes.per[at])), *outcomes.take(at).average()] for at in bins]


def as_frame(found: HeldOut) -> pd.DataFrame:
    """The table of `Posterior.held_out`."""
    names = {"skill": found["skill"]} | ({"loss": found["loss"], "excess": "excess loss"} if found["loss"] else {})
    lines = [
        (predictor, title, *cast(dict[str, list[float]], score)[key])
        for key, title in names.items()
        for predictor, score in found["scores"].items()
    ]
    return pd.DataFrame(lines, columns=["predictor", "measure", "value", "se"]).assign(rows=found["rows"])
