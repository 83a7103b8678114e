"""Fitting a block's projection to its training table: the columns' scales, their principal axes, and how many."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.gaussian import preparation
from torchslice.covariates.gaussian.projection import TableNormal
from torchslice.covariates.gaussian.schema import GaussianSchema, ProjectionSchema
from torchslice.covariates.gaussian.transform import WILD_LIMIT
from torchslice.covariates.inspection import Inspection
from torchslice.data.matrices import numbered_sets, shared_scale
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table

Components = int | Literal["auto"]

_VARIANCE_FLOOR = 1e-6
"""In standardised units: under the variance that the axes leave, and under that of an axis."""
_FEW, _MANY, _ROWS_A_COMPONENT = 12, 32, 8
"""`"auto"` takes at most half the square root of the rows, kept between the first two. More found no better groups."""
_MAX_WORK, _LARGE_TABLE = 8_000_000, 20
"""A sweep costs rows × components² for each of hundreds of clusters. So on a large table `"auto"` keeps that product
under the first number, until it is down to the second."""
_MIN_COMPONENTS = 2
_EDGE_MARGIN = 1.05
"""By chance, the largest eigenvalue of noise passes its limit by a few percent."""
_MAX_WIDTH = 30.0
"""In shared scales. A wider column of a matrix is scaled down to this, or the rest would fall under the floor."""
_MIN_LIMIT = 4.0
"""In a column's scales. New rows may go so far by chance, and are then not compressed."""
_MAX_EXACT = 1024
"""With more rows and more columns than this, the axes come from a randomised decomposition."""
_REFILL_SHARES = (4**-1, 4**-2, 4**-2, 4**-3, 4**-3, 4**-4, 0.0)
"""Each filling uses the components with this share of the first one's variance. The gaps that a strong component
leaves look like weak components, which would go on filling those gaps with themselves."""


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenvalues and eigenvectors of the covariance of some centred rows."""

    variances: Tensor
    axes: Tensor
    """`[columns, components]`"""
    total: float
    rows: int
    seen: float = 1.0
    """The share of the cells that were observed. A filled cell adds nothing to the `rest`."""

    @classmethod
    def of(cls, centred: Tensor, count: int) -> "Spectrum":
        """At most `count` components, and none along which the rows do not vary."""
        rows, columns = centred.shape
        if min(rows, columns) > max(_MAX_EXACT, 4 * count):
            from sklearn.utils.extmath import randomized_svd

            _, singular, right = randomized_svd(centred.numpy(), count, n_iter=7, transpose=False, random_state=0)
            squares, axes = torch.from_numpy(singular**2), torch.from_numpy(right.T)
        else:
            squares, vectors = torch.linalg.eigh(centred.T @ centred if columns <= rows else centred @ centred.T)
            squares, vectors = squares.flip(0)[:count], vectors.flip(1)[:, :count]
            axes = vectors if columns <= rows else torch.nn.functional.normalize(centred.T @ vectors, dim=0)
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        varies = squares > _VARIANCE_FLOOR * rows
        return cls(squares[varies] / rows, axes[:, varies], float(centred.norm()) ** 2 / max(rows, 1), rows)

    def leading(self, count: int) -> "Spectrum":
        return replace(self, variances=self.variances[:count], axes=self.axes[:, :count])

    def rest(self, count: int) -> float:
        """The mean variance of the directions that the first `count` axes leave."""
        return (self.total - float(self.variances[:count].sum())) / max(len(self.axes) - count, 1) / self.seen

    def floored_rest(self, count: int) -> float:
        return max(self.rest(count), _VARIANCE_FLOOR)

    def rest_of_new_rows(self) -> float:
        """The centre and each axis were fitted to these rows, and took one row's worth of the rest from them."""
        count, columns = len(self.variances), len(self.axes)
        if (free := self.rows - 1 - count) < 1 and count < columns:  # no row is left to tell, so all may be noise
            return self.floored_rest(0)
        return max(self.rest(count) * self.rows / max(free, 1), _VARIANCE_FLOOR)

    def noise_edge(self, count: int) -> float:
        """The largest eigenvalue that those directions would have as noise (Marchenko and Pastur 1967)."""
        return _EDGE_MARGIN * self.rest(count) * (1 + math.sqrt(len(self.axes) / self.rows)) ** 2

    def clear_count(self) -> int:
        """The place of the last component that stands out of the noise which it leaves."""
        variances = self.variances[: len(self.axes) - 1].tolist()
        return max((at for at, variance in enumerate(variances, 1) if variance > self.noise_edge(at)), default=0)


