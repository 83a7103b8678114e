"""This checkout beside an earlier one and PReMiuM, with four chains. Each study prints one table."""

import functools
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import peers
from bench.tables import show

HERE = Path(__file__).parents[3]
_SETUP_SECONDS = 20
"""Time for two processes to load a table, after which they start their sweeps together."""


def measure(bench, checkout, threads, name, environment=(), **options):
    """Run a function of `bench.worker` in a process of its own, which imports torchslice from `checkout`."""
    paths = os.pathsep.join([str(checkout), str(Path(__file__).parents[1])])
    variables = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": str(threads)} | dict(environment)
    command = [sys.executable, "-P", "-m", "bench.worker", name, json.dumps(options | {"device": bench.device})]
    return json.loads(subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True).stdout)


@functools.cache
def _sweep(bench, checkout, threads, table, **options):
    return measure(bench, checkout, threads, "sweep", table=table, **options)


@functools.cache
def _premium(bench, name):
    return peers.premium(bench.path(name), 300 if name == "cohort" else 10 if bench.quick else 15)["ms"]


def full_sweeps(bench):
    rows = []
    for name in bench.tables:
        for threads in bench.threads:
            options = {"sweeps": 300 if name == "cohort" else 20 if bench.quick else 50}
            ours = _sweep(bench, HERE, threads, bench.path(name), **options)
            row = {"table": name, "threads": threads, "ms": f"{ours['ms']:.1f}", "peak GB": f"{ours['peak']:.2f}"}
            if bench.release:
                old = _sweep(bench, bench.release, threads, bench.path(name), **options)
                row |= {"release, ms": f"{old['ms']:.1f}", "release, GB": f"{old['peak']:.2f}"}
                row["over the release"] = f"{old['ms'] / ours['ms']:.2f}×"
            if bench.peers["PReMiuM"]:
                theirs = _premium(bench, name)
                row |= {"PReMiuM, ms a chain": f"{theirs:,.1f}", "over PReMiuM": f"{4 * theirs / ours['ms']:.0f}×"}
            rows.append(row)
    show("A full sweep of four chains, from the true partition", rows)


def inner_sweeps(bench):
    if not bench.nhanes:
        print("\nThe inner sweep is not measured: name the NHANES table with --nhanes.")
        return
    rows = []
    for threads in bench.threads:
        few, many = (_sweep(bench, HERE, threads, bench.nhanes, inner_sweeps=count)["ms"] for count in (1, 21))
        rows.append({"threads": threads, "inner sweep, ms": f"{(many - few) / 20:.2f}"})
        if bench.release:
            old = _sweep(bench, bench.release, threads, bench.nhanes)["ms"]
            rows[-1] |= {"the release's sweep, ms": f"{old:.1f}", "ratio": f"{20 * old / (many - few):.1f}×"}
    show("An inner sweep on NHANES, as the time that twenty more add", rows)


def _lowest(result):
    name = min(result["rates"], key=result["rates"].get)
    return result["rates"][name], f"{result['rates'][name]:.2f} ({name}), at {result['ms']:.1f} ms a draw"


def mixing(bench):
    rows, seconds, theirs = [], 15 if bench.quick else 120, None
    if bench.peers["PReMiuM"]:  # its rate uses the time without output, which favours it
        theirs = peers.premium(bench.path("cohort"), 3300, traced=True)["ess"] / (3 * _premium(bench, "cohort"))
    for name in ("cohort", "iris", "NMES1988"):
        options = {"table": bench.path(name) if name == "cohort" else name, "seconds": seconds}
        for threads in bench.threads:
            ours = measure(bench, HERE, threads, "mixing", **options)
            rate, words = _lowest(ours)
            row = {"table": name, "threads": threads, "lowest ESS a second": words}
            if bench.release:
                old_rate, words = _lowest(measure(bench, bench.release, threads, "mixing", **options))
                row |= {"the release's": words, "ratio": f"{rate / old_rate:.1f}×"}
            if name == "cohort" and theirs:
                row["K, against PReMiuM"] = f"{ours['K']:.1f} against {theirs:.2f}: {ours['K'] / theirs:.0f}×"
            rows.append(row)
    show(f"Effective draws of K, α, β and the log likelihood, over {seconds} seconds", rows)


def sharing(bench):
    rows = []
    for name, sweeps in (("cohort", 500), ("mixed", 60))[: 1 if bench.quick else 2]:
        run = functools.partial(measure, bench, HERE, 2, "sweep", table=bench.path(name), sweeps=sweeps)
        alone, start = run()["ms"], time.time() + _SETUP_SECONDS
        with ThreadPoolExecutor(2) as pool:
            pair = [pool.submit(run, not_before=start) for _ in range(2)]
        slower = max(one.result()["ms"] for one in pair)
        rows.append({"table": name, "alone, ms": f"{alone:.1f}", "the slower of two, ms": f"{slower:.1f}"})
        rows[-1]["speed kept"] = f"{alone / slower:.0%}"
    show("Two runs at once, each allowed two threads", rows)


def scaling(bench):
    cases = [("10% of the cells missing", "mixed", 1, {"holes": 0.1})]
    cases += [] if bench.quick else [("ten times the rows", name, 10, {}) for name in ("categorical", "gaussian")]
    rows, sweeps = [], 20 if bench.quick else 50
    for title, name, times, options in (case for case in cases if case[1] in bench.tables):
        for threads in bench.threads:
            plain = _sweep(bench, HERE, threads, bench.path(name), sweeps=sweeps)
            changed = _sweep(bench, HERE, threads, bench.path(name, times), sweeps=20, **options)
            row = {"change": title, "table": name, "threads": threads, "ms": f"{changed['ms']:.1f}"}
            rows.append(row | {"over the plain table": f"{changed['ms'] / plain['ms']:.2f}×"})
            rows[-1]["peak GB"] = f"{changed['peak']:.2f}"
    show("A full sweep of four chains, with the table changed", rows)


def building(bench):
    """`mixed` with missing cells and an inner sweep needs nearly every kernel."""
    cache = {"NUMBA_CACHE_DIR": str(bench.folder / "kernels")}
    options = {"holes": 0.0005, "inner_sweeps": 1}
    first, second = (
        measure(bench, HERE, 1, "first_sweeps", cache, table=bench.path("mixed", 0.02), **options)["seconds"]
        for _ in range(2)
    )
    show("Building the kernels", [{"first run, s": f"{first:.1f}", "second run, s": f"{second:.1f}"}])


STUDIES = (building, full_sweeps, inner_sweeps, mixing, sharing, scaling)
