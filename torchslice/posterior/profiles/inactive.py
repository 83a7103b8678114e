"""The lines of the profiles for the inactive blocks, from the draws that describe them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.factor import Factors
from torchslice.mixture.predictive import Predictive
from torchslice.model.binding import ModelFactors, inactive_columns
from torchslice.numerics.random import Rng
from torchslice.posterior.profiles.tabulation import Snapshot, tabulate


def with_inactive(
    profiles: pd.DataFrame,
    mixture: Predictive,
    snapshots: Sequence[Snapshot],
    partition: Tensor,
    level: float,
    weights: Tensor | None,
) -> pd.DataFrame:
    """The `profiles` that `tabulate` gave, with every covariate in the model's order. `mixture` holds any draws."""
    if not (columns := inactive_columns(mixture.model, mixture.schema)):
        return profiles
    with mixture.working() as compute:
        blocks = mixture.inactive_blocks(mixture.blank(columns), compute)
        rng, drawn = Rng(mixture.options.seed, compute.device, 0, 0, 2), []
        for snapshot in snapshots:
            if "inactive" in snapshot:
                pairs = zip(blocks, snapshot["inactive"]["parts"], strict=True)
                parts = [part | {"clusters": block.drawn(part["clusters"], rng)} for block, part in pairs]
                drawn.append({"labels": snapshot["labels"], "weights": snapshot["weights"], "parts": parts})
        factors: ModelFactors = Factors([block.factor for block in blocks], None)
        lines = tabulate(drawn, factors, partition, level, weights)
    lines = pd.concat([profiles, lines[lines.kind == "covariate"].astype(profiles.dtypes)], ignore_index=True)
    places = {name: place for place, name in enumerate(mixture.schema["missing"])}
    place = lines.column.map(places).where(lines.kind == "covariate", -math.inf)
    return lines.iloc[np.lexsort((place, lines.cluster))].reset_index(drop=True)
