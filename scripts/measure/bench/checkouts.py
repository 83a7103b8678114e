"""Running this checkout, or an earlier one, in a process of its own, whose time and peak memory are then its own."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parents[3]
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
"""A child's peak memory counts that of its parent, so a small process stands between."""


@dataclass(frozen=True)
class Finished:
    printed: str
    seconds: float
    gigabytes: float


def run_module(checkout, threads, module, *arguments, **environment):
    """`python -m module`, with torchslice imported from `checkout`."""
    paths = os.pathsep.join([str(checkout), str(Path(__file__).parents[1])])
    variables = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": str(threads), "PYTHONWARNINGS": "ignore"}
    command, began = [sys.executable, "-P", "-m", module, *map(str, arguments)], time.perf_counter()
    launched = [sys.executable, "-c", _LAUNCHER, *command]
    printed = subprocess.run(
        launched, env=variables | environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    seconds, (printed, _, peak) = time.perf_counter() - began, printed.rstrip().rpartition("\n")
    return Finished(printed, seconds, int(peak) / (1e9 if sys.platform == "darwin" else 1e6))
