"""Whole new rows, and the missing cells of given ones, from the posterior predictive distribution."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor, bind_block
from torchslice.covariates.inactive import InactiveBlock
from torchslice.covariates.support import Support, supports_of
from torchslice.data.sources import Data
from torchslice.data.table import Table
from torchslice.factor import Factor, Factors
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mixture.predictive import Batch, Predictive
from torchslice.model.binding import ModelFactors, blocks_of, inactive_columns
from torchslice.model.main_effects import main_design
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.expected import best_outcomes, simulate_outcomes
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior.estimates import tails, weighted_quantiles
from torchslice.posterior.prediction.predicting import expected_with_interval

_NEW_CLUSTER_LEVEL = 0.99
"""Under a log link, a new cluster's θ is kept where so much of the sampled clusters' weight lies.

The prior's exp(θ) has no mean, so one simulated row would otherwise set the mean of thousands.
"""
_PLACING_DRAWS = 16
"""A simulated row is placed in its own draw, and scored in this many at once so that the passes are few."""


def _supports(mixture: Predictive) -> dict[str, Support]:
    """Of the covariates, by column."""
    return {name: support for block in mixture.schema["blocks"] for name, support in supports_of(block).items()}


def sample_rows(mixture: Predictive, count: int, seed: int) -> pd.DataFrame:
    mixture = mixture.describing().on_run_device()
    rng, rng_of_inactive, frames = Rng(seed, mixture.new.device), Rng(seed, mixture.new.device, 1), []
    with mixture.unbound() as factors:
        blank = mixture.blank(inactive_columns(mixture.model, mixture.schema)) if mixture.inactive else None
        inactive = mixture.inactive_blocks(blank, factors.compute) if blank else []
        width = sum(factor.width for factor in (*factors, *(block.factor for block in inactive)))
        for chunk in factors.compute.chunks(count, width, 2**22):
            draws = (rng.uniform(chunk.stop - chunk.start) * len(mixture.new)).long()
            slots = rng.choose(torch.cat([mixture.weights[draws], mixture.new[draws, None]], 1).log())
            columns = _simulate_active(mixture, factors, draws, slots, rng)
            if inactive:
                again = _place_again(mixture, factors, columns, draws, rng_of_inactive) if factors.outcome else slots
                columns |= _simulate_inactive(mixture, inactive, draws, again, rng_of_inactive)
                columns = {name: columns[name] for name in mixture.schema["missing"] if name in columns}
            if factors.outcome:
                if main := mixture.schema["outcome"].get("main_effects"):  # these draws may describe no inactive block
                    columns |= {name: np.full(len(draws), np.nan) for name in main["columns"] if name not in columns}
                columns |= _simulate_outcome(mixture, factors.outcome, columns, draws, slots, rng)
            frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames, ignore_index=True).infer_objects()
    if "outcome" in mixture.schema:
        effects = mixture.schema["outcome"]["effects"]
        means = dict(zip(effects["names"], effects["centre"], strict=True))
        for column, levels in zip(effects["columns"], effects["levels"], strict=True):
            if levels is None:  # a fixed effect with levels has no mean, and is left out
                frame[column] = means[column]
    return frame


def _at_slots(mixture: Predictive, part: dict[str, Tensors], draws: Tensor, slots: Tensor) -> tuple[Tensors, Tensors]:
    """Each row's cluster `[rows, 1, ...]` and its shared parameters, as stored. A new cluster borrows the last slot."""
    known = slots.clamp_max(mixture.weights.shape[1] - 1)
    # Simulated rows are at an area effect of 0, so the effects of all areas are not copied for each row.
    shared = {name: value[draws] for name, value in part["shared"].items() if name != "area_effects"}
    return {name: value[draws, known][:, None] for name, value in part["clusters"].items()}, shared


def _with_new_clusters(factor: Factor, own: Tensors, shared: Tensors, opens: Tensor, rng: Rng) -> Tensors:
    """`own` in float64, with parameters from the prior where a row `opens` a cluster."""
    own = map_tensors(Tensor.double, own)
    if count := int(opens.sum()):
        for name, value in factor.sample_prior(map_tensors(lambda value: value[opens], shared), count, 1, rng).items():
            own[name][opens] = value
    return own


def _on_supports(mixture: Predictive, columns: dict[str, Any]) -> dict[str, Any]:
    supports = _supports(mixture)
    return {name: supports[name].nearest(cells) if name in supports else cells for name, cells in columns.items()}


def _simulate_active(
    mixture: Predictive, factors: ModelFactors, draws: Tensor, slots: Tensor, rng: Rng
) -> dict[str, Any]:
    columns, opens = dict[str, Any](), slots == mixture.weights.shape[1]
    for block, part in zip(factors.blocks, mixture.parts, strict=False):
        own, shared = _at_slots(mixture, part, draws, slots)
        columns |= block.data.simulate(_with_new_clusters(block, own, shared, opens, rng), rng)
    return _on_supports(mixture, columns)


def _simulate_inactive(
    mixture: Predictive, blocks: list[InactiveBlock], draws: Tensor, slots: Tensor, rng: Rng
) -> dict[str, Any]:
    assert mixture.inactive
    columns, opens = dict[str, Any](), slots == mixture.weights.shape[1]
    for block, part in zip(blocks, mixture.inactive["parts"], strict=True):
        stored, shared = _at_slots(mixture, part, draws, slots)
        own = _with_new_clusters(block.factor, block.for_new_rows(stored), shared, opens, rng)
        columns |= block.factor.data.simulate(own, rng)
    return _on_supports(mixture, columns)