def most_components(rows: int, columns: int) -> int:
    """The most that `"auto"` takes."""
    wanted = min(max(round(math.sqrt(rows) / 2), _FEW), _MANY)
    affordable = max(math.isqrt(_MAX_WORK // max(rows, 1)), _LARGE_TABLE)
    return max(min(wanted, affordable, rows // _ROWS_A_COMPONENT, columns // 2), _MIN_COMPONENTS)


def judged_together(table: Table, values: Tensor, inspections: Mapping[str, Inspection]) -> dict[str, Inspection]:
    """The inspections, where a value in a matrix is wild only if it is so for all of it. A corner pixel may be lit."""
    judged, places = dict(inspections), {name: place for place, name in enumerate(inspections)}
    for names in numbered_sets(table, [name for name, column in inspections.items() if len(column.values)]):
        if not shared_scale([float(np.ptp(inspections[name].values)) for name in names]):
            continue
        low, high = min(judged[name].values[0] for name in names), max(judged[name].values[-1] for name in names)
        for name in (name for name in names if inspections[name].wild):
            wild = [value for value in inspections[name].wild if not 2 * low - high <= value <= 2 * high - low]
            rows = int(np.isin(values[:, places[name]].numpy(), wild).sum())
            judged[name] = replace(inspections[name], wild=wild, wild_rows=rows)
    return judged


def without_wild_values(values: Tensor, inspections: Mapping[str, Inspection]) -> Tensor:
    """A copy in which they are missing. Each would otherwise take an axis for itself."""
    tame = values.clone()
    for cells, column in zip(tame.T, inspections.values(), strict=True):
        if column.wild:
            cells[torch.isin(cells, cells.new_tensor(column.wild))] = torch.nan
    return tame


def describe_scales(schema: GaussianSchema, table: Table, tame: Tensor) -> None:
    """Each column is centred at its mean. Its scale is its sd, or one that it shares with the rest of its matrix."""
    centre, sd, constant = centre_and_scale(preparation.modelled_values(schema, tame) if "logs" in schema else tame)
    sds = dict(zip(schema["columns"], sd.where(~constant, 0.0).tolist(), strict=True))
    scales = dict(zip(sds, sd.tolist(), strict=True))
    for names in numbered_sets(table, schema["columns"]):
        if shared := shared_scale([sds[name] for name in names]):
            scales |= {name: max(shared, sds[name] / _MAX_WIDTH) for name in names}
    schema["centre"], schema["scale"], schema["robust"] = centre.tolist(), list(scales.values()), True
    schema["profile_scale"] = (centre_and_scale(tame)[1] if "logs" in schema else sd).tolist()


def describe_limits(schema: GaussianSchema, tame: Tensor, inspections: Mapping[str, Inspection]) -> None:
    """A wild cell would reach all columns through the axes, so its column is compressed past its ordinary values."""
    if any(wild := [bool(column.wild) for column in inspections.values()]):
        reach = preparation.modelled_values(schema, tame).nan_to_num().abs().amax(0).clamp(_MIN_LIMIT, WILD_LIMIT)
        schema["limits"] = [limit if own else WILD_LIMIT for limit, own in zip(reach.tolist(), wild, strict=True)]


def fit_projection(standard: Tensor, components: Components) -> ProjectionSchema:
    """From the standardised rows. Their missing cells are filled from the axes, and the axes fitted again, in turn."""
    standard = standard[~standard.isnan().all(1)]
    observed, cells = ~standard.isnan(), standard.nan_to_num()
    most = most_components(*standard.shape) if components == "auto" else components
    incomplete, filled = (~observed.all(1)).nonzero()[:, 0], cells.clone()
    seen = int(observed.sum()) / observed.numel() if len(incomplete) else 1.0

    def kept() -> Spectrum:
        found = replace(Spectrum.of(filled, most), seen=seen)
        return found.leading(max(found.clear_count(), _MIN_COMPONENTS)) if components == "auto" else found

    spectrum = kept()
    for share in _REFILL_SHARES if len(incomplete) and len(spectrum.variances) else ():
        count = int((spectrum.variances >= share * spectrum.variances[0]).sum())
        normal = TableNormal(spectrum.axes[:, :count], spectrum.variances[:count], spectrum.floored_rest(count))
        for rows in normal.chunks(incomplete):
            latent = normal.latent(cells[rows], observed[rows])[0]
            filled[rows] = cells[rows].where(observed[rows], latent @ normal.axes.T)
        spectrum = kept()
    rest = spectrum.rest_of_new_rows()
    return {"axes": spectrum.axes.T.tolist(), "variances": spectrum.variances.tolist(), "rest": rest}
