"""A short fit to some of the rows, which repeats the choice of the model, and its predictions for the others."""

from dataclasses import replace

import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.model.model import choose_again
from torchslice.numerics.groups import map_tensors
from torchslice.options import DEFAULTS
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import Draws
from torchslice.posterior.fitted_rows import RowSource
from torchslice.posterior.prediction import assignment

WARMUP, DRAWS = 30, 12
"""Predictions settle long before the partition does."""
_STARTS = [10, 30]
"""Each chain's first number of clusters. So short a chain would not get far from a single one."""
_SHARED = ("seed", "scheme", "device", "dtype", "backend", "chunk_rows", "missing", "decimal", "groups")
"""The options that are taken from the run."""
Fitted = Analysis | Problem
"""A run's `model`, `schema` and `options`, after its sampling or before."""


def fit_again(run: Fitted, training: Table) -> Analysis:
    """Its engine has a generator of its own, so the run's draws are what they would be without it."""
    model = choose_again(run.model, run.schema.get("screening"), training)
    shared = {name: getattr(run.options, name) for name in _SHARED}
    options = replace(DEFAULTS, chains=len(_STARTS), initial_clusters=_STARTS, warmup=WARMUP, draws=DRAWS, **shared)
    engine = Engine(problem := Problem.of(model, training, options))
    engine.warmup.begin(WARMUP)
    for _ in range(WARMUP):
        engine.sweep()
    traces, kept = [], {}
    for draw in range(DRAWS):
        traces.append(engine.sweep().trace)
        kept[draw] = map_tensors(lambda value: value.to("cpu", copy=True), engine.snapshot())
    trace = {name: torch.stack([each[name] for each in traces], 1).cpu() for name in traces[0]}
    source = RowSource(lambda: problem.table)
    return Analysis(model, problem.schema, options, Draws(DRAWS, [trace], {}, kept), source=source)


def group_terms(second: Analysis, held: Table) -> tuple[Tensor, Tensor]:
    """Indicators `[groups, rows]` of the training rows' groups, and of those that the held rows are assigned to."""
    labels = second.group_labels()
    groups = labels.unique()[:, None]
    rule = second.risk_rule(labels)
    chances = assignment.assign_by_rule(second, held, rule) if rule else assignment.assign(second, held, labels)
    return (labels == groups).float(), (chances.argmax(1) == groups).float()
