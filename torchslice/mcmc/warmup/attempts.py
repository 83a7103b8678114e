"""How often the search has tried in vain to split each cluster, so that on a large table it does not go on trying.

A launch is random, so one failure proves little. But where clusters lie apart, most keep their rows from one pass to
the next, and launching again and again on those would take most of the run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.mcmc.state import State
from torchslice.numerics.groups import count_labels, sum_by
from torchslice.processes.base import count_clusters

_SAME_SHARE = 0.98
"""A cluster is the same one if it has kept this share of its rows, and they are this share of its present rows."""
_LEAST_LAUNCHES = 12
"""A chain with few clusters still makes so many launches in all, as a missed split would cost it the most."""


@dataclass
class Attempts:
    allowed: int
    """The failures after which a cluster is left alone."""
    record: dict[str, Tensor] | None = None
    """The `labels` at the latest pass, and each of their slots' `failures`. It is replaced, and never changed."""

    def failures(self, state: State) -> Tensor:
        """`[chains, clusters]`, and 0 for a cluster that has changed."""
        if self.record is None:
            return torch.zeros_like(state.sizes)
        labels, failures = self.record["labels"], self.record["failures"]
        rows = torch.arange(labels.shape[1], device=labels.device).expand_as(labels)
        member = torch.zeros_like(state.sizes, dtype=torch.int64).scatter_reduce_(1, state.labels, rows, "amax")
        former = labels.gather(1, member)
        kept = sum_by((labels == former.gather(1, state.labels)).double(), state.labels, state.width)
        sizes = state.sizes.maximum(count_labels(labels, failures.shape[1]).gather(1, former))
        return failures.gather(1, former).where(kept >= _SAME_SHARE * sizes, 0.0)

    def take_due(self, state: State, most: int) -> Tensor:
        """The mask `[chains, clusters]` of at `most` so many clusters to try next, the largest that are still due.

        Each is counted as a failure at once, since one that is split is no longer the same cluster.
        """
        failures = self.failures(state)
        allowed = (_LEAST_LAUNCHES / count_clusters(state.sizes)[:, None]).clamp_min(self.allowed)
        sizes = state.sizes.where(failures < allowed, 0.0)
        due = (sizes > 0) & (sizes.argsort(dim=1, descending=True, stable=True).argsort(1) < most)
        self.record = {"labels": state.labels, "failures": failures + due}
        return due
