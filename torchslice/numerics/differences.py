"""Derivatives by finite differences. They only shape proposals, so their error costs speed and never exactness."""

from torch import Tensor


def central_differences(below: Tensor, at: Tensor, above: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """f′(x) and -f″(x), from f at x - `step`, x and x + `step`. Both are 0 where f is not finite."""
    gradient, curvature = (above - below) / (2 * step), (2 * at - above - below) / step**2
    return gradient.nan_to_num(0.0, 0.0, 0.0), curvature.nan_to_num(0.0, 0.0, 0.0)
