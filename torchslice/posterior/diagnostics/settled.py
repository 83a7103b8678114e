"""Which answers are settled: the table of `Posterior.diagnostics`."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.mixture.predictive import Predictive
from torchslice.mixture.snapshots import outcome_part
from torchslice.model.binding import ModelFactors, blocks_of
from torchslice.outcomes.regression.expected import reference_floor
from torchslice.posterior import estimates
from torchslice.posterior.diagnostics import agreement, monte_carlo
from torchslice.posterior.diagnostics.convergence import MIN_ESS
from torchslice.posterior.diagnostics.monte_carlo import MIN_DRAWS, UNKNOWN, Accuracy
from torchslice.posterior.draws import evenly_spaced
from torchslice.posterior.prediction import imputation, predicting
from torchslice.posterior.profiles import outcome_terms, tabulation
from torchslice.schema import Schema

_MIN_ROWS, _MAX_ROWS, _ROWS_TIMES_DRAWS = 16, 200, 200_000
"""The new rows on which predictions are judged. Each costs a pass over the draws, so many draws get fewer rows."""
_MAX_FEATURES = 48
"""A cluster's profile is judged on this many of its numbers at most, spread evenly over the columns."""
_MAX_AREAS = 500
"""The areas' effects are judged on this many at most, spread evenly over the map's list."""
CANNOT_ANSWER = (ValueError, RuntimeError)
"""A user's own block or family can sample without being able to simulate or to give a mean. The answers that need
those are then unknown, because the warning at the end of a fit must not cost the user the fit."""


def of_traces(summary: pd.DataFrame, scalars: dict[str, np.ndarray]) -> dict[str, Accuracy]:
    """Each row of the summary, with the summary's own R-hat and bulk ESS. A constant is worth all its draws."""
    found = {}
    for name, r_hat, ess in zip(summary.index, summary.r_hat, summary.ess_bulk, strict=True):
        plain = monte_carlo.of_trace(scalars[name])
        found[name] = Accuracy(r_hat, scalars[name].size if plain.error == 0 else ess, *plain[2:])
    return found


