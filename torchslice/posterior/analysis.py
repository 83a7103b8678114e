"""The answers that follow from a run's draws, each computed when first needed and then kept."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.errors import InputError, suggest, whole_number
from torchslice.mixture.partitions import as_array, as_partition
from torchslice.mixture.positions import Rule
from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import join_snapshots
from torchslice.model.binding import ModelFactors
from torchslice.model.model import Model
from torchslice.numerics.device import full_precision
from torchslice.options import Options, count_of_groups
from torchslice.outcomes.regression.collapse import collapse_note
from torchslice.outcomes.regression.cut import distrust
from torchslice.posterior.diagnostics import regrouping, settled
from torchslice.posterior.diagnostics.convergence import MIN_ESS, Verdict, judge, scalar_traces, summarise
from torchslice.posterior.diagnostics.leading import Leading, of_groups, patience
from torchslice.posterior.diagnostics.monte_carlo import MIN_DRAWS, Accuracy
from torchslice.posterior.draws import Draws, History, stride_at, thin
from torchslice.posterior.fitted_rows import FittedRows, RowSource
from torchslice.posterior.partitions import losses, medoids, mode, overlap
from torchslice.posterior.partitions.groups import MomentTree, Tree, has_catch_all, substantial
from torchslice.posterior.partitions.joining import LinkedTree, linked_tree
from torchslice.posterior.partitions.moments import moments_of
from torchslice.posterior.partitions.risk_groups import RiskGroups
from torchslice.posterior.partitions.similarity import similarity
from torchslice.posterior.profiles import observed, own_rows, tabulation
from torchslice.posterior.profiles.inactive import with_inactive
from torchslice.schema import Schema

_METHODS = ("vi", "binder", "pam", "map")
_OF_THE_OUTCOME = ("risk[", "beta[", "predictions", "area_effects", "main_effects")
"""How the names begin of the answers that rest on the outcome's parameters."""
_WITHOUT_GROUPS = ("beta[", "predictions")
_MOMENT_DRAWS = 64
"""The draws behind the moments by which clusters are joined. Moments vary little, and each draw inverts matrices."""
_LIKE_A_DRAW = 0.8
_MIN_SUPPORT = 0.1
"""A draw may supply groups that the best partition lacks only if this share of the draws has as many."""


@contextlib.contextmanager
def _on_cpu() -> Iterator[None]:
    with full_precision(torch.device("cpu")), torch.no_grad():
        yield


Basis = Literal["risk", "joined", "stored"]
"""Groups are formed by predicted risk and profile, or by joining clusters, or were stored by an earlier release."""


@dataclass(frozen=True)
class Groups:
    """The groups that the results lead with, where they are not just the clusters of the default partition."""

    partition: Tensor
    certainty: Tensor
    profiles: pd.DataFrame
    """As `Analysis.described` gives them."""
    basis: Basis = "joined"


