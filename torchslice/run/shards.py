"""Advancing the engines of one process, and joining what several engines drew."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.mcmc.engine import Engine
from torchslice.mixture.snapshots import join_snapshots
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.posterior.draws import stride_at


@dataclass
class SweepBatch:
    """Some consecutive sweeps of some chains, on the CPU."""

    first_chain: int
    trace: Tensors
    """`[chains, sweeps, ...]`. In warm-up, NaN where a sweep had no such value."""
    moves: Tensors
    """For each move, the numbers accepted and tried, `[2, chains, sweeps]`."""
    kept: dict[int, dict[str, Any]]
    """The labels and parameters of the draws that are stored, by the number of the draw."""
    sizes: list[Tensor]
    """Each chain's cluster sizes at the end."""


def _stacked(steps: Sequence[Tensors], axis: int, absent: float) -> Tensors:
    """Stack the sweeps' values on the device, so that each name needs only one transfer to the CPU."""
    examples = {name: value for step in steps for name, value in step.items()}
    blanks = {name: torch.full_like(value, absent) for name, value in examples.items()}
    return {name: torch.stack([step.get(name, blank) for step in steps], axis).cpu() for name, blank in blanks.items()}


def advance(engine: Engine, sweeps: int) -> SweepBatch:
    """Run `sweeps` sweeps of one engine, and collect what they drew."""
    options, infos, kept = engine.problem.options, [], {}
    last = engine.sweeps + sweeps - 1 - options.warmup
    for _ in range(sweeps):
        draw = engine.sweeps - options.warmup
        infos.append(engine.sweep())
        if draw >= 0 and draw % stride_at(last, options.keep) == 0:
            kept[draw] = map_tensors(lambda value: value.to("cpu", copy=True), engine.snapshot())
    trace = _stacked([info.trace for info in infos], 1, torch.nan)
    moves = _stacked([info.moves for info in infos], 2, 0)
    return SweepBatch(engine.chains.start, trace, moves, kept, list(engine.state.sizes.cpu()))


def join(batches: Sequence[SweepBatch]) -> SweepBatch:
    """Join batches that hold the same sweeps of different chains."""
    if len(batches) == 1:
        return batches[0]
    batches = sorted(batches, key=lambda batch: batch.first_chain)
    shapes = [batch.trace["clusters"].shape for batch in batches]
    names = dict.fromkeys(name for batch in batches for name in batch.moves)
    moves = {
        name: torch.cat(
            [
                s.moves.get(name, torch.zeros(2, *shape, dtype=torch.int64))
                for s, shape in zip(batches, shapes, strict=True)
            ],
            1,
        )
        for name in names
    }
    # In warm-up, engines can be at different stages of the search, with different traces.
    common = [name for name in batches[0].trace if all(name in batch.trace for batch in batches)]
    trace = {name: torch.cat([batch.trace[name] for batch in batches]) for name in common}
    kept = {}
    for draw in batches[0].kept:
        snapshots = [batch.kept[draw] for batch in batches]
        kept[draw] = join_snapshots(snapshots) | {"labels": torch.cat([snapshot["labels"] for snapshot in snapshots])}
    return SweepBatch(0, trace, moves, kept, [sizes for batch in batches for sizes in batch.sizes])
