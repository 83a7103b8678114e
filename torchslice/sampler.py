"""`Sampler`, which a training loop advances one sweep at a time, as it does an optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslice.compat.checkpoints import sigma_differences
from torchslice.compat.pickles import plain_sampler
from torchslice.data.frequencies import Copies
from torchslice.data.plain import table_as_plain, table_from_plain
from torchslice.data.sources import Data
from torchslice.errors import InputError, fills_docstrings, listing, whole_number
from torchslice.factor import Splittable
from torchslice.mcmc.engine import Engine, clone_for_autograd
from torchslice.mcmc.problem import Problem
from torchslice.mixture.module import Mixture
from torchslice.mixture.partitions import as_partition
from torchslice.model.inferred_before import as_inferred_before
from torchslice.model.model import Model
from torchslice.model.record import check_same_model, record_model, refuse_differences
from torchslice.options import DEFAULTS, Options, documents_options

_STATE_FORMAT = 1
_EXAMPLE = """>>> import torchslice as ts
>>> data = {"x": [0.1, 0.3, 0.2, 0.0, 9.1, 9.4, 9.0, 9.2]}
>>> sampler = ts.Sampler(ts.Model(ts.Gaussian("x")), data, chains=2)"""


@fills_docstrings(sampler=_EXAMPLE)
@dataclass(frozen=True)
class SamplerState:
    """A copy of the chains' current partitions, on the sampler's device.

    Args:
        labels: Each row's cluster, `[chains, rows]`. A chain's clusters are numbered 0, 1, 2, ….
            Under `frequencies` it is the commonest among the row's copies, and -1 if it has none.
        sizes: The number of rows in each cluster, `[chains, clusters]`, padded with 0.
        sticks: The first stick-breaking fractions V₁, V₂, …, `[chains, sticks]`, at least two of
            them. It is None under the schemes `anchored` and `polya_urn`, which have no sticks.

    Example:
        <sampler>
        >>> sampler.state.sizes.sum(1).tolist()
        [8, 8]
    """

    labels: Tensor
    sizes: Tensor
    sticks: Tensor | None


@documents_options
@fills_docstrings(sampler=_EXAMPLE)
class Sampler:
    """Markov chains that you advance one sweep at a time, for use inside a training loop.

    It stores no draws. It leaves your random state, default dtype, thread count, autocast and grad
    mode as they were.

    A whole sampler can be pickled, copied or saved with `torch.save`. Unlike its state dict it then holds the table,
    and needs `torch.load(..., weights_only=False)`. It continues on the device to which its tensors are loaded.

    Args:
        model: The covariate blocks, the outcome and the process.
        data: The table: a DataFrame, the path of a file, or a mapping of names to arrays or tensors.
        <options>

    Example:
        <sampler>
        >>> sampler.warmup(10)
        >>> clusters = [sampler.step()["clusters"] for _ in range(5)]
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
        inner_sweeps: int | None = None,
        label_moves: Sequence[int] = DEFAULTS.label_moves,
        device: str | torch.device | None = None,
        dtype: str | torch.dtype = torch.float32,
        backend: str = DEFAULTS.backend,
        compile: bool = DEFAULTS.compile,
        chunk_rows: int | None = None,
        missing: Sequence[str] | None = None,
        decimal: str | None = None,
        sheet: str | int | None = None,
        drop_missing: str | None = None,
        frequencies: str | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "model", "data")}
        with torch.inference_mode():
            self._engine = Engine(Problem.of(model, data, Options(**given)))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model, the table and the chains as plain data, from which the engine is built again."""
        problem = self._engine.problem
        plain = {
            "format": _STATE_FORMAT,
            "model": problem.model,
            "options": dict(vars(problem.options)),
            "scheme": problem.scheme,
            "schema": problem.schema,
            "table": table_as_plain(problem.table),
            "kept_rows": problem.kept_rows,
            "counts": problem.counts,
            "engine": self._engine.state_dict(),
        }
        return {name: value for name, value in vars(self).items() if name != "_engine"} | {"_plain": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "_plain"})
        self._engine = _rebuild_engine(state["_plain"] if "_plain" in state else plain_sampler(state["_engine"]))

    def warmup(self, sweeps: int) -> None:
        """Bring the chains near the posterior before their draws are used.

        Warm-up searches for good partitions, then runs exact sweeps, and chooses how often later
        sweeps propose a split or a merge, and how many inner sweeps they take.

        Args:
            sweeps: The number of sweeps that each chain makes.

        Example:
            <sampler>
            >>> sampler.warmup(10)
        """
        self._engine.warmup.begin(whole_number("sweeps", sweeps, 0))
        while self._engine.warmup.remaining:
            self._engine.sweep()

    def step(self) -> dict[str, Tensor]:
        """Make one exact sweep of every chain.

        Returns:
            The new value of each trace, by name, as `[chains, ...]` tensors on the sampler's device.

        Example:
            <sampler>
            >>> sampler.step()["log_likelihood"].shape
            torch.Size([2])
        """
        while self._engine.warmup.remaining:  # finish a warm-up that was interrupted
            self._engine.sweep()
        return {name: clone_for_autograd(value) for name, value in self._engine.sweep().trace.items()}

    @property
    def state(self) -> SamplerState:
        """The chains' current partitions.

        Returns:
            A `SamplerState` with `labels` `[chains, rows]`, `sizes` `[chains, clusters]` and `sticks`.
            They are copies, so changing them does not affect the sampler.

        Example:
            <sampler>
            >>> sampler.state.labels.shape
            torch.Size([2, 8])
        """
        with self._engine.working():
            state = self._engine.state.tidied()
            sizes, sticks = state.sizes.long(), state.process.get("log_stick")
            if sticks is not None:  # leave out the sticks that some chain has not drawn yet, whose log is -inf
                sticks = clone_for_autograd(sticks[:, : max(int(sticks.isfinite().sum(1).min()), 2)].exp())
        counts = self._engine.problem.counts
        labels = state.labels if counts is None else Copies(counts).commonest(state.labels)
        return SamplerState(clone_for_autograd(labels), clone_for_autograd(sizes), sticks)

    def set_data(self, data: Data) -> None:
        """Give the same rows new values, such as the codes of an encoder that is being trained.

        Each row keeps its label, and the clusters' parameters are drawn again. Default priors stay
        scaled to the first table.

        Any main effects' curvature is decomposed again, which is slow at thousands of terms.

        Args:
            data: A table with the same columns and the same rows, in the same order.

        Example:
            <sampler>
            >>> sampler.set_data({"x": [value + 0.1 for value in data["x"]]})
        """
        self._engine.set_table(self._engine.problem.fitted_rows_of(data))

    def mixture(self, partition: Any = None) -> Mixture:
        """The current mixture density, averaged over the chains.

        Args:
            partition: A whole number for each row, which gives the clusters of the module's `assign`. The
                default is the first chain's current partition, `state.labels[0]`.

        Returns:
            A `torch.nn.Module` whose `log_prob(data)` is `[rows]` and whose `assign(data)` is
            `[rows, clusters]`. Both are differentiable in the tensors of the Gaussian columns.

        Example:
            <sampler>
            >>> sampler.mixture().log_prob({"x": [0.0, 5.0, 9.0]}).shape
            torch.Size([3])
        """
        problem, snapshot = self._engine.problem, self._engine.snapshot(alone=True)
        if partition is None:
            labels = snapshot["labels"][0]
        elif problem.counts is None:
            labels = as_partition(partition, problem.table.rows)
        else:
            labels = Copies(problem.counts).repeat(as_partition(partition, len(problem.counts)))
        return Mixture(problem.model, problem.schema, [snapshot], problem.options, labels)

    def state_dict(self) -> dict[str, Any]:
        """Everything that is needed to continue these chains later.

        Returns:
            A dict of plain values and tensors, which `torch.load(..., weights_only=True)` can read.

        Example:
            >>> import torch
            <sampler>
            >>> torch.save(sampler.state_dict(), "sampler.pt")
        """
        return {
            "format": _STATE_FORMAT,
            "schema": self._engine.problem.schema,
            "outline": _outline(self._engine),
            "model": record_model(self._engine.problem.model, self._engine.problem.schema),
            "engine": self._engine.state_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a saved state. On the CPU the draws are those that the saved sampler would have made.

        The scaling of the default priors is restored too, so this sampler may have been built from
        values that the saved one was given by `set_data`.

        Args:
            state_dict: The result of `state_dict()`, from a sampler with the same model, scheme,
                dtype, and numbers of chains and rows.

        Raises:
            InputError: If any of those differ.

        Example:
            <sampler>
            >>> saved = sampler.state_dict()
            >>> first = sampler.step()["clusters"]
            >>> sampler.load_state_dict(saved)
            >>> sampler.step()["clusters"].equal(first)
            True
        """
        if not isinstance(state_dict, dict) or "outline" not in state_dict:
            raise InputError("This is not the state_dict of a Sampler.")
        _check_format(state_dict)
        engine = self._engine_for(state_dict)
        for name, ours in _outline(engine).items():
            if state_dict["outline"][name] != ours:
                raise InputError(
                    f"The saved state has {name} {state_dict['outline'][name]}, but this sampler has {ours}."
                )
        _check_model(engine.problem, state_dict)
        engine.restore(state_dict["engine"], state_dict["schema"])
        self._engine = engine

    def _engine_for(self, state_dict: dict[str, Any]) -> Engine:
        """This sampler's own, unless the state has the model that an earlier release inferred."""
        problem, schema = self._engine.problem, state_dict["schema"]
        model = as_inferred_before(problem.model, state_dict["model"], schema) if "model" in state_dict else None
        if model is None or model is problem.model:
            return self._engine
        with torch.inference_mode():
            return Engine(replace(problem, model=model, schema=schema))


