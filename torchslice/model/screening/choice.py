"""Fitting a model's description to its outcome: which blocks are active, and which columns have main effects."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from torchslice.covariates.base import Covariates, by_column, column_names, traits_of
from torchslice.covariates.binned.block import Binned
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.gaussian.principal_axes import most_components
from torchslice.covariates.priors import is_learned
from torchslice.data.matrices import numbered_sets
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.model.choosing import needs_diagonal
from torchslice.model.screening import binning
from torchslice.model.screening.baseline import rows_with_outcome
from torchslice.model.screening.findings import Covariate, Findings
from torchslice.model.serialization import parse, serialize
from torchslice.outcomes.family import Family
from torchslice.schema import ScreeningRecipe, ScreeningSchema

AUTO: Literal["auto"] = "auto"
Screen = bool | Literal["auto"]
MainEffects = bool | str | Sequence[str] | None

_FEW = 6
"""So few variables do not outvote an outcome."""
_MIN_ROWS = 20
_MIN_EMBEDDING = 16
"""A matrix of fewer continuous columns is taken for a table."""
_CLEARLY = 1.25
"""Numbered columns are screened one by one if that gains so many times what their leading components do."""


@dataclass(frozen=True)
class Choice:
    blocks: Sequence[Covariates]
    family: Family
    screening: ScreeningSchema | None


def with_options(family: Family, **options: Any) -> Family:
    """A copy with other values of some fields. A user's subclass may have a constructor that `replace` cannot call."""
    changed = copy.copy(family)
    vars(changed).update(options)
    return changed


def choose(
    table: Table,
    blocks: Sequence[Covariates],
    family: Family,
    screen: Screen,
    main_effects: MainEffects,
    diagonal: bool,
    bins: dict[str, Any] | None,
) -> Choice:
    """The options are those of `Model.infer`.

    With `diagonal`, the active columns keep a diagonal covariance. `bins` are the options of a `Binned` block
    for a large table's chosen columns, or None to keep those Gaussian.
    """
    if not (isinstance(screen, bool) or _is_auto(screen)):
        raise InputError(f"screen must be 'auto', True or False, not {screen!r}.")
    if not _is_auto(main_effects):
        named = main_effects if isinstance(main_effects, bool | None) else column_names("main_effects", main_effects)
        family = with_options(family, main_effects=named or False)
    chooses_effects = _is_auto(main_effects) and family.main_effects is None
    if screen is True and not family.feedback:
        raise InputError(
            "screen lets the outcome choose the columns, which feedback=False rules out. Drop one of them."
        )
    if not all(isinstance(block, Categorical | Gaussian | Binned) for block in blocks):
        raise InputError(
            "Columns are screened, and their main effects chosen, in Categorical, Gaussian and Binned blocks only."
        )
    if screen and not all(map(_is_divisible, blocks)):
        if screen is True:
            raise InputError(
                "screen cannot be used with select, an inactive block, or a prior written for all the Gaussian columns."
            )
        screen = False
    if not blocks or not (screen or chooses_effects):
        return Choice(blocks, family, None)
    recipe: ScreeningRecipe = {
        "blocks": [serialize(block) for block in blocks],
        "screen": screen,
        "main_effects": chooses_effects,
        "diagonal": diagonal,
        "bins": bins if bins is not None and binning.suits(table, family) else None,
    }
    return _follow(recipe, table, blocks, family)


def repeat(recipe: ScreeningRecipe, table: Table, family: Family) -> Choice:
    """The choice that `recipe` makes on other rows. `family` is the one that it chose before."""
    return _follow(recipe, table, [parse(text, "blocks") for text in recipe["blocks"]], family)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _is_divisible(block: Any) -> bool:
    by_columns = isinstance(block, Categorical) or block.prior is None or is_learned(block.prior)
    return block.active and not traits_of(block).select and by_columns


@dataclass(frozen=True)
class _Screened:
    """What was found with the columns grouped in one way."""

    covariates: list[Covariate]
    findings: Findings | None
    chosen: list[int]
    redundant: list[int]
    kept: str

    @classmethod
    def of(cls, covariates: list[Covariate], table: Table, family: Family, screen: bool | str) -> "_Screened":
        findings = _findings(table, family, covariates)
        chosen, redundant = findings.active() if findings else ([], [])
        return cls(covariates, findings, chosen, redundant, _reason(screen, family, covariates, findings, chosen))

    @property
    def gain(self) -> float:
        return sum(self.findings.gains.values()) if self.findings else 0.0

    def names(self, places: Sequence[int]) -> list[str]:
        return [name for at in places for name in self.covariates[at].columns]


def _screened(table: Table, blocks: Sequence[Covariates], family: Family, screen: bool | str) -> _Screened:
    """Projected columns that did not come as one array may be an embedding, or measurements of which a few matter."""
    whole, apart = ([each for block in blocks for each in _covariates(block, table, split)] for split in (False, True))
    together = _Screened.of(whole, table, family, screen)
    if len(apart) == len(whole) or not (screen and family.feedback):
        return together
    singly = _Screened.of(apart, table, family, screen)
    numbered = all(numbered_sets(table, each.columns) == [each.columns] for each in whole if each.components)
    return singly if singly.kept == "screened" and singly.gain > _CLEARLY * numbered * together.gain else together


