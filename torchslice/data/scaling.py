"""Standardising continuous columns, so that units and offsets do not matter."""

import torch
from torch import Tensor


def centre_and_scale(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and sample standard deviation of each column's observed cells, and which are constant.

    A constant column gets the scale 1.
    """
    values = values.detach()
    observed = (~values.isnan()).sum(0)
    centre = values.nanmean(0).nan_to_num()
    deviations = (values - centre).nan_to_num_()
    reach = deviations.abs().amax(0)  # dividing by it keeps the squares of 1e200 or 1e-200 in range
    scale = reach * (deviations.div_(reach).square_().sum(0) / (observed - 1)).sqrt()
    constant = ~(reach > 1e-14 * centre.abs())
    return centre, torch.where(constant, 1.0, scale), constant
