"""The loop of a run.

Sweeps run in batches of a fraction of a second. Between batches the loop stores draws, shows
progress, checks convergence, writes checkpoints and answers signals.
The size of a batch never affects the draws.
"""

import contextlib
import json
import shutil
import signal
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from torchslice.errors import InputError
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.model.record import record_model
from torchslice.numerics.device import gigabytes, memory_of
from torchslice.numerics.groups import map_tensors
from torchslice.posterior.draws import Draws
from torchslice.run import shards
from torchslice.run.folder import write_checkpoint
from torchslice.run.keeping import affordable_keep, keep_of_many
from torchslice.run.monitor import Monitor
from torchslice.run.progress import Display
from torchslice.run.ranks import Ranks
from torchslice.run.stopping import stop_requests
from torchslice.run.tensorboard import TensorBoardWriter

_BATCH_SECONDS = 0.4
"""Short enough for Ctrl-C to feel prompt, and long enough for the work between batches to cost little."""
_CHECKPOINT_SECONDS = 5.0
"""The shortest time between two checkpoints."""
_CHECKPOINT_SHARE = 0.02
"""Checkpoints are spaced further apart if writing them would take more than this share of the run's time."""
_LIKELY_CLUSTERS = 20
"""The number of clusters that is assumed when the size of the draws is estimated before sampling."""


@dataclass
class Run:
    """A run in progress, as one process sees it."""

    problem: Problem
    settings: dict[str, Any]
    engines: list[Engine]
    """This process's share of the chains."""
    folder: Path | None
    ranks: Ranks
    monitor: Monitor
    """It decides at rank 0. The other ranks are told its goal."""
    draws: Draws = field(default_factory=Draws)
    """The draws of all chains at rank 0, and empty at the other ranks."""
    done: int = 0
    """The sweeps so far, warm-up included."""
    board: TensorBoardWriter | None = None

    def __post_init__(self) -> None:
        writes = self.folder and self.ranks.leads
        self.fingerprint = self.problem.fingerprint() if writes else None
        self.model_record = record_model(self.problem.model, self.problem.schema) if writes else None
        self.identifiers = json.dumps(self.problem.identifiers or {}) if writes else None

    @property
    def total(self) -> int:
        """The sweeps at which the run ends or, if it is open-ended, is next checked."""
        return self.problem.options.warmup + self.monitor.goal

    def check_room(self) -> None:
        """Refuse, before any sampling, draws that will not fit in memory or on the disk."""
        options, engine = self.problem.options, self.engines[0]
        clusters = min(_LIKELY_CLUSTERS, self.problem.table.rows)
        parameters = sum(value[0, 0].numel() for part in engine.state.parts for value in part.clusters.values())
        kept = options.keep or options.draws
        kept = kept if options.open_ended else min(kept, options.draws)
        areas = len(self.problem.schema.get("outcome", {}).get("spatial", {}).get("areas", ()))
        draw = self.problem.table.rows + clusters * parameters * engine.compute.dtype.itemsize + 8 * areas
        kept = min(kept, keep_of_many(options, options.chains * draw) or kept)
        stored = options.chains * (kept * draw + clusters * engine.inactive_bytes(kept))
        traces = options.chains * options.draws * 8 * (6 + sum(map(len, self.problem.schema["trace_labels"].values())))
        # Twice the size: results copy the draws in memory, and a new checkpoint is written beside the old one.
        need, room = 2 * (stored + traces), {"memory": memory_of(torch.device("cpu"))}
        if self.folder:
            room["free disk"] = shutil.disk_usage(next(p for p in self.folder.absolute().parents if p.exists())).free
        for name, size in room.items():
            if need > size:
                advice = f"keep (now {options.keep})" if stored > traces else "draws"
                raise InputError(
                    f"The draws would need about {gigabytes(need)}, and there is {gigabytes(size)} of "
                    f"{name}. Lower {advice} or chains."
                )

    def save(self) -> None:
        states = [map_tensors(torch.Tensor.cpu, engine.state_dict()) for engine in self.engines]
        states = sorted(
            (state for some in self.ranks.gather(states) for state in some), key=lambda state: state["chains"]
        )
        content = {
            "settings": self.settings,
            "model": self.model_record,
            "schema": self.problem.schema,
            "fingerprint": self.fingerprint,
            "kept_rows": torch.from_numpy(self.problem.kept_rows),
            "identifiers": self.identifiers,
            "shards": states,
            "draws": self.draws.as_plain(),
            "history": {name: getattr(self.monitor.history, name) for name in ("discarded", "ending", "next_check")},
        }
        self.ranks.together(
            lambda: write_checkpoint(self.folder, content) if self.folder and self.ranks.leads else None
        )

    def sample(self, progress: bool | None) -> int:
        """Run to the end and return 0, or stop at a signal and return its number."""
        options, sweeps = self.problem.options, 1
        due = time.monotonic() + _CHECKPOINT_SECONDS
        self.monitor.goal = self.ranks.announce(self.monitor.goal)
        with contextlib.ExitStack() as stack:
            request = stack.enter_context(stop_requests(signal.SIGINT, *([signal.SIGTERM] if self.folder else [])))
            display = stack.enter_context(
                Display(progress if self.ranks.leads else False, options, self.done, self.total)
            )
            while self.done < self.total:
                sweeps = min(sweeps, (options.warmup if self.done < options.warmup else self.total) - self.done)
                seconds = self._advance(sweeps, display)
                signals = self.ranks.gather(request.number)
                sweeps = max(min(int(sweeps * _BATCH_SECONDS / seconds), 2 * sweeps), 1)
                orders = sweeps, max(signals, default=0), time.monotonic() > due, self.monitor.goal
                sweeps, stop, saves, self.monitor.goal = self.ranks.announce(orders)
                if self.folder and (stop or saves or self.done == self.total):
                    began = time.monotonic()
                    self.save()
                    due = time.monotonic() + max((time.monotonic() - began) / _CHECKPOINT_SHARE, _CHECKPOINT_SECONDS)
                if stop:
                    return stop
        return request.number if self.ranks.size == 1 else 0

    def _advance(self, sweeps: int, display: Display) -> float:
        began = time.monotonic()
        mine = self.ranks.together(lambda: [shards.advance(engine, sweeps) for engine in self.engines])
        batches = [batch for some in self.ranks.gather(mine) for batch in some]
        first, self.done, seconds = self.done, self.done + sweeps, max(time.monotonic() - began, 1e-9)

        def record() -> None:
            batch = shards.join(batches)
            if first >= self.problem.options.warmup:
                keep = affordable_keep(self.problem.options, self.problem.schema, self.draws.kept or batch.kept)
                self.draws.add(batch.trace, batch.moves, batch.kept, keep)
                if keep != self.monitor.options.keep:  # it must not wait for more kept draws than there can be
                    self.monitor.options = replace(self.monitor.options, keep=keep)
            self.monitor.pace = seconds / sweeps
            reading = self.monitor.review(self.draws, shown=display.shown or self.board is not None)
            if self.board:
                self.board.add(batch, first, seconds, self.total)
                if reading:
                    self.board.add_reading(reading, self.done - 1)
            display.update(batch, self.done, sweeps / seconds, self.total)
            if reading:
                display.show_reading(reading, self.draws.count, self.monitor.seconds_left)

        self.ranks.together(record if self.ranks.leads else lambda: None)
        return seconds
