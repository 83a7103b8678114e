"""A model as the flat settings of a config file, and back."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from torchslice import outcomes
from torchslice.covariates.base import Covariates
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.priors import LEARNED
from torchslice.errors import InputError, suggest
from torchslice.model.model import Model
from torchslice.model.serialization import CODE, mentions_code, parse, serialize
from torchslice.outcomes.spatial.car import CAR
from torchslice.processes.dirichlet import DirichletProcess
from torchslice.processes.generalized_gamma import GeneralizedGamma, InverseGaussian
from torchslice.processes.normalized_stable import NormalizedStable
from torchslice.processes.pitman_yor import PitmanYor
from torchslice.run.settings import GROUPS, PROCESSES

_FAMILIES = {
    re.sub("(?<=.)(?=[A-Z])", "_", name).lower(): getattr(outcomes, name)
    for name in outcomes.__all__
    if name != "Family"
}
"""Every exported family, under a name such as `negative_binomial`."""
_PROCESSES = dict(
    zip(PROCESSES, (DirichletProcess, PitmanYor, NormalizedStable, GeneralizedGamma, InverseGaussian), strict=True)
)
_SPATIAL = ("spatial", "neighbours", "spatial_precision")
_VERBATIM = (
    "spatial",
    "neighbours",
    "outcome",
    "categorical",
    "gaussian",
    "joint",
    "fixed_effects",
    "positive",
    "event",
    "trials",
    "exposure",
)
"""The settings that hold names of columns or values of cells. They are never parsed, so any name is safe in them."""
_WRITTEN_IF_SET = ("feedback", "shared_shape", "extra_variation", "extra_scale")
"""Format 1 lacks these, and a run of that format is matched to its model by its settings."""
_PREPARATION = ("transform", "resolution")
_WORDS = {LEARNED: LEARNED, "auto": "auto", "log": "log", "none": None}
"""What a setting may hold as a bare word, in place of a number or a prior."""
MODEL_KEYS = tuple(
    key for title, group in GROUPS.items() if title not in ("data and output", "sampling") for key in group
)


def holds_code(settings: Mapping[str, Any]) -> bool:
    """Whether the model has a part that is code, and so cannot be rebuilt from its settings."""
    texts = [settings.get(key) for key in MODEL_KEYS if key not in _VERBATIM]
    return any(map(mentions_code, [*texts, *(settings.get("blocks") or [])]))


def _settings_of_part(part: Any, key: str, kinds: Mapping[str, type]) -> dict[str, Any]:
    name = next((name for name, kind in kinds.items() if type(part) is kind), None)
    if name is None:
        return {key: CODE}
    values = {
        field.name: getattr(part, field.name)
        for field in dataclasses.fields(part)
        if field.name not in ("column", "spatial")
        and not (field.name in _WRITTEN_IF_SET and getattr(part, field.name) is field.default)
    }
    plain = {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()}
    return {key: name} | {k: v if k in _VERBATIM else _written(v) for k, v in plain.items()}


def _written(value: Any) -> Any:
    return value if isinstance(value, float | bool | None) else serialize(value)


def _settings_of_spatial(spatial: CAR) -> dict[str, Any]:
    """Neighbours that came from no file are listed as pairs, in which an island is paired with itself."""
    neighbours: Any = spatial.source
    if neighbours is None:
        graph = spatial.graph
        islands = [(index, index) for index, degree in enumerate(graph.degrees) if not degree]
        pairs = [*zip(graph.first, graph.second, strict=True), *islands]
        neighbours = [[graph.areas[one], graph.areas[other]] for one, other in pairs]
    return {"spatial": spatial.column, "neighbours": neighbours, "spatial_precision": _written(spatial.precision)}


def _build_spatial(settings: Mapping[str, Any]) -> CAR | None:
    column, neighbours, precision = map(settings.get, _SPATIAL)
    if column is None and neighbours is None and precision is None:
        return None
    if column is None or neighbours is None:
        raise InputError(
            "A spatial term needs both the column of areas (--spatial) and a file of their neighbours (--neighbours)."
        )
    return CAR(column, neighbours, precision=_parsed(precision, "spatial_precision"))


def _settings_of_blocks(blocks: tuple[Covariates, ...]) -> dict[str, Any]:
    kinds = [type(block) for block in blocks]
    settings: dict[str, Any] = {"categorical": [], "gaussian": []}
    if (
        kinds not in ([], [Categorical], [Gaussian], [Categorical, Gaussian])
        or len({vars(b)["select"] for b in blocks}) > 1
    ):
        return settings | {"blocks": [serialize(block) for block in blocks]}
    for block in blocks:
        if isinstance(block, Categorical):
            prior = block.prior if isinstance(block.prior, float | str) else serialize(block.prior)
            levels = block.levels if isinstance(block.levels, int | None) else serialize(block.levels)
            settings |= {
                "categorical": list(block.columns),
                "categorical_prior": prior,
                "levels": levels,
                "select": block.select,
            }
            settings |= {"joint": [list(names) for names in block.joint]} if block.joint is not None else {}
        elif isinstance(block, Gaussian):
            settings |= {"gaussian": list(block.columns), "diagonal": block.diagonal, "select": block.select}
            settings["gaussian_prior"] = block.prior if isinstance(block.prior, str | None) else serialize(block.prior)
            settings |= {key: getattr(block, key) for key in _PREPARATION if getattr(block, key) is not None}
    return settings


def settings_of_model(model: Model) -> dict[str, Any]:
    """The keys of a config file that describe `model`. In `trials` and `exposure`, a string is always a column."""
    settings = _settings_of_blocks(model.blocks)
    if model.outcome:
        settings |= {"outcome": model.outcome.column} | _settings_of_part(model.outcome, "family", _FAMILIES)
        settings |= _settings_of_spatial(model.outcome.spatial) if model.outcome.spatial else {}
    return settings | _settings_of_part(model.process, "process", _PROCESSES)


def _parsed(value: Any, key: str) -> Any:
    if isinstance(value, Mapping):  # an entry for each column, in which a list gives that column's levels
        return {column: entry if isinstance(entry, list) else _parsed(entry, key) for column, entry in value.items()}
    if isinstance(value, str) and value.strip().casefold() in _WORDS:
        return _WORDS[value.strip().casefold()]
    if key == "transform" and isinstance(value, str) and not value.startswith("{"):
        return value  # the block's own message lists the choices
    return parse(value, key) if isinstance(value, str) else value


def _build_part(settings: Mapping[str, Any], key: str, kinds: Mapping[str, type], group: str, **known: Any) -> Any:
    """Build the family or the process that `settings[key]` names, from the settings of its `group`."""

    def squeezed(text: str) -> str:
        return (
            "".join(filter(str.isalnum, text.casefold()))
            .removesuffix("process")
            .replace("normalised", "normalized")
            .replace("generalised", "generalized")
        )

    name = next((name for name in kinds if squeezed(name) == squeezed(settings[key])), None)
    if name is None:
        raise InputError(f"There is no {key} {settings[key]!r}. {suggest(settings[key], kinds)}")
    takes = {field.name for field in dataclasses.fields(kinds[name])}
    given = {
        option: value
        for option in GROUPS[group]
        if option not in (key, "outcome", *_SPATIAL) and (value := settings.get(option)) is not None
    }
    if strangers := [option for option in given if option not in takes]:
        raise InputError(f"The {key} {name} takes no {strangers[0]}.")
    if name == "binomial" and "trials" not in given:
        raise InputError("The family binomial needs trials: a column or a number.")
    values = {option: value if option in _VERBATIM else _parsed(value, option) for option, value in given.items()}
    return kinds[name](**known, **values)


def _build_blocks(settings: Mapping[str, Any]) -> list[Any]:
    blocks: list[Any] = []
    select, diagonal = settings.get("select") or False, settings.get("diagonal")
    owners = dict.fromkeys(("categorical_prior", "levels"), "categorical")
    owners |= dict.fromkeys(("gaussian_prior", *_PREPARATION), "gaussian")
    given = {key: _parsed(settings.get(key), key) for key in owners}
    for key, owner in owners.items():
        if given[key] is not None and not settings.get(owner):
            raise InputError(f"{key} is given, but there is no {owner} column.")
    if (joint := settings.get("joint")) and not settings.get("categorical"):
        raise InputError("joint is given, but there is no categorical column.")
    if (priors := (settings.get("priors") or "fixed").strip().casefold()) not in (LEARNED, "fixed"):
        raise InputError(f"priors must be learned or fixed, not {settings['priors']!r}.")
    for key, fixed in (("categorical_prior", 1.0), ("gaussian_prior", None)):
        if given[key] is None:
            given[key] = LEARNED if priors == LEARNED else fixed
    if settings.get("categorical"):
        prior, levels = given["categorical_prior"], given["levels"]
        blocks.append(Categorical(settings["categorical"], prior=prior, levels=levels, select=select, joint=joint))
    if settings.get("gaussian"):
        options = {"prior": given["gaussian_prior"], "select": select} | {key: given[key] for key in _PREPARATION}
        blocks.append(
            Gaussian(settings["gaussian"], diagonal=bool(select) if diagonal is None else diagonal, **options)
        )
    return blocks + [parse(text, "blocks") for text in settings.get("blocks") or []]


def model_of_settings(settings: Mapping[str, Any]) -> Model:
    """The inverse of `settings_of_model`, which also takes settings that leave out what has a default."""
    if holds_code(settings):
        raise InputError(
            "This run's model holds code, which is never stored. Open it from Python, and pass the model as model=."
        )
    outcome = None
    if settings.get("outcome") is not None:
        known = {"column": settings["outcome"], "spatial": _build_spatial(settings)}
        outcome = _build_part(settings, "family", _FAMILIES, "outcome", **known)
    elif strays := [key for key in GROUPS["outcome"] if settings.get(key) not in (None, [], "")]:
        raise InputError(f"{strays[0]} is given, but there is no outcome. Name its column with --outcome.")
    default = "dirichlet" if settings.get("discount") is None else "pitman_yor"
    process = _build_part({**settings, "process": settings.get("process") or default}, "process", _PROCESSES, "process")
    return Model(*_build_blocks(settings), outcome=outcome, process=process)