def _follow(recipe: ScreeningRecipe, table: Table, blocks: Sequence[Covariates], family: Family) -> Choice:
    screened = _screened(table, blocks, family, recipe["screen"])
    covariates, findings, kept, names = screened.covariates, screened.findings, screened.kept, screened.names
    chosen = screened.chosen if kept == "screened" else range(len(covariates))
    binned: list[str] = []
    if kept == "screened":
        active = set(names(chosen))
        parts = (_part(block, table, active, on, recipe["diagonal"]) for on in (True, False) for block in blocks)
        blocks = [part for part in parts if part]
        if (bins := recipe.get("bins")) is not None:
            blocks, binned = binning.with_active_columns_binned(blocks, table, bins)
    if recipe["main_effects"]:
        places = findings.main_effects() if findings else []
        places = [at for at in places if at in chosen or not covariates[at].components]  # it is no longer projected
        family = with_options(family, main_effects=len(places) == len(covariates) or tuple(names(places)) or False)
    gains, pairs = (findings.gains, findings.pairs) if findings else ({}, {})
    screening: ScreeningSchema = {
        "kept": kept,
        "found": bool(gains or findings.clustered) if findings else None,
        "variables": len(covariates),
        "ranked": [{"columns": names([at]), "gain": gain, "active": at in chosen} for at, gain in gains.items()],
        "pairs": [{"columns": [names([at])[0] for at in pair], "gain": gain} for pair, gain in pairs.items()],
        "redundant": names(screened.redundant) if kept == "screened" else [],
        "binned": binned,
        "leaks": names(findings.leaks()) if findings else [],
        "recipe": recipe,
    }
    return Choice(blocks, family, screening)


def _findings(table: Table, family: Family, covariates: list[Covariate]) -> Findings | None:
    """None where the outcome is scarce or cannot be read. A fit to this table then says what is wrong with it."""
    try:
        return Findings(table, family, covariates) if rows_with_outcome(family, table).sum() >= _MIN_ROWS else None
    except InputError:
        return None


def _reason(
    screen: bool | str, family: Family, covariates: list[Covariate], findings: Findings | None, chosen: list[int]
) -> str:
    """The first that holds, as `ScreeningSchema` lists them."""
    width = sum(len(covariate.columns) if covariate.components else 1 for covariate in covariates)
    reasons = {
        "feedback": not family.feedback,
        "off": not screen,
        "few": screen == AUTO and width <= _FEW,
        "unscreened": findings is None,
        "clustered": findings is not None and findings.clustered and (screen == AUTO or not chosen),
        "nothing": not chosen,
        "all": len(chosen) == len(covariates),
    }
    return next((reason for reason, holds in reasons.items() if holds), "screened")


def _covariates(block: Any, table: Table, split: bool) -> list[Covariate]:
    """The block's variables, in the order of its columns. With `split`, only a 2-D entry is sure to be an embedding."""
    columns = table.select(block.columns)
    if isinstance(block, Binned):
        return [Covariate([name], True) for name in columns]
    if isinstance(block, Categorical):
        sets = [Covariate(table.select(names), continuous=False) for names in block.joint or ()]
    elif block.components and not (split and block.components == AUTO and columns not in table.groups.values()):
        count = most_components(table.rows, len(columns)) if block.components == AUTO else block.components
        sets = [Covariate(columns, True, count)]
    else:
        own = set(columns)
        matrices = ([name for name in names if name in own] for names in table.groups.values())
        sets = [Covariate(names, True, len(names)) for names in matrices if len(names) >= _MIN_EMBEDDING]
    of_column = {name: covariate for covariate in sets for name in covariate.columns}
    found = (of_column.get(name) or Covariate([name], isinstance(block, Gaussian)) for name in columns)
    return list({covariate.columns[0]: covariate for covariate in found}.values())


def _part(block: Any, table: Table, active: set[str], on: bool, diagonal: bool) -> Covariates | None:
    """The block of those columns that are `active`, or with `on` False of the others."""
    every = table.select(block.columns)
    if not (columns := [name for name in every if (name in active) == on]):
        return None
    own, options = set(columns), dict[str, Any]()
    for key, option in vars(block).items():
        if isinstance(option, Mapping):
            options[key] = {name: value for name, value in by_column(option, table, every).items() if name in own}
            options[key] = options[key] or getattr(type(block), key)
    if isinstance(block, Categorical) and block.joint is not None:
        options["joint"] = [names for names in map(table.select, block.joint) if names[0] in own] or None
    if isinstance(block, Gaussian):
        options["components"] = block.components if on and columns == every else None
        many = needs_diagonal(len(columns), table.rows) and not options["components"]
        options["diagonal"] = (
            not on or (diagonal and block.diagonal) or (many and bool(block.diagonal or block.components))
        )
    return replace(block, columns=columns, active=on, **options)
