#!/usr/bin/env python3
"""Time and peak memory on the simulated tables, beside the peers. Prints the tables of docs/performance.md.

Compare figures from one run only, with nothing else running.
"""

import argparse
import contextlib
import functools
import platform
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch
from bench import ours, peers, versus
from bench.isolated import isolated, memory
from bench.tables import show

from torchslice.cli.main import main as command
from torchslice.data.simulate import DESIGNS
from torchslice.numerics.device import resolve_device


@dataclass(frozen=True, eq=False)
class Bench:
    folder: Path
    device: str
    tables: list[str]
    rows: int | None
    peers: dict[str, bool]
    release: Path | None
    nhanes: str | None
    threads: list[int]
    quick: bool

    def path(self, name, times=1):
        rows = max(round(times * (self.rows or DESIGNS[name].rows)), 50)
        path = self.folder / f"{name}-{rows}.csv"
        if not path.exists():
            isolated(write_table, name, rows, path)
        return str(path)


def write_table(name, rows, path):
    with contextlib.redirect_stdout(None):
        return {"status": command(["simulate", name, "--rows", str(rows), "--out", str(path)])}


@functools.cache
def sweep(bench, name, **options):
    return isolated(ours.sweep_time, bench.path(name), bench.device, **options)


def answers(bench):
    rows = []
    for name in (name for name in bench.tables if name != "cohort"):
        cold = isolated(ours.cold_start, bench.path(name), bench.device)
        row = {"table": name, "torchslice": f"{cold['seconds']:.1f} s, ARI {cold['ari']:.3f}"}
        for title, peer, measure in (
            ("StepMix", "StepMix", peers.stepmix),
            ("BayesianGaussianMixture", "scikit-learn", peers.variational),
        ):
            if bench.peers[peer] and (peer == "StepMix" or DESIGNS[name].continuous):
                theirs = isolated(measure, bench.path(name))
                row[title] = f"{theirs['seconds']:.1f} s, ARI {theirs['ari']:.3f} ({theirs['ms']:,.0f} ms an iteration)"
        rows.append(row)
    show("From a cold start to an answer", rows)


def variants(bench):
    cases = [
        ("scheme blocked", "categorical", {"scheme": "blocked"}),
        ("a PoissonKingman process", "categorical", {"tilted": True}),
    ]
    rows = []
    for title, name, options in (case for case in cases if case[1] in bench.tables):
        plain, changed = sweep(bench, name), sweep(bench, name, **options)
        rows.append(
            {
                "change": title,
                "table": name,
                "ms": f"{changed['ms']:.1f}",
                "over the default": f"{changed['ms'] / plain['ms']:.2f}×",
                "peak GB": memory(changed),
            }
        )
    show("One chain's sweep, with one thing changed", rows)


def runs(bench):
    rows = []
    for name, options in [*((name, {}) for name in bench.tables), ("cohort", {"draws": 10_000})]:
        run = isolated(ours.whole_run, bench.path(name), bench.device, **options)
        rows.append(
            {
                "table": name + ", 10,000 draws" * bool(options),
                "seconds": f"{run['seconds']:.0f}",
                "peak GB": memory(run),
                "TensorBoard and checkpoints": f"{(run['add'] + run['save']) / run['sample']:.1%}",
                "results over sampling": f"{run['write_results'] / run['sample']:.1%}",
                "their added GB": f"{run['peak'] - run['peak before write_results']:.2f}",
                "ARI": f"{run['ari']:.3f}",
                "converged": run["converged"],
            }
        )
    show("A default run of four chains, from the file to the report", rows)


def embeddings(bench):
    results = {
        f"{dims}, {'diagonal' if diagonal else 'full'}": isolated(ours.embeddings, dims, diagonal, bench.device)
        for dims, diagonal in ((768, True), (256, False))
    }
    rows = [
        {"dimensions": name, "seconds": f"{run['seconds']:.0f}", "peak GB": memory(run), "ARI": f"{run['ari']:.3f}"}
        for name, run in results.items()
    ]
    show("20,000 embeddings, four chains, 30 sweeps of warm-up and 25 kept draws", rows)


def main():
    studies = {study.__name__: study for study in (*versus.STUDIES, answers, variants, runs, embeddings)}
    usual = [study.__name__ for study in versus.STUDIES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(studies)}, or all (default: the first six)"
    )
    parser.add_argument("--release", type=Path, metavar="PATH", help="a checkout of an earlier version to compare with")
    parser.add_argument("--nhanes", type=Path, metavar="nhanes.csv", help="the table on which inner sweeps are timed")
    parser.add_argument("--threads", nargs="+", type=int, help="(default: 1 2, or 1 with --quick)")
    parser.add_argument(
        "--quick", action="store_true", help="shorter runs and no tenfold tables: ten to fifteen minutes"
    )
    parser.add_argument("--device", help="(default: CUDA if present)")
    parser.add_argument("--tables", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--rows", type=int, help="in place of each table's own, for a quick look")
    parser.add_argument("--no-peers", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.studies) - {*studies, "all"}:
        parser.error(f"there is no study {unknown.pop()!r}")
    if given.release and not (given.release / "torchslice").is_dir():
        parser.error(f"{given.release} is not a checkout of torchslice")
    device, present = str(resolve_device(given.device)), peers.present()
    limit = isolated(ours.machine, device)
    name = (
        torch.cuda.get_device_name(device)
        if device != "cpu"
        else f"{platform.machine()} CPU, {torch.get_num_threads()} threads"
    )
    print(
        f"{name}, torch {torch.__version__}: {limit['GFLOP/s']:.0f} GFLOP/s in matrix products, "
        f"{limit['GB/s']:.0f} GB/s in a copy."
    )
    for peer in (peer for peer, found in present.items() if not found):
        print(f"{peer} is absent, and is not measured.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(
            Path(folder),
            device,
            given.tables,
            given.rows,
            {peer: found and not given.no_peers for peer, found in present.items()},
            given.release and given.release.resolve(),
            given.nhanes and str(given.nhanes.resolve()),
            given.threads or ([1] if given.quick else [1, 2]),
            given.quick,
        )
        for study in studies if "all" in given.studies else given.studies or usual:
            studies[study](bench)


if __name__ == "__main__":
    main()
