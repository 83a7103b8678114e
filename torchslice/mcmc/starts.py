"""Where the chains start: their first labels, and the first parameters given those."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Collapsible, FactorState
from torchslice.mcmc.conditionals import sample_missing_cells, sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import recount
from torchslice.mcmc.warmup.criteria import fit_priors, is_wide
from torchslice.numerics.groups import count_labels
from torchslice.numerics.random import Rng
from torchslice.options import Options

_MAX_BY_DEFAULT = 50
"""Hastie et al. (2015) found that chains started from a few dozen clusters reach the best modes."""


def spread_clusters(chains: int, rows: int, fewest: int = 1) -> list[int]:
    """From the `fewest` to 50, or to a third of few rows, evenly on the log scale. A single chain starts midway."""
    most = min(_MAX_BY_DEFAULT, max(rows // 3, min(rows, 4)))
    return [round(fewest * (most / fewest) ** (chain / (chains - 1) if chains > 1 else 0.5)) for chain in range(chains)]


def given_labels(options: Options, table: Table) -> np.ndarray:
    """`initial_labels` as `[chains, rows]`, each chain's renumbered from 0."""
    given = options.initial_labels
    if isinstance(given, str):
        given = table.codes(given, table.levels(given))
    try:
        labels = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("initial_labels must be whole numbers, or the name of a column.") from None
    if labels.shape not in ((table.rows,), (1, table.rows), (options.chains, table.rows)):
        raise InputError(
            f"initial_labels must be [rows] or [chains, rows], here [{options.chains}, {table.rows}], not "
            f"{list(labels.shape)}."
        )
    if not np.isfinite(labels).all() or (labels % 1 != 0).any() or (labels < 0).any():
        raise InputError("initial_labels must be whole numbers from 0, with none missing.")
    renumbered = np.stack([np.unique(chain, return_inverse=True)[1] for chain in np.atleast_2d(labels)])
    return np.broadcast_to(renumbered, (options.chains, table.rows))


def random_labels(clusters: list[int], rows: int, rng: Rng) -> Tensor:
    """Rows dealt at random into each chain's number of clusters, none of them empty."""
    return rng.uniform(len(clusters), rows).argsort(1) % torch.tensor(clusters, device=rng.device)[:, None]


def initial_state(likelihood: Likelihood, labels: Tensor, width: int, rng: Rng, given: bool = False) -> State:
    """A state with these labels, whose parameters are drawn after a climb to near their mode.

    Labels that the user has `given` for a wide table also set the learned priors. At their usual start, those
    would merge the clusters before they had adapted to them.
    """
    chains, sizes = len(labels), count_labels(labels, width)
    parts = []
    for factor in likelihood.factors:
        shared = factor.start(chains)
        nonconjugate = factor.sample_nonconjugate_prior(shared, chains, width, rng)
        if isinstance(factor, Collapsible) and factor.imputer:
            shared |= factor.imputer.first_cells(chains, rng)
        parts.append(FactorState(likelihood.compute.zeros(chains, width, factor.width), nonconjugate, shared))
    state = recount(likelihood, State(labels, sizes, tuple(parts), {}))
    parts = [factor.init_at_mode(part, labels, sizes, rng) for factor, part in likelihood.with_states(state)]
    state = replace(state, parts=tuple(parts))
    if given and is_wide(likelihood):
        state = fit_priors(likelihood, state)[0]
    return sample_parameters(likelihood, state, rng)[0]


def state_for_new_values(likelihood: Likelihood, state: State, rng: Rng) -> State:
    """Carry a state over to a table with the same rows and other values. The labels stay, and the rest is drawn."""
    parts = [replace(part, shared=part.stored_shared) for part in state.parts]
    state = sample_missing_cells(likelihood, replace(state, parts=tuple(parts)), state.labels, rng)
    return sample_parameters(likelihood, recount(likelihood, state), rng)[0]
