"""What 1,500 inactive columns add to a stored run of 8,000 rows and about 25 clusters, with its results and report.

    python scripts/measure/inactive.py [without]

Run it both ways, as the peak memory is the whole process's. Times are CPU seconds. It needs Linux.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchslice as ts

ROWS, GROUPS = 8000, 24


def simulate():
    """Four active columns, an outcome, 1,200 sparse binary columns, and 300 continuous ones with missing cells."""
    rng = np.random.default_rng(0)
    group = rng.integers(GROUPS, size=ROWS)
    columns = {f"a{index}": rng.normal(rng.normal(0, 6, GROUPS)[group]) for index in range(4)}
    columns["y"] = rng.binomial(1, rng.random(GROUPS)[group])
    columns |= {f"z{index}": rng.binomial(1, rng.beta(0.3, 5, GROUPS)[group]) for index in range(1200)}
    for index in range(300):
        columns[f"w{index}"] = np.where(rng.random(ROWS) < 0.02, np.nan, rng.normal(rng.normal(size=GROUPS)[group]))
    return pd.DataFrame(columns)


def timed(name, work):
    began = time.process_time()
    result = work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {time.process_time() - began:.1f} s, peak memory {peak:.2f} GB")
    return result


def main():
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    table, blocks = simulate(), [ts.Gaussian("a*", prior="learned")]
    if "without" not in sys.argv[1:]:
        blocks += [
            ts.Categorical("z*", prior="learned", active=False),
            ts.Gaussian("w*", prior="learned", active=False),
        ]
    model = ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("y"))
    with tempfile.TemporaryDirectory() as folder:
        posterior = timed("fit and report", lambda: ts.fit(model, table, warmup=40, draws=1000, out=folder))
        print(f"run folder: {sum(path.stat().st_size for path in Path(folder).rglob('*')) / 1e6:.0f} MB")
    timed("profiles of another partition", lambda: posterior.profiles(posterior.partition() % 3))
    timed("predict, 2,000 rows", lambda: posterior.predict(table[:2000]))
    timed("log_density, 2,000 rows", lambda: posterior.log_density(table[:2000]))


if __name__ == "__main__":
    main()
