"""After a fit under the default Gaussian prior: does that prior fight the data?

A prior that is much wider than the groups merges them, and every chain agrees on the wrong answer, so
no check of convergence notices. A short pilot is therefore run under the learned prior,
with some rows held out. The fit has seen those rows and the pilot has not, which favours the
fit. If the pilot still predicts them much better, the prior was at fault.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from torchslice.covariates.base import is_active
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.priors import LEARNED
from torchslice.data.scaling import centre_and_scale
from torchslice.errors import DataWarning, InputError, listing
from torchslice.mcmc.problem import Problem
from torchslice.model.binding import inactive_columns
from torchslice.model.model import Model
from torchslice.posterior.analysis import Analysis
from torchslice.sampler import Sampler

_PILOT_SWEEPS, _PILOT_DRAWS = 60, 5
_MAX_FINE_CLUSTERS, _MIN_FINE_ROWS = 48, 10
_MIN_SWEEPS = 150
"""A shorter run is a trial, which the pilot would slow by too much."""
_MIN_ROWS, _MAX_ROWS = 100, 10_000
_HELD_SHARE, _MAX_HELD = 0.25, 1000
_MIN_GAIN, _MIN_STANDARD_ERRORS = 0.1, 3.0
"""The gain in nats a row that matters, and how sure it must be. Where the default prior serves, gains are near 0.01."""


def warn_if_the_prior_fights_the_data(problem: Problem, analysis: Analysis) -> None:
    blocks, options = problem.model.blocks, problem.options
    suspects = [index for index, block in enumerate(blocks) if type(block) is Gaussian and block.prior is None]
    suspects = [index for index in suspects if is_active(blocks[index])]
    if not suspects or problem.table.rows < _MIN_ROWS or options.warmup + options.draws < _MIN_SWEEPS:
        return
    learned = [replace(block, prior=LEARNED) if at in suspects else block for at, block in enumerate(blocks)]  # type: ignore[call-arg]
    columns = [name for index in suspects for name in problem.schema["blocks"][index]["columns"]]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gains = _held_out_gains(problem, analysis, Model(*filter(is_active, learned)), columns)
    except InputError:  # a pilot that cannot run must not cost the user the fit
        return
    gain, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
    if gain > max(_MIN_GAIN, _MIN_STANDARD_ERRORS * error):
        warnings.warn(
            f"The default prior does not suit the Gaussian column {listing(columns)}, and may have merged or split "
            f"their groups: a prior learned from the table predicts held-out rows better, by {gain:.2f} nats a row. "
            "Use prior='learned' (--priors learned).",
            DataWarning,
            stacklevel=4,
        )


def _held_out_gains(problem: Problem, analysis: Analysis, learned: Model, columns: list[str]) -> torch.Tensor:
    """For each held-out row, the pilot's log density of its covariates less the fit's."""
    table, options = problem.table, problem.options
    rank = np.random.default_rng(options.seed).permutation(table.rows)
    count = min(int(_HELD_SHARE * table.rows), _MAX_HELD)
    training, held_out = (rank >= count) & (rank < count + _MAX_ROWS), table.take(rank < count)
    held_out = held_out.with_columns(dict.fromkeys(inactive_columns(problem.model, problem.schema)))
    if problem.model.outcome:
        held_out = held_out.with_columns({problem.model.outcome.column: None})
    labels = analysis.draws.kept[max(analysis.draws.kept)]["labels"][0, torch.from_numpy(training)]
    rows = table.take(training)
    starts = torch.stack([labels.long(), _fine_partition(rows.numbers(columns).detach())])
    pilot = Sampler(learned, rows, chains=2, seed=options.seed, initial_labels=starts, device="cpu")
    pilot.warmup(_PILOT_SWEEPS)
    densities = []
    for _ in range(_PILOT_DRAWS):
        pilot.step()
        densities.append(pilot.mixture().log_prob(held_out))
    fitted = analysis.thinned_predictive(4 * _PILOT_DRAWS).log_density(held_out)
    return torch.stack(densities).logsumexp(0) - math.log(_PILOT_DRAWS) - fitted


def _fine_partition(values: torch.Tensor) -> torch.Tensor:
    """Many compact clusters, by farthest-first traversal (Gonzalez 1985).

    One of the pilot's chains starts from these and the other from the fit, as merging is easier than splitting.
    """
    centre, scale, _ = centre_and_scale(values)
    standard = ((values - centre) / scale).nan_to_num()
    nearest, labels = torch.full_like(standard[:, 0], torch.inf), torch.zeros_like(standard[:, 0], dtype=torch.int64)
    for cluster in range(min(_MAX_FINE_CLUSTERS, len(values) // _MIN_FINE_ROWS)):
        distances = (standard - standard[nearest.argmax()]).square().sum(1)
        labels[distances < nearest] = cluster
        nearest = nearest.minimum(distances)
    return labels
