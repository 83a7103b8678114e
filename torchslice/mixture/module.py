"""Draws of the mixture as an `nn.Module`: the posterior predictive density of new rows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchslice.data.sources import Data
from torchslice.factor import Schema
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.model import Model
from torchslice.options import Options


class Mixture(nn.Module):
    """The posterior predictive density of new rows, as the average of some draws of the mixture.

    `Posterior.to_module` and `Sampler` make one. Its tensors are buffers, so it follows `.to(device)`,
    and an optimiser leaves it alone.

    Args:
        model: The model that was fitted.
        schema: What the model learned of the training table's columns.
        snapshots: The stored draws, each with the weights and parameters of all chains.
        options: The options of the run.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1]}
        >>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10)
        >>> posterior.to_module().new.shape
        torch.Size([20])
    """

    weights: Tensor
    """`[draws, clusters]`: the probability that a new row joins each cluster."""
    new: Tensor
    """`[draws]`: the probability that it opens a new cluster."""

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
        """The same as `log_prob`.

        Args:
            data: The rows, in any form that `fit` takes. Missing cells are integrated out.

        Returns:
            A tensor `[rows]` on the module's device.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1]}
            >>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10)
            >>> posterior.to_module()(data).shape
            torch.Size([6])
        """
        return self.log_prob(data)

    def log_prob(self, data: Data) -> Tensor:
        """The log density of each row's covariates, and of its outcome if `data` has it.

        Gradients flow to the tensors that hold the Gaussian columns.

        Args:
            data: The rows, in any form that `fit` takes. Missing cells are integrated out.

        Returns:
            A tensor `[rows]` on the module's device.

        Example:
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1]}
            >>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10)
            >>> import torch
            >>> x = torch.tensor([0.2, 2.5], requires_grad=True)
            >>> posterior.to_module().log_prob({"x": x}).sum().backward()
            >>> x.grad.shape
            torch.Size([2])
        """
        predictive = self._predictive()
        with torch_forms_only():  # no fused kernel carries a derivative, in any mode of autograd
            return predictive.log_density(data).to(predictive.dtype)

    def _predictive(self) -> Predictive:
        parts = [
            {kind: {name: self.get_buffer(key) for name, key in keys.items()} for kind, keys in names.items()}
            for names in self._names
        ]
        return Predictive(self._model, self._schema, self._options, self.weights, self.new, parts)
