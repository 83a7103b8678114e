"""A batch of chains on one device: warm-up, sweeps, and saving them. `Sampler` and `fit` both drive it."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchslice.backends.choice import choose_backend, choose_guard
from torchslice.backends.guard import in_words, warn_of_fallback
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.mcmc.audit import Audit, fault_in
from torchslice.mcmc.inactive import described_until, most_described
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.problem import Problem
from torchslice.mcmc.schemes.choice import build_scheme
from torchslice.mcmc.starts import initial_state, state_for_new_values
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import matches_table
from torchslice.mcmc.sweep import Info, sweep
from torchslice.mcmc.warmup.adaptation import Warmup
from torchslice.model.binding import bind_for_sampling, bind_inactive_blocks
from torchslice.numerics.device import Compute, full_precision, resolve_device, resolve_dtype
from torchslice.numerics.groups import map_tensors, take
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import one_thread, threads_for
from torchslice.schema import Schema

_SMALLEST_CHUNK = 64
Result = TypeVar("Result")


class Engine:
    def __init__(self, problem: Problem, chains: range | None = None, device: Any = None) -> None:
        """`chains` picks some of the problem's chains. Their first index is the stream of random numbers."""
        options = problem.options
        self.chains = chains or range(options.chains)
        device = resolve_device(device or options.device)
        self.compute = Compute(device, resolve_dtype(options.dtype), options.chunk_rows)
        self.rng = Rng(options.seed, self.compute.device, self.chains.start)
        self.backend = choose_backend(options.backend, device)
        """It does all work but the sweeps that an `audit` takes."""
        self.audit: Audit | None = None
        self.failures: dict[str, bool] = {}
        """What a checkpoint says of a guarded back end that has failed."""
        self.sweeps = 0
        self.problem, self.warmup = problem, Warmup(options, problem.table.rows)
        self.state = self._within_memory(self._start)
        if guard := choose_guard(options.backend, self.compute, options.compile):
            self.audit, self.likelihood.backend = Audit(guard, self.state), guard.backend

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The modes that all tensor work runs under, whatever the caller's are."""
        with full_precision(self.compute.device), torch.inference_mode(), one_thread(), self.backend.active():
            yield

    def _bind(self, problem: Problem) -> None:
        factors = bind_for_sampling(problem.model, problem.schema, problem.table, self.compute)
        self.inactive = bind_inactive_blocks(problem.model, problem.schema, problem.table, self.compute, training=True)
        backend = self.audit.guard.backend if self.audit else self.backend
        self.problem, self.likelihood = problem, Likelihood(factors, backend)
        process = problem.model.process.on(self.compute.device)
        self.scheme = build_scheme(problem.scheme, self.likelihood, process, problem.options.label_moves)

    def _start(self) -> State:
        problem = self.problem
        self._bind(problem)
        self.likelihood.memory.check_rows(len(self.chains))
        labels = problem.first_labels(self.chains, self.rng)
        width = int(labels.max()) + 1
        self.likelihood.memory.check_slots(len(labels), width, "Lower initial_clusters, or run fewer chains.")
        state = initial_state(self.likelihood, labels, width, self.rng, given=problem.labels is not None)
        return self.scheme.init_state(state, self.rng)

    def sweep(self) -> Info:
        """The next sweep of warm-up if one is due, and otherwise an exact one."""
        self.state, info = self._guarded(self._audited_sweep, self._sweep)
        self.sweeps += 1
        return info

    def _guarded(self, audited: Callable[[Audit], Result], plain: Callable[[], Result]) -> Result:
        """Do the `audited` work. If that fails in any way, do the `plain` work with the same random numbers.

        The chains go on from their present state if it passes a recount, and else from the last one that did.
        """
        if not (audit := self.audit):
            return self._within_memory(plain)
        rewind = self._bookmark()
        try:
            return self._within_memory(partial(audited, audit))
        except Exception as error:  # compilers and drivers fail in many ways, and none of them should end the run
            reason = in_words(error)
        rewind()
        try:
            self._drop_audit()
            if spoilt := self._within_memory(lambda: fault_in(self.likelihood, self.state)):
                self.state = audit.sound
            result = self._within_memory(plain)
        except RuntimeError as error:  # a CUDA context does not survive a bad memory access
            error.add_note(f"{audit.guard.name} had failed ({reason}). Resume the run with backend torch.")
            raise
        self.failures[audit.guard.checkpoint_key] = True  # only now is it known that the fault was not the model's
        if audit.guard.on_failure:
            audit.guard.on_failure(reason)
        advice = f"Up to {audit.unchecked} sweeps before sweep {self.sweeps} may be wrong, and stay in the traces. "
        warn_of_fallback(audit.guard.name, reason, advice * bool(spoilt) + "Please report this.")
        return result

    def _drop_audit(self) -> None:
        """Bind the table afresh, as the factors keep some results."""
        self.audit, self.compute.chunk_rows = None, self.problem.options.chunk_rows
        self._within_memory(lambda: self._bind(self.problem))

    def _bookmark(self) -> Callable[[], None]:
        """A function that puts the random numbers and warm-up back to where they are now."""
        generator, warmup = self.rng.generator.get_state(), dict(vars(self.warmup))

        def rewind() -> None:
            self.rng.generator.set_state(generator)
            vars(self.warmup).update(warmup)

        return rewind

    def _within_memory(self, work: Callable[[], Result]) -> Result:
        """Do `work`. If the device runs out of memory, do it again in smaller chunks, with the same random numbers.

        Fresh random numbers would favour the draws that need less memory. A state is never changed
        in place, so the failed attempt leaves nothing behind.
        """
        rewind = self._bookmark()
        with self.working():
            while True:
                with contextlib.suppress(torch.OutOfMemoryError):
                    return work()
                rewind()
                self._shrink_chunks()

    def _audited_sweep(self, audit: Audit) -> tuple[State, Info]:
        inner = self.warmup.schedule(self.sweeps).inner_sweeps > 0
        return audit.sweep(self._sweep, self.scheme, self.state, inner, searching=self.warmup.search is not None)

    def _sweep(self) -> tuple[State, Info]:
        # With hundreds of columns under a full covariance, the work on the clusters' parameters is large too.
        with threads_for(self.state.sizes.numel() * self.likelihood.memory.slot_bytes / torch.float64.itemsize):
            if self.warmup.remaining:
                return self.warmup.sweep(self.scheme, self.state, self.rng, self.sweeps)
            return sweep(self.scheme, self.state, self.rng, self.warmup.schedule(self.sweeps))

    def _shrink_chunks(self) -> None:
        rows = self.compute.chunk_rows or self.problem.table.rows
        if rows // 4 < _SMALLEST_CHUNK:
            raise InputError(
                f"{self.compute.device} ran out of memory even in chunks of {rows} rows. "
                "Run fewer chains on each device, use a diagonal covariance, or use device 'cpu'."
            )
        self.compute.release(chunk_rows=rows // 4)

    def set_table(self, table: Table) -> None:
        """Keep the labels, and draw everything else again given the new values."""

        def carry_over() -> State:
            self._bind(replace(self.problem, table=table))
            return state_for_new_values(self.likelihood, self.state, self.rng)

        self._recount()
        self.state = self._within_memory(carry_over)
        if self.audit:
            self.audit.trust(self.state)

    def _recount(self) -> None:
        """Make sure that a guarded back end has left a sound state, before that is stored or built on."""
        if self.audit:
            self._guarded(lambda audit: audit.recount(self.likelihood, self.state), lambda: None)

    def snapshot(self, alone: bool = False) -> dict[str, Any]:
        """The current draw, as prediction needs it. It takes nothing from the chains' random numbers.

        A draw that stands `alone` always describes any inactive blocks, and one of a run's kept draws may not.
        """
        self._recount()
        with self.working():
            state = self.state.tidied()
            rng = Rng(self.problem.options.seed, self.compute.device, self.chains.start, self.sweeps + 1)
            weights, new = self.scheme.predictive_weights(state, rng)
            slots = self.compute.arange(state.width).where(state.sizes > 0, 0)
            parts = []
            for part in state.parts:
                clusters = {name: take(value, slots).to(self.compute.dtype) for name, value in part.clusters.items()}
                parts.append({"clusters": clusters, "shared": part.stored_shared})
            narrow = torch.uint8 if state.width <= 256 else torch.int16 if state.width <= 2**15 else torch.int32
            snapshot = {"labels": state.labels.to(narrow), "weights": weights, "new": new, "parts": parts}
            if outcome := self.likelihood.outcome:
                part = self.likelihood.factors.of_outcome(state.parts)
                snapshot |= outcome.for_snapshot(part, state.labels)
                self.likelihood.factors.of_outcome(parts)["clusters"] |= outcome.cluster_summaries(part, state.labels)
            return snapshot | self._describe_inactive(state, alone)

    def _describe_inactive(self, state: State, alone: bool) -> dict[str, Any]:
        options = self.problem.options
        draw = 0 if alone else self.sweeps - 1 - options.warmup
        if not self.inactive or (until := described_until(self.inactive, options, draw)) is None:
            return {}
        rng = Rng(options.seed, self.compute.device, self.chains.start, self.sweeps + 1, 1)
        parts = [block.fit(state.labels, state.sizes, rng) for block in self.inactive]
        return {"inactive": {"parts": parts, "until": until}}

    def inactive_bytes(self, kept: int) -> float:
        """What `kept` draws of a chain store of the inactive blocks, for each cluster."""
        if not self.inactive:
            return 0
        with self.working():
            parts = self._describe_inactive(self.state, alone=True)["inactive"]["parts"]
        size = sum(value[0, 0].nbytes for part in parts for value in part["clusters"].values())
        return size * min(kept, most_described(self.inactive, self.problem.options))

    def state_dict(self) -> dict[str, Any]:
        self._recount()
        plain = {
            "chains": [self.chains.start, self.chains.stop],
            "sweeps": self.sweeps,
            "state": self.state.as_plain(),
            "warmup": self.warmup.as_plain(),
            "generator": self.rng.generator.get_state(),
            "device": self.compute.device.type,
            **self.failures,
        }
        return map_tensors(clone_for_autograd, plain)

    def restore(self, saved: dict[str, Any], schema: Schema) -> None:
        with self.working():
            if schema != self.problem.schema:
                self._bind(replace(self.problem, schema=schema))
            here = map_tensors(lambda value: value.to(self.compute.device, copy=True), {**saved, "generator": None})
            self.state, self.sweeps = State.from_plain(here["state"]), saved["sweeps"]
            self.warmup.restore(here["warmup"])
            if not matches_table(self.likelihood, self.state):
                self.state = state_for_new_values(self.likelihood, self.state, self.rng)
        if saved["device"] == self.compute.device.type:
            self.rng.generator.set_state(saved["generator"].cpu().clone())
        else:  # a generator's state means nothing on another kind of device
            self.rng = Rng(self.problem.options.seed, self.compute.device, self.chains.start, self.sweeps, 0)
        self.failures = {key: True for key, value in saved.items() if key.endswith("_failed") and value}
        if self.audit and self.audit.guard.checkpoint_key in self.failures:
            warn_of_fallback(self.audit.guard.name, "earlier in this run")
            self._drop_audit()
        elif self.audit:
            self.audit.trust(self.state)


def clone_for_autograd(value: Tensor) -> Tensor:
    """A copy that works with autograd and in-place changes. A tensor made in inference mode does not."""
    with torch.inference_mode(False):
        return value.clone()
