"""Advancing the engines of one process, and joining what several engines drew."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.mcmc.engine import Engine
from torchslice.mixture.module import join_snapshots
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.posterior.draws import stride_at


@dataclass
class Stretch:
    """Some consecutive sweeps of some chains, on the CPU."""

    first_chain: int
    trace: Tensors
    """`[chains, sweeps, ...]`. In warm-up, NaN where a sweep had no such value."""
    moves: Tensors
    """`[2, chains, sweeps]`"""
    kept: dict[int, dict[str, Any]]
    sizes: list[Tensor]
    """Each chain's cluster sizes at the end."""


def _stacked(steps: Sequence[Tensors], axis: int, absent: float) -> Tensors:
    """One transfer from the device for each name, however many sweeps."""
    examples = {name: value for step in steps for name, value in step.items()}
    blanks = {name: torch.full_like(value, absent) for name, value in examples.items()}
    return {name: torch.stack([step.get(name, blank) for step in steps], axis).cpu() for name, blank in blanks.items()}


def advance(engine: Engine, sweeps: int) -> Stretch:
    options, infos, kept = engine.problem.options, [], {}
    last = engine.sweeps + sweeps - 1 - options.warmup
    for _ in range(sweeps):
        draw = engine.sweeps - options.warmup
        infos.append(engine.sweep())
        if draw >= 0 and draw % stride_at(last, options.keep) == 0:
            kept[draw] = map_tensors(lambda value: value.to("cpu", copy=True), engine.snapshot())
    trace = _stacked([info.trace for info in infos], 1, torch.nan)
    moves = _stacked([info.moves for info in infos], 2, 0)
    return Stretch(engine.chains.start, trace, moves, kept, list(engine.state.sizes.cpu()))


def join(stretches: Sequence[Stretch]) -> Stretch:
    """The same sweeps of all chains."""
    if len(stretches) == 1:
        return stretches[0]
    stretches = sorted(stretches, key=lambda stretch: stretch.first_chain)
    shapes = [stretch.trace["clusters"].shape for stretch in stretches]
    names = dict.fromkeys(name for stretch in stretches for name in stretch.moves)
    moves = {
        name: torch.cat(
            [
                s.moves.get(name, torch.zeros(2, *shape, dtype=torch.int64))
                for s, shape in zip(stretches, shapes, strict=True)
            ],
            1,
        )
        for name in names
    }
    # In warm-up, engines can be at different stages of the search, with different traces.
    common = [name for name in stretches[0].trace if all(name in stretch.trace for stretch in stretches)]
    trace = {name: torch.cat([stretch.trace[name] for stretch in stretches]) for name in common}
    kept = {}
    for draw in stretches[0].kept:
        snapshots = [stretch.kept[draw] for stretch in stretches]
        kept[draw] = join_snapshots(snapshots) | {"labels": torch.cat([snapshot["labels"] for snapshot in snapshots])}
    return Stretch(0, trace, moves, kept, [sizes for stretch in stretches for sizes in stretch.sizes])
