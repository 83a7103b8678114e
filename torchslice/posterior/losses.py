"""The partition of least expected loss, by local search on contingency tables. No n × n matrix is formed.

Both losses are Σₖ f(nₖ) - 2 E[Σₖₗ f(nₖₗ)] plus a constant, where nₖₗ counts the rows in cluster k of the
estimate and cluster l of a draw: f(x) = x log x for the variation of information, and x² for Binder's.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

Penalty = Callable[[Tensor], Tensor]
PENALTIES: dict[str, Penalty] = {"vi": lambda x: x.xlogy(x), "binder": torch.square}

_CELLS = 2**22
_MAX_LABELS = 2**27
_MAX_TABLE = 2**23
_MAX_PASSES = 60


class Sample:
    """Sampled partitions, with the clusters of all draws numbered along one axis."""

    def __init__(self, labels: Tensor) -> None:
        """`labels` is `[draws, rows]`."""
        self.labels, (self.draws, self.rows) = labels.T.contiguous(), labels.shape
        self.width = int(labels.max()) + 1
        self.offsets = torch.arange(self.draws, dtype=torch.int32, device="cpu") * self.width
        self.step = max(_CELLS // self.draws, 1)

    def cells(self, rows: Tensor | slice) -> Tensor:
        return self.labels[rows] + self.offsets

    def table(self, partition: Tensor, clusters: int, rows: Tensor | None = None) -> Tensor:
        """nₖₗ `[draws · width, clusters]`, of all rows or of some."""
        counts = torch.zeros(self.draws * self.width * clusters, dtype=torch.int64, device="cpu")
        for some in (torch.arange(self.rows, device="cpu") if rows is None else rows).split(self.step):
            counts += (
                (self.cells(some) * clusters + partition[some, None].int()).flatten().bincount(minlength=len(counts))
            )
        return counts.view(-1, clusters).double()

    def lookup(self, values: Tensor) -> Tensor:
        """For each row, the mean over the draws of `values` `[draws · width, columns]` at its cluster."""
        columns = values.shape[1]
        padded = pad(values if self.rows < 1000 else values.float(), (0, -columns % 8))
        pieces = [
            embedding_bag(self.cells(slice(start, start + self.step)), padded, mode="sum")
            for start in range(0, self.rows, self.step)
        ]
        return torch.cat(pieces)[:, :columns].double() / self.draws


class _Descent:
    def __init__(self, sample: Sample, penalty: Penalty, partition: Tensor, most: int) -> None:
        self.sample, self.penalty, self.most = sample, penalty, most
        self._adopt(partition.clone(), sample.table(partition, int(partition.max()) + 1))

    def _loss(self, table: Tensor) -> float:
        return float(
            self.penalty(table.sum(0) / self.sample.draws).sum() - 2 * self.penalty(table).sum() / self.sample.draws
        )

    def _adopt(self, partition: Tensor, table: Tensor) -> None:
        """Keep the occupied clusters, and one empty one while more are allowed."""
        occupied = table.sum(0) > 0
        self.partition = (occupied.cumsum(0) - 1)[partition]
        self.table = pad(table[:, occupied], (0, int(occupied.sum() < self.most)))
        self.loss = self._loss(self.table)

    def _improves(self, partition: Tensor, table: Tensor) -> bool:
        if better := self._loss(table) < self.loss - 1e-9 * (1 + abs(self.loss) * 1e-3):
            self._adopt(partition, table)
        return better

    def move_rows(self) -> bool:
        """Move every row that gains by it, or the best of them if together they do not."""
        f, table, sample = self.penalty, self.table, self.sample
        sizes, own = table.sum(0) / sample.draws, self.partition[:, None]
        joins, leaves = sample.lookup(
            torch.cat([f(table + 1) - f(table), f(table) - f((table - 1).clamp_min(0))], 1)
        ).chunk(2, 1)
        costs = (f(sizes + 1) - f(sizes) - 2 * joins).scatter_(1, own, math.inf)
        cost, target = costs.min(1)
        gains = (f(sizes) - f((sizes - 1).clamp_min(0)) - 2 * leaves).gather(1, own)[:, 0] - cost
        rows = gains.argsort(descending=True)[: int((gains > 1e-9).sum())]
        while len(rows):
            change = sample.table(target, len(sizes), rows) - sample.table(self.partition, len(sizes), rows)
            if self._improves(self.partition.index_put((rows,), target[rows]), table + change):
                return True
            rows = rows[: len(rows) // 4 or len(rows) - 1]
        return False

    def merge(self) -> bool:
        """Join the two clusters that gain most by it."""
        f, table, draws = self.penalty, self.table, self.sample.draws
        sizes = table.sum(0) / draws
        gains = torch.zeros(table.shape[1], table.shape[1], dtype=table.dtype, device="cpu")
        for first in range(1, len(sizes)):
            shared = table[table[:, first] > 0]
            one, others = shared[:, first : first + 1], shared[:, :first]
            inside = 2 * (f(one + others) - f(one) - f(others)).sum(0) / draws
            gains[first, :first] = inside - f(sizes[first] + sizes[:first]) + f(sizes[first]) + f(sizes[:first])
        first, second = divmod(int(gains.argmax()), len(sizes))
        if first == second:
            return False
        joined = table.clone()
        joined[:, second] += joined[:, first]
        joined[:, first] = 0
        return self._improves(self.partition.masked_fill(self.partition == first, second), joined)

    def run(self) -> "_Descent":
        for _ in range(_MAX_PASSES):
            if not self.move_rows():
                if not self.merge():
                    break
                while self.merge():
                    pass
        return self


def minimise(labels: Tensor, method: str) -> Tensor:
    """Descend from the best of the draws `[draws, rows]` and from one cluster, and keep the best end."""
    width, rows = int(labels.max()) + 1, labels.shape[1]
    most = min(2 * width + 8, rows)
    labels = labels[:: math.ceil(len(labels) / max(min(_MAX_LABELS // rows, _MAX_TABLE // (width * most)), 16))]
    sample, penalty = Sample(labels), PENALTIES[method]
    starts = min(max(2**23 // labels.numel(), 2), 24)
    candidates = labels[torch.linspace(0, len(labels) - 1, 4 * starts, device="cpu").long().unique()].long()
    descents = sorted(
        (_Descent(sample, penalty, start, most) for start in candidates), key=lambda descent: descent.loss
    )
    distinct = list({round(descent.loss, 9): descent for descent in descents}.values())[:starts]
    distinct.append(_Descent(sample, penalty, torch.zeros_like(candidates[0]), most))
    return min((descent.run() for descent in distinct), key=lambda descent: descent.loss).partition
