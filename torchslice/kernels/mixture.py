"""Whole steps of the chains on the CPU, for a model of at most one categorical block, one full Gaussian and an outcome.

Each chain is one call of a fused kernel, so threads share the chains and no score is stored. The kernels take

- `rows`: the packed codes, their meanings, the start of each column's levels, the Gaussian values, the bounds of
  the runs of rows that lack the same cells, the cells that each run lacks, and each row's kind of held score;
- `clusters`: the log weights, the log probabilities, the means, the roots, and the held scores of each kind of row.

A block that the model lacks has arrays of no columns. The torch forms are in `mcmc/`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.kernels.dispatch import arrays
from torchslice.kernels.forms import DirichletForm, WishartForm
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import in_parallel

_ROWS_A_PATTERN = 24
"""Each pattern of missing cells costs as much as this many rows. With more patterns, other kernels are quicker."""
_MAX_DIMS, _MAX_CODES = 32, 4096
"""Past these, the parameters of all of a chain's clusters no longer stay in the cache."""
MAX_HELD_SCORES = 2**24
"""The outcome's scores are computed once for all inner sweeps, if they are no more than this many numbers."""


@dataclass(frozen=True)
class Terms:
    """The likelihood of a row in each slot, at given shared parameters."""

    categorical: DirichletForm | None
    gaussian: WishartForm | None
    held: Tensor
    """`[chains, kinds, clusters]`: the scores of the factors whose parameters stay, such as the outcome."""
    kinds: Tensor
    """`[rows]`"""

    def priors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each chain's concentrations, prior moments and degrees of freedom."""
        chains, none = len(self.held), self.held.new_zeros(1, 1, dtype=torch.float64)
        concentration = self.categorical.concentration if self.categorical else none[:, :0]
        moments, df = (self.gaussian.moments, self.gaussian.df) if self.gaussian else (none, none)
        size = moments.shape[-1]
        return (
            concentration.expand(chains, 1, -1)[:, 0],
            moments.expand(chains, 1, size, size)[:, 0],
            df.expand(chains, 1)[:, 0],
        )


def seed_streams(chains: int, rng: Rng) -> np.ndarray:
    """A stream of random numbers for each chain. They lie a cache line apart, as threads write to them."""
    seeds = torch.randint(2**63 - 1, (chains, 1), generator=rng.generator, device=rng.device)
    return pad(seeds, (0, 15)).numpy().view(np.uint64)


