"""Categorical columns: the public block, and the factor that samples it."""

from torchslice.covariates.categorical.block import Categorical

__all__ = ["Categorical"]
