"""Warnings and notes on continuous columns that a mixture of normals would describe badly. Each names a remedy."""

import warnings
from collections.abc import Mapping

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.gaussian.skew import choose_log_shift
from torchslice.covariates.inspection import Inspection
from torchslice.errors import DataWarning, listing

_MAX_NAMED = 5


def _warn(text: str) -> None:
    warnings.warn(text, DataWarning, stacklevel=4)


def warn_of_wild_values(inspections: Mapping[str, Inspection], learned: bool, effect: str = "") -> None:
    """`effect` says what becomes of such a value, where that is not what a Gaussian block does with it."""
    found = [
        f"column {name!r} has {', '.join(f'{value:.10g}' for value in column.wild[:3])} in {column.wild_rows:,} "
        f"row{'s' * (column.wild_rows > 1)}, where its other values lie between {column.values[0]:.4g} and "
        f"{column.values[-1]:.4g}"
        for name, column in inspections.items()
        if column.wild
    ]
    if not found:
        return
    more = f"; and so in {len(found) - _MAX_NAMED:,} more columns" if len(found) > _MAX_NAMED else ""
    effect = effect or (
        "As it stands, it will form a cluster of its own."
        if learned
        else "As it stands, it can hide the clusters of all other rows, unless you use prior='learned'."
    )
    _warn(
        f"A wild value: {'; '.join(found[:_MAX_NAMED])}{more}. Correct it, or if it is a code for a missing value, "
        f"list it in the option missing. {effect}"
    )


def warn_of_ties(inspections: Mapping[str, Inspection], schema: GaussianSchema) -> None:
    """A cluster can shrink onto one repeated value, and then describes that value and not a group."""
    spread = schema.get("resolutions", {})
    if names := [name for name, column in inspections.items() if column.has_heavy_ties and name not in spread]:
        _warn(
            f"Heavy ties in the Gaussian column {listing(names)}: one value fills a fifth of the rows or more, and "
            "clusters may form around it. If the values are rounded, give their step as the resolution. If that "
            "value stands apart, as zeros can, consider a Binned block for it."
        )


def warn_of_skew(inspections: Mapping[str, Inspection], transforms: Mapping[str, str | None]) -> None:
    plain = (name for name in inspections if not transforms.get(name))
    if names := [name for name in plain if choose_log_shift(inspections[name], only_strong=True) is not None]:
        _warn(
            f"Strong skew in the Gaussian column {listing(names)}. One skewed population takes many normal clusters "
            "to describe. Use transform='auto' or transform='log' to model the logarithms."
        )
