"""Noticing a fixed effect that separates the outcome (Albert and Anderson 1984).

The likelihood then rises for ever along its coefficient, and only the prior keeps that finite. Each effect is
checked on its own. Separation by a combination of several is not looked for.
"""

import warnings

import torch
from torch import Tensor

from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Table
from torchslice.errors import DataWarning, listing, some
from torchslice.numerics.device import full_precision
from torchslice.outcomes.family import Family
from torchslice.schema import OutcomeSchema

_CPU = torch.device("cpu")
_FAR = 60.0
"""A predictor so extreme that an outcome that it can make certain is certain to within `_CERTAIN` nats."""
_CERTAIN = 1e-6


def _directions(family: Family, schema: OutcomeSchema, table: Table) -> tuple[Tensor, Tensor]:
    """`[predictors, rows]`: the rows whose likelihood never falls as η rises, and as η falls.

    An event does not mind a rise, and a zero count or a censored time does not mind a fall. A missing outcome minds
    neither. For a categorical outcome, each level is set against all the others.
    """
    family = on_device(family, _CPU)
    traits = family.family_traits()
    raw = {name: value.detach() for name, value in traits.encode(schema, table).items()}
    if traits.per_level:
        rises = raw["y"] == torch.arange(len(schema["levels"]), device=_CPU)[:, None]
        falls = ~rises
    else:
        row = {name: value.nan_to_num(schema.get("filler", 1.0))[None, None] for name, value in raw.items()}
        row |= {traits.dispersion: torch.ones(1, 1, 1, device=_CPU)} if traits.dispersion else {}
        etas = (torch.full_like(row["y"], far) for far in (_FAR, -_FAR))
        try:
            rises, falls = (family.log_likelihood(eta, row)[0].abs() < _CERTAIN for eta in etas)
        except ValueError:  # a user's distribution may refuse the parameters of so extreme a predictor
            rises = falls = torch.zeros_like(row["y"][0], dtype=torch.bool)
    return rises | raw["y"].isnan(), falls | raw["y"].isnan()


def _has_threshold(values: Tensor, rises: Tensor, falls: Tensor) -> bool:
    """Whether η can rise on one side of some value and fall on the other, at no cost to any row."""
    resist_rise, resist_fall = values[~rises], values[~falls]
    if min(resist_rise.min(), resist_fall.min()) == max(resist_rise.max(), resist_fall.max()):
        return False
    return bool(resist_rise.max() <= resist_fall.min() or resist_fall.max() <= resist_rise.min())


def _separating(table: Table, column: str, levels: list | None, rises: Tensor, falls: Tensor) -> str | None:
    """The effect in words, with the levels at fault, if it separates."""
    if levels is None:
        values = table.numbers([column])[:, 0].detach()
        separates = any(_has_threshold(values, *pair) for pair in zip(rises, falls, strict=True))
        return repr(column) if separates else None
    codes = table.codes(column, levels)

    def seen(rows: Tensor) -> Tensor:
        return codes[rows].bincount(minlength=len(levels)) > 0

    at_fault = torch.stack([seen(~up) != seen(~down) for up, down in zip(rises, falls, strict=True)]).any(0)
    named = [level for level, flag in zip(levels, at_fault.tolist(), strict=True) if flag]
    return f"{column!r} (at {listing(named, 5)})" if named else None


def warn_if_separated(family: Family, schema: OutcomeSchema, table: Table) -> None:
    """Warn, and leave a note for the report."""
    effects = schema["effects"]
    if not effects["names"] or isinstance(family.beta, float):
        return
    with full_precision(_CPU):
        rises, falls = _directions(family, schema, table)
    varies = ~(rises.all(1) | falls.all(1))  # an outcome that is the same in every row is not an effect's doing
    if not bool(varies.any()):
        return
    pairs = zip(effects["columns"], effects["levels"], strict=True)
    found = [words for pair in pairs if (words := _separating(table, *pair, rises[varies], falls[varies]))]
    if found:
        note = f"The outcome {schema['columns'][0]!r} is perfectly separated by the fixed effect {some(found, 6)}"
        table.note(f"{note}, so the size of that β comes from its prior.")
        warnings.warn(
            f"{note}: in those rows, or beyond some value, the outcome is always or never seen. The data give no limit "
            "to that β, so its size and interval come from the prior. Check that the effect is not a result of the "
            "outcome, join rare levels, or leave it out.",
            DataWarning,
            stacklevel=2,
        )
