"""What a Gaussian block learns of its table, beyond the keys that any block may have."""

from torchslice.schema import BlockSchema


class GaussianSchema(BlockSchema, total=False):
    """All is in standardised units. The last four keys are a learned prior's, whose W and C `hyperprior.py` defines."""

    robust: bool  # whether `centre` and `scale` ignore wild values, which are then compressed
    covariance: list[list[float]]  # a guess at one cluster's, for the default prior of many columns
    fixed_scale: list[bool]  # which columns are left out of W
    floor: list[float]  # under W's diagonal
    first_typical: list[float] | list[list[float]]  # where W starts: its diagonal, or all of it
    correlation: list[list[float]]  # C, which only a full covariance has
