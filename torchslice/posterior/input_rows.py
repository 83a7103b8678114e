"""The results for each row, and the arguments with a value for each row, in terms of the rows that the user gave."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.data.frequencies import Copies
from torchslice.errors import InputError
from torchslice.mixture.partitions import as_array, as_partition
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.similarity import similarity
from torchslice.posterior.profiles.survey_weights import given_weights


class InputRows:
    """Under `frequencies`, the rows of an `Analysis` are copies. Otherwise every value passes through as it is."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, counts = analysis, analysis.schema.get("frequencies")
        self.copies = None if counts is None else Copies(np.array(counts))

    def labels(self, labels: Tensor) -> Tensor:
        """Labels `[..., rows]`, from those of the analysis."""
        return labels if self.copies is None else self.copies.commonest(labels)

    def read_partition(self, partition: Any) -> Any:
        """A user's partition, for the analysis."""
        if self.copies is None or partition is None:
            return partition
        return self.copies.repeat(as_partition(partition, self.copies.rows))

    def read_weights(self, weights: Any) -> Any:
        """A user's survey weights, for the analysis."""
        if self.copies is None or isinstance(weights, str | bool | None):
            return weights
        counts, keys = self.copies.counts, self.analysis.rows.keys
        values = given_weights(weights, counts > 0, None if keys is None else keys[self.copies.first])
        return values.numpy().repeat(counts[counts > 0])

    def certainty(self, partition: Any = None) -> Tensor:
        """`[rows]`: the mean certainty of a row's copies, when all of them are in the row's cluster."""
        if self.copies is None:
            return self.analysis.certainty(partition)
        partition = self.labels(self.analysis.partition()) if partition is None else partition
        return self.copies.mean(self.analysis.certainty(self.read_partition(partition)))

    def similarity(self, rows: Any = None) -> Tensor:
        """`[rows, rows]`: the probability that a copy of one row shares a cluster with a copy of the other."""
        if self.copies is None:
            return self.analysis.similarity(rows)
        try:
            index = slice(None) if rows is None else rows if isinstance(rows, slice) else as_array(rows)
            chosen = np.arange(self.copies.rows)[index]
        except (IndexError, TypeError, ValueError):
            chosen = np.arange(0)
        if chosen.ndim != 1 or not len(chosen):
            raise InputError(f"rows must list some of the {self.copies.rows:,} rows, by index or by a mask.")
        counts, kept = self.copies.counts[chosen], self.analysis.kept
        last = self.copies.counts.cumsum()[chosen] - 1
        # A row's copies stand for it in turn, one in each sweep.
        turns = [labels[:, last - sweep % counts.clip(1)] for sweep, labels in enumerate(kept)]
        together, absent = similarity(turns, np.arange(len(chosen))), torch.from_numpy(counts == 0)
        together[absent] = together[:, absent] = torch.nan
        return together
