"""The answers that the results lead with: whether they are settled, and whether more draws would help.

They are the groups' members, shares and risks, the fixed effects and the predictions. The groups are held as they
are, so every draw and every chain is asked about the same rows.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.mixture.positions import Rule
from torchslice.model.binding import ModelFactors
from torchslice.options import Options
from torchslice.outcomes.regression.expected import reference_floor
from torchslice.posterior import estimates
from torchslice.posterior.diagnostics import agreement, monte_carlo, settled
from torchslice.posterior.diagnostics.agreement import MAX_R_HAT
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.diagnostics.monte_carlo import MIN_DRAWS, Accuracy
from torchslice.posterior.fitted_rows import FittedRows
from torchslice.posterior.profiles import outcome_terms, tabulation

_MAX_SMALL_GROUPS = 30
"""Where the sizeable groups hold under half of the rows, up to so many of the largest groups are judged."""
_MEMBERS, _MEMBER_SLACK = 64, 0.1
"""The rows of a group that are followed through the draws, and the variance that is added for each. Chains that never
move may then differ in about 1% of a group's rows, as in `agreement.memberships`."""
_OTHER_CLUSTERS, _LITTLE_SLACK = 1.5, 0.01
"""Chains whose pairs of a group's rows have this R-hat, under this slack, hold plainly different clusters there, as
when one has joined two. They may place the rows alike in these groups, but would not have formed the same ones."""
_NO_FALL = 0.75
"""Chains that mix keep a quarter of the variance between them over two doublings, and stuck ones keep all of it."""
_PLAINLY_APART = 1.1
"""Below this R-hat a run is near to passing, and gets `_MORE_PATIENCE` times the draws before it is given up."""
_MORE_PATIENCE = 4
_PATIENCE, _PATIENT_WORK = (320, 1000), 500_000_000
"""The range of the draws before which no run is given up, and the rows × clusters × draws that set them within it.
A slow change looks like a mode in a short run, so a run gets as long as is cheap."""
_PATIENCE_WITH_OUTCOME = 4
"""A profile regression gets so many times that work. Its columns are few, and its clusters overlap and drift."""
_MIN_KEEP, _SPARE_KEPT = 4 * MIN_DRAWS, 1.75
"""A `keep` can be what holds a run back if it is under the first, or all chains keep under this multiple of the ESS."""
_INDEPENDENT = 0.25
"""Thinning can leave half of `keep`, and the ESS of so few independent draws is often estimated at half of that."""


def shortfall(r_hat: float, ess: float, least_ess: float) -> float:
    """About how many times as long a run must be to pass. R-hat² - 1 and 1 / ESS both fall as 1 / draws."""
    if math.isnan(r_hat + ess):
        return math.inf
    return max(least_ess / ess, (r_hat**2 - 1) / (MAX_R_HAT**2 - 1))


