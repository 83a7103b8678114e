"""The time and memory that the partition, certainty, profiles and report take, beside the sampling.

    python scripts/measure/results.py [digits clusters million] [--sweeps N]

Each table gets a default run: four chains, with 1,000 draws kept in all. `--sweeps N` samples only N sweeps after a
warm-up of N, and repeats them until 1,000 draws are kept. The results then have their full size, and the default
run's sampling time is extrapolated, which overstates it for a very small N. Times are CPU seconds.
Memory is read from /proc, so this needs Linux.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from bench.isolated import isolated
from bench.tables import show

import torchslice as ts
from torchslice.numerics.groups import map_tensors
from torchslice.options import Options
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.draws import stride_at


def digits():
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA

    return {"x": PCA(30, random_state=0).fit_transform(load_digits().data)}, ts.Model(ts.Gaussian("x")), {}


def blobs(rows, clusters, dims, spread):
    """Round clusters with a binary outcome. The chains start at the truth, so that even a short run has them all."""
    rng = np.random.default_rng(0)
    truth = rng.integers(clusters, size=rows)
    x = spread * rng.normal(size=(clusters, dims))[truth] + rng.normal(size=(rows, dims))
    y = rng.random(rows) < rng.random(clusters)[truth]
    model = ts.Model(ts.Gaussian("x", diagonal=True), outcome=ts.outcomes.Bernoulli("y"))
    return {"x": x, "y": y}, model, {"initial_labels": truth, "search": False}


TABLES = {"digits": digits, "clusters": lambda: blobs(20_000, 200, 20, 3), "million": lambda: blobs(10**6, 10, 8, 2)}


def lengthened(analysis):
    """The run repeated up to the default length, with each kept draw in memory of its own."""
    options, stored = Options(), analysis.draws.snapshots()
    stride = stride_at(options.draws - 1, options.keep)
    kept = {stride * at: map_tensors(torch.clone, stored[at % len(stored)]) for at in range(options.draws // stride)}
    trace = {name: each[:, torch.arange(options.draws) % each.shape[1]] for name, each in analysis.trace.items()}
    draws = replace(analysis.draws, count=options.draws, blocks=[trace], kept=kept)
    return ts.Posterior(Analysis(analysis.model, analysis.schema, analysis.options, draws))


def gigabytes(field):
    lines = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(lines[field].split()[0]) * 1024 / 1e9


def measure(name, sweeps):
    data, model, options = TABLES[name]()
    began = time.process_time()
    posterior = ts.fit(
        model, data, progress=False, **options, **({"warmup": sweeps, "draws": sweeps} if sweeps else {})
    )
    sampling = time.process_time() - began
    if sweeps:
        posterior = lengthened(posterior._analysis)
        sampling *= (Options().warmup + Options().draws) / (2 * sweeps)
    Path("/proc/self/clear_refs").write_text("5")  # the peak is counted from here
    held, seconds = gigabytes("VmRSS"), {}
    with tempfile.TemporaryDirectory() as folder:
        for step in ("partition", "certainty", "profiles", "report"):
            began = time.process_time()
            getattr(posterior, step)(*([f"{folder}/report.html"] if step == "report" else []))
            seconds[step] = time.process_time() - began
    return {
        "table": name,
        "mean K": f"{posterior.trace['clusters'].double().mean():.0f}",
        "best partition": int(posterior.partition().max()) + 1,
        **{step: f"{taken:.1f}" for step, taken in seconds.items()},
        "all four": f"{sum(seconds.values()):.1f}",
        "sampling": f"{sampling:,.0f}",
        "GB beyond the draws": f"{gigabytes('VmHWM') - held:.2f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"some of: {', '.join(TABLES)}")
    parser.add_argument("--sweeps", type=int, help="shorten the warm-up and the draws to this many sweeps each")
    arguments = parser.parse_args()
    rows = [isolated(measure, name, arguments.sweeps) for name in arguments.tables]
    show(
        "Results of a default run, in CPU seconds", [{k: v for k, v in row.items() if "peak" not in k} for row in rows]
    )
