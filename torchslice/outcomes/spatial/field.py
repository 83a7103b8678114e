"""A graph of areas on a device, with sums over its connected parts and over its pairs of neighbours."""

import torch
from torch import Tensor

from torchslice.kernels.areas import pick, roughness
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import sum_by
from torchslice.outcomes.spatial.graph import Graph


class Field:
    """The prior of the effects u is ∝ τ^(rank/2) exp(-τ uᵀQu / 2), where Q is the graph's Laplacian."""

    def __init__(self, graph: Graph, compute: Compute) -> None:
        self.graph, self.compute, self.size = graph, compute, len(graph.areas)
        self.first, self.second = (torch.tensor(ends, device=compute.device) for ends in graph.edges.T.copy())
        self.parts, self.part_count = torch.tensor(graph.parts, device=compute.device), int(graph.parts.max()) + 1
        self.degrees = torch.tensor(graph.degrees, dtype=torch.float64, device=compute.device)
        self.rank = self.size - self.part_count
        self._part_sizes = self.part_sums(torch.ones_like(self.degrees))

    def part_sums(self, values: Tensor) -> Tensor:
        """`[..., parts]` from `[..., areas]`."""
        return values.sum(-1, keepdim=True) if self.part_count == 1 else sum_by(values, self.parts, self.part_count)

    def spread(self, values: Tensor) -> Tensor:
        """Each part's value at its areas, in a shape that broadcasts against `[..., areas]`."""
        return values if self.part_count == 1 else pick(values, self.parts)

    def centred(self, values: Tensor) -> Tensor:
        """With a sum of zero in each part."""
        return values - self.spread(self.part_sums(values) / self._part_sizes)

    def constrained_step(self, gradient: Tensor, variance: Tensor) -> Tensor:
        """The step variance · gradient, conditioned on a sum of zero in each part."""
        step = variance * gradient
        return step - variance * self.spread(self.part_sums(step) / self.part_sums(variance))

    def roughness(self, effects: Tensor) -> Tensor:
        """uᵀQu: the sum of the squared differences between neighbours."""
        return roughness(effects, self.first, self.second)

    def laplacian(self, values: Tensor) -> Tensor:
        """Qu"""
        differences = pick(values, self.first).sub_(pick(values, self.second))
        return sum_by(differences, self.first, self.size).sub_(sum_by(differences, self.second, self.size))
