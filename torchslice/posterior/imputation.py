"""Whole new rows, and the missing cells of given ones, from the posterior predictive distribution."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.data.sources import Data
from torchslice.data.table import Table
from torchslice.factor import Factor
from torchslice.mixture.predictive import Predictive
from torchslice.numerics.groups import map_tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.expected import best_outcomes, simulate_outcomes
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior.prediction import outcome_given


def sample_rows(mixture: Predictive, count: int, seed: int) -> pd.DataFrame:
    rng, frames = Rng(seed, mixture.new.device), []
    with mixture.unbound() as factors:
        for chunk in factors[0].compute.chunks(count, sum(factor.width for factor in factors), 2**22):
            draws = (rng.uniform(chunk.stop - chunk.start) * len(mixture.new)).long()
            slots = rng.choose(torch.cat([mixture.weights[draws], mixture.new[draws, None]], 1).log())
            frames.append(pd.DataFrame(_simulate(mixture, factors, draws, slots, rng)))
    frame = pd.concat(frames, ignore_index=True).infer_objects()
    if "outcome" in mixture.schema:
        effects = mixture.schema["outcome"]["effects"]
        means = dict(zip(effects["names"], effects["centre"], strict=True))
        for column, levels in zip(effects["columns"], effects["levels"], strict=True):
            if levels is None:  # text has no mean to show
                frame[column] = means[column]
    return frame


def _simulate(mixture: Predictive, factors: list[Factor], draws: Tensor, slots: Tensor, rng: Rng) -> dict[str, Any]:
    width = mixture.weights.shape[1]
    columns: dict[str, Any] = {}
    opens = slots == width
    for factor, clusters, shared in zip(factors, *mixture.parameters_of(slice(None)), strict=True):
        own = {name: value[draws, slots.clamp_max(width - 1)][:, None].double() for name, value in clusters.items()}
        shared = {name: value[draws] for name, value in shared.items()}
        if count := int(opens.sum()):
            empty = factor.prior_state(map_tensors(lambda value: value[opens], shared), count, 1, rng)
            for name, value in factor.draw(empty, rng).items():
                own[name][opens] = value
        if isinstance(factor, OutcomeFactor):
            columns |= simulate_outcomes(factor.model, own["theta"], shared, rng)
        else:
            assert isinstance(factor, CovariateFactor)
            columns |= factor.simulate(own, rng)
    return columns


def _expectations(mixture: Predictive, factors: list[Factor]) -> list[Tensor]:
    """Each factor's `[rows, features]`, given all that is known of the row."""
    compute, rows = factors[0].compute, factors[0].rows
    totals = [compute.zeros(rows, len(factor.features)) for factor in factors]
    log_mass = compute.zeros(rows) - torch.inf
    for batch in mixture.batches(factors):
        for chunk in mixture.chunks(factors, batch):
            joint = batch.log_joint(factors, chunk)
            mass = torch.logaddexp(log_mass[chunk], joint.logsumexp((0, 1)))
            weights, before = (joint - mass).exp(), (log_mass[chunk] - mass).exp()[:, None]
            log_mass[chunk] = mass
            for factor, total, clusters, shared in zip(factors, totals, batch.clusters, batch.shared, strict=True):
                if isinstance(factor, OutcomeFactor):
                    added = outcome_given(factor, batch, weights, chunk).sum(0).T
                else:
                    assert isinstance(factor, CovariateFactor)
                    centre = factor.prior_mean_parameters(shared, len(weights))
                    added = factor.expect(
                        map_tensors(lambda a, b: torch.cat([a, b], 1), clusters, centre), weights, chunk
                    )
                total[chunk] = total[chunk] * before + added
    return totals


def _fills(mixture: Predictive, table: Table) -> dict[str, Any]:
    fills = {}
    with mixture.bound(table) as factors:
        for factor, expected in zip(factors, _expectations(mixture, factors), strict=True):
            if isinstance(factor, OutcomeFactor):
                fills[factor.model.schema["columns"][0]] = best_outcomes(factor.model, expected)
            else:
                assert isinstance(factor, CovariateFactor)
                fills |= factor.best_values(expected)
    return fills


def impute(mixture: Predictive, data: Data) -> pd.DataFrame:
    table = mixture.table(data)
    frame = (
        data.copy()
        if isinstance(data, pd.DataFrame)
        else pd.DataFrame({name: table.series(name).array for name in table.cells})
    )
    places = {name: place for place, name in enumerate(table.cells)}
    holes = {found: table.absent(found) for name in mixture.schema["missing"] if (found := table.find(name))}
    incomplete = np.any(list(holes.values()), axis=0)
    if not incomplete.any():
        return frame
    for name, values in _fills(mixture, table.take(incomplete)).items():
        if (found := table.find(name)) and holes[found].any():
            column = frame.iloc[:, places[found]]
            cells = column.to_numpy(dtype=object, copy=True)
            cells[holes[found]] = values[holes[found][incomplete]]
            filled = pd.Series(cells, index=frame.index).infer_objects()
            if isinstance(column.dtype, pd.CategoricalDtype) and filled.isin(column.cat.categories).all():
                filled = filled.astype(column.dtype)
            frame.isetitem(places[found], filled)
    return frame
