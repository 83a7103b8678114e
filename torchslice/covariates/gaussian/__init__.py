"""Continuous columns: the public block, the passes over its rows, and one factor for each prior."""

from torchslice.covariates.gaussian.block import Gaussian

__all__ = ["Gaussian"]
