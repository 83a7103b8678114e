"""A model as the flat settings of a config file, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torchslice.compat.checkpoints import ALWAYS_WRITTEN
from torchslice.covariates.base import Covariates
from torchslice.covariates.priors import LEARNED
from torchslice.errors import InputError, suggest
from torchslice.model.model import Model
from torchslice.model.registry import BLOCKS, FAMILIES, PROCESSES, classes
from torchslice.model.serialization import CODE, argument_name, mentions_code, parse, serialize, written_fields
from torchslice.outcomes.spatial.car import CAR
from torchslice.run.settings import GROUPS, SETTINGS, keys_of_kind

_SPATIAL = ("spatial", "neighbours", "spatial_precision")
_PARSED = keys_of_kind("expression", "expressions", "per_column")
"""No other setting is parsed, so any name of a column or value of a cell is safe in those."""
_WORDS = {LEARNED: LEARNED, "auto": "auto", "log": "log", "none": None}
"""What a setting may hold as a bare word, in place of a number or a prior."""
MODEL_KEYS = tuple(
    key for title, group in GROUPS.items() if title not in ("data and output", "sampling") for key in group
)


def holds_code(settings: Mapping[str, Any]) -> bool:
    """Whether the model has a part that is code, and so cannot be rebuilt from its settings."""
    texts = map(settings.get, ("family", "process", *_PARSED))
    return any(map(mentions_code, [*texts, *(settings.get("blocks") or [])]))


def _keys(name: str, kind: type) -> dict[str, str]:
    """The key of each field of the class that is registered as `name`. A block's own key holds its columns."""
    keys = {field: f"{name}_{field}" for field in map(argument_name, dataclasses.fields(kind))}
    return {field: name if field == "columns" else key if key in SETTINGS else field for field, key in keys.items()}


def _written(value: Any, key: str) -> Any:
    if isinstance(value, tuple) and key not in _PARSED:
        return [_written(entry, key) for entry in value]
    plain = isinstance(value, int | float | None) or (isinstance(value, str) and value in _WORDS)
    return serialize(value) if key in _PARSED and SETTINGS[key].kind != "per_column" and not plain else value


def _settings_of_part(part: Any, key: str, registry: Mapping[str, str]) -> dict[str, Any]:
    """The settings of the family or the process, with its name under `key`."""
    name = next((name for name, kind in classes(registry).items() if type(part) is kind), None)
    if name is None:
        return {key: CODE}
    fields = written_fields(part).items()
    return {key: name} | {
        field: _written(value, field) for field, value in fields if field not in ("column", "spatial")
    }


def _settings_of_spatial(spatial: CAR) -> dict[str, Any]:
    """Neighbours that came from no file are listed as pairs, in which an island is paired with itself."""
    neighbours: Any = spatial.source
    if neighbours is None:
        graph = spatial.graph
        islands = [(index, index) for index, degree in enumerate(graph.degrees) if not degree]
        pairs = [*zip(graph.first, graph.second, strict=True), *islands]
        neighbours = [[graph.areas[one], graph.areas[other]] for one, other in pairs]
    precision = _written(spatial.precision, "spatial_precision")
    return {"spatial": spatial.column, "neighbours": neighbours, "spatial_precision": precision}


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
    """Blocks are written as text, unless they are in the registry's order and agree in the keys that they share."""
    empty: dict[str, Any] = {name: [] for name in BLOCKS if name in ALWAYS_WRITTEN}
    as_text = empty | {"blocks": [serialize(block) for block in blocks]}
    names, kinds = {kind: name for name, kind in classes(BLOCKS).items()}, [type(block) for block in blocks]
    if kinds != [kind for kind in names if kind in kinds]:
        return as_text
    settings: dict[str, Any] = {}
    values: dict[str, Any] = {}
    for block in blocks:
        stored = written_fields(block)
        written = {argument_name(field) for field in dataclasses.fields(block) if field.name in stored}
        for field, key in _keys(names[type(block)], type(block)).items():
            value = _written(getattr(block, field), key)
            if values.setdefault(key, value) != value or (field in written and key not in SETTINGS):
                return as_text
            if field in written:
                settings[key] = value
    return empty | settings


def settings_of_model(model: Model) -> dict[str, Any]:
    """The keys of a config file that describe `model`. In `trials` and `exposure`, a string is always a column."""
    settings = _settings_of_blocks(model.blocks)
    if model.outcome:
        settings |= {"outcome": model.outcome.column} | _settings_of_part(model.outcome, "family", FAMILIES)
        settings |= _settings_of_spatial(model.outcome.spatial) if model.outcome.spatial else {}
    return settings | _settings_of_part(model.process, "process", PROCESSES)


