"""Filling in what the user left out of the settings, from the table itself."""

from dataclasses import replace
from typing import Any

from torchslice.covariates.binned.block import Binned
from torchslice.covariates.priors import LEARNED
from torchslice.data.frequencies import expand
from torchslice.data.infer import infer_family
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.model.choosing import choose_covariates, choose_event, describe_pile, explain_no_feedback
from torchslice.model.model import Model, choose_for_outcome, screening_of
from torchslice.model.registry import BLOCKS, FAMILIES
from torchslice.model.screening.words import screening_in_words
from torchslice.model.spiky import with_spikes_binned
from torchslice.run.model_settings import implied_name, model_of_settings
from torchslice.run.settings import as_number, keys_of_kind

_BINNED_KEYS = ("bins", "binned_prior")


def _split(names: list[str], table: Table) -> list[str]:
    """`a,b` is two names, unless a column is called that."""
    return [
        part.strip() for name in names for part in ([name] if table.find(name) else name.split(",")) if part.strip()
    ]


def _names_covariates(settings: dict[str, Any]) -> bool:
    return any(settings.get(key) is not None for key in (*BLOCKS, "blocks"))


def _screened_bins(settings: dict[str, Any]) -> dict[str, Any] | None:
    """The options of a block for the columns that screening bins, or None if the user wants them Gaussian."""
    if _names_covariates(settings) or not _bins_spikes(settings) or settings.get("diagonal") is not None:
        return None
    given = {key: settings.get(key) for key in _BINNED_KEYS} | {"priors": settings.get("priors") or LEARNED}
    block = model_of_settings(given | {"binned": ["any"]}).blocks[0]
    return {name: getattr(block, name) for name in ("prior", "bins")}


def choose_model(settings: dict[str, Any], table: Table) -> tuple[Model, list[str]]:
    """The model that the settings describe, with what they leave out chosen, and a line for each decision."""
    completed, decisions = complete_settings(settings, table)
    screen, effects = completed.get("screen") or False, completed.get("main_effects")
    if screen and completed.get("outcome") is None:
        raise InputError("screen is given, but there is no outcome. Name its column with --outcome.")
    if effects == "auto" and completed.get("outcome") is not None:
        completed["main_effects"] = None
    bins = _screened_bins(settings) if screen else None
    waiting = [key for key in _BINNED_KEYS if bins is not None and not completed.get("binned")]
    model = model_of_settings(completed | dict.fromkeys(waiting))  # screening may yet make the block that they are for
    if model.outcome and (screen or effects == "auto"):
        table = table if settings.get("frequencies") is None else expand(table, settings["frequencies"])
        effects = effects if effects == "auto" else model.outcome.main_effects
        model = choose_for_outcome(model, table, screen, effects, bool(settings.get("diagonal")), bins)
    if waiting and not any(isinstance(block, Binned) for block in model.blocks):
        model_of_settings(completed)  # which refuses any that were given
    screening = screening_of(model)
    return model, decisions + (screening_in_words(screening, "--no-screen") if screening else [])


def complete_settings(settings: dict[str, Any], table: Table) -> tuple[dict[str, Any], list[str]]:
    """The settings with the family and the covariates named, and a line for each decision."""
    lists = [key for key in keys_of_kind("columns") if isinstance(settings.get(key), list)]
    settings, decisions = settings | {key: _split(settings[key], table) for key in lists}, []
    if settings.get("frequencies") is not None:
        table = expand(table, settings["frequencies"])
    if settings.get("outcome") is not None and not settings.get("family"):
        settings["family"] = implied_name(settings, FAMILIES) or infer_family(table, table.require(settings["outcome"]))
        decisions.append(
            f"Inferred the family of {settings['outcome']}: {settings['family']} (change it with --family)."
        )
        if settings["family"] == "bernoulli" and settings.get("positive") is None:
            settings["positive"] = choose_event(table, settings["outcome"])
        if settings["family"] == "normal" and settings.get("feedback") is None:
            column = table.require(settings["outcome"])
            if settings.get("scale") is None and describe_pile(table, column):
                settings["feedback"] = False
                decisions.append(explain_no_feedback(table, column, "--feedback"))
    excluded = set(table.select(settings.get("exclude") or []))
    spelt = [table.find(name) for key in BLOCKS for name in settings.get(key) or []]
    for key in ("weights", "frequencies"):
        # A pattern passes over such a column, and naming it twice is refused later.
        if settings.get(key) is not None and (column := table.require(settings[key])) not in spelt:
            excluded.add(column)
    if settings.get("joint"):
        sets = (names if isinstance(names, list) else _split([names], table) for names in settings["joint"])
        kept = ([name for name in table.select(names) if name not in excluded] for names in sets)
        settings["joint"] = [names for names in kept if len(names) > 1 or not excluded]
    if _names_covariates(settings):
        for key in BLOCKS if excluded else ():
            settings[key] = [name for name in table.select(settings.get(key) or []) if name not in excluded]
        for key in keys_of_kind("per_column") if excluded else ():
            if isinstance(by_name := settings.get(key), dict):
                settings[key] = {name: value for name, value in by_name.items() if name not in excluded} or None
        return settings, decisions
    named = map(settings.get, [*keys_of_kind("column", "column_or_number"), "initial_labels"])
    taken = {found for name in named if isinstance(name, str) and (found := table.find(name))}
    taken |= excluded | set(table.select(settings.get("fixed_effects") or []))
    settings, more = _choose_covariates(settings, table, taken)
    return settings, decisions + more


