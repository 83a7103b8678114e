"""The update of all areas of one colour at once, which keeps the sum of the effects exactly.

No two areas of a colour are neighbours, so only the constraint ties them. They are dealt at random into small blocks,
each within one connected part. A block keeps its own sum, so the blocks are independent, and each takes its own
Metropolis-Hastings step. The proposal is the Newton step, conditioned on that sum and over-relaxed (Adler 1981), which
moves the smooth patterns that single areas change slowly.
"""

import numpy as np
import torch
from torch import Tensor

from torchslice.kernels.areas import Independent, Tuning, pick, propose_area_steps, settle_area_steps
from torchslice.numerics.random import Rng
from torchslice.outcomes.spatial.area_likelihood import AreaLikelihood, Subset
from torchslice.outcomes.spatial.field import Field

MIN_BLOCK = 4
"""The least mean size of a block. Keeping its sum costs a block one of its degrees of freedom."""


class Colour:
    def __init__(self, field: Field, colour: int, areas_of_rows: np.ndarray) -> None:
        graph = field.graph

        def on_device(values: np.ndarray) -> Tensor:
            return torch.tensor(values, device=field.compute.device)

        own = np.flatnonzero((graph.colours == colour) & (graph.degrees > 0))
        local = np.full(field.size, -1)
        local[own] = np.arange(len(own))
        rows = np.flatnonzero(local[areas_of_rows] >= 0)
        self.subset = Subset(*map(on_device, (own, rows, local[areas_of_rows[rows]])))
        arcs = np.concatenate([graph.edges, graph.edges[:, ::-1]])
        sources, neighbours = arcs[np.lexsort(arcs.T[::-1])].T
        arcs = np.stack([local[sources], neighbours])[:, local[sources] >= 0]
        self.areas = Independent(self.subset.areas, field.degrees[self.subset.areas], *map(on_device, arcs))
        _, part, sizes = np.unique(graph.parts[own], return_inverse=True, return_counts=True)
        blocks = np.maximum(sizes // MIN_BLOCK, 1)
        self.block_count = int(blocks.sum())
        self.first_block = on_device((blocks.cumsum() - blocks)[part])
        self.blocks_of_part = on_device(blocks[part].astype(float))

    def update(
        self,
        likelihood: AreaLikelihood,
        effects: Tensor,
        terms: Tensor,
        precision: Tensor,
        reach: Tensor,
        block_size: Tensor,
        rng: Rng,
    ) -> Tensor:
        """Change the colour's `effects` and their `terms` in place, and count the areas that moved.

        `precision`, `reach` and `block_size` are `[chains, 1]`. A step goes `reach` times the way to the mode.
        """
        chains, count = len(effects), len(self.subset.areas)
        places = rng.uniform(count).mul_(self.blocks_of_part)
        tuning = Tuning(precision, reach, (places * (MIN_BLOCK / block_size)).long().add_(self.first_block))
        normal = rng.normal(chains, count, dtype=likelihood.model.compute.dtype)
        step, slope = propose_area_steps(effects, terms, self.areas, tuning, normal, self.block_count)
        new_terms = likelihood.terms(pick(effects, self.subset.areas).add_(step), self.subset)
        return settle_area_steps(
            effects, terms, self.areas, tuning, step, slope, new_terms, rng.uniform(chains, self.block_count)
        )
