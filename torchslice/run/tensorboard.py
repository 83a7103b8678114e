"""TensorBoard's event files, one folder for each chain, or for a few of many.

Events are written directly, each with all of a sweep's scalars. That costs a tenth of what a
`SummaryWriter` does, and needs no thread for each chain.
"""

import contextlib
import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchslice.data.writing import writing_in
from torchslice.posterior.diagnostics.convergence import scalar_traces
from torchslice.run.checks import Reading
from torchslice.run.shards import SweepBatch

_MAX_CHAINS, _SOME_CHAINS = 16, 8
"""More lines than the first cannot be told apart, and are slow to write. Only the second number of chains is then
written. They are evenly spaced, as the chains' starts are in order."""
_WINDOW = 20
"""Sweeps between the points of acceptance rates, β and relevance."""
_TRIES = 5
"""An acceptance rate from fewer proposals than this is too noisy to plot."""
_HISTOGRAMS = 100
"""Sweeps between the histograms of cluster sizes."""


def _scalars(values: Iterable[tuple[str, float]]) -> Summary:
    return Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values if math.isfinite(value)])


class TensorBoardWriter:
    def __init__(self, folder: Path, chains: int, sweep: int, labels: dict[str, list[str]]) -> None:
        """Start at `sweep`. TensorBoard drops any later points of a killed run, so no sweep is plotted twice."""
        self.folder, self.labels = folder / "tensorboard", labels
        self.writers: dict[int, RecordWriter] = {}
        count = chains if chains <= _MAX_CHAINS else _SOME_CHAINS
        self.counts: dict[str, np.ndarray] = {}
        with writing_in(self.folder):
            for chain in (index * (chains - 1) // max(count - 1, 1) for index in range(count)):
                home = self.folder / f"chain-{chain}"
                home.mkdir(parents=True, exist_ok=True)
                name = f"events.out.tfevents.{int(time.time())}.torchslice.{len(list(home.iterdir())):05d}"
                self.writers[chain] = RecordWriter((home / name).open("wb"))
                self._write(chain, 0, file_version="brain.Event:2")
                self._write(chain, sweep, session_log=SessionLog(status=SessionLog.START))
            self._flush()

    def _write(self, chain: int, step: int, wall_time: float | None = None, **content: Any) -> None:
        self.writers[chain].write(Event(wall_time=wall_time or time.time(), step=step, **content).SerializeToString())

    def _flush(self) -> None:
        for writer in self.writers.values():
            writer.flush()

    def add_hparams(self, settings: Mapping[str, Any]) -> None:
        """Write the settings for the HParams tab. They go at step 0, so that resuming does not drop them."""
        shown = {
            key: value if isinstance(value, int | float) else str(value)[:200]
            for key, value in settings.items()
            if value is not None
        }
        with writing_in(self.folder):
            for chain in self.writers:
                own = shown | {"chain": chain}
                if settings["initial_clusters"]:
                    own["initial_clusters"] = settings["initial_clusters"][chain]
                for part in summary.hparams(own, {"log_likelihood": 0, "clusters": 0, "sweeps_per_second": 0})[:2]:
                    self._write(chain, 0, summary=part)

    def add(self, batch: SweepBatch, first: int, seconds: float, total: int) -> None:
        """Write a batch that began at sweep `first` and took `seconds`, in a run of `total` sweeps."""
        plain = {name: values.tolist() for name, values in batch.trace.items() if values.dim() == 2}
        vectors = scalar_traces({name: values for name, values in batch.trace.items() if values.dim() > 2}, self.labels)
        sweeps, now = len(plain["clusters"][0]), time.time()
        with writing_in(self.folder):
            for index in range(sweeps):
                step, moment = first + index, now - seconds * (1 - (index + 1) / sweeps)
                for name, counts in batch.moves.items():
                    self.counts[name] = self.counts.get(name, 0) + counts.numpy()[:, :, index]
                closes = step % _WINDOW == _WINDOW - 1 or step == total - 1
                for chain in self.writers:
                    values = [(name, series[chain][index]) for name, series in plain.items()]
                    if closes:
                        values += self._rates(chain, final=step == total - 1)
                        values += [
                            (name.replace("[", "/", 1)[:-1], series[chain, index]) for name, series in vectors.items()
                        ]
                    if closes or index == sweeps - 1:
                        values.append(("sweeps_per_second", sweeps / seconds))
                    self._write(chain, step, moment, summary=_scalars(values))
            end = first + sweeps
            if end // _HISTOGRAMS > first // _HISTOGRAMS or end == total:
                for chain in self.writers:
                    sizes = batch.sizes[chain]
                    self._write(chain, end - 1, summary=summary.histogram("cluster_sizes", sizes[sizes > 0], 20))
            self._flush()

    def _rates(self, chain: int, final: bool) -> list[tuple[str, float]]:
        """The acceptance of each move since its last point, once it has had a few tries."""
        rates = []
        for name, counts in self.counts.items():
            if counts[1, chain] >= (1 if final else _TRIES):
                rates.append((f"acceptance/{name}", counts[0, chain] / counts[1, chain]))
                counts[:, chain] = 0
        return rates

    def add_reading(self, reading: Reading, step: int) -> None:
        """Write the worst R-hat and ESS. They are of all the chains together, and are filed under the first."""
        values = [("convergence/worst_r_hat", reading.r_hat), ("convergence/least_ess", reading.ess)]
        with writing_in(self.folder):
            self._write(0, step, summary=_scalars(values))
            self._flush()

    def add_image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """Write a figure. It shows all the chains together, and is filed under the first."""
        with writing_in(self.folder):
            self._write(0, step, summary=summary.image(tag, pixels, dataformats="HWC"))
            self._flush()

    def close(self) -> None:
        for writer in self.writers.values():
            with contextlib.suppress(OSError):  # a full disk has been reported already
                writer.close()