def _has_prior_by_level(settings: dict[str, Any]) -> bool:
    """Whether the categorical prior is written for the columns' own levels, which joining them would change."""
    prior = str(settings.get("categorical_prior") or LEARNED).strip().casefold()
    return prior != LEARNED and as_number(prior) is None


def _bins_spikes(settings: dict[str, Any]) -> bool:
    """Options that the user gave for the Gaussian columns are meant for all the continuous ones."""
    if settings.get("bin_spikes") is not None:
        return settings["bin_spikes"]
    given = any(map(settings.get, ("gaussian_prior", "transform", "resolution", "select", "components")))
    return not given and str(settings.get("priors") or LEARNED).strip().casefold() == LEARNED


def _choose_covariates(settings: dict[str, Any], table: Table, taken: set[str]) -> tuple[dict[str, Any], list[str]]:
    """The choices of `Model.infer`, for every setting that the user left out."""
    # A prior that the user wrote is for the columns as they stand, so none is then logged or dropped as collinear.
    written = str(settings.get("gaussian_prior") or LEARNED).strip().casefold() != LEARNED
    components = str(settings.get("components") or "auto").strip().casefold()
    project = components != "none" and not (settings.get("select") or settings.get("diagonal") is not None)
    choices = choose_covariates(table, taken, settings.get("outcome") is not None, not written, project)
    if choices.matrices and any(settings.get(key) is not None for key in ("transform", "resolution")):
        # These are meant for all the continuous columns, which must then stay in one block.
        choices = choose_covariates(table, taken, settings.get("outcome") is not None, not written, project=False)
    if settings.get("components") is not None and components != "none" and not choices.matrices:
        choices = replace(choices, diagonal=False)
    if _bins_spikes(settings):
        choices = with_spikes_binned(choices, table)
    if any(settings.get(key) is not None for key in ("joint", "levels")) or _has_prior_by_level(settings):
        choices = replace(choices, joint=[])
    continuous = len(choices.gaussian) + sum(map(len, choices.matrices))
    decisions = [
        f"Inferred {len(choices.categorical)} categorical and {continuous} Gaussian columns "
        "(change them with --categorical, --gaussian or --exclude).",
        *replace(choices, logs={}, resolution={}).sentences(),  # the model's own description gives those two
    ]
    if choices.diagonal and settings.get("diagonal") is None:
        decisions.append(
            "The covariance is diagonal, as the columns are many for the rows (change it with --no-diagonal)."
        )
    chosen: dict[str, Any] = {"categorical": choices.categorical, "gaussian": choices.gaussian, "priors": LEARNED}
    if choices.projected or choices.matrices:
        decisions.append(
            "Change the number of components with --components, or keep the columns with --components none."
        )
        given = components if components.isdigit() else repr(components)
        prior = LEARNED if str(settings.get("priors") or LEARNED).strip().casefold() == LEARNED else None
        blocks = [f"Gaussian({names!r}, {prior=}, components={given})" for names in choices.matrices]
        settings = settings | {"components": components if choices.projected else None, "blocks": blocks or None}
    optional = {"diagonal": choices.diagonal, "transform": choices.transform, "resolution": choices.resolution}
    optional |= {"joint": choices.joint, "binned": list(choices.binned)}
    chosen |= {key: value for key, value in optional.items() if value}
    if settings.get("outcome") is not None:
        chosen |= {"screen": "auto", "main_effects": "auto", "theta": LEARNED}
    return settings | {key: value for key, value in chosen.items() if settings.get(key) is None}, decisions
