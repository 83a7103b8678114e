"""Boosting step functions of one variable or two, in which each variable must earn its entry.

It starts from the fit of the fixed effects alone, and uses the family's gradient and curvature, so it serves every
family. Each round adds the step with the largest Bayes factor: a value for each cell, or one split. After the first
stage the best pairs of variables join in, so that a pure interaction is found too. The gradient's own variance is used,
so overdispersion and wild outcomes make no findings.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchslice.model.screening import pairs
from torchslice.model.screening.baseline import Baseline
from torchslice.model.screening.steps import Candidates, Scores
from torchslice.model.screening.variables import Cells

_FIRST_ENTRY, _ENTRY = 4.0, 2.0
"""In nats, beyond the log of the number of candidates. Noise passes the first in about one table of e⁴ = 55 at most."""
_STAGES, _ROUNDS, _SHORTLIST = 4, 15, 24
"""Each stage weighs all the candidates, and then takes its rounds among the best."""
_RATE, _MAX_STEP = 0.6, 3.0
_CELLS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Term:
    owners: tuple[int, ...]
    """The variables that it reads."""
    cells: Cells


class Boosting:
    """A sum of steps that is fitted to the `training` rows, and known on all rows.

    Attributes:
        gains: The log likelihood that each variable, or pair of them, has added.
        evidence: For each variable, the largest log Bayes factor that a step on it has had in any stage.
    """

    def __init__(self, baseline: Baseline, training: np.ndarray | None = None, start: np.ndarray | None = None) -> None:
        self.rows = slice(None) if training is None else training
        self.baseline = baseline if training is None else baseline.take(training)
        self.shift = baseline.no_shift() if start is None else start.copy()
        self.gains: dict[tuple[int, ...], float] = defaultdict(float)
        self.evidence: dict[int, float] = defaultdict(lambda: -math.inf)
        self._scores = Scores.at(self.baseline, self.shift[self.rows])
        self._unit = self._scores.dispersion
        self._height = self.baseline.log_likelihood(self.shift[self.rows])

    @property
    def gain(self) -> float:
        return sum(self.gains.values())

    def fit(self, singles: list[Term], stages: int = _STAGES) -> "Boosting":
        """Pairs join after the first stage, when the variables' own steps no longer pass for interactions."""
        count = len({term.owners for term in singles})
        crossed: list[Term] = []
        for stage in range(stages if singles else 0):
            if stage == 1 and count > 1:
                crossed = self._pairs(singles)
            evidence = self._weigh(singles)
            best = np.argsort(self._entries(singles, len(singles)) - evidence, kind="stable")[:_SHORTLIST]
            paired = {owner for term in crossed for owner in term.owners}
            listed = sorted({*best.tolist(), *(at for at, term in enumerate(singles) if term.owners[0] in paired)})
            if not self._rounds([singles[at] for at in listed] + crossed, len(singles)) and stage:
                break
        return self

    def _seen(self, terms: list[Term]) -> list[Cells]:
        """The terms' cells on the training rows."""
        return [Cells(term.cells.codes[self.rows], term.cells.ordered) for term in terms]

    def _weigh(self, singles: list[Term]) -> np.ndarray:
        width = max(_CELLS_AT_ONCE // len(self.shift), 1)
        pieces = (Candidates(self._seen(singles[at : at + width])) for at in range(0, len(singles), width))
        evidence = np.concatenate([candidates.steps(self._scores).evidence for candidates in pieces])
        for term, value in zip(singles, evidence.tolist(), strict=True):
            self.evidence[term.owners[0]] = max(self.evidence[term.owners[0]], value)
        return evidence

    def _pairs(self, singles: list[Term]) -> list[Term]:
        entered = set().union(*self.gains)
        chosen = [at for at, term in enumerate(singles) if term.owners[0] in entered]
        found = ((singles[a], singles[b]) for a, b in pairs.nominate(self._seen(singles), chosen, self._scores))
        return [Term(a.owners + b.owners, pairs.cross(a.cells, b.cells)) for a, b in found if a.owners != b.owners]

    def _entries(self, terms: list[Term], count: int) -> np.ndarray:
        """The evidence that each term needs: the log of the number of terms like it from which it would be picked."""
        entered = set().union(*self.gains)
        new, known = math.log(count), math.log(max(len(entered), 1))
        picks = np.array([sum(known if owner in entered else new for owner in term.owners) for term in terms])
        return np.where([term.owners in self.gains for term in terms], 0, picks + (_ENTRY if entered else _FIRST_ENTRY))

    def _rounds(self, terms: list[Term], count: int) -> bool:
        """Whether any step was taken. A pair is credited only with the evidence beyond its two variables' own."""
        candidates, taken = Candidates(self._seen(terms)), False
        parts = np.array([[set(b.owners) < set(a.owners) for b in terms] for a in terms])
        for _ in range(_ROUNDS):
            steps = candidates.steps(self._scores)
            merit = steps.evidence - parts @ steps.evidence.clip(0) - self._entries(terms, count)
            best = int(merit.argmax())
            if not (merit[best] > 0 and self._take(terms[best], steps.step(best))):
                break
            taken = True
        return taken

    def _take(self, term: Term, step: np.ndarray) -> bool:
        """Add a share of the step, halved until the likelihood rises."""
        change = np.zeros((term.cells.size, step.shape[1]))  # the training rows may lack the last cells
        change[: len(step)] = step
        change = (_RATE * change + self._scores.intercept).clip(-_MAX_STEP, _MAX_STEP)
        for share in (1.0, 0.5, 0.25, 0.125):
            shift = self.shift + (share * change)[term.cells.codes]
            if (height := self.baseline.log_likelihood(shift[self.rows])) > self._height:
                self.gains[term.owners] += (height - self._height) / self._unit
                self.shift, self._height, self._scores = shift, height, Scores.at(self.baseline, shift[self.rows])
                return True
        return False