def _check_model(problem: Problem, state_dict: dict[str, Any]) -> None:
    whose = "the saved state's"
    if "model" in state_dict:
        check_same_model(state_dict["model"], problem.model, state_dict["schema"], whose)
    else:
        refuse_differences(sigma_differences(state_dict["engine"]["state"], problem.model.process), whose)
    ours, theirs = list(problem.schema["missing"]), list(state_dict["schema"]["missing"])
    if set(map(str.casefold, ours)) != set(map(str.casefold, theirs)):
        raise InputError(f"The saved state has the columns {listing(theirs)}, but this sampler has {listing(ours)}.")


def _outline(engine: Engine) -> dict[str, Any]:
    return {
        "chains": len(engine.chains),
        "rows": engine.likelihood.rows,
        "scheme": engine.problem.scheme,
        "process": type(engine.problem.model.process).__name__,
        "blocks": [
            f"{factor.name} with {factor.free_parameters if isinstance(factor, Splittable) else 0:g} parameters"
            for factor in engine.likelihood.factors
        ],
        "dtype": str(engine.compute.dtype),
    }


def _check_format(saved: dict[str, Any]) -> None:
    if saved["format"] > _STATE_FORMAT:
        raise InputError(f"This state has format {saved['format']}, which needs a later torchslice.")


def _rebuild_engine(plain: dict[str, Any]) -> Engine:
    """The engine of a pickled sampler. It runs where the chains' tensors are, and so follows `map_location`."""
    _check_format(plain)
    options, saved, schema = Options(**plain["options"]), plain["engine"], plain["schema"]
    # The table already holds the rows as they are fitted, and the saved chains take the place of any start.
    resuming = replace(options, scheme=plain["scheme"], initial_labels=None, initial_clusters=1)
    resuming = replace(resuming, drop_missing=None, frequencies=None)
    with torch.inference_mode():
        problem = Problem.of(plain["model"], table_from_plain(plain["table"]), resuming, schema)
        problem = replace(problem, options=options, kept_rows=plain["kept_rows"], counts=plain["counts"])
        engine = Engine(problem, device=saved["state"]["labels"].device)
    engine.restore(saved, schema)
    return engine
