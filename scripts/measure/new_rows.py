"""The accuracy, time and memory of `assign` on 100,000 held-out rows of the separated benchmark tables.

    python scripts/measure/new_rows.py [categorical gaussian mixed wide]

Each table is fitted at its usual size from the default starts, by two chains of 50 draws. That is as many draws as
`assign` takes from a default run. Times are CPU seconds. Memory is read from /proc, so this needs Linux.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from results import gigabytes
from scipy.optimize import linear_sum_assignment

import torchslice as ts
from torchslice.data.simulate import DESIGNS, simulate

NEW_ROWS = 100_000


def measure(name):
    design = DESIGNS[name]
    frame = simulate(name, design.rows + NEW_ROWS)
    train, new = frame[: design.rows], frame[design.rows :]
    blocks = [ts.Categorical("c*")] * bool(design.categorical) + [ts.Gaussian("g*")] * bool(design.continuous)
    posterior = ts.fit(ts.Model(*blocks), train, chains=2, warmup=80, draws=50, inner_sweeps=0, progress=False)
    partition = posterior.partition().numpy()
    counts = np.zeros((partition.max() + 1, design.clusters))
    np.add.at(counts, (partition, train.truth), 1)
    matched, truths = linear_sum_assignment(counts, maximize=True)
    truth_of = np.full(len(counts), -1)
    truth_of[matched] = truths

    posterior.assign(new[:10])  # builds the kernels
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = gigabytes("VmRSS"), time.process_time()
    chances = posterior.assign(new)
    seconds, memory = time.process_time() - start, gigabytes("VmHWM") - before
    right = (truth_of[chances.argmax(1)] == new.truth).mean()
    return f"| `{name}` | {len(counts)} | {right:.3%} | {seconds:.1f} s | {memory:.2f} GB |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    print("| Table | Clusters | In their true cluster | Time | Added memory |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or ["categorical", "gaussian", "mixed", "wide"]:
        print(measure(name), flush=True)
