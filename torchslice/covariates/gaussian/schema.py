"""What a Gaussian block learns of its table, beyond the keys that any block may have."""

from typing import TypedDict

from torchslice.schema import BlockSchema


class ProjectionSchema(TypedDict):
    """The leading principal components of the standardised columns."""

    axes: list[list[float]]  # an orthonormal one for each component
    variances: list[float]  # of the components, in the whole table
    rest: float  # σ², the variance of every other direction


class GaussianSchema(BlockSchema, total=False):
    """All is in standardised units. The last four keys are a learned prior's, whose W and C `hyperprior.py` defines."""

    robust: bool  # whether `centre` and `scale` ignore wild values, which are then compressed
    limits: list[float]  # past which each column is compressed, where that is not `WILD_LIMIT` for all
    projection: ProjectionSchema  # with one, `modelled` describes the components, and has the keys below
    covariance: list[list[float]]  # a guess at one cluster's, for the default prior of many columns
    fixed_scale: list[bool]  # which columns are left out of W
    floor: list[float]  # under W's diagonal
    first_typical: list[float] | list[list[float]]  # where W starts: its diagonal, or all of it
    correlation: list[list[float]]  # C, which only a full covariance has
