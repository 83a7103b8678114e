"""Draws of the mixture as an `nn.Module`: the posterior predictive density of new rows, and their clusters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchslice.compat.checkpoints import keep_or_drop_partition
from torchslice.compat.pickles import stored_fields
from torchslice.data.sources import Data
from torchslice.errors import InputError
from torchslice.mixture.membership import membership
from torchslice.mixture.partitions import cluster_shares
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.model import Model
from torchslice.numerics.groups import Tensors
from torchslice.options import Options
from torchslice.schema import Schema

_ASSIGNING = ("assigning_draws", "shares")
_Names = list[dict[str, dict[str, str]]]
"""For each factor, the buffer that holds each of its `clusters` and `shared` parameters."""


class Mixture(nn.Module):
    """The posterior predictive density of new rows, as the average of some draws of the mixture.

    `Posterior.to_module` and `Sampler` make one. Its tensors are buffers, so it follows `.to(device)`,
    and an optimiser leaves it alone.

    Args:
        model: The model that was fitted.
        schema: What the model learned of the training table's columns.
        snapshots: The stored draws, each with the weights and parameters of all chains.
        options: The options of the run.
        partition: The cluster of each fitted row, to which `assign` refers.
        sweeps: Which of the snapshots `assign` uses.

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
    assigning_draws: Tensor
    """The indices of the draws that `assign` uses."""
    shares: Tensor
    """For each of those draws, the share of each sampled cluster's rows in each cluster of the partition."""
    inactive_draws: Tensor
    """`[draws]`: which draws describe the inactive blocks, if the model has any."""

    def __init__(
        self,
        model: Model,
        schema: Schema,
        snapshots: Sequence[dict[str, Any]],
        options: Options,
        partition: Tensor | None = None,
        sweeps: Sequence[int] = (0,),
    ) -> None:
        super().__init__()
        self._model, self._schema, self._options = model, schema, options
        with torch.inference_mode(False):
            joined = join_snapshots(snapshots)
            if partition is not None:
                draws = torch.arange(len(joined["new"]), device=joined["new"].device).view(len(snapshots), -1)
                labels = [snapshots[sweep]["labels"] for sweep in sweeps]
                self.register_buffer("assigning_draws", torch.cat([draws[sweep] for sweep in sweeps]))
                self.register_buffer("shares", cluster_shares(labels, joined["weights"].shape[1], partition))
        self.register_buffer("weights", joined["weights"])
        self.register_buffer("new", joined["new"])
        self._names = self._register_parts(joined["parts"])
        if inactive := joined.get("inactive"):
            self.register_buffer("inactive_draws", inactive["draws"])
            self._inactive_names = self._register_parts(inactive["parts"], "inactive_")

    def _register_parts(self, parts: list[dict[str, Tensors]], prefix: str = "") -> _Names:
        names: _Names = [{kind: {} for kind in part} for part in parts]
        for index, part in enumerate(parts):
            for kind, values in part.items():
                for name, value in values.items():
                    key = names[index][kind][name] = f"{prefix}{kind}{index}_{name}"
                    self.register_buffer(key, value)
        return names

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_options": dict(vars(self._options))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_options": Options(**stored_fields(state["_options"]))})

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
        return predictive.log_density(data).to(predictive.dtype)

    def assign(self, data: Data) -> Tensor:
        """The probability that each row belongs to each cluster, from its covariates. See `Posterior.assign`.

        The clusters are those of the partition that the module was made with. Gradients flow to the
        tensors that hold the Gaussian columns.

        Args:
            data: The rows, in any form that `fit` takes. Missing cells are integrated out.

        Returns:
            A tensor `[rows, clusters]` on the module's device, whose rows sum to 1.

        Example:
            >>> import torch
            >>> import torchslice as ts
            >>> data = {"x": [0.1, 0.3, 0.2, 5.0, 5.2, 5.1]}
            >>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10)
            >>> x = torch.tensor([2.5], requires_grad=True)
            >>> posterior.to_module([0, 0, 0, 1, 1, 1]).assign({"x": x})[0, 1].backward()
            >>> bool(x.grad > 0)
            True
        """
        if not hasattr(self, "shares"):
            raise InputError(
                "This module was saved without a partition, so it cannot assign rows. Make it again with "
                "Posterior.to_module() or Sampler.mixture()."
            )
        predictive = self._predictive().of_draws(self.assigning_draws)
        return membership(predictive, self.shares, data).to(predictive.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The saved partition may have another number of clusters."""
        keep_or_drop_partition(self, state_dict, prefix, _ASSIGNING)
        for name in _ASSIGNING:
            if (saved := state_dict.get(prefix + name)) is not None:
                self.register_buffer(name, torch.empty_like(saved, device=self.weights.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _parts(self, names: _Names) -> list[dict[str, Tensors]]:
        return [
            {kind: {name: self.get_buffer(key) for name, key in keys.items()} for kind, keys in part.items()}
            for part in names
        ]

    def _predictive(self) -> Predictive:
        options = replace(self._options, backend="torch")  # only the torch forms carry derivatives
        mixture = Predictive(self._model, self._schema, options, self.weights, self.new, self._parts(self._names))
        if not hasattr(self, "inactive_draws"):
            return mixture
        return replace(mixture, inactive={"draws": self.inactive_draws, "parts": self._parts(self._inactive_names)})
