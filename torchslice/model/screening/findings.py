"""What a table says of its covariates and its outcome: which bear on it, and which should form the clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchslice.data.table import Table
from torchslice.model.screening.baseline import Baseline, rows_with_outcome
from torchslice.model.screening.boosting import Boosting, Term
from torchslice.model.screening.clustering import cluster_all, embedding
from torchslice.model.screening.dependence import share_determined, share_explained
from torchslice.model.screening.variables import Cells, Variable, level_codes, order_by_content, ranks_of
from torchslice.outcomes.bernoulli import Bernoulli
from torchslice.outcomes.categorical import Categorical
from torchslice.outcomes.family import Family, outcome_columns

_MAX_ROWS = 100_000
_MAX_ACTIVE, _MIN_SHARE = 8, 0.02
"""More variables would outvote the outcome again. One with a smaller share of the gain is left to its main effect."""
_REDUNDANT, _LEAK = 0.9, 0.95
"""The shares of variance explained from which a variable counts as a function of others, and as a leak."""
_COMPARED_ROWS, _COMPARED_CELLS, _HELD_ROWS, _FOLDS = 8000, 6e6, 1500, 4
"""The clustering is compared on at most so many rows and cells, in as many of the folds as hold so many rows."""
_MUCH, _AS_WELL, _BETTER = 0.5, 0.95, 1.1
"""Multiples of the boosting's gain. A clustering must do as well. Where more variables bear on the outcome than can
be active, it is enough that it does much, and that steps added to it do better."""
_MAX_TERMS, _MAX_COEFFICIENTS = 200, 1000
"""Of the main effects. An outcome with levels has a coefficient for each term and level."""


@dataclass(frozen=True)
class Covariate:
    """Columns that are screened as one."""

    columns: list[str]
    continuous: bool
    components: int = 0
    """For an embedding, the number of its columns or components, each of which would have a main effect."""


class Findings:
    """The boosting of an outcome on a table's covariates. A variable is known by its place in `covariates`.

    Attributes:
        gains: The log likelihood that each variable adds, largest first. One that adds nothing is left out.
        pairs: The pairs that add to it together, likewise.
        clustered: Whether a clustering of all the variables explains the outcome about as well.
    """

    def __init__(self, table: Table, family: Family, covariates: Sequence[Covariate]) -> None:
        table = replace(table, notes=[])
        known = np.flatnonzero(present := rows_with_outcome(family, table))
        needed = [*outcome_columns(family), *table.select(family.fixed_effects)]
        own = replace(table, cells={name: table.cells[name] for name in map(table.require, needed)}).take(present)
        cells = [[each[known] for each in _read(table, covariate)] for covariate in covariates]
        content = [*(each for columns in cells for each in columns), *(_content(own, name) for name in needed)]
        order = order_by_content((ranks_of(each) if each.dtype.kind == "f" else each for each in content), len(known))
        order = order[:_MAX_ROWS]
        self.rows = len(order)
        self._baseline = Baseline.fit(family, own).take(order)
        self._outcomes = _outcome_cells(own, family, order)
        self._variables = [
            _variable(table, covariate, [each[order] for each in columns])
            for covariate, columns in zip(covariates, cells, strict=True)
        ]
        self._terms = [Term((at,), view) for at, variable in enumerate(self._variables) for view in variable.views]
        self._boosting = Boosting(self._baseline).fit(self._terms)
        gains: dict[int, float] = {}
        for owners, gain in self._boosting.gains.items():
            gains |= {owner: gains.get(owner, 0.0) + float(gain) / len(owners) for owner in owners}
        self.gains = dict(sorted(gains.items(), key=lambda entry: -entry[1]))
        ranked = sorted(self._boosting.gains.items(), key=lambda entry: -entry[1])
        self.pairs = {owners: float(gain) for owners, gain in ranked if len(owners) == 2}
        self._given_clusters = self._compare_with_clustering() if len(covariates) > 1 else None
        self.clustered = self._given_clusters is not None

    def _compare_with_clustering(self) -> Boosting | None:
        """If the clustering does as well on held-out rows, the start of a boosting of what it leaves unexplained."""
        width = sum(1 if each.matrix is None else each.matrix.shape[1] for each in self._variables)
        rows = min(self.rows, _COMPARED_ROWS, max(int(_COMPARED_CELLS / width), _HELD_ROWS))
        baseline, places = self._baseline.take(np.arange(rows)), np.arange(rows)
        clusterings = [Term((0,), cells) for cells in cluster_all(self._variables, rows)]
        fitted = Boosting(baseline).fit(clusterings, stages=1)
        if fitted.gain / rows <= _MUCH * self._boosting.gain / self.rows:
            return None
        terms = [Term(term.owners, Cells(term.cells.codes[:rows], term.cells.ordered)) for term in self._terms]
        gains = np.zeros(3)
        for fold in range(min(math.ceil(_HELD_ROWS * _FOLDS / rows), _FOLDS)):
            held, training = places[fold::_FOLDS], places[places % _FOLDS != fold]
            first = Boosting(baseline, training).fit(clusterings, stages=1)
            fits = (
                first,
                Boosting(baseline, training, first.shift).fit(terms, 1),
                Boosting(baseline, training).fit(terms),
            )
            test = baseline.take(held)
            gains += [test.log_likelihood(fit.shift[held]) - test.log_likelihood(test.no_shift()) for fit in fits]
        alone, followed, boosted = gains.tolist()
        adds = len(self.gains) > _MAX_ACTIVE and followed > _BETTER * boosted
        if alone <= max((_MUCH if adds else _AS_WELL) * boosted, 0):
            return None
        return Boosting(baseline, start=fitted.shift).fit(terms, stages=1)

    def active(self) -> tuple[list[int], list[int]]:
        """The variables that should form the clusters, and those passed over as functions of them."""
        chosen: list[int] = []
        redundant: list[int] = []
        for at, gain in self.gains.items():
            if len(chosen) >= _MAX_ACTIVE or (chosen and gain < _MIN_SHARE * self._boosting.gain):
                chosen += [at] * (self._variables[at].matrix is not None)  # it has main effects only while active
                continue
            chosen.append(at)
            if (weakest := next((each for each in chosen[::-1] if self._follows(each, chosen)), None)) is not None:
                chosen.remove(weakest)
                redundant.append(weakest)
        return chosen, redundant

    def _follows(self, at: int, chosen: list[int]) -> bool:
        plain = {each: self._variables[each].views[0] for each in chosen if self._variables[each].matrix is None}
        target = plain.pop(at, None)
        return target is not None and bool(plain) and share_explained(target, list(plain.values())) >= _REDUNDANT

    def leaks(self) -> list[int]:
        """The variables that alone all but determine the outcome. One may stand in for another in the boosting."""
        evidence = self._boosting.evidence
        strongest = sorted(evidence, key=lambda at: -evidence[at])[:_MAX_ACTIVE] if self.gains else []
        return [
            at
            for at in strongest
            if self._variables[at].matrix is None
            and any(share_determined(outcome, self._variables[at].views[0]) >= _LEAK for outcome in self._outcomes)
        ]

    def main_effects(self) -> list[int]:
        """All the variables if their effects are cheap, and otherwise those with evidence of one.

        The k best of n need Bayes factors of n/k. The best of many by mere chance would make the learned scale
        of the effects too large, and the predictions too sure.
        """
        room = min(_MAX_TERMS, _MAX_COEFFICIENTS // self._baseline.no_shift().shape[1])
        terms = [variable.terms for variable in self._variables]
        if sum(terms) <= room or len(terms) == 1:
            return list(range(len(terms)))
        boosting = self._given_clusters or self._boosting
        if not boosting.gains:
            return []
        ranked = sorted(boosting.evidence, key=lambda at: -boosting.evidence[at])
        passes = [k for k, at in enumerate(ranked, 1) if boosting.evidence[at] >= math.log(len(ranked) / k)]
        entered, chosen = set().union(*boosting.gains), []
        for at in dict.fromkeys([*(at for at in self.gains if at in entered), *ranked[: max(passes, default=0)]]):
            if terms[at] <= room:
                chosen.append(at)
                room -= terms[at]
        return sorted(chosen)


def _read(table: Table, covariate: Covariate) -> list[np.ndarray]:
    """Numbers for each continuous column, or else one array of codes."""
    if covariate.continuous:
        return list(table.numbers(covariate.columns).detach().numpy().T)
    return [level_codes(table, covariate.columns).astype(np.int32)]


def _content(table: Table, name: str) -> np.ndarray:
    return _read(table, Covariate([name], table.is_numeric(name)))[0]


def _variable(table: Table, covariate: Covariate, cells: list[np.ndarray]) -> Variable:
    if covariate.components:
        return embedding(cells, covariate.components)
    if covariate.continuous:
        return Variable([Cells.of_numbers(cells[0])], 1 + bool(np.isnan(cells[0]).any()))
    ordered = len(covariate.columns) == 1 and table.is_numeric(covariate.columns[0])
    levels = Cells.of_levels(cells[0], ordered)
    return Variable([levels], levels.size if levels.size > 2 else 1)


def _outcome_cells(table: Table, family: Family, order: np.ndarray) -> list[Cells]:
    """The outcome, and for a survival time its event too."""
    has_levels, event = isinstance(family, Bernoulli | Categorical), getattr(family, "event", None)
    levels = [name for name in (has_levels and family.column, event) if isinstance(name, str)]
    found = [Cells.of_levels(level_codes(table, [name])[order]) for name in levels]
    if not has_levels and table.is_numeric(family.column):
        found.append(Cells.of_numbers(_content(table, family.column)[order]))
    return found
