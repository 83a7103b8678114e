"""Filling in what the user left out of the settings, from the table itself."""

from typing import Any

from torchslice.data.infer import infer_family, infer_roles
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.report.formatting import some

_MAX_FULL = 50
"""Past this many inferred continuous columns, the covariance is diagonal."""


def _split(names: list[str], table: Table) -> list[str]:
    """`a,b` is two names, unless a column is called that."""
    return [
        part.strip() for name in names for part in ([name] if table.find(name) else name.split(",")) if part.strip()
    ]


def _family(settings: dict[str, Any], table: Table) -> str:
    implied = {
        "positive": "bernoulli",
        "trials": "binomial",
        "exposure": "poisson",
        "event": "weibull",
        "shape": "weibull",
        "scale": "normal",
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
    excluded = set(table.select(settings.get("exclude") or []))
    if any(settings.get(key) is not None for key in ("categorical", "gaussian", "blocks")):
        for key in ("categorical", "gaussian") if excluded else ():
            settings[key] = [name for name in table.select(settings.get(key) or []) if name not in excluded]
        return settings, decisions
    named = (settings.get(key) for key in ("outcome", "trials", "exposure", "event", "initial_labels"))
    taken = {found for name in named if isinstance(name, str) and (found := table.find(name))}
    roles = infer_roles(table, taken | excluded | set(table.select(settings.get("fixed_effects") or [])))
    settings |= {"categorical": roles.categorical, "gaussian": roles.gaussian}
    left_out = some([f"{name} ({reason})" for name, reason in roles.left_out.items()], 30)
    if not (roles.categorical or roles.gaussian or settings.get("outcome")):
        raise InputError(
            f"No column of {table.source} can be clustered. Left out: {left_out or 'all that were excluded'}."
        )
    decisions.append(
        f"Inferred {len(roles.categorical)} categorical and {len(roles.gaussian)} Gaussian columns "
        "(change them with --categorical, --gaussian or --exclude)."
    )
    if left_out:
        decisions.append(f"Left out: {left_out}.")
    if settings.get("diagonal") is None and len(roles.gaussian) > min(_MAX_FULL, max(table.rows // 4, 4)):
        settings["diagonal"] = True
        decisions.append(
            "The covariance is diagonal, as the columns are many for the rows (change it with --no-diagonal)."
        )
    return settings, decisions