def _place_again(mixture: Predictive, factors: ModelFactors, active: dict[str, Any], draws: Tensor, rng: Rng) -> Tensor:
    """Another slot for each simulated row, given its `active` cells.

    The inactive cells come from that one. From the outcome's own, they would tell of the outcome's cluster.
    """
    draws, order = draws.sort(stable=True)
    blocks: list[CovariateFactor] = []
    if active:
        cells = pd.DataFrame(active).infer_objects().iloc[order.cpu().numpy()]
        cells = cells.mask(cells.isin([np.inf, -np.inf]))  # a new cluster's values, from the prior, can overflow
        table = replace(mixture.table(cells), constants=frozenset(active))  # dates are simulated as plain numbers
        pairs = blocks_of(mixture.model, mixture.schema)
        blocks = [bind_block(block, described, table, factors.compute, False) for block, described in pairs]
    given: ModelFactors = Factors(blocks, None)
    slots, starts = torch.empty_like(draws), np.searchsorted(draws.cpu().numpy(), range(len(mixture.new) + 1)).tolist()
    for batch in mixture.batches(factors, _PLACING_DRAWS):
        for rows in mixture.chunks(factors, batch, slice(starts[batch.draws.start], starts[batch.draws.stop])):
            own = (draws[rows] - batch.draws.start)[None, None]
            chosen = rng.choose(batch.log_joint(given, rows).take_along_dim(own, 0)[0].T.nan_to_num(IMPOSSIBLE))
            slots[order[rows]] = chosen.where(chosen < batch.log_weights.shape[1], mixture.weights.shape[1])
    return slots


def _main_offsets(mixture: Predictive, covariates: dict[str, Any], effects: Tensor) -> Tensor:
    """γᵀx `[rows, 1, predictors]` of the simulated covariates, each row under its own draw of the `effects`."""
    columns = mixture.schema["outcome"]["main_effects"]["columns"]
    cells = pd.DataFrame({name: covariates[name] for name in columns}).infer_objects()
    table = replace(mixture.table(cells.mask(cells.isin([np.inf, -np.inf]))), constants=frozenset(columns))
    design = main_design(mixture.model, mixture.schema, table, effects.dtype)
    assert design is not None
    return (effects * design.T[:, None].to(effects.device)).sum(2)[:, None]


def _simulate_outcome(
    mixture: Predictive, outcome: OutcomeFactor, covariates: dict[str, Any], draws: Tensor, slots: Tensor, rng: Rng
) -> dict[str, Any]:
    (own, shared), opens = _at_slots(mixture, mixture.outcome_part, draws, slots), slots == mixture.weights.shape[1]
    theta = _with_new_clusters(outcome, own, shared, opens, rng)["theta"]
    if outcome.model.traits.link == "log" and bool(opens.any()):
        weights = mixture.weights.double().reshape(-1, 1) / mixture.weights.sum()
        sampled = mixture.outcome_part["clusters"]["theta"].double().flatten(0, 1)
        theta[opens] = theta[opens].clamp(*weighted_quantiles(sampled, weights, tails(_NEW_CLUSTER_LEVEL)))
    if "main_effects" in shared:
        offsets = _main_offsets(mixture, covariates, shared["main_effects"])
        # Columns that are drawn apart can undo effects that cancel in every real row, and exp() magnifies that.
        theta += outcome.model.widened(offsets.minimum(own["largest_offset"]) if "largest_offset" in own else offsets)
    columns, described = simulate_outcomes(outcome.model, theta, shared, rng), mixture.schema["outcome"]
    if "support" in described:
        columns[described["columns"][0]] = Support(*described["support"]).nearest(columns[described["columns"][0]])
    return columns


def _expected_covariates(
    mixture: Predictive,
    factors: ModelFactors,
    blocks: Sequence[CovariateFactor],
    batches: Iterable[tuple[Batch, Batch]],
) -> dict[str, Any]:
    """By column of `blocks`, the value to fill in for each row, which its active cells and its outcome place.

    Each pair of `batches` has the parameters of the `factors`, and then those of the `blocks`.
    """
    compute, rows = factors.compute, factors.rows
    totals = [compute.zeros(rows, len(block.features)) for block in blocks]
    log_mass = compute.zeros(rows) - torch.inf
    for batch, own in batches:
        for chunk in mixture.chunks(factors, batch):
            joint = batch.log_joint(factors, chunk)
            mass = torch.logaddexp(log_mass[chunk], joint.logsumexp((0, 1)))
            weights, before = (joint - mass).exp(), (log_mass[chunk] - mass).exp()[:, None]
            log_mass[chunk] = mass
            for block, total, clusters, shared in zip(blocks, totals, own.clusters, own.shared, strict=False):
                new = block.prior_mean_parameters(shared, len(weights))
                with_new = map_tensors(lambda a, b: torch.cat([a, b], 1), clusters, new)
                total[chunk] = total[chunk] * before + block.data.expect(with_new, weights, chunk)
    pairs = zip(blocks, totals, strict=True)
    return {column: values for block, total in pairs for column, values in block.data.best_values(total).items()}


def _fills(mixture: Predictive, table: Table) -> dict[str, Any]:
    """By column, the value to fill in for each row. An outcome gets the value that `predict` gives."""
    with mixture.bound(table) as factors:
        fills = _expected_covariates(
            mixture, factors, factors.blocks, ((each, each) for each in mixture.batches(factors))
        )
        columns = inactive_columns(mixture.model, mixture.schema)
        if any(table.find(name) and table.absent(name).any() for name in columns):
            whole = table.with_columns({name: None for name in columns if not table.find(name)})
            blocks = mixture.inactive_blocks(whole, factors.compute)
            batches = mixture.inactive_batches(factors, blocks)
            fills |= _expected_covariates(mixture, factors, [block.factor for block in blocks], batches)
    fills |= {name: support.clip(fills[name]) for name, support in _supports(mixture).items() if name in fills}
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
