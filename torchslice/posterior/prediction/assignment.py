"""Placing new rows in the clusters of a partition, from a run's draws. `mixture.membership` has the formula."""

from typing import Any

import torch
from torch import Tensor

from torchslice.data.sources import Data
from torchslice.mixture.membership import membership
from torchslice.mixture.module import Mixture
from torchslice.mixture.partitions import as_partition, cluster_shares
from torchslice.mixture.positions import GroupedMixture, Rule, chances
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import evenly_spaced

_MIN_DRAWS, _DRAWS_TIMES_ROWS = 100, 200_000
"""Each draw costs a pass over the new rows, and the draws of a larger table differ less. So a table of n rows
uses 200,000 / n of its kept draws, and at least 100. The number does not depend on the new rows."""


def _sweeps(analysis: Analysis) -> list[int]:
    """Which of the kept sweeps are used."""
    chains, rows = analysis.kept[0].shape
    return evenly_spaced(len(analysis.kept), max(_MIN_DRAWS, _DRAWS_TIMES_ROWS // rows) // chains)


def _given_or_default(analysis: Analysis, partition: Any) -> Tensor:
    return analysis.partition() if partition is None else as_partition(partition, analysis.schema["rows"])


def _rule(analysis: Analysis, partition: Any) -> Rule | None:
    return None if partition is None else analysis.rule_of(as_partition(partition, analysis.schema["rows"]))


def _mixture(analysis: Analysis, sweeps: list[int]) -> Predictive:
    stored = analysis.draws.snapshots()
    joined = join_snapshots([stored[sweep] for sweep in sweeps])
    return Predictive(analysis.model, analysis.schema, analysis.options, **joined).on_run_device()


def assign_by_rule(analysis: Analysis, data: Data, rule: Rule) -> Tensor:
    with torch.no_grad():
        return chances(rule.chart.positions(_mixture(analysis, rule.sweeps), data), rule.centres).cpu()


def assign(analysis: Analysis, data: Data, partition: Any = None) -> Tensor:
    """`[rows, clusters]` on the CPU, computed on the run's device. See `Posterior.assign`."""
    if rule := _rule(analysis, partition):
        return assign_by_rule(analysis, data, rule)
    with torch.no_grad():
        mixture = _mixture(analysis, sweeps := _sweeps(analysis))
        table, labels = mixture.table(data), [analysis.kept[sweep] for sweep in sweeps]
        shares = cluster_shares(labels, mixture.weights.shape[1], _given_or_default(analysis, partition))
        return membership(mixture, shares.to(mixture.new.device), table).cpu()


def to_module(analysis: Analysis, partition: Any = None) -> Mixture:
    """All kept draws as a module, whose `assign` agrees with `assign` here."""
    if rule := _rule(analysis, partition):
        return GroupedMixture(analysis.model, analysis.schema, analysis.draws.snapshots(), analysis.options, rule)
    snapshots, partition = analysis.draws.snapshots(), _given_or_default(analysis, partition)
    return Mixture(analysis.model, analysis.schema, snapshots, analysis.options, partition, _sweeps(analysis))
