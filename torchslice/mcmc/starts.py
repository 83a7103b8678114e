"""The labels that the chains start from."""

import numpy as np
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.numerics.random import Rng
from torchslice.options import Options

_MAX_BY_DEFAULT = 50


def spread_clusters(chains: int, rows: int) -> list[int]:
    """From 1 to 50, or to a third of few rows, evenly on the log scale. A single chain starts midway."""
    most = min(_MAX_BY_DEFAULT, max(rows // 3, min(rows, 4)))
    return [round(most ** (chain / (chains - 1) if chains > 1 else 0.5)) for chain in range(chains)]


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
    if max(clusters) > rows:
        raise InputError(f"initial_clusters is {max(clusters):,}, but there are only {rows:,} rows.")
    return rng.uniform(len(clusters), rows).argsort(1) % torch.tensor(clusters, device=rng.device)[:, None]
