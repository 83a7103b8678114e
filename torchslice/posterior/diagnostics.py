"""Summaries of the traces, and the verdict on convergence."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.numerics.groups import Tensors

MAX_R_HAT = 1.05
MIN_ESS = 100
_PAIRS = 40_000
_SLACK = 0.025
"""Added to the within-chain variance, as a share of the pairs that are together. Chains that never
move then agree if they differ in under about 0.5% of the rows."""


def tails(level: float) -> list[float]:
    if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def scalar_traces(trace: Tensors, labels: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """Each scalar's `[chains, draws]`, under names such as `beta[Age]`."""
    scalars: dict[str, np.ndarray] = {}
    for name, values in trace.items():
        names = [f"{name}[{label}]" for label in labels[name]] if name in labels else [name]
        scalars |= dict(zip(names, values.reshape(*values.shape[:2], -1).permute(2, 0, 1).numpy(), strict=True))
    return scalars


def _mixing(values: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and rank-normalised split R-hat."""
    from arviz_stats.base import array_stats

    if values.shape[1] < 4:
        return math.nan, math.nan, math.nan
    if np.ptp(values) <= 1e-11 * np.abs(values).max():  # a constant has nothing to converge to
        return values.size, values.size, 1.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        bulk, tail = array_stats.ess(values, method="bulk"), array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        half = values.shape[1] // 2
        chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
        r_hat = float(array_stats.rhat(chains))
        if math.isnan(r_hat):  # the folded values are constant, as with two values equally often
            r_hat = float(array_stats.rhat(chains, method="z_scale"))
    return float(bulk), float(tail), r_hat


def summarise(scalars: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    quantiles, rows = tails(level), []
    for values in scalars.values():
        values = values.astype(np.float64)
        spread = values.std(ddof=1) if values.size > 1 else math.nan
        rows.append([values.mean(), spread, *np.quantile(values, quantiles), *_mixing(values)])
    columns = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame(rows, index=pd.Index(list(scalars), name="quantity"), columns=columns)


def partition_r_hat(labels: Tensor) -> tuple[float, list[list[int]]]:
    """An R-hat of the partitions, and the groups of chains that agree with one another.

    For pairs of rows, it sets the variance between the chains' co-clustering probabilities against
    the variance within a chain, each summed over the pairs. A single chain is split in two.
    """
    whole = len(labels) > 1
    if not whole:
        half = labels.shape[1] // 2
        labels = labels[0, : 2 * half].unflatten(0, (2, half))
    labels = labels[:: math.ceil(len(labels) / 256), :: max(math.ceil(labels.shape[1] / 128), 1)]
    chains, draws, rows = labels.shape
    if draws < 2 or rows < 2:
        return 1.0, [list(range(chains))]
    if rows * (rows - 1) <= 2 * _PAIRS:
        first, second = torch.triu_indices(rows, rows, 1, device="cpu")
    else:
        first, second = torch.from_numpy(np.random.default_rng(0).integers(rows, size=(2, _PAIRS)))
    together = torch.stack([(chain[:, first] == chain[:, second]).sum(0) for chain in labels]).double() / draws
    within = float((together * (1 - together)).mean()) * draws / (draws - 1)
    between = torch.cdist(together, together).square() / (2 * len(first)) - within / draws
    ratios = (between / (within + _SLACK * float(together.mean()) + 1e-12)).fill_diagonal_(0)
    groups: list[list[int]] = []
    for chain in range(chains if whole else 0):
        home = next((group for group in groups if ratios[chain, group[0]] <= MAX_R_HAT**2 - 1), None)
        groups.append([chain]) if home is None else home.append(chain)
    return math.sqrt(1 + max(float(ratios.sum()) / (chains * (chains - 1)), 0)), groups


@dataclass(frozen=True)
class Verdict:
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
    return f"chain {low} averages {means[low]:,.{digits}f} and chain {high} {means[high]:,.{digits}f}"


def judge(summary: pd.DataFrame, scalars: dict[str, np.ndarray], labels: Tensor) -> Verdict:
    draws, problems = scalars["clusters"].shape[1], []
    if draws < 4:
        return Verdict([f"{draws} draws are too few to check."], math.nan, 1000)
    apart = summary.r_hat[~(summary.r_hat <= MAX_R_HAT)].sort_values(ascending=False)
    problems += [
        f"R-hat of {name} is {value:.2f}: {_odd_chains(scalars[str(name)])}." for name, value in apart[:4].items()
    ]
    if len(apart) > 4:
        problems.append(f"R-hat is over {MAX_R_HAT} for {len(apart) - 4} more quantities.")
    few = summary.ess_bulk[~(summary.ess_bulk >= MIN_ESS)].sort_values()
    if len(few):
        worst = ", ".join(f"{name} ({value:.0f})" for name, value in few[:4].items())
        problems.append(
            f"The bulk ESS is under {MIN_ESS} for {worst}" + (f" and {len(few) - 4} more." if len(few) > 4 else ".")
        )
    r_hat, groups = partition_r_hat(labels)
    if r_hat > MAX_R_HAT:
        sets = " | ".join(", ".join(map(str, group[:8])) for group in groups[:8])
        which = f"The chains group as {sets}." if len(groups) > 1 else "They drift within the run."
        problems.append(f"The chains' partitions differ (R-hat {r_hat:.2f}). {which}")
    shortfall = 1.5 * MIN_ESS / max(float(summary.ess_bulk.min()), 1.0)
    return Verdict(problems, r_hat, 100 * math.ceil(draws * min(max(shortfall, 2), 10) / 100))
