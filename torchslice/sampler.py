"""The sampler as an object that handles like an optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.data.sources import Data, as_table
from torchslice.errors import InputError, whole_number
from torchslice.mcmc.engine import Engine, ordinary
from torchslice.mcmc.problem import Problem
from torchslice.mixture.module import Mixture
from torchslice.model.model import Model
from torchslice.options import DEFAULTS, Options

_STATE_FORMAT = 1


@dataclass(frozen=True)
class SamplerState:
    """A copy of the chains' current partitions, on the sampler's device."""

    labels: Tensor
    """`[chains, rows]`, counting from 0 without gaps."""
    sizes: Tensor
    """`[chains, clusters]`, padded with 0."""
    sticks: Tensor | None
    """Under a stick scheme, the first sticks V₁, V₂, … `[chains, sticks]`: two at least."""


class Sampler:
    """Chains that you advance one sweep at a time. The options are those of `fit`.

    It leaves the caller's random state, default dtype, thread count, autocast and grad mode alone.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        chains: int = DEFAULTS.chains,
        seed: int = DEFAULTS.seed,
        scheme: str = DEFAULTS.scheme,
        initial_clusters: int | Sequence[int] | None = None,
        initial_labels: Any = None,
        search: bool = DEFAULTS.search,
        split_merge: float | None = None,
        label_moves: Sequence[int] = DEFAULTS.label_moves,
        device: str | torch.device | None = None,
        dtype: str | torch.dtype = torch.float32,
        chunk_rows: int | None = None,
        missing: Sequence[str] | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        drop_missing: str | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "model", "data")}
        with torch.inference_mode():
            self._engine = Engine(Problem.of(model, data, Options(**given)))

    def warmup(self, sweeps: int) -> None:
        """Search for good partitions, run exact sweeps, and set how often split-merge runs."""
        self._engine.warmup.begin(whole_number("sweeps", sweeps, 0))
        while self._engine.warmup.remaining:
            self._engine.sweep()

    def step(self) -> dict[str, Tensor]:
        """One exact sweep of every chain. Maps the trace names to `[chains, ...]` tensors on the device."""
        while self._engine.warmup.remaining:  # a warm-up that was interrupted
            self._engine.sweep()
        return {name: ordinary(value) for name, value in self._engine.sweep().trace.items()}

    @property
    def state(self) -> SamplerState:
        with self._engine.working():
            state = self._engine.state.tidied()
            sizes, sticks = state.sizes.long(), state.process.get("log_stick")
            if sticks is not None:  # a stick of 0 has not been drawn yet
                sticks = ordinary(sticks[:, : max(int(sticks.isfinite().sum(1).min()), 2)].exp())
        return SamplerState(ordinary(state.labels), ordinary(sizes), sticks)

    def set_data(self, data: Data) -> None:
        """Give the same rows new values. Labels stay, and so do the priors that were scaled to the first data."""
        problem = self._engine.problem
        table = as_table(data, problem.options.missing, problem.options.decimal, sheet=problem.options.sheet)
        if table.rows != len(problem.kept_rows):
            raise InputError(
                f"set_data takes the same {len(problem.kept_rows):,} rows with new values, not {table.rows:,} rows."
            )
        self._engine.set_table(table if problem.kept_rows.all() else table.take(problem.kept_rows))

    def mixture(self) -> Mixture:
        """The current mixture, averaged over the chains, as a module that is differentiable in its input."""
        problem = self._engine.problem
        return Mixture(problem.model, problem.schema, [self._engine.snapshot()], problem.options)

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and values, which `torch.load(..., weights_only=True)` reads."""
        return {
            "format": _STATE_FORMAT,
            "schema": self._engine.problem.schema,
            "outline": self._outline(),
            "engine": self._engine.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`. The sampler must have the same model, scheme, chains and rows.

        The saved scaling of the priors is restored too, so the data may be those of a later `set_data`.
        """
        if not isinstance(state_dict, dict) or "outline" not in state_dict:
            raise InputError("This is not the state_dict of a Sampler.")
        if state_dict["format"] > _STATE_FORMAT:
            raise InputError(f"This state has format {state_dict['format']}, which needs a later torchslice.")
        for name, ours in self._outline().items():
            if state_dict["outline"][name] != ours:
                raise InputError(
                    f"The saved state has {name} {state_dict['outline'][name]}, but this sampler has {ours}."
                )
        self._engine.restore(state_dict["engine"], state_dict["schema"])

    def _outline(self) -> dict[str, Any]:
        engine = self._engine
        return {
            "chains": len(engine.chains),
            "rows": engine.likelihood.rows,
            "scheme": engine.problem.scheme,
            "process": type(engine.problem.model.process).__name__,
            "blocks": [
                f"{factor.name} with {factor.free_parameters:g} parameters" for factor in engine.likelihood.factors
            ],
            "dtype": str(engine.compute.dtype),
        }
