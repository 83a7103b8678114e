"""PReMiuM, where R has it."""

import functools
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from bench import tables

_SKIPPED = 5
"""The sweeps before its first progress line."""


@functools.cache
def has_premium():
    probe = ["Rscript", "-e", "quit(status = !requireNamespace('PReMiuM', quietly = TRUE))"]
    found = bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0
    if not found:
        print("R has no PReMiuM here, so it is not measured.")
    return found


@functools.cache
def premium_sweep(given, name):
    """Milliseconds a sweep of one chain, between its own progress lines, so that its set-up is left out."""
    sweeps, script = 300 if name == "cohort" else 10, Path(__file__).with_name("premium.R")
    with tempfile.TemporaryDirectory() as folder:
        command = ["Rscript", script, tables.simulated_file(given, name), f"{folder}/run", str(sweeps)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            times = {int(line.split()[1]): time.perf_counter() for line in process.stdout if line.startswith("Sweep:")}
    if process.returncode:
        raise RuntimeError(f"PReMiuM failed on {name}")
    return 1000 * (times[sweeps] - times[_SKIPPED]) / (sweeps - _SKIPPED)