class Analysis:
    """A run's draws and its answers. The report and the commands read it, and `Posterior` shows it to users."""

    model: Model
    trace: dict[str, Tensor]
    """`[chains, draws, ...]`, by name, for every draw."""
    acceptance: dict[str, float]
    """The acceptance rate of each move that was tried after warm-up."""

    def __init__(
        self,
        model: Model,
        schema: Schema,
        options: Options,
        draws: Draws,
        folder: Path | None = None,
        source: RowSource | None = None,
        history: History | None = None,
    ) -> None:
        self.model, self.trace = model, draws.trace()
        self.acceptance = {name: accepted / tried for name, (accepted, tried) in draws.moves.items() if tried}
        self.schema, self.options, self.draws, self.folder = schema, options, draws, folder
        self.history = history or History()
        self.rows = FittedRows(model, schema, options, self.draws, source)
        self._partitions: dict[str, Tensor] = {}
        self._trees: dict[str, Tree] = {}
        self._diagnosed: tuple[Tensor, pd.DataFrame] | None = None

    @cached_property
    def kept(self) -> list[Tensor]:
        """The labels `[chains, rows]` of each kept sweep, not copied."""
        return [snapshot["labels"] for snapshot in self.draws.snapshots()]

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        return scalar_traces(self.trace, self.schema["trace_labels"])

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.scalars, 0.95)

    @cached_property
    def verdict(self) -> Verdict:
        with _on_cpu():
            verdict = judge(self.summary, self.scalars, self.kept)
        return replace(verdict, problems=distrust(self.acceptance) + verdict.problems)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, every bulk ESS at least 100, and the chains' partitions agree."""
        return not self.verdict.problems

    @cached_property
    def _accuracies(self) -> dict[str, Accuracy]:
        """Of the answers that need no partition."""
        with _on_cpu():
            new_rows = settled.of_new_rows(self.thinned_predictive(None), len(self.kept[0]))
            areas = settled.of_areas(self.draws.snapshots(), self.schema)
            effects = settled.of_main_effects(self.draws.snapshots(), self.schema)
        return settled.of_traces(self.summary, self.scalars) | new_rows | areas | effects

    @cached_property
    def leading_groups(self) -> Tensor:
        """As `group_labels`, but the clusters where a user's own block or family cannot give groups."""
        try:
            return self._leading[0]
        except settled.CANNOT_ANSWER:
            return self.partition()

    @cached_property
    def _leading_rule(self) -> Rule | None:
        """`rule_of` the leading groups. Groups that are unlike every draw are not the default partition."""
        with contextlib.suppress(*settled.CANNOT_ANSWER):
            groups, basis = self._leading
            if basis == "risk":
                is_like_a_draw = any(regrouping.likeness(groups, draw) > _LIKE_A_DRAW for draw in self.kept[-1])
                return self.rule_of(groups) if is_like_a_draw else self.risk_rule(groups)
        return None

    @cached_property
    def leading(self) -> Leading:
        """How well the draws fix the answers that the results lead with."""
        if len(self.kept) < MIN_DRAWS:
            return Leading({})
        if "leading" in (stored := self.rows.source.stored.get("groups", {})):
            return Leading.from_plain(stored["leading"])
        with self._unbound() as factors:
            found = of_groups(self.rows, factors, self.leading_groups, self._leading_rule)
        if not self.model.outcome:
            return found
        return replace(found, accuracies=found.accuracies | self.leading_without_groups.accuracies)

    @property
    def leading_without_groups(self) -> Leading:
        """The fixed effects and the predictions, which are far quicker to judge."""
        return Leading({name: each for name, each in self._accuracies.items() if name.startswith(_WITHOUT_GROUPS)})

    def risks_of(self, partition: Tensor) -> np.ndarray:
        """`[clusters, features]`: the risks that `profiles` gives, for a partition that is numbered with no gaps."""
        with self._unbound() as factors:
            given = partition, 0.95, self.rows.weights, None, self.rows.main_offsets
            lines = tabulation.tabulate(self.draws.snapshots(), factors, *given).query("kind == 'risk'")
        lines = lines.assign(feature=lines.groupby("cluster").cumcount())
        return (
            lines.pivot(index="cluster", columns="feature", values="mean")
            .reindex(range(int(partition.max()) + 1))
            .to_numpy()
        )

    @cached_property
    def regrouped(self) -> dict[str, float]:
        """The `regrouping.spread` of the groups, as the whole run and each half of it form them.

        It is empty if the draws are few, the table is gone, or every draw has nearly the same clusters.
        """
        if "regrouped" in (stored := self.rows.source.stored.get("groups", {})):
            return dict(stored["regrouped"])
        if len(self.kept) < MIN_DRAWS or len(self.kept) * len(self.kept[0]) < MIN_ESS or self.rows.table is None:
            return {}
        if regrouping.are_plain(self.kept) or stored.get("basis") == "stored":
            return {}
        partitions = [self.leading_groups]
        with contextlib.suppress(*settled.CANNOT_ANSWER), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about groups that the user never sees
            for half in regrouping.halves(self.draws):
                given = {name: value for name, value in self.rows.source.stored.items() if name in ("kept", "weights")}
                source = replace(self.rows.source, read=lambda: self.rows.table, stored=given)
                partitions.append(Analysis(self.model, self.schema, self.options, half, source=source).leading_groups)
            return regrouping.spread(partitions, [self.risks_of(each) for each in partitions if self.model.outcome])
        return {}

    @property
    def collapse(self) -> str:
        """Plain words if the outcome's scale has collapsed, and else nothing."""
        return collapse_note(self.model.outcome, self.schema.get("outcome", {}), self.trace)

    @property
    def doubts_outcome(self) -> bool:
        """Whether the answers that rest on the outcome are of no use, however well the chains agree on them."""
        return bool(distrust(self.acceptance) or self.collapse)

    @property
    def leading_table(self) -> pd.DataFrame:
        """The same, in the form of `diagnostics`."""
        return self._tabulated(self.leading.accuracies)

    @property
    def settled(self) -> bool:
        """Whether every leading answer has an R-hat of at most 1.05 and an ESS of at least 100."""
        return not self.doubts_outcome and self.leading.pass_at(MIN_ESS)

    @property
    def succeeded(self) -> bool:
        """Whether the run ended as settled or, if it was not given up, has converged."""
        ending = self.history.ending
        return (ending == "settled" and self.settled) or (ending not in ("modes", "keep", "outcome") and self.converged)

    @property
    def patience(self) -> int:
        """The draws of each chain before which the run is not given up."""
        return patience(self.schema["rows"], int(self.trace["clusters"].max()), self.model.outcome is not None)

    def obstacle(self, least_ess: float = MIN_ESS) -> str | None:
        """Why more draws would not settle the leading answers, if they would not: `modes` or `keep`."""
        return self.obstacle_in(self.leading, least_ess)

    def obstacle_in(self, answers: Leading, least_ess: float) -> str | None:
        made = self.history.discarded + self.draws.count
        keep = self.options.keep
        if keep and self.draws.stride > stride_at(made - 1, keep):  # the default was lowered to save memory
            keep = math.ceil(made / self.draws.stride)
        return answers.obstacle(least_ess, made, replace(self.options, keep=keep), self.patience)

    @cached_property
    def _blank(self) -> tuple[Predictive, ModelFactors]:
        with torch.inference_mode(False), _on_cpu(), (mixture := self.thinned_predictive(1)).unbound() as factors:
            return mixture, factors

    @contextlib.contextmanager
    def _unbound(self) -> Iterator[ModelFactors]:
        """`Predictive.unbound` on the CPU. The factors are kept, as they are slow to make for many columns."""
        mixture, factors = self._blank
        with _on_cpu(), mixture.working():
            yield factors

    def _diagnose(self, partition: Tensor, may_lead: bool = False) -> pd.DataFrame:
        with self._unbound() as factors:
            clusters = settled.of_clusters(self.draws.snapshots(), factors, partition)
        if may_lead and self.model.outcome and torch.equal(partition, self.leading_groups):
            clusters = {name: self.leading.accuracies.get(name, each) for name, each in clusters.items()}
        return self._tabulated(self._accuracies | clusters)

    def _tabulated(self, accuracies: dict[str, Accuracy]) -> pd.DataFrame:
        table = settled.tabulate(accuracies)
        if self.doubts_outcome:
            table.loc[table.index.str.startswith(_OF_THE_OUTCOME), "settled"] = False
        return table

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return self._diagnose(self.partition())

    def diagnostics(self, partition: Any = None) -> pd.DataFrame:
        """R-hat, ESS and Monte Carlo error of each answer. See `Posterior.diagnostics`."""
        if partition is None:
            return self._diagnostics.copy()
        partition = as_partition(partition, self.schema["rows"])
        if not (self._diagnosed and torch.equal(self._diagnosed[0], partition)):
            self._diagnosed = partition.clone(), self._diagnose(partition, may_lead=True)
        return self._diagnosed[1].copy()

    def partition(self, method: str = "vi", *, clusters: int | None = None) -> Tensor:
        """One clustering `[rows]`, the largest cluster first. See `Posterior.partition`."""
        if method not in _METHODS:
            raise InputError(f"There is no method {method!r}. {suggest(str(method), _METHODS)}")
        with _on_cpu():
            if clusters is not None:
                return overlap.by_size(self._partition_into(whole_number("clusters", clusters, 1), method))
            if method not in self._partitions:
                self._partitions[method] = overlap.by_size(self._find_partition(method))
        return self._partitions[method].clone()

    def _find_partition(self, method: str) -> Tensor:
        if method == "pam":
            return medoids.around_medoids(self.kept)
        if method != "map":
            return losses.minimise(self.kept, method)
        if "log_partition_posterior" not in self.trace:
            raise InputError(
                f"Method 'map' needs the prior probability of a partition, which a {type(self.model.process).__name__} "
                "process cannot compute. Use method 'vi'."
            )
        return mode.most_probable(self.kept, self.trace["log_partition_posterior"][:, list(self.draws.kept)].T)

    def _partition_into(self, count: int, method: str) -> Tensor:
        if count > self.schema["rows"]:
            raise InputError(f"{self.schema['rows']:,} rows cannot be divided into {count:,} clusters.")
        if count == 1:
            return torch.zeros_like(self.kept[0][0], dtype=torch.int64)
        for tree in self._trees_to_cut(count, method):
            if (joined := tree.groups(count)) is not None:
                return torch.from_numpy(joined)[tree.partition]
        loss = "binder" if method == "binder" else "vi"
        return losses.minimise_with_count(self.kept, loss, count, self.partition(method))

    @property
    def _some_draws(self) -> list[Tensor]:
        return [draw for labels in thin(self.kept, _MOMENT_DRAWS) for draw in labels]

    def _trees_to_cut(self, count: int, method: str) -> Iterator[Tree]:
        """The groups' own tree if it found so many, the method's, and a draw's if the draws support `count` groups."""
        feedback = self.model.outcome is not None and self.model.outcome.feedback
        if method == "vi" and not feedback and (linked := self._linked_tree) and linked.found_substantial(count):
            yield linked
        yield self._moment_tree(method)
        draws = self._some_draws
        enough = [draw for draw in draws if substantial(np.bincount(draw.numpy()), count).sum() >= count]
        if len(enough) >= _MIN_SUPPORT * len(draws):
            yield self._tree_of(overlap.by_size(losses.polished_draw(self.kept, enough)))

    def _tree_of(self, partition: Tensor) -> Tree:
        with self._unbound() as factors:
            return MomentTree.of(partition, moments_of(self.draws.snapshots(_MOMENT_DRAWS), factors, partition))

    def _clusters_to_join(self, method: str) -> Tensor:
        """A method's partition, with any catch-all divided as a typical draw divides it."""
        partition = self.partition(method)
        with _on_cpu():
            if not has_catch_all(partition, self._some_draws):
                return partition
            finer = losses.polished_draw(self.kept, self._some_draws)
            return overlap.by_size(partition.where(partition > 0, -1 - finer))

    def _moment_tree(self, method: str) -> Tree:
        if method not in self._trees:
            self._trees[method] = self._tree_of(self._clusters_to_join(method))
        return self._trees[method]

    @cached_property
    def _linked_tree(self) -> LinkedTree | None:
        if stored := self.rows.source.stored.get("tree"):
            return LinkedTree.from_plain(stored)
        with _on_cpu():
            return linked_tree(self.kept, self._clusters_to_join("vi"), self.rows.locate)

    def tree(self) -> Tree:
        """How the clusters join into groups by their covariates."""
        return self._linked_tree or self._moment_tree("vi")

    def _groups_by_covariates(self, count: int | None) -> Tensor:
        tree = self._linked_tree
        if tree and (count is None or tree.located) and (joined := tree.groups(count or tree.count)) is not None:
            return overlap.by_size(torch.from_numpy(joined)[tree.partition])
        return self.partition(clusters=count)

    @cached_property
    def _risk_groups(self) -> RiskGroups | None:
        if (positions := self.rows.positions) is None:
            return None
        return RiskGroups(positions, self.rows.weights, self.rows.source.stored.get("groups", {}).get("centres"))

    @property
    def _by_risk(self) -> RiskGroups | None:
        """None if the outcome is to have no part in the groups, or the table is gone and no positions were stored."""
        return self._risk_groups if self.model.outcome and self.model.outcome.feedback else None

    def risk_rule(self, partition: Tensor) -> Rule | None:
        """What places new rows in a partition, if it holds groups by risk."""
        return self._by_risk.rule_of(partition) if self._by_risk else None

    def rule_of(self, partition: Tensor) -> Rule | None:
        """`risk_rule`, unless the groups are just the default clusters."""
        rule = self.risk_rule(partition)
        return None if not rule or torch.equal(overlap.by_size(partition), self.partition()) else rule

    def risk_held(self, partition: Any = None) -> float | None:
        """The share of the variance of the fitted rows' predicted risks that lies between the groups."""
        labels = self.group_labels() if partition is None else as_partition(partition, self.schema["rows"])
        return self._risk_groups.risk_held(labels) if self._risk_groups else None

    def _find_groups(self, count: int | None) -> tuple[Tensor, Basis]:
        if not (by_risk := self._by_risk):
            return self._groups_by_covariates(count), "joined"
        return by_risk.labels(by_risk.centres(count)), "risk"

    @cached_property
    def _leading(self) -> tuple[Tensor, Basis]:
        if stored := self.rows.source.stored.get("groups"):
            return stored["partition"].long(), stored["basis"]
        asked = self.options.groups
        return self._find_groups(None if asked == "auto" else count_of_groups("groups", asked, self.schema["rows"]))

    def group_labels(self, count: int | None = None) -> Tensor:
        """The groups `[rows]`, by default those that the results lead with. See `Posterior.groups`."""
        if count is None:
            return self._leading[0].clone()
        return self._find_groups(count_of_groups("count", count, self.schema["rows"]))[0]

    @cached_property
    def groups(self) -> Groups | None:
        """The groups that the results lead with, or None where they are the clusters of the default partition."""
        labels, basis = self._leading
        if torch.equal(overlap.by_size(labels), self.partition()):
            return None
        return Groups(labels, self.certainty(labels), self.described(labels), basis)

    @cached_property
    def _certainty(self) -> Tensor:
        return overlap.certainty(self.kept, self.partition())

    def certainty(self, partition: Any = None) -> Tensor:
        """How sure each row's cluster is, `[rows]`. See `Posterior.certainty`."""
        with _on_cpu():
            if partition is None:
                return self._certainty.clone()
            partition = as_partition(partition, self.schema["rows"])
            if self._by_risk and (rule := self.rule_of(partition)):
                return self._by_risk.certainty(rule)
            return overlap.certainty(self.kept, overlap.by_size(partition))

    def similarity(self, rows: Any = None) -> Tensor:
        """The probability that two rows share a cluster, for all rows or for `rows` (indices, a slice or a mask)."""
        try:
            index = slice(None) if rows is None else rows if isinstance(rows, slice) else as_array(rows)
            chosen = np.arange(self.schema["rows"])[index]
        except (IndexError, TypeError, ValueError):
            chosen = np.arange(0)
        if chosen.ndim != 1 or not len(chosen):
            raise InputError(f"rows must list some of the {self.schema['rows']:,} rows, by index or by a mask.")
        with _on_cpu():
            return similarity(self.kept, chosen)

    @cached_property
    def _profiles(self) -> pd.DataFrame:
        return self._tabulate(self.partition(), 0.95, self.rows.weights)

    def _tabulate(self, partition: Tensor, level: float, weights: Tensor | None) -> pd.DataFrame:
        with self._unbound() as factors:
            table = tabulation.tabulate(
                self.draws.snapshots(), factors, partition, level, weights, self.rows.risks, self.rows.main_offsets
            )
            table = with_inactive(table, self.thinned_predictive(1), self.draws.snapshots(), partition, level, weights)
            return observed.with_observed(table, partition, self.rows.observed(partition, weights))

    def profiles(self, partition: Any = None, *, level: float = 0.95, weights: Any = None) -> pd.DataFrame:
        """A tidy table of each cluster's share, risk and covariates. See `Posterior.profiles`."""
        return self.described(partition, level=level, weights=weights).drop(columns=observed.FOR_CONTRASTS)

    def described(self, partition: Any = None, *, level: float = 0.95, weights: Any = None) -> pd.DataFrame:
        """The profiles, with the further columns from which the report finds what marks a cluster."""
        if partition is None and level == 0.95 and weights is None:
            return self._profiles.copy()
        weights = self.rows.read_weights(weights)
        if partition is None:
            return self._tabulate(self.partition(), level, weights)
        partition = as_partition(partition, self.schema["rows"])
        table = self._tabulate(partition, level, weights)
        if not self.rule_of(partition):
            return table
        if self.model.outcome and (risks := self.rows.risks):
            table = own_rows.for_new_rows(table, risks, self.model.outcome, partition, weights, level)
        return own_rows.from_own_rows(table, level)

    def _shown_partitions(self) -> Iterator[Tensor]:
        """The clusters, any groups, and the leaves of their tree if those are finer than the clusters."""
        yield self.partition()
        with contextlib.suppress(*settled.CANNOT_ANSWER):
            labels, basis = self._leading
            if not torch.equal(labels, self.partition()):
                yield labels
                if basis == "joined" and not torch.equal(self.tree().partition, self.partition()):
                    yield self.tree().partition

    def stored_rows(self) -> dict[str, Any]:
        """What a run folder or a pickle holds in place of the table, for `RowSource.stored`."""
        stored = self.rows.as_plain(self._shown_partitions())
        with contextlib.suppress(*settled.CANNOT_ANSWER):
            labels, basis = self._leading
            stored["groups"] = {"partition": labels.int(), "basis": basis, "asked": self.options.groups}
            if rule := self.risk_rule(labels):
                stored["groups"]["centres"] = rule.centres
            stored["groups"]["regrouped"] = self.regrouped
            if self.model.outcome:  # the diagnostics of the groups' members and risks need the table
                stored["groups"]["leading"] = self.leading.as_plain()
            if basis == "joined" and (tree := self._linked_tree) and tree.located:
                stored["tree"] = tree.as_plain()
        return stored

    @cached_property
    def predictive(self) -> Predictive:
        """The predictive distribution from all kept draws. It holds a copy of their parameters."""
        return self.thinned_predictive(None)

    def thinned_predictive(self, draws: int | None) -> Predictive:
        """The predictive distribution from about this many draws, with every chain counting alike."""
        with torch.inference_mode(False):
            return Predictive(self.model, self.schema, self.options, **join_snapshots(self.draws.snapshots(draws)))