def patience(rows: int, clusters: int, has_outcome: bool = False) -> int:
    """The draws of each chain before which no run is said to lie in different modes."""
    work = _PATIENT_WORK * (_PATIENCE_WITH_OUTCOME if has_outcome else 1)
    return int(np.clip(work // (rows * max(clusters, 1)), *_PATIENCE))


def stay_apart(failing: Collection[Accuracy], draws: int, least_draws: int) -> bool:
    """Whether the error between the chains has not fallen over two doublings, in the answers that are `failing`.

    They are summed, since one answer's variance between a few chains is very noisy. `least_draws` is the `patience`.
    """
    if not failing:
        return False
    is_plain = max(each.r_hat for each in failing) > _PLAINLY_APART
    now, before = sum(each.apart for each in failing), sum(each.apart_in_quarters for each in failing)
    return draws >= least_draws * (1 if is_plain else _MORE_PATIENCE) and now > max(_NO_FALL * before, 0)


@dataclass(frozen=True)
class Leading:
    """The leading answers of one posterior."""

    accuracies: dict[str, Accuracy]
    """`cluster[k]` for a group's members and share, `risk[k]`, `beta[name]` and `predictions`."""
    errors: dict[str, float] = field(default_factory=dict)
    """The Monte Carlo standard errors of `share[k]` and `risk[k]`, in their own units."""

    @property
    def known(self) -> dict[str, Accuracy]:
        """Without those that cannot be computed, as under a user's own family."""
        return {name: each for name, each in self.accuracies.items() if not math.isnan(each.r_hat + each.ess)}

    def failing(self, least_ess: float = MIN_ESS) -> dict[str, Accuracy]:
        return {name: each for name, each in self.known.items() if shortfall(each.r_hat, each.ess, least_ess) > 1}

    def pass_at(self, least_ess: float = MIN_ESS) -> bool:
        return any(name.startswith("cluster[") for name in self.known) and not self.failing(least_ess)

    def obstacle(self, least_ess: float, draws: int, options: Options, least_draws: int) -> str | None:
        """Why a run that has made so many `draws` in each chain would not pass by making more, if it would not.

        It is `modes` if the chains stay apart. It is `keep` if too few draws can be kept, and those are nearly
        independent already.
        """
        failing = self.failing(least_ess)
        if stay_apart(failing.values(), draws, least_draws):
            return "modes"
        if options.keep is None or draws <= options.keep or self.pass_at(least_ess):
            return None
        if options.keep >= _MIN_KEEP and options.chains * options.keep >= _SPARE_KEPT * least_ess:
            return None
        are_independent = all(each.ess >= _INDEPENDENT * options.chains * options.keep for each in failing.values())
        in_reach = options.keep >= _MIN_KEEP and options.chains * options.keep >= least_ess
        return "keep" if (are_independent and not in_reach) or draws >= least_draws else None

    def as_plain(self) -> dict[str, Any]:
        accuracies = {name: list(map(float, each)) for name, each in self.accuracies.items()}
        return {"accuracies": accuracies, "errors": self.errors}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Leading":
        return cls({name: Accuracy(*each) for name, each in plain["accuracies"].items()}, plain["errors"])


def _judged(sizes: np.ndarray) -> np.ndarray:
    """A mask of the groups that are judged. It is never empty."""
    order, judged = np.argsort(-sizes, kind="stable"), agreement.are_sizeable(sizes)
    half = int(sizes[order].cumsum().searchsorted(sizes.sum() / 2)) + 1
    judged[order[: min(half, _MAX_SMALL_GROUPS)]] = True
    return judged


def _error(draws: Tensor, chains: int, reported: int | None = None) -> float:
    """The largest standard error of the means of `draws` `[sweeps * chains, features]`, or of `reported` of them."""
    thinning = max(1 / reported - 1 / len(draws), 0) if reported else 0
    errors = [
        values.std() * math.sqrt(monte_carlo.of_trace(values).error ** 2 + thinning)
        for values in settled.by_chain(draws, chains)
    ]
    return float(np.max(errors))


def _members_by_rule(rows: FittedRows, rule: Rule, groups: Tensor, numbers: list[int]) -> list[Accuracy] | None:
    """How well the draws fix which rows the rule puts in each of these groups. None if it cannot tell.

    Such a group cuts across the clusters, so chains can agree on it while they cluster its rows differently.
    """
    labels, rng = groups.numpy(), np.random.default_rng(0)
    mask = np.zeros(len(labels), bool)
    for number in numbers:
        mask[rng.permutation(np.flatnonzero(labels == number))[:_MEMBERS]] = True
    if not labels.any() or (placed := rows.placed(rule, mask)) is None:
        return None
    series, found = settled.by_chain(placed, len(placed) // len(rows.draws.kept)), []
    for number in numbers:
        inside = series == number
        varies = inside.any((1, 2)) & ~inside.all((1, 2))
        slack = _MEMBER_SLACK * int((labels[mask] == number).sum())
        found.append(monte_carlo.pooled(inside[varies].astype(np.float64), slack=slack))
    return found


def of_groups(rows: FittedRows, factors: ModelFactors, groups: Tensor, rule: Rule | None = None) -> Leading:
    """The answers on the `groups`, which are numbered from 0 with no gaps. The `factors` are bound to no rows.

    A group that a `rule` forms is described by its own rows, so its profile in the draws is not judged.
    """
    snapshots, weights = rows.draws.snapshots(), rows.weights
    reported = None if rows.main_offsets is None else rows.main_offsets.shape[:2].numel()
    judged = torch.from_numpy(_judged(groups.bincount().numpy()))
    numbers, kept = judged.nonzero()[:, 0].tolist(), [snapshot["labels"] for snapshot in snapshots]
    partition, chains = (judged.cumsum(0) - 1).where(judged, len(numbers))[groups], len(kept[0])
    members = agreement.memberships(kept, partition, len(numbers))
    if rule and (placed := _members_by_rule(rows, rule, groups, numbers)):
        both = zip(agreement.memberships(kept, partition, len(numbers), _LITTLE_SLACK), placed, strict=True)
        members = (monte_carlo.worst(pairs, own) if pairs.r_hat > _OTHER_CLUSTERS else own for pairs, own in both)
    found = {f"cluster[{number}]": each for number, each in zip(numbers, members, strict=True)}
    errors, described = {}, 1 + sum(len(block.features) for block in factors.blocks)
    features = [0] if rule else settled.judged_features(described)
    try:
        risks = rows.own_risks(groups)
        chunks = tabulation.draws_by_cluster(snapshots, factors, partition, len(numbers), weights)
        for number, draws in zip(numbers, (draws for chunk in chunks for draws in chunk.mT), strict=True):
            name = f"cluster[{number}]"
            found[name] = monte_carlo.worst(found[name], settled.of_means(draws[:, features], chains))
            errors[f"share[{number}]"] = _error(draws[:, :1], chains)
            if outcome := factors.outcome:
                risk = draws[:, described:] if risks is None else risks[:, number]
                risk = estimates.winsorised(risk, risk.new_full((1, 1), 1 / len(risk)), reference_floor(outcome.model))
                found[f"risk[{number}]"] = settled.of_means(risk, chains)
                errors[f"risk[{number}]"] = float(outcome.model.unit) * _error(risk, chains, reported)
    except settled.CANNOT_ANSWER:
        found |= {f"risk[{number}]": monte_carlo.UNKNOWN for number in numbers if factors.outcome}
    if outcome_terms.has_cluster_shapes(snapshots):
        for number, shape in zip(numbers, outcome_terms.draws_of_shapes(snapshots, partition).unbind(1), strict=False):
            of_shape = settled.of_means(shape, chains)
            found[f"risk[{number}]"] = monte_carlo.worst(found.get(f"risk[{number}]", of_shape), of_shape)
    return Leading(found, errors)
