"""Sums over the rows of each group, and look-ups along the cluster axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import matmul

Tensors = dict[str, Tensor]

_BINS_PER_LABEL = 32
"""The threads of a GPU that run in step."""


def map_tensors(change: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `change` to the tensors in nested dicts and lists, and to their fellows in `others`."""
    if isinstance(tree, dict):
        return {name: map_tensors(change, value, *(other[name] for other in others)) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [map_tensors(change, *entries) for entries in zip(tree, *others, strict=True)]
    return change(tree, *others) if isinstance(tree, Tensor) else tree


@dataclass(frozen=True)
class Members:
    """A list of entries: row `rows[e]` of chain `chains[e]` counts `signs[e]` times in `groups[e]`."""

    chains: Tensor
    rows: Tensor
    groups: Tensor
    signs: Tensor
    count: int
    """The number of groups."""
    chain_count: int

    @classmethod
    def of(cls, rows: Tensor, labels: Tensor, width: int) -> "Members":
        """`rows` `[chains, n]`, each in slot `labels` of its own chain's `width` slots."""
        chains = torch.arange(len(labels), device=labels.device)[:, None].expand_as(labels)
        groups = torch.add(labels, chains, alpha=width).flatten()
        signs = torch.ones((), dtype=torch.float64, device=labels.device).expand_as(groups)
        return cls(chains.flatten(), rows.expand_as(labels).flatten(), groups, signs, len(labels) * width, len(labels))

    def __len__(self) -> int:
        return self.rows.shape[0]

    def chunks(self, compute: Compute, width: int, cpu_elements: int = 2**21) -> Iterator["Members"]:
        for part in compute.chunks(len(self), width, cpu_elements, self.chain_count):
            entries = self.chains[part], self.rows[part], self.groups[part], self.signs[part]
            yield Members(*entries, self.count, self.chain_count)


def sum_by(values: Tensor, index: Tensor, count: int) -> Tensor:
    """Sum `values` along the last axis into `count` bins. `index` broadcasts against `values`."""
    return values.new_zeros(*values.shape[:-1], count).scatter_add_(-1, index.expand_as(values), values)


def sum_by_label(values: Tensor, labels: Tensor, width: int) -> Tensor:
    """Sum `values` `[chains, terms, rows]` into `[chains, terms, width]`, by `labels` `[chains, rows]`.

    On a GPU, additions to one address wait for each other. So the rows of a large table first go
    to `_BINS_PER_LABEL` bins for each label in turn.
    """
    if labels.shape[1] < _BINS_PER_LABEL * width * 4:
        return sum_by(values, labels[:, None], width)
    turn = torch.arange(labels.shape[1], device=labels.device).remainder_(_BINS_PER_LABEL)
    bins = turn.add(labels, alpha=_BINS_PER_LABEL)
    return sum_by(values, bins[:, None], width * _BINS_PER_LABEL).unflatten(2, (width, -1)).sum(3)


def count_labels(labels: Tensor, width: int) -> Tensor:
    """The size of every slot, as float64 `[chains, width]`."""
    return sum_by(torch.ones((), dtype=torch.float64, device=labels.device).expand_as(labels), labels, width)


def group_sums(values: Tensor, members: Members) -> Tensor:
    """Σ sign · x for each group, from `values` `[entries, dims]`."""
    signed = values * members.signs[:, None]
    return signed.new_zeros(members.count, values.shape[1]).index_add_(0, members.groups, signed)


def group_moments(values: Tensor, members: Members) -> Tensor:
    """Σ sign · x xᵀ for each group, flattened, in float64, from `values` `[entries, dims]`.

    Entries are sorted by group into tiles of equal height, so one batched product does the work
    and no outer product of a single row is ever stored.
    """
    entries, dims = values.shape
    height = min(max(entries // (2 * members.count), dims if entries > members.count else 1), 256)
    tiles = entries // height + min(members.count, entries)
    groups, order = members.groups.to(torch.int16 if members.count < 2**15 else torch.int32).sort(stable=True)
    groups = groups.long()
    padding = sum_by(torch.full_like(groups, -1), groups, members.count).remainder_(height)
    place = torch.arange(entries, device=values.device) + padding.cumsum(0)[groups]
    source = order.new_zeros(tiles * height).scatter_(0, place, order)
    signs = members.signs.new_zeros(tiles * height).scatter_(0, place, members.signs[order])
    owner = groups.new_zeros(tiles).scatter_(0, place // height, groups)
    stacked = values.index_select(0, source).double().view(tiles, height, dims)
    products = matmul((stacked * signs.view(tiles, height, 1)).mT, stacked).view(tiles, dims * dims)
    return products.new_zeros(members.count, dims * dims).index_add_(0, owner, products)


def take(values: Tensor, slots: Tensor) -> Tensor:
    """`values[c, slots[c, i]]` for `values` `[chains, clusters, ...]`."""
    trailing = values.shape[2:]
    return values.gather(1, slots.view(*slots.shape, *(1,) * len(trailing)).expand(*slots.shape, *trailing))


def put(values: Tensor, slots: Tensor, new: Tensor) -> Tensor:
    """A copy of `values` with `new[c, i]` in slot `slots[c, i]`."""
    return values.scatter(1, slots.view(*slots.shape, *(1,) * (values.dim() - 2)).expand_as(new), new)


def select(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a condition on the leading axes."""
    return torch.where(condition.view(*condition.shape, *(1,) * (chosen.dim() - condition.dim())), chosen, other)


def pack_true(mask: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Where each chain's True entries are, padded with 0 to `width`, and each one's rank among them."""
    rank = mask.cumsum(1).sub_(1)
    places = torch.arange(mask.shape[1], device=mask.device).expand_as(mask)
    packed = rank.new_zeros(len(mask), width + 1).scatter_(1, torch.where(mask, rank, width), places)
    return packed[:, :width], rank
