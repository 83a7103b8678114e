"""The time of one whole sweep, beside an earlier checkout and PReMiuM."""

import functools
import json

from bench import peers, tables
from bench.checkouts import HERE, run_module
from waiting import REAL, Case

CHAINS = 4
THREADED = {name: REAL[name] for name in ("nassCDS", "RandHIE", "embeddings")}
THREADED["NHANES, no outcome"] = Case("nhanes.csv")


@functools.cache
def timed(given, checkout, threads, table, sweeps=20, **options):
    options |= {"table": str(table), "sweeps": sweeps, "device": given.device}
    return json.loads(run_module(checkout, threads, "bench.worker", json.dumps(options)).printed)


def whole_sweeps(given):
    rows = []
    for name in given.chosen(dict.fromkeys([*tables.SEPARATED, "cohort", tables.MANY_CLUSTERS])):
        case = tables.simulated_file(given, name), *([100] if name == "cohort" else [])
        ours = timed(given, HERE, given.threads, *case)["ms"]
        row = {"table": name, "ms": f"{ours:.1f}"}
        if given.release:
            old = timed(given, given.release, given.threads, *case)["ms"]
            row |= {"release, ms": f"{old:.1f}", "speed over it": f"{old / ours:.2f}"}
        if name != tables.MANY_CLUSTERS and peers.has_premium():
            theirs = peers.premium_sweep(given, name)
            row |= {
                "PReMiuM, ms for one chain": f"{theirs:,.1f}",
                "a chain's speed over it": f"{CHAINS * theirs / ours:.0f}",
            }
        rows.append(row)
    tables.show(f"A sweep of {CHAINS} chains on {given.threads} threads, from the true partition", rows)


def scaling(given):
    """Ten times the rows go from half the usual size to five times it."""
    rows, time = [], functools.partial(timed, given, HERE)

    def compare(change, name, before, after):
        figures = {"ms before": f"{before['ms']:.1f}", "ms after": f"{after['ms']:.1f}"}
        rows.append({"change": change, "table": name} | figures | {"ratio": f"{after['ms'] / before['ms']:.2f}"})

    for name in given.chosen(dict.fromkeys(["categorical", "gaussian"])):
        few, many = (time(given.threads, tables.simulated_file(given, name, times), 10) for times in (0.5, 5))
        compare("ten times the rows", name, few, many)
    for name in given.chosen(dict.fromkeys(["mixed"])):
        path = tables.simulated_file(given, name)
        compare("10% of the cells missing", name, time(given.threads, path), time(given.threads, path, holes=0.1))
    for name, case in given.chosen(THREADED).items():
        if not (data := case.source(given)):
            continue
        options = {"outcome": case.outcome, "exclude": case.exclude, "chains": 1}
        one, several = (time(threads, data, **options) for threads in (1, given.threads))
        compare(f"one chain on {given.threads} threads, not one", name, one, several)
        rows[-1]["same draws"] = one["draws"] == several["draws"]
    tables.show("A sweep, with one thing changed", rows)
