"""Times sweeps under any checkout of torchslice: `python -m bench.worker JSON` prints the milliseconds of one."""

import json
import sys
import time

import pandas as pd
import torch

import torchslice as ts
from bench import tables


def clock():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def simulated_sampler(table, holes=0.0, **options):
    """It starts from the true partition, and tries a split or a merge in every tenth sweep."""
    frame = tables.with_holes(pd.read_csv(table), holes) if holes else pd.read_csv(table)
    model = tables.simulated_model(frame)
    return ts.Sampler(model, frame, initial_labels=frame.truth, search=False, split_merge=0.1, **options)


def real_sampler(table, outcome, exclude, **options):
    """It has the inferred model, and the inner sweeps that a warm-up chooses."""
    sampler = ts.Sampler(ts.Model.infer(table, outcome=outcome, exclude=exclude), table, **options)
    sampler.warmup(100)
    return sampler


def time_sweeps(sweeps, **options):
    """The median of three stretches, and a sum of the last labels, by which two runs' draws are compared."""
    sampler, stretches = (real_sampler if "outcome" in options else simulated_sampler)(**options), []
    for count in (10, sweeps, sweeps, sweeps):
        began = clock()
        for _ in range(count):
            sampler.step()
        stretches.append(1000 * (clock() - began) / count)
    labels = sampler.state.labels.flatten().cpu()
    return {"ms": sorted(stretches[1:])[1], "draws": int((labels * torch.arange(len(labels))).sum())}


if __name__ == "__main__":
    print(json.dumps(time_sweeps(**json.loads(sys.argv[1]))))
