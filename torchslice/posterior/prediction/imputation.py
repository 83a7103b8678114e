"""Whole new rows, and the missing cells of given ones, from the posterior predictive distribution."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.covariates.support import Support, supports_of
from torchslice.data.sources import Data
from torchslice.data.table import Table
from torchslice.mixture.predictive import Predictive
from torchslice.model.binding import ModelFactors
from torchslice.numerics.groups import map_tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.expected import best_outcomes, simulate_outcomes
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior.estimates import tails, weighted_quantiles
from torchslice.posterior.prediction.predicting import expected_with_interval

_NEW_CLUSTER_LEVEL = 0.99
"""Under a log link, a new cluster's θ is kept where so much of the sampled clusters' weight lies.

The prior's exp(θ) has no mean, so one simulated row would otherwise set the mean of thousands.
"""


def _supports(mixture: Predictive) -> dict[str, Support]:
    """Of the covariates, by column."""
    return {name: support for block in mixture.schema["blocks"] for name, support in supports_of(block).items()}


def sample_rows(mixture: Predictive, count: int, seed: int) -> pd.DataFrame:
    mixture = mixture.on_run_device()
    rng, frames = Rng(seed, mixture.new.device), []
    with mixture.unbound() as factors:
        for chunk in factors.compute.chunks(count, sum(factor.width for factor in factors), 2**22):
            draws = (rng.uniform(chunk.stop - chunk.start) * len(mixture.new)).long()
            slots = rng.choose(torch.cat([mixture.weights[draws], mixture.new[draws, None]], 1).log())
            frames.append(pd.DataFrame(_simulate(mixture, factors, draws, slots, rng)))
    frame = pd.concat(frames, ignore_index=True).infer_objects()
    if "outcome" in mixture.schema:
        effects = mixture.schema["outcome"]["effects"]
        means = dict(zip(effects["names"], effects["centre"], strict=True))
        for column, levels in zip(effects["columns"], effects["levels"], strict=True):
            if levels is None:  # a fixed effect with levels has no mean, and is left out
                frame[column] = means[column]
    return frame


def _simulate(mixture: Predictive, factors: ModelFactors, draws: Tensor, slots: Tensor, rng: Rng) -> dict[str, Any]:
    width = mixture.weights.shape[1]
    columns: dict[str, Any] = {}
    opens = slots == width
    for factor, clusters, shared in zip(factors, *mixture.parameters_of(slice(None)), strict=True):
        own = {name: value[draws, slots.clamp_max(width - 1)][:, None].double() for name, value in clusters.items()}
        # Simulated rows are at an area effect of 0, so the effects of all areas are not copied for each row.
        shared = {name: value[draws] for name, value in shared.items() if name != "area_effects"}
        if count := int(opens.sum()):
            of_opening = map_tensors(lambda value: value[opens], shared)
            for name, value in factor.sample_prior(of_opening, count, 1, rng).items():
                own[name][opens] = value
        if isinstance(factor, OutcomeFactor):
            if count and factor.model.traits.link == "log":
                weights = mixture.weights.double().reshape(-1, 1) / mixture.weights.sum()
                ends = weighted_quantiles(clusters["theta"].double().flatten(0, 1), weights, tails(_NEW_CLUSTER_LEVEL))
                own["theta"][opens] = own["theta"][opens].clamp(*ends)
            columns |= simulate_outcomes(factor.model, own["theta"], shared, rng)
        else:
            assert isinstance(factor, CovariateFactor)
            columns |= factor.data.simulate(own, rng)
    supports, outcome = _supports(mixture), mixture.schema.get("outcome", {})
    if "support" in outcome:
        supports[outcome["columns"][0]] = Support(*outcome["support"])
    return columns | {name: support.nearest(columns[name]) for name, support in supports.items()}


def _expected_covariates(mixture: Predictive, factors: ModelFactors) -> dict[str, Any]:
    """By column, the value to fill in for each row, given all that is known of the row, its outcome included."""
    compute, rows = factors.compute, factors.rows
    blocks = factors.blocks
    totals = [compute.zeros(rows, len(block.features)) for block in blocks]
    log_mass = compute.zeros(rows) - torch.inf
    for batch in mixture.batches(factors):
        for chunk in mixture.chunks(factors, batch):
            joint = batch.log_joint(factors, chunk)
            mass = torch.logaddexp(log_mass[chunk], joint.logsumexp((0, 1)))
            weights, before = (joint - mass).exp(), (log_mass[chunk] - mass).exp()[:, None]
            log_mass[chunk] = mass
            for block, total, clusters, shared in zip(blocks, totals, batch.clusters, batch.shared, strict=False):
                new = block.prior_mean_parameters(shared, len(weights))
                with_new = map_tensors(lambda a, b: torch.cat([a, b], 1), clusters, new)
                total[chunk] = total[chunk] * before + block.data.expect(with_new, weights, chunk)
    pairs = zip(blocks, totals, strict=True)
    return {column: values for block, total in pairs for column, values in block.data.best_values(total).items()}


def _fills(mixture: Predictive, table: Table) -> dict[str, Any]:
    """By column, the value to fill in for each row. An outcome gets the value that `predict` gives."""
    with mixture.bound(table) as factors:
        fills = _expected_covariates(mixture, factors)
    fills |= {name: support.clip(fills[name]) for name, support in _supports(mixture).items()}
    column = mixture.schema["outcome"]["columns"][0] if mixture.model.outcome else None
    if column is not None and (found := table.find(column)) and table.absent(found).any():
        with mixture.bound(table, outcome=False) as factors:
            assert factors.outcome
            fills[column] = best_outcomes(factors.outcome.model, expected_with_interval(mixture, factors, 0.95)[0])
    return fills


def impute(mixture: Predictive, data: Data) -> pd.DataFrame:
    table = mixture.table(data)
    frame = (
        data.copy()
        if isinstance(data, pd.DataFrame)
        else pd.DataFrame({name: table.series(name).array for name in table.cells})
    )
    places = {name: place for place, name in enumerate(table.cells)}
    missing = {found: table.absent(found) for name in mixture.schema["missing"] if (found := table.find(name))}
    incomplete = np.any(list(missing.values()), axis=0)
    if not incomplete.any():
        return frame
    if mixture.has_outcome(table):  # before rows are left out, so that a message counts them as the user does
        mixture.require_effects(table)
    for name, values in _fills(mixture.on_run_device(), table.take(incomplete)).items():
        if (found := table.find(name)) and missing[found].any():
            column = frame.iloc[:, places[found]]
            cells = column.to_numpy(dtype=object, copy=True)
            cells[missing[found]] = table.as_cells(found, values[missing[found][incomplete]])
            filled = pd.Series(cells, index=frame.index).infer_objects()
            if isinstance(column.dtype, pd.CategoricalDtype) and filled.isin(column.cat.categories).all():
                filled = filled.astype(column.dtype)
            frame.isetitem(places[found], filled)
    return frame
