"""Summaries of the traces, and the verdict on convergence."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchslice.errors import some
from torchslice.numerics.groups import Tensors
from torchslice.posterior.diagnostics.agreement import MAX_R_HAT, partition_r_hat
from torchslice.posterior.diagnostics.monte_carlo import FINE_ROUNDING, MIN_DRAWS, is_constant
from torchslice.posterior.draws import KeptLabels
from torchslice.posterior.estimates import tails

MIN_ESS = 100
"""With this many effective draws, the Monte Carlo error of a mean is a tenth of the posterior sd."""
_MAX_LISTED_CHAINS = 8
_MAX_NAMED = 4
"""A warning names this many quantities, and counts the rest."""


def scalar_traces(trace: Tensors, labels: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """Each scalar's `[chains, draws]`, under names such as `beta[Age]`."""
    scalars: dict[str, np.ndarray] = {}
    for name, values in trace.items():
        names = [f"{name}[{label}]" for label in labels[name]] if name in labels else [name]
        scalars |= dict(zip(names, values.reshape(*values.shape[:2], -1).permute(2, 0, 1).numpy(), strict=True))
    return scalars


@contextlib.contextmanager
def _arviz() -> Iterator[Any]:
    from arviz_stats.base import array_stats

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield array_stats


def _with_ties(values: np.ndarray) -> np.ndarray:
    """The trace with its rounding errors removed, for ranking.

    Where the clusters are plain, most draws are one partition. Each chain sums its log posterior in an
    order of its own, and ranks would take the last digits for chains that stay apart.
    """
    centre = np.quantile(values, 0.5, method="lower")
    step = 2 ** np.floor(np.log2(FINE_ROUNDING * abs(centre)))  # a power of two leaves whole numbers as they are
    tied = centre + step * np.round((values - centre) / step)
    return np.where(np.isfinite(tied), tied, values)


def r_hat_and_ess(values: np.ndarray) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of one float64 trace `[chains, draws]`."""
    if values.shape[1] < MIN_DRAWS:
        return math.nan, math.nan
    if is_constant(values):
        return 1.0, values.size
    with _arviz() as stats:
        values, half = _with_ties(values), values.shape[1] // 2
        chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
        r_hat = float(stats.rhat(chains))
        if math.isnan(r_hat):  # the folded values are constant, as with two values equally often
            r_hat = float(stats.rhat(chains, method="z_scale"))
        return r_hat, float(stats.ess(values, method="bulk"))


def _mixing(values: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat. A constant has no ESS, and an R-hat of 1, since its chains agree."""
    r_hat, bulk = r_hat_and_ess(values)
    if values.shape[1] < MIN_DRAWS or is_constant(values):
        return math.nan, math.nan, r_hat
    with _arviz() as stats:
        return bulk, float(stats.ess(_with_ties(values), method="tail", prob=(0.05, 0.95))), r_hat


def summarise(scalars: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    """The table of `Posterior.summary`. An interval is extended where it would not reach the mean."""
    quantiles, rows = tails(level), []
    for values in scalars.values():
        values = values.astype(np.float64)
        spread = math.nan if values.size < 2 else 0.0 if is_constant(values) else values.std(ddof=1)
        mean, (lower, upper) = values.mean(), np.quantile(values, quantiles)
        rows.append([mean, spread, min(lower, mean), max(upper, mean), *_mixing(values)])
    columns = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame(rows, index=pd.Index(list(scalars), name="quantity"), columns=columns)


@dataclass(frozen=True)
class Verdict:
    """Whether a run has converged, and if not, why and how many draws to try next."""

    problems: list[str]
    """One sentence for each check that failed."""
    partition_r_hat: float
    suggested_draws: int


def _odd_chains(values: np.ndarray) -> str:
    means = values.mean(1)
    if len(means) == 1:
        return "the two halves of the chain differ"
    low, high = int(means.argmin()), int(means.argmax())
    digits = max(0, 1 - math.floor(math.log10(max(means[high] - means[low], 1e-9))))
    form = f"z{',' * bool(np.abs(means).max() >= 1e4)}.{digits}f"  # a year has no comma
    return f"chain {low} averages {means[low]:{form}} and chain {high} {means[high]:{form}}"


def _sets_of_chains(groups: list[list[int]]) -> str:
    """The chains that agree with one another. Many chains are counted, and not named."""
    if (chains := sum(map(len, groups))) <= _MAX_LISTED_CHAINS:
        return f"The chains group as {' | '.join(', '.join(map(str, group)) for group in groups)}."
    sizes = [str(size) for size in sorted(map(len, groups), reverse=True)]
    return f"The {chains} chains fall into {len(groups)} sets that agree within themselves, of sizes {some(sizes, 8)}."


def _over_the_limit(r_hat: float) -> str:
    """An R-hat that failed, with the digits to show that it did."""
    return f"{r_hat:.2f}" if round(r_hat, 2) != MAX_R_HAT else f"{math.ceil(1000 * r_hat) / 1000:.3f}"


def judge(summary: pd.DataFrame, scalars: dict[str, np.ndarray], kept: KeptLabels) -> Verdict:
    """Check every scalar's R-hat and ESS, and whether the chains' partitions agree."""
    draws, problems = scalars["clusters"].shape[1], []
    if draws < MIN_DRAWS:
        return Verdict([f"{draws} draws are too few to check."], math.nan, 1000)
    apart = summary.r_hat[~(summary.r_hat <= MAX_R_HAT)].sort_values(ascending=False)
    problems += [
        f"R-hat of {name} is {_over_the_limit(value)}: {_odd_chains(scalars[str(name)])}."
        for name, value in apart[:_MAX_NAMED].items()
    ]
    if len(apart) > _MAX_NAMED:
        problems.append(f"R-hat is over {MAX_R_HAT} for {len(apart) - _MAX_NAMED} more quantities.")
    few = summary.ess_bulk[~(summary.ess_bulk >= MIN_ESS)].sort_values()
    few = few.drop([name for name in few.index if is_constant(scalars[name].astype(np.float64))])
    if len(few):
        worst = ", ".join(f"{name} ({min(value, MIN_ESS - 1):.0f})" for name, value in few[:_MAX_NAMED].items())
        problems.append(
            f"The bulk ESS is under {MIN_ESS} for {worst}"
            + (f" and {len(few) - _MAX_NAMED} more." if len(few) > _MAX_NAMED else ".")
        )
    r_hat, groups = partition_r_hat(kept)
    if r_hat > MAX_R_HAT:
        which = _sets_of_chains(groups) if len(groups) > 1 else "They drift within the run."
        problems.append(f"The chains' partitions differ (R-hat {_over_the_limit(r_hat)}). {which}")
    # Aim for half as much again as the least ESS, with a run two to ten times as long.
    shortfall = 1.5 * MIN_ESS / max(1.0, float(summary.ess_bulk.min()))
    return Verdict(problems, r_hat, 100 * math.ceil(draws * min(max(shortfall, 2), 10) / 100))