def _parsed(value: Any, key: str) -> Any:
    if key not in _PARSED:
        return value
    if isinstance(value, Mapping):  # an entry for each column, in which a list gives that column's levels
        return {column: entry if isinstance(entry, list) else _parsed(entry, key) for column, entry in value.items()}
    if isinstance(value, str) and value.strip().casefold() in _WORDS:
        return _WORDS[value.strip().casefold()]
    if key == "transform" and isinstance(value, str) and not value.startswith("{"):
        return value  # the block's own message lists the choices
    return parse(value, key) if isinstance(value, str) else value


def implied_name(settings: Mapping[str, Any], registry: Mapping[str, str]) -> str | None:
    """Of the families or the processes that the given keys imply, the one that takes the most of those keys."""
    kinds = classes(registry)
    implied = {key: name for key in SETTINGS if (name := SETTINGS[key].implies) and settings.get(key) is not None}
    names = [name for name in implied.values() if name in kinds]
    return max(names, key=lambda name: len(implied.keys() & _keys(name, kinds[name])), default=None)


def _build_part(settings: Mapping[str, Any], key: str, registry: Mapping[str, str], group: str, **known: Any) -> Any:
    """Build the family or the process that `settings[key]` names, from the settings of its `group`."""

    def squeezed(text: str) -> str:
        return (
            "".join(filter(str.isalnum, text.casefold()))
            .removesuffix("process")
            .replace("normalised", "normalized")
            .replace("generalised", "generalized")
        )

    kinds = classes(registry)
    name = next((name for name in kinds if squeezed(name) == squeezed(settings[key])), None)
    if name is None:
        raise InputError(f"There is no {key} {settings[key]!r}. {suggest(settings[key], kinds)}")
    takes = {field.name: field for field in dataclasses.fields(kinds[name])}
    given = {
        option: value
        for option in GROUPS[group]
        if option not in (key, "outcome", *_SPATIAL) and (value := settings.get(option)) is not None
    }
    if strangers := [option for option in given if option not in takes]:
        raise InputError(f"The {key} {name} takes no {strangers[0]}.")
    for option, field in takes.items():
        if field.default is field.default_factory is dataclasses.MISSING and option not in given | known:
            hint = "a column or a number" if SETTINGS[option].kind == "column_or_number" else SETTINGS[option].help
            raise InputError(f"The {key} {name} needs {option}: {hint}.")
    return kinds[name](**known, **{option: _parsed(value, option) for option, value in given.items()})


def _build_blocks(settings: Mapping[str, Any]) -> list[Any]:
    if (priors := (settings.get("priors") or "fixed").strip().casefold()) not in (LEARNED, "fixed"):
        raise InputError(f"priors must be learned or fixed, not {settings['priors']!r}.")
    defaults = {"prior": LEARNED if priors == LEARNED else None, "diagonal": bool(settings.get("select"))}
    keys = {name: _keys(name, kind) for name, kind in classes(BLOCKS).items()}
    used = {key for name in BLOCKS if settings.get(name) for key in keys[name].values()}
    blocks = []
    for name, kind in classes(BLOCKS).items():
        given = {field: _parsed(settings.get(key), key) for field, key in keys[name].items()}
        if settings.get(name):
            given = {field: defaults.get(field) if value is None else value for field, value in given.items()}
            if name == "binned" and settings.get("binned_prior"):  # for the other blocks, none means the default
                given["prior"] = _parsed(settings["binned_prior"], "binned_prior")
            blocks.append(kind(**{field: value for field, value in given.items() if value is not None}))
        for field, key in keys[name].items():
            if key not in used and given[field] not in (None, []) and SETTINGS[key].kind != "switch":
                raise InputError(f"{key} is given, but there is no {name} column.")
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
        outcome = _build_part(settings, "family", FAMILIES, "outcome", **known)
    elif strays := [key for key in GROUPS["outcome"] if settings.get(key) not in (None, [], "")]:
        raise InputError(f"{strays[0]} is given, but there is no outcome. Name its column with --outcome.")
    name = settings.get("process") or implied_name(settings, PROCESSES) or "dirichlet"
    process = _build_part({**settings, "process": name}, "process", PROCESSES, "process")
    return Model(*_build_blocks(settings), outcome=outcome, process=process)
