"""What `Model.infer` does with embeddings: the time of a sweep, the memory of a run, and accuracy with an outcome.

    python scripts/measure/projection.py sweep FILE.npz [--against FOLDER]
    python scripts/measure/projection.py run FILE.npz [--draws 1000]
    python scripts/measure/projection.py classify FILE.npz

The file holds the rows as `x` and their classes as `y`, and at most `--rows` of them are taken at random. FOLDER is a
checkout of another version, whose sweeps are timed in the same way. Times are CPU seconds.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from bench.isolated import peak_gigabytes
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import train_test_split

import torchslice as ts
from torchslice.sklearn import ProfileClassifier

TIMED_SWEEPS = 12


def sweep(x, y, warmup=100, **_):
    """One chain, once it has warmed up."""
    sampler = ts.Sampler(ts.Model.infer({"x": x}), {"x": x}, chains=1, device="cpu")
    sampler.warmup(warmup)
    start = time.process_time()
    clusters = [int(sampler.step()["clusters"]) for _ in range(TIMED_SWEEPS)]
    return f"{(time.process_time() - start) / TIMED_SWEEPS:.3f} s a sweep, with {clusters[-1]} clusters"


def run(x, y, **options):
    """A fit with its run folder and its report."""
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        posterior = ts.fit(ts.Model.infer({"x": x}), {"x": x}, out=folder, device="cpu", progress=False, **options)
        groups, stored = posterior.groups(), posterior.labels.shape[1]
    return (
        f"{peak_gigabytes():.2f} GB and {time.process_time() - start:.0f} s, with {stored} draws stored a chain; "
        f"{len(groups.unique())} groups, whose adjusted Rand index is {adjusted_rand_score(y, groups):.2f}"
    )


def classify(x, y, **options):
    """The accuracy on 30% of the rows."""
    x, new_x, y, new_y = train_test_split(x, y, test_size=0.3, stratify=y, random_state=0)
    rivals = {
        "ProfileClassifier": ProfileClassifier(random_state=0, device="cpu", **options),
        "logistic regression": LogisticRegressionCV(Cs=[1, 10, 100], cv=3, max_iter=500),
    }
    return "; ".join(f"{name} {rival.fit(x, y).score(new_x, new_y):.3f}" for name, rival in rivals.items())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sweep, run, classify)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("file")
    parser.add_argument("--against")
    parser.add_argument("--rows", type=int, default=20_000)
    for name in ("chains", "warmup", "draws"):
        parser.add_argument(f"--{name}", type=int)
    given = parser.parse_args()
    options = {name: value for name in ("chains", "warmup", "draws") if (value := getattr(given, name))}
    warnings.simplefilter("ignore")
    with np.load(given.file) as table:
        chosen = np.random.default_rng(0).permutation(len(table["y"]))[: given.rows]
        x, y = table["x"][chosen].astype(np.float32), table["y"][chosen]
    print(f"{ts.__path__[0]}, {len(x):,} x {x.shape[1]}: {parts[given.part](x, y, **options)}", flush=True)
    if given.against:
        flags = [f"--{name}={value}" for name, value in (options | {"rows": given.rows}).items()]
        path = os.pathsep.join(filter(None, [given.against, os.environ.get("PYTHONPATH")]))
        subprocess.run(
            [sys.executable, __file__, given.part, given.file, *flags],
            env=os.environ | {"PYTHONPATH": path},
            check=True,
        )
