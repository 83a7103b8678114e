"""The profiles of groups that cut across the clusters.

Such a group is a region of the covariates, so its rows are a plain sample of it. The average over their sampled
clusters would describe the rows of other groups too.
"""

from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.outcomes.family import Family
from torchslice.posterior import estimates
from torchslice.posterior.profiles.outcome_values import wilson
from torchslice.posterior.profiles.row_risks import RowRisks

_LINKS = {"logit": (torch.logit, torch.sigmoid), "log": (torch.log, torch.exp)}


def from_own_rows(profiles: pd.DataFrame, level: float) -> pd.DataFrame:
    """`profiles` with the observed shares and covariates as their means, wherever those are known.

    A proportion has Wilson's interval, and a number's mean has the normal one.
    """
    z, is_share = NormalDist().inv_cdf(estimates.tails(level)[1]), profiles.kind == "share"
    mean, cells = profiles.observed, profiles.cells.mask(is_share, profiles.cells[is_share].sum())
    is_proportion, (pulled, of_proportion) = is_share | profiles.level.notna(), wilson(mean, cells, z)
    centre = mean.mask(is_proportion, pulled)
    half = (z * np.sqrt(profiles.variance / (cells - 1).clip(lower=1))).mask(is_proportion, of_proportion)
    shares = profiles.cluster.map(profiles[is_share].set_index("cluster").observed)
    seen, line = shares * profiles.cells / profiles["size"], profiles.groupby("cluster").cumcount()
    overall = (seen * mean).groupby(line).transform("sum") / seen.groupby(line).transform("sum")
    own = {"mean": mean, "lower": np.minimum(centre - half, mean), "upper": np.maximum(centre + half, mean)}
    own["overall"] = overall.mask(is_share)
    known = (is_share | (profiles.kind == "covariate")) & half.notna() & mean.notna()
    return profiles.assign(**{name: profiles[name].mask(known, values) for name, values in own.items()})


def for_new_rows(
    profiles: pd.DataFrame, risks: RowRisks, family: Family, partition: Tensor, weights: Tensor | None, level: float
) -> pd.DataFrame:
    """`profiles` with the risks' intervals widened, from the groups' listed rows to all rows that they would take.

    The rows of a group differ in risk, so the listed ones have a sampling error. It is added on the scale of the link.
    It is large where a group holds clusters that only the outcome tells apart. Rows with no outcome have no part in the
    spread, since their values can rest on the prior alone.
    """
    numbers, labels, sizes = partition.unique(return_inverse=True, return_counts=True)
    traits = family.family_traits()
    # A risk is at reference values, so what the rows' fixed effects, areas and exposures add is no error of it.
    is_adjusted = family.fixed_effects or family.spatial or ("exposure" in traits.reference_row and traits.companions)
    link, values = traits.link, risks.fitted - risks.predicted if is_adjusted else risks.fitted
    if risks.seen is not None:
        weights = risks.seen.double() * (1.0 if weights is None else weights)
    fitted, mean, square = (risks.average(each, labels, weights) for each in (risks.fitted, values, values**2))
    slope = fitted * (1 - fitted) if link == "logit" else fitted if link == "log" else 1.0
    errors = (((square - mean**2) / sizes[:, None]).sqrt() / slope).nan_to_num(0.0, 0.0, 0.0)
    errors = errors[np.isin(numbers, profiles.cluster)].flatten() * NormalDist().inv_cdf(estimates.tails(level)[1])
    forward, back = _LINKS.get(str(link), (torch.clone, torch.clone))
    profiles, lines = profiles.copy(), profiles.kind == "risk"
    centre, lower, upper = torch.from_numpy(profiles.loc[lines, ["mean", "lower", "upper"]].to_numpy(copy=True)).T
    for name, end, sign, further in (("lower", lower, -1, torch.fmin), ("upper", upper, 1, torch.fmax)):
        reach = torch.hypot(forward(end) - forward(centre), errors)
        profiles.loc[lines, name] = further(end, back(forward(centre) + sign * reach)).numpy()
    return profiles