def by_chain(draws: Tensor, chains: int) -> np.ndarray:
    """`[series, chains, sweeps]`, from `[sweeps * chains, ...]`."""
    return np.ascontiguousarray(draws.double().reshape(len(draws) // chains, chains, -1).permute(2, 1, 0).numpy())


def of_means(draws: Tensor, chains: int) -> Accuracy:
    """The means of `draws` `[sweeps * chains, ...]`, each against its own sd."""
    return monte_carlo.pooled(monte_carlo.standardised(by_chain(draws, chains)))


def new_rows(mixture: Predictive, count: int) -> pd.DataFrame:
    """Rows from the posterior predictive distribution. Fixed effects match their means and sds, and areas are random.

    A stored run holds no table, and simulated rows give it the same diagnostics wherever it is opened.
    """
    on_cpu = replace(mixture, options=replace(mixture.options, device="cpu"))
    frame, rng = imputation.sample_rows(on_cpu, count, 0), np.random.default_rng(0)
    frame = frame.replace([np.inf, -np.inf], np.nan)  # a new cluster's values, from the prior, can overflow
    if "outcome" not in mixture.schema:
        return frame
    described = mixture.schema["outcome"]
    if "spatial" in described:
        areas = described["spatial"]["areas"]
        frame[described["columns"][-1]] = [areas[index] for index in rng.integers(len(areas), size=count)]
    effects = described["effects"]
    moments = zip(effects["centre"], effects["scale"], strict=True)
    for column, levels in zip(effects["columns"], effects["levels"], strict=True):
        if levels is not None:
            shares = [next(moments)[0] for _ in levels[1:]]
            frame[column] = [
                levels[(index + 1) % len(levels)] for index in np.cumsum(shares).searchsorted(rng.random(count))
            ]
            continue
        centre, scale = next(moments)
        is_indicator = scale == 1 and 0 <= centre <= 1
        frame[column] = 1.0 * (rng.random(count) < centre) if is_indicator else rng.normal(centre, scale, count)
    return frame


def draws_of_rows(mixture: Predictive, rows: pd.DataFrame) -> tuple[Tensor | None, Tensor]:
    """Each draw's expected outcomes `[draws, features, rows]`, if any, and log density of the covariates."""
    with mixture.bound(rows, outcome=False) as factors:
        if outcome := factors.outcome:
            return predicting.per_draw(mixture, factors, outcome, slice(0, len(rows)))
        return None, _log_densities(mixture, factors)


def _log_densities(mixture: Predictive, factors: ModelFactors) -> Tensor:
    """`[draws, rows]`"""
    return torch.cat(
        [
            torch.cat([batch.log_joint(factors, rows).logsumexp(1) for rows in mixture.chunks(factors, batch)], 1)
            for batch in mixture.batches(factors)
        ]
    )


def _of_estimate(draws: Tensor, influence: Tensor, sd: Tensor, chains: int) -> Accuracy:
    """An estimate that is not the plain mean of its `draws`, by the delta method.

    To first order its error is that of the mean of `influence`. That misses chains that carry no
    weight in the estimate, so the draws themselves must agree too.
    """
    rounding = monte_carlo.ROUNDING * draws.abs().amax(0).clamp_min(1)
    varies, constant = sd > rounding, draws.std(0) <= rounding
    linear = monte_carlo.pooled(by_chain((influence / sd)[:, varies], chains), variance=float(varies.sum()))
    return monte_carlo.worst(linear, of_means(draws[:, ~constant], chains))


def _of_new_rows(mixture: Predictive, chains: int) -> dict[str, Accuracy]:
    draws, found = len(mixture.new), {}
    rows = new_rows(mixture, min(max(_ROWS_TIMES_DRAWS // draws, _MIN_ROWS), _MAX_ROWS))
    expected, densities = draws_of_rows(mixture, rows)
    if expected is not None:
        weights = predicting.draw_weights(densities)[:, None]
        with mixture.bound(rows, outcome=False) as factors:
            assert factors.outcome
            model = factors.outcome.model
            floor = predicting.floor_of_draws(
                mixture, model, predicting.credibility_of(mixture, model), slice(0, len(rows))
            )
        expected = estimates.winsorised(expected, weights, floor)
        expected = expected / expected.abs().amax(0).clamp_min(1e-300)
        centred = expected - (weights * expected).sum(0)
        sd = (weights * centred.square()).sum(0).sqrt()
        found["predictions"] = _of_estimate(expected, draws * weights * centred, sd, chains)
    if not blocks_of(mixture.model, mixture.schema):  # the outcome is then all that the chains give a density
        with mixture.bound(rows) as factors:
            densities = _log_densities(mixture, factors)
    return found | {"log_density": _of_estimate(densities, draws * densities.softmax(0), densities.std(0), chains)}


def of_new_rows(mixture: Predictive, chains: int) -> dict[str, Accuracy]:
    """`predictions`, if the model has an outcome, and `log_density`."""
    unknown = dict.fromkeys(["predictions"] * bool(mixture.model.outcome) + ["log_density"], UNKNOWN)
    if len(mixture.new) < MIN_DRAWS * chains:
        return unknown
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about rows that the user never saw
            return _of_new_rows(mixture, chains)
    except CANNOT_ANSWER:
        return unknown


def of_areas(snapshots: Sequence[tabulation.Snapshot], schema: Schema) -> dict[str, Accuracy]:
    """`area_effects`, if the outcome has a spatial term."""
    if "spatial" not in schema.get("outcome", {}):
        return {}
    areas = evenly_spaced(len(schema["outcome"]["spatial"]["areas"]), _MAX_AREAS)
    draws = torch.cat([outcome_part(snapshot)["shared"]["area_effects"][:, areas] for snapshot in snapshots])
    return {"area_effects": of_means(draws, len(snapshots[0]["labels"]))}


def of_main_effects(snapshots: Sequence[tabulation.Snapshot], schema: Schema) -> dict[str, Accuracy]:
    """`main_effects`, if the outcome has them. They are judged on as many coefficients as the areas are."""
    if "main_effects" not in schema.get("outcome", {}):
        return {}
    kept = [outcome_part(snapshot)["shared"]["main_effects"].flatten(1) for snapshot in snapshots]
    some = evenly_spaced(kept[0].shape[1], _MAX_AREAS)
    return {"main_effects": of_means(torch.cat([each[:, some] for each in kept]), len(kept[0]))}


def judged_features(count: int) -> list[int]:
    """Those of a cluster's `count` numbers on which it is judged. The first is its share."""
    return sorted({0, *evenly_spaced(count, _MAX_FEATURES)})


def _of_profiles(
    snapshots: Sequence[tabulation.Snapshot], factors: ModelFactors, partition: Tensor, clusters: int
) -> Iterator[tuple[Accuracy, Accuracy]]:
    """For each of the first clusters, its share and covariate profile together, and then its risk."""
    chains, outcome = len(snapshots[0]["labels"]), factors.outcome
    described = 1 + sum(len(block.features) for block in factors.blocks)
    features = judged_features(described)
    for chunk in tabulation.draws_by_cluster(snapshots, factors, partition, clusters):
        for draws in chunk.mT:
            risk = UNKNOWN
            if outcome:
                equal = draws.new_full((1, 1), 1 / len(draws))
                risk = of_means(
                    estimates.winsorised(draws[:, described:], equal, reference_floor(outcome.model)), chains
                )
            yield of_means(draws[:, features], chains), risk


def of_clusters(
    snapshots: Sequence[tabulation.Snapshot], factors: ModelFactors, partition: Tensor
) -> dict[str, Accuracy]:
    """`cluster[k]` for each sizeable cluster of `partition`, and then `risk[k]` if the model has an outcome.

    A cluster's own Weibull shape is judged with its risk.
    """
    names, partition, sizes = partition.unique(return_inverse=True, return_counts=True)
    sizeable = torch.from_numpy(agreement.are_sizeable(sizes.numpy()))
    if not (count := int(sizeable.sum())):
        return {}
    partition = (sizeable.cumsum(0) - 1).where(sizeable, count)[partition]
    kept, clusters, risks = [snapshot["labels"] for snapshot in snapshots], {}, {}
    memberships = list(agreement.memberships(kept, partition, count))
    try:
        described = list(_of_profiles(snapshots, factors, partition, count))
    except CANNOT_ANSWER:
        described = [(membership, UNKNOWN) for membership in memberships]
    if outcome_terms.has_cluster_shapes(snapshots):
        shapes = outcome_terms.draws_of_shapes(snapshots, partition)[:, :count].unbind(1)
        described = [
            (profile, monte_carlo.worst(risk, of_means(shape, len(kept[0]))))
            for (profile, risk), shape in zip(described, shapes, strict=True)
        ]
    for name, membership, (profile, risk) in zip(names[sizeable].tolist(), memberships, described, strict=True):
        clusters[f"cluster[{name}]"], risks[f"risk[{name}]"] = monte_carlo.worst(membership, profile), risk
    return clusters | (risks if factors.outcome else {})


def tabulate(answers: dict[str, Accuracy]) -> pd.DataFrame:
    """An answer is settled by the same two limits that `converged` sets for a trace. A constant shows no ESS."""
    rows, index = [each[:3] for each in answers.values()], pd.Index(list(answers), name="quantity")
    table = pd.DataFrame(rows, index, ["r_hat", "ess", "error"], dtype=float)
    settled = (table.r_hat <= agreement.MAX_R_HAT) & (table.ess >= MIN_ESS)
    return table.assign(ess=table.ess.mask(table.error == 0), settled=settled)
