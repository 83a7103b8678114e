#!/usr/bin/env python3
"""The learned priors on the benchmark tables: whether every start finds the clusters, and what learning costs."""

import argparse
import time
import warnings

import numpy as np
from bench import tables

import torchslice as ts
from torchslice.data.simulate import DESIGNS, simulate

STARTS = [1, 5, 50]


def inferred(frame):
    return ts.Model.infer(frame, outcome="y", fixed_effects="w*", exclude="truth")


def recovery():
    rows = []
    for name, count in (("gaussian", 6000), *((name, None) for name in DESIGNS if name != "cohort")):
        frame = simulate(name, count)
        sampler = ts.Sampler(inferred(frame), frame, chains=len(STARTS), initial_clusters=STARTS)
        sampler.warmup(150)
        scores = [f"{tables.adjusted_rand(frame.truth, labels):.4f}" for labels in sampler.state.labels.cpu()]
        rows.append({"table": name, "rows": len(frame)} | {f"from {k}": s for k, s in zip(STARTS, scores, strict=True)})
    tables.show("Adjusted Rand index of one draw after 150 sweeps of warm-up, by initial clusters", rows)


def cost():
    """Both samplers start from the true partition and take turns, so that K and the machine's drift are the same."""
    rows = []
    for name in DESIGNS:
        frame = simulate(name)
        options = {"initial_labels": frame.truth, "search": False, "split_merge": 0.1, "inner_sweeps": 0}
        samplers = [ts.Sampler(model, frame, **options) for model in (tables.simulated_model(frame), inferred(frame))]
        seconds = np.zeros((7, 2))
        for turn, index in np.ndindex(seconds.shape):
            began = time.perf_counter()
            for _ in range(10):
                samplers[index].step()
            seconds[turn, index] = time.perf_counter() - began
        fixed, learned = 100 * np.median(seconds[1:], 0)
        times = {"fixed, ms": f"{fixed:.1f}", "learned, ms": f"{learned:.1f}", "added": f"{learned / fixed - 1:.0%}"}
        clusters = " / ".join(f"{(sampler.state.sizes > 0).sum(1).double().mean():.0f}" for sampler in samplers)
        rows.append({"table": name, "K": clusters} | times)
    tables.show("A full sweep of four chains", rows)


if __name__ == "__main__":
    parts = {"recovery": recovery, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        parts[part]()
