"""Measurements of torchslice."""

import tempfile

import pandas as pd
import torch

import torchslice as ts
from bench import tables
from bench.isolated import clock, peak_gigabytes
from torchslice.run import driver, loop, tensorboard


def tilt(total_mass):
    return -total_mass


def sweep_time(path, device, sweeps=60, tilted=False, **options):
    """Milliseconds for one sweep of one chain from the true partition, with split-merge as warm-up sets it."""
    frame = pd.read_csv(path)
    model = tables.simulated_model(frame, process=ts.PoissonKingman(0.5, tilt) if tilted else None)
    sampler = ts.Sampler(model, frame, chains=1, initial_labels=frame.truth, search=False, device=device, **options)
    sampler.warmup(20 if len(frame) > 5000 else 300)
    began = clock()
    for _ in range(sweeps):
        sampler.step()
    return {"ms": 1000 * (clock() - began) / sweeps}


def cold_start(path, device):
    """Seconds from one cluster to an adjusted Rand index of 0.99, encoding included."""
    frame = pd.read_csv(path)
    began = clock()
    engine = ts.Sampler(tables.simulated_model(frame), frame, chains=1, initial_clusters=1, device=device)._engine
    engine.warmup.begin(200)
    seconds, score = clock() - began, 0.0
    while engine.warmup.remaining and score < 0.99:
        began = clock()
        engine.sweep()
        seconds += clock() - began
        score = tables.adjusted_rand(frame.truth, engine.state.labels[0].cpu())
    return {"seconds": seconds, "ari": score}


def _timed(owner, name, spent):
    inner = getattr(owner, name)

    def outer(*arguments):
        spent[f"peak before {name}"], began = peak_gigabytes(), clock()
        try:
            return inner(*arguments)
        finally:
            spent[name] = spent.get(name, 0) + clock() - began

    setattr(owner, name, outer)


def whole_run(path, device, **options):
    """A run from the file to the report, and where its time went."""
    spent = {}
    for owner, name in (
        (loop.Run, "sample"),
        (loop.Run, "save"),
        (tensorboard.TensorBoardWriter, "add"),
        (driver, "write_results"),
    ):
        _timed(owner, name, spent)
    with tempfile.TemporaryDirectory() as folder:
        began = clock()
        posterior = ts.fit(
            tables.simulated_model(pd.read_csv(path, nrows=1)), path, out=folder, device=device, **options
        )
        spent["seconds"] = clock() - began
    return spent | {
        "ari": tables.adjusted_rand(pd.read_csv(path, usecols=["truth"]).truth, posterior.partition()),
        "converged": posterior.converged,
    }


def embeddings(dims, diagonal, device):
    x, truth = tables.embeddings(20_000, dims, diagonal)
    began = clock()
    posterior = ts.fit(
        ts.Model(ts.Gaussian("x", diagonal=diagonal)), {"x": x}, warmup=30, draws=25, keep=25, device=device
    )
    return {"ari": tables.adjusted_rand(truth, posterior.partition()), "seconds": clock() - began}


def machine(device):
    """The best float32 matrix-product rate in GFLOP/s, and the bandwidth of a copy in GB/s."""
    square, long = torch.randn(2048, 2048, device=device), torch.zeros(2, 2**26, device=device)

    def best(work):
        times = []
        for _ in range(6):
            began = clock()
            work()
            times.append(clock() - began)
        return min(times)

    return {
        "GFLOP/s": 2 * 2048**3 / best(lambda: square @ square) / 1e9,
        "GB/s": 2**29 / best(lambda: long[0].copy_(long[1])) / 1e9,
    }
