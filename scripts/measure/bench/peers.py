"""Measurements of the other programs, where they are installed."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import tables
from bench.worker import effective

_MAX_ITERATIONS = 100


def present():
    found = {
        name: importlib.util.find_spec(module) is not None
        for name, module in (("scikit-learn", "sklearn"), ("StepMix", "stepmix"))
    }
    probe = ["Rscript", "-e", "quit(status = !requireNamespace('PReMiuM', quietly = TRUE))"]
    return found | {
        "PReMiuM": bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0
    }


def premium(path, sweeps, traced=False):
    """Timed between its own progress lines, so that set-up and the first five sweeps are left out."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "Rscript",
            Path(__file__).with_name("premium.R"),
            path,
            f"{folder}/run",
            str(sweeps),
            str(1 if traced else sweeps),
        ]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            times = {int(line.split()[1]): time.perf_counter() for line in process.stdout if line.startswith("Sweep:")}
        if process.returncode:
            raise RuntimeError(f"PReMiuM failed on {path}")
        result = {"ms": 1000 * (times[sweeps] - times[5]) / (sweeps - 5)}
        if traced:
            lines = Path(f"{folder}/run_nMembers.txt").read_text().splitlines()[-(sweeps - 300) :]
            clusters = np.array([sum(size != "0" for size in line.split()[:-1]) for line in lines])
            result["ess"] = effective(clusters[None])
    return result


def _fitted(estimator, x, truth):
    began = time.perf_counter()
    estimator.fit(x)
    seconds = time.perf_counter() - began
    return {
        "seconds": seconds,
        "ms": 1000 * seconds / estimator.n_iter_,
        "ari": tables.adjusted_rand(truth, estimator.predict(x)),
    }


def variational(path):
    """With half as many components again as the truth, and the continuous columns alone."""
    from sklearn.mixture import BayesianGaussianMixture

    frame = pd.read_csv(path)
    estimator = BayesianGaussianMixture(
        n_components=3 * frame.truth.nunique() // 2, max_iter=_MAX_ITERATIONS, random_state=0
    )
    return _fitted(estimator, frame.filter(regex=r"^g\d").to_numpy(), frame.truth)


def stepmix(path):
    """It is told the true number of classes."""
    from stepmix.stepmix import StepMix

    frame = pd.read_csv(path)
    parts = {
        model: frame.filter(regex=rf"^{letter}\d") for model, letter in (("categorical", "c"), ("gaussian_full", "g"))
    }
    measurement = {
        model: {"model": model, "n_columns": part.shape[1]} for model, part in parts.items() if part.shape[1]
    }
    estimator = StepMix(
        frame.truth.nunique(),
        measurement=measurement,
        max_iter=_MAX_ITERATIONS,
        abs_tol=1e-3,
        random_state=0,
        progress_bar=0,
    )
    return _fitted(estimator, pd.concat(parts.values(), axis=1).to_numpy(dtype=float), frame.truth)
