"""Filling in what the user left out of the settings, from the table itself."""

from dataclasses import replace
from typing import Any

from torchslice.covariates.learned_priors import LEARNED
from torchslice.data.infer import infer_family
from torchslice.data.table import Table
from torchslice.model.choosing import choose_covariates, choose_event


def _split(names: list[str], table: Table) -> list[str]:
    """`a,b` is two names, unless a column is called that."""
    return [
        part.strip() for name in names for part in ([name] if table.find(name) else name.split(",")) if part.strip()
    ]


def _family(settings: dict[str, Any], table: Table) -> str:
    implied = {
        "quantile": "quantile",
        "dispersion": "negative_binomial",
        "trials": "binomial",
        "exposure": "poisson",
        "event": "weibull",
        "shape": "weibull",
        "shared_shape": "weibull",
        "scale": "normal",
        "positive": "bernoulli",  # last, since a Weibull outcome takes it too
    }
    named = next((family for key, family in implied.items() if settings.get(key) is not None), None)
    return named or infer_family(table, table.require(settings["outcome"]))


def complete_settings(settings: dict[str, Any], table: Table) -> tuple[dict[str, Any], list[str]]:
    """The settings with the family and the covariates named, and a line for each decision."""
    lists = ("categorical", "gaussian", "fixed_effects", "exclude")
    settings, decisions = settings | {key: _split(settings[key], table) for key in lists if settings.get(key)}, []
    if settings.get("outcome") is not None and not settings.get("family"):
        settings["family"] = _family(settings, table)
        decisions.append(
            f"Inferred the family of {settings['outcome']}: {settings['family']} (change it with --family)."
        )
        if settings["family"] == "bernoulli" and settings.get("positive") is None:
            settings["positive"] = choose_event(table, settings["outcome"])
    excluded = set(table.select(settings.get("exclude") or []))
    if (weights := settings.get("weights")) is not None:
        weights = table.require(weights)
        spelt = [table.find(name) for key in ("categorical", "gaussian") for name in settings.get(key) or []]
        if weights not in spelt:  # a pattern passes over it, and naming it twice is refused later
            excluded.add(weights)
    if any(settings.get(key) is not None for key in ("categorical", "gaussian", "blocks")):
        for key in ("categorical", "gaussian") if excluded else ():
            settings[key] = [name for name in table.select(settings.get(key) or []) if name not in excluded]
        for key in ("transform", "resolution") if excluded else ():
            if isinstance(by_name := settings.get(key), dict):
                settings[key] = {name: value for name, value in by_name.items() if name not in excluded} or None
        return settings, decisions
    named = (settings.get(key) for key in ("outcome", "trials", "exposure", "event", "spatial", "initial_labels"))
    taken = {found for name in named if isinstance(name, str) and (found := table.find(name))}
    taken |= excluded | set(table.select(settings.get("fixed_effects") or []))
    settings, more = _choose_covariates(settings, table, taken)
    return settings, decisions + more


def _choose_covariates(settings: dict[str, Any], table: Table, taken: set[str]) -> tuple[dict[str, Any], list[str]]:
    """The choices of `Model.infer`, for every setting that the user left out."""
    # A prior that the user wrote is for the columns as they stand, so none is then logged or dropped as collinear.
    written = str(settings.get("gaussian_prior") or LEARNED).strip().casefold() != LEARNED
    choices = choose_covariates(table, taken, settings.get("outcome") is not None, prepare=not written)
    decisions = [
        f"Inferred {len(choices.categorical)} categorical and {len(choices.gaussian)} Gaussian columns "
        "(change them with --categorical, --gaussian or --exclude).",
        *replace(choices, logs={}, resolution={}).sentences(),  # the model's own description gives those two
    ]
    if choices.diagonal and settings.get("diagonal") is None:
        decisions.append(
            "The covariance is diagonal, as the columns are many for the rows (change it with --no-diagonal)."
        )
    chosen: dict[str, Any] = {"categorical": choices.categorical, "gaussian": choices.gaussian, "priors": LEARNED}
    optional = {"diagonal": choices.diagonal, "transform": choices.transform, "resolution": choices.resolution}
    chosen |= {key: value for key, value in optional.items() if value}
    return settings | {key: value for key, value in chosen.items() if settings.get(key) is None}, decisions
