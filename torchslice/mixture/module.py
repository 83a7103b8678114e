"""Draws of the mixture as an `nn.Module`: the posterior predictive density of new rows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslice.data.sources import Data
from torchslice.factor import Schema
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.model import Model
from torchslice.options import Options


class Mixture(nn.Module):
    """The average of some draws of the mixture, each with its chance of a new cluster.

    Its tensors are buffers: it follows `.to(device)`, and an optimiser leaves it alone.
    """

    weights: Tensor
    """`[draws, clusters]`"""
    new: Tensor
    """`[draws]`"""

    def __init__(self, model: Model, schema: Schema, snapshots: Sequence[dict[str, Any]], options: Options) -> None:
        super().__init__()
        self._model, self._schema, self._options = model, schema, options
        with torch.inference_mode(False):
            joined = join_snapshots(snapshots)
        self.register_buffer("weights", joined["weights"])
        self.register_buffer("new", joined["new"])
        self._names = [
            {kind: {name: f"{kind}{index}_{name}" for name in values} for kind, values in part.items()}
            for index, part in enumerate(joined["parts"])
        ]
        for names, part in zip(self._names, joined["parts"], strict=True):
            for kind, keys in names.items():
                for name, key in keys.items():
                    self.register_buffer(key, part[kind][name])

    def forward(self, data: Data) -> Tensor:
        return self.log_prob(data)

    def log_prob(self, data: Data) -> Tensor:
        """`[rows]`: the log density of the covariates, and of the outcome where `data` has it.

        Missing cells are integrated out. Gradients flow to the tensors of the Gaussian columns.
        """
        predictive = self._predictive()
        return predictive.log_density(data).to(predictive.dtype)

    def _predictive(self) -> Predictive:
        parts = [
            {kind: {name: self.get_buffer(key) for name, key in keys.items()} for kind, keys in names.items()}
            for names in self._names
        ]
        return Predictive(self._model, self._schema, self._options, self.weights, self.new, parts)
