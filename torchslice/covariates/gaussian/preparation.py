"""The part of a Gaussian block's schema that says how its columns are transformed and standardised.

`describe_transforms` begins the schema, and the other `describe_` functions add their keys to it.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.gaussian.skew import choose_log_shift
from torchslice.covariates.gaussian.transform import Transform
from torchslice.covariates.inspection import Inspection
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.numerics.device import Compute

_MIN_STEP = 0.002
"""In robust sds. `resolution="auto"` ignores a finer rounding, on which no cluster would form."""
_VARIANCE_FLOOR = 1e-7
"""Under W, in standardised units: groups may be 3,000 times narrower than their column."""
_WIDE_STEP = 0.1
"""In robust sds. Spread over a step this wide, a spike is no narrower than a tight group."""
_COLLINEAR_VARIANCE = 1e-8
"""A standardised column with less variance left by the earlier ones is collinear with them."""
_CLIP = 5.0
"""In robust sds. Values are clipped here for the correlations, which one wild row would otherwise decide."""
_FIRST_NARROWING = 0.25
"""W starts at this share of the table's covariance. A prior as wide as the table could keep its clusters merged."""


def choose_resolution(column: Inspection) -> float | None:
    step = column.step
    return step if step and step >= _MIN_STEP * column.robust_centre_and_scale()[1] else None


def require_positive(table: Table, name: str, values: Tensor) -> None:
    if bool((wrong := values <= 0).any()):
        row = int(wrong.nonzero()[0])
        raise InputError(
            f"transform='log' needs positive values, but column {name!r} has {float(values[row]):g} in "
            f"{table.place(row)}. Correct it, or use transform='auto', which copes with zeros."
        )


def describe_transforms(
    inspections: Mapping[str, Inspection], transforms: Mapping[str, Any], resolutions: Mapping[str, Any]
) -> GaussianSchema:
    """Which columns are rounded and which are logged, with every "auto" decided."""
    schema: GaussianSchema = {"columns": list(inspections)}
    for name, column in inspections.items():
        if step := choose_resolution(column) if resolutions.get(name) == "auto" else resolutions.get(name):
            schema.setdefault("resolutions", {})[name] = step
        if transforms.get(name) == "log":
            shift, linear_below = 0.0, 0.0
        elif transforms.get(name) == "auto" and (best := choose_log_shift(column)) is not None:
            shift, linear_below = best, float(column.values[0] + best) / 2
        else:
            continue
        top = float(column.values[-1]) if len(column.values) else 1.0
        schema.setdefault("logs", {})[name] = {"shift": shift, "linear_below": linear_below, "highest_ordinary": top}
        schema.setdefault("transforms", {})[name] = f"log(x + {shift:.3g})" if shift else "log"
    return schema


def modelled_values(schema: GaussianSchema, values: Tensor) -> Tensor:
    """The rows after the schema's logarithms and any standardising that it has so far, with NaN where missing."""
    dims, observed = values.shape[1], ~values.isnan()
    plain: GaussianSchema = {"centre": [0.0] * dims, "scale": [1.0] * dims, **schema}
    transform = Transform(plain, Compute(values.device, torch.float64))
    return transform.standardise(values, observed)[0].where(observed, torch.nan)


def describe_scaling(
    schema: GaussianSchema, values: Tensor, inspections: Mapping[str, Inspection], robust: bool, select: bool
) -> None:
    """Each column's centre and scale: the mean and sd, or if `robust` ones that a wild value does not move.

    Under selection they define the baseline, whose mean is reported. They are then the mean and sd in
    any case, and `robust` only leaves the wild values out.
    """
    logs = schema.get("logs", {})
    modelled = modelled_values(schema, values) if logs else values
    if robust:
        schema["robust"], modelled = True, modelled.clone()
        for index, column in enumerate(inspections.values()):
            if column.wild:
                modelled[torch.isin(values[:, index], values.new_tensor(column.wild)), index] = torch.nan
    if robust and not select:
        columns = zip(inspections.items(), modelled.numpy().T, strict=True)
        inspected = [(Inspection.of(cells) if name in logs else column) for (name, column), cells in columns]
        centre, scale = map(list, zip(*(column.robust_centre_and_scale() for column in inspected), strict=True))
    else:
        centre, scale = (each.tolist() for each in centre_and_scale(modelled)[:2])
    schema["centre"], schema["scale"] = centre, scale
    if logs:
        schema["profile_scale"] = [column.robust_centre_and_scale()[1] for column in inspections.values()]
    for name, column in inspections.items():
        if len(column.values) > 1 and (name in logs or (robust and (column.wild or column.spike is not None))):
            schema.setdefault("ranges", {})[name] = list(column.extremes)


def collinear_columns(products: Tensor) -> list[bool]:
    """Which columns the earlier ones determine, from the mean `products` of the centred, standardised columns."""
    ridge = 1e-11 * torch.eye(len(products), dtype=products.dtype, device=products.device)
    return (torch.linalg.cholesky_ex(products + ridge).L.diagonal().square() < _COLLINEAR_VARIANCE).tolist()


def correlations(values: Tensor) -> Tensor:
    """The mean products of the standardised columns, where a missing cell counts as the mean."""
    centre, scale, _ = centre_and_scale(values)
    standard = ((values - centre) / scale).nan_to_num()
    return standard.T @ standard / len(values)


def likely_covariance(products: Tensor, rows: int) -> Tensor:
    """A guess at one cluster's covariance, in standardised units: the table's, with no variance over 1.

    Clusters lie apart along the table's widest directions. A prior that is as wide there merges them.
    """
    variances, directions = torch.linalg.eigh(products.clone().fill_diagonal_(1.0))
    return directions * variances.clamp(1 / rows, 1.0) @ directions.T


def describe_learning(schema: GaussianSchema, values: Tensor, inspected: Mapping[str, Inspection], full: bool) -> None:
    """For a learned prior: which columns have a fixed scale, the floor under W, and where W starts."""
    fixed, floor = [], []
    for (name, column), scale in zip(inspected.items(), schema["scale"], strict=True):
        step, unit = schema.get("resolutions", {}).get(name, 0.0), column.robust_centre_and_scale()[1]
        tied = column.spike is not None or column.has_heavy_ties or column.has_repeated_wild_values
        fixed.append(bool(len(column.values) < 2 or (tied and step < _WIDE_STEP * unit)))
        # Rounding that is not spread out gives ties, onto which the clusters would shrink.
        rounding = 0.0 if step or name in schema.get("logs", {}) else ((column.step or 0.0) / scale) ** 2 / 12
        floor.append(min(max(rounding, _VARIANCE_FLOOR), _FIRST_NARROWING))
    schema["fixed_scale"], schema["floor"], floors = fixed, floor, values.new_tensor(floor)
    if not full:
        schema["first_typical"] = (_FIRST_NARROWING + floors).tolist()
        return
    identity = shape = first = torch.eye(len(fixed), dtype=values.dtype, device=values.device)
    if len(fixed) < len(values):
        standard = modelled_values(schema, values)
        complete = standard[~standard.isnan().any(1)]
        if len(complete) > 2 * len(fixed):
            schema["fixed_scale"] = [
                a or b for a, b in zip(fixed, collinear_columns(correlations(complete)), strict=True)
            ]
        products = correlations(standard.clamp(-_CLIP, _CLIP)).fill_diagonal_(1.0)
        shape = torch.lerp(products, identity, len(fixed) / len(values))
        first = likely_covariance(products, len(values))
    schema["correlation"], schema["first_typical"] = shape.tolist(), (_FIRST_NARROWING * first + floors.diag()).tolist()
