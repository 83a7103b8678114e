"""The model: its description, its binding to a table, and its form as text."""

from torchslice.model.model import Model

__all__ = ["Model"]
