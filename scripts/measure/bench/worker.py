"""Measurements that run under any checkout of torchslice, as they use its public names alone.

`python -m bench.worker NAME JSON` takes one measurement, and prints its result as JSON.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats

import torchslice as ts
from bench import tables
from bench.isolated import clock, peak_gigabytes

REAL = {"iris": tables.iris, "NMES1988": tables.elderly}


def effective(trace):
    """The bulk ESS summed over the chains, so that a program with one chain is judged alike."""
    return sum(float(array_stats.ess(chain[None].astype(float), method="bulk")) for chain in trace)


def _sampler(table, holes=0.0, **options):
    """Four chains. A simulated table starts from its true partition, and NHANES from 32 clusters."""
    if table in REAL:
        return ts.Sampler(*REAL[table](), **options)
    if "truth" not in pd.read_csv(table, nrows=1):
        return ts.Sampler(*tables.nhanes(table, continuous=False), initial_clusters=32, search=False, **options)
    frame = pd.read_csv(table)
    if holes:
        frame = tables.with_holes(frame, holes)
    return ts.Sampler(tables.simulated_model(frame), frame, initial_labels=frame.truth, search=False, **options)


def sweep(table, sweeps=30, not_before=0.0, **options):
    """Milliseconds a sweep, with a split-merge try in every tenth. Runs that share `not_before` start together."""
    sampler = _sampler(table, split_merge=0.1, **options)
    for _ in range(10):
        sampler.step()
    time.sleep(max(not_before - time.time(), 0))
    began = clock()
    for _ in range(sweeps):
        sampler.step()
    return {"ms": 1000 * (clock() - began) / sweeps}


def mixing(table, seconds, **options):
    """Effective draws a second of each trace after the default warm-up. The ESS is that of all chains together."""
    sampler, steps = _sampler(table, **options), []
    sampler.warmup(500)
    began = clock()
    while clock() - began < seconds:
        steps.append(sampler.step())
    seconds, rates = clock() - began, {}
    traces = {name: torch.stack([step[name] for step in steps], 1).cpu().numpy() for name in steps[0]}
    for name in {"clusters", "alpha", "beta", "log_likelihood"} & set(traces):
        entries = np.moveaxis(traces[name].reshape(*traces[name].shape[:2], -1), 2, 0)
        rates[name] = min(float(array_stats.ess(entry, method="bulk")) for entry in entries) / seconds
    return {"rates": rates, "K": effective(traces["clusters"]) / seconds, "ms": 1000 * seconds / len(steps)}


def first_sweeps(table, **options):
    """Seconds to set up and take ten sweeps. Under an empty cache, that includes building the kernels."""
    began = clock()
    sweep(table, sweeps=1, **options)
    return {"seconds": clock() - began}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure = {"sweep": sweep, "mixing": mixing, "first_sweeps": first_sweeps}[sys.argv[1]]
    print(json.dumps(measure(**json.loads(sys.argv[2])) | {"peak": peak_gigabytes()}))
