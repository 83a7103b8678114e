"""Draws of the mixture as a predictive distribution for new rows."""

from torchslice.mixture.module import Mixture

__all__ = ["Mixture"]