class FusedMixture:
    def __init__(self, terms: Terms, compute: Compute) -> None:
        """Lay out the rows. Only the parts of `terms` that never change are kept."""
        self.compute, rows = compute, len(terms.kinds)
        self.packed = terms.categorical.packed if terms.categorical else None
        self.values = terms.gaussian.values if terms.gaussian else compute.zeros(rows, 1).add_(1).to(compute.dtype)
        self.dims = self.values.shape[1] - 1
        self.absent, self.runs, self.order = np.zeros((1, self.dims), bool), np.array([0, rows]), None
        if terms.gaussian and not bool(terms.gaussian.observed.all()):
            found = np.unique(~terms.gaussian.observed.numpy(), axis=0, return_inverse=True, return_counts=True)
            self.absent, self.runs = found[0], np.concatenate([[0], found[2].cumsum()])
            self.order = torch.from_numpy(found[1].ravel().argsort(kind="stable"))
            self.back = self.order.argsort()
        self.kinds = terms.held.shape[1]

    def suits(self, sizes: Tensor) -> bool:
        """Whether `draw_labels` and `inner_sweeps` are worth using for clusters of these `sizes`."""
        return (
            len(self.absent) <= max(len(self.values) // _ROWS_A_PATTERN, 8)
            and self.dims <= _MAX_DIMS
            and (self.packed is None or len(self.packed.meanings) <= _MAX_CODES)
            and self.kinds * sizes.numel() <= MAX_HELD_SCORES
        )

    def _sorted(self, values: Tensor, axis: int = 1) -> Tensor:
        return values if self.order is None else values.index_select(axis, self.order)

    def _unsorted(self, values: Tensor) -> Tensor:
        return values if self.order is None else values.index_select(1, self.back)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, ...]:
        from torchslice.kernels.fused.mixture import PACKS

        none = self.compute.arange(0)
        codes = self.packed.codes if self.packed else none.int().view(len(self.values), 0)
        meanings = self.packed.meanings if self.packed else none.view(0, 0)
        codes = pad(codes, (0, -codes.shape[1] % PACKS if self.packed else PACKS), value=len(meanings))
        starts = none.new_tensor(self.packed.starts if self.packed else [0])
        own = arrays(self._sorted(codes, 0), meanings, starts, self._sorted(self.values, 0))
        return *own, self.runs, self.absent

    def _arguments(self, terms: Terms, log_weights: Tensor, clusters: Tensors) -> tuple[tuple, tuple, float]:
        """`rows`, `clusters`, and the work of one pass over a chain."""
        none = log_weights.new_zeros(*log_weights.shape, 0)
        parameters = clusters.get("log_probabilities", none), clusters.get("mean", none)
        given = arrays(log_weights, *parameters, clusters.get("root", none[..., None]), terms.held)
        work = len(self.values) * log_weights.shape[1] * (1 + self.dims**2 / 32)
        return (*self._rows, *arrays(self._sorted(terms.kinds, 0))), tuple(given), work

    def draw_labels(
        self, terms: Terms, log_weights: Tensor, clusters: Tensors, uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `labels.draw_rows` of the scores of the mixture."""
        from torchslice.kernels.fused.mixture import draw_labels

        rows, given, work = self._arguments(terms, log_weights.clamp_min(IMPOSSIBLE), clusters)
        picks, totals = torch.empty_like(uniform, dtype=torch.int64), torch.empty_like(uniform)
        in_parallel(
            draw_labels, len(uniform), work, rows, given, *arrays(self._sorted(uniform), picks, totals), alignment=1
        )
        return self._unsorted(picks), self._unsorted(totals)

    def inner_sweeps(
        self, terms: Terms, state: Tensors, discount: Tensor, anchors: Tensor, priorities: Tensor, count: int, rng: Rng
    ) -> Tensors:
        """`state` after `count` inner sweeps.

        It holds the `labels` and `sizes`, each block's parameters, the statistics `counts` and `moments`, and the
        `_completed` rows if cells are missing.
        """
        from torchslice.kernels.fused.inner_sweeps import inner_sweeps

        new = {name: value.clone(memory_format=torch.contiguous_format) for name, value in state.items()}
        sizes, size = new["sizes"], self.dims + 1
        labels, completed = self._sorted(new["labels"]), self._sorted(new.get("_completed", self.values[None]))
        counts = pad(new.get("counts", sizes[..., None][..., :0]), (0, 1)).contiguous()
        moments = new.get("moments", sizes).unflatten(-1, (size, size)) if self.dims else sizes[..., None, None]
        rows, clusters, work = self._arguments(terms, (sizes.sign() - 1) * -IMPOSSIBLE, new)
        in_parallel(
            inner_sweeps,
            len(sizes),
            count * work,
            count,
            seed_streams(len(sizes), rng),
            rows,
            self._sorted_levels,
            clusters,
            tuple(arrays(*terms.priors())),
            tuple(arrays(labels, sizes, counts, moments, completed)),
            *arrays(discount, anchors, self._sorted(priorities)),
            alignment=1,
        )
        new |= {"labels": self._unsorted(labels), "counts": counts[..., :-1]}
        new["moments"] = (moments.tril() + moments.tril(-1).mT).flatten(2)
        return new | ({} if self.order is None else {"_completed": self._unsorted(completed)})

    @cached_property
    def _levels(self) -> Tensor:
        return self.packed.by_column().int().contiguous() if self.packed else self.values[:, :0].int()

    @cached_property
    def _sorted_levels(self) -> np.ndarray:
        return arrays(self._sorted(self._levels, 0) % (self.packed.levels + 1 if self.packed else 1))[0]

    def collapsed_scans(
        self,
        terms: Terms,
        labels: Tensor,
        completed: Tensor | None,
        log_joining: Tensor,
        log_opening: Tensor,
        usable: Tensor,
        count: int,
        streams: np.ndarray,
    ) -> Tensor:
        """The labels after `count` scans. `mcmc/moves/collapsed_scan.py` describes the weights and `usable`."""
        from torchslice.kernels.fused.scan import LANES, collapsed_scans

        (concentration, moments, df), labels = terms.priors(), labels.clone(memory_format=torch.contiguous_format)
        starts = labels.new_tensor(self.packed.starts if self.packed else [0])
        column_totals = torch.segment_reduce(concentration.T.contiguous(), "sum", offsets=starts).T
        if self.dims:  # the terms of log m(n + 1 rows) - log m(n rows) that do not depend on the rows
            sizes = self.compute.arange(labels.shape[1] + 2)
            halves = (df[:, None] + sizes) / 2
            of_kappa = (halves - self.dims / 2) * (moments[:, :1, 0] + sizes).log()
            of_df = halves[:, 1:].lgamma() - (halves[:, 1:] - self.dims / 2).lgamma()
            log_joining = log_joining + of_df + of_kappa.diff() - self.dims / 2 * np.log(np.pi)
        width = terms.held.shape[2]
        values = self.values[None] if completed is None else completed
        in_parallel(
            collapsed_scans,
            len(labels),
            4 * count * labels.shape[1] * width * (1 + self.dims**2 / 32),
            count,
            streams,
            *arrays(self._levels, values, terms.kinds, pad(terms.held, (0, -width % LANES))),
            *arrays(concentration.to(values.dtype), column_totals.to(values.dtype), moments, df),
            *arrays(log_joining, log_opening, usable, labels),
            alignment=1,
        )
        return labels
