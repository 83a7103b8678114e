"""Joining the snapshots of several draws, whose numbers of clusters differ, into tensors of one width."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchslice.numerics.groups import map_tensors


def outcome_part(snapshot: dict[str, Any]) -> dict[str, Any]:
    """The `clusters` and `shared` parameters of the outcome, which follow those of the blocks."""
    return snapshot["parts"][-1]


def _stack(values: Sequence[Tensor], width: int, zeros: bool = False) -> Tensor:
    """Draws of different widths in one tensor. Padding repeats the first slot, or is zero."""
    out = values[0].new_zeros(sum(map(len, values)), width, *values[0].shape[2:])
    for target, value in zip(out.split([len(value) for value in values]), values, strict=True):
        target[:, : value.shape[1]] = value
        if not zeros:
            target[:, value.shape[1] :] = value[:, :1]
    return out


def _join_parts(parts: Sequence[list[dict[str, Any]]], width: int) -> list[dict[str, Any]]:
    return [
        {
            "clusters": map_tensors(lambda *values: _stack(values, width), *(part["clusters"] for part in of_factor)),
            "shared": map_tensors(lambda *values: torch.cat(values), *(part["shared"] for part in of_factor)),
        }
        for of_factor in zip(*parts, strict=True)
    ]


def join_snapshots(snapshots: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The weights and parameters of several snapshots, along one axis of draws."""
    width = max(snapshot["weights"].shape[1] for snapshot in snapshots)
    joined: dict[str, Any] = {}
    if any("credibility" in snapshot for snapshot in snapshots):  # a resumed run's earlier draws may hold none
        each = [snapshot.get("credibility", torch.nan * snapshot["weights"].double()) for snapshot in snapshots]
        joined["credibility"] = _stack(each, width, zeros=True)
    if inactive := [snapshot["inactive"] for snapshot in snapshots if "inactive" in snapshot]:
        masks = [torch.full_like(each["new"], "inactive" in each, dtype=torch.bool) for each in snapshots]
        parts = _join_parts([each["parts"] for each in inactive], width)
        joined["inactive"] = inactive[0] | {"parts": parts, "draws": torch.cat(masks)}
    return joined | {
        "weights": _stack([snapshot["weights"] for snapshot in snapshots], width, zeros=True),
        "new": torch.cat([snapshot["new"] for snapshot in snapshots]),
        "parts": _join_parts([snapshot["parts"] for snapshot in snapshots], width),
    }
