#!/usr/bin/env python3
"""Reproduces the papers' experiments from configs/papers. Prints the tables of docs/papers.md and draws its figures."""

import argparse
import importlib
import warnings
from pathlib import Path

import torchslice as ts

EXPERIMENTS = ("walker", "ranganathan", "favaro_walker", "hastie", "schemes")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--out", type=Path, default=Path("runs/papers"), help="the folder of the figures")
    given = parser.parse_args()
    if unknown := set(given.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()!r}")
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    given.out.mkdir(parents=True, exist_ok=True)
    for name in given.names or EXPERIMENTS:
        importlib.import_module(f"papers.{name}").run().savefig(given.out / f"{name}.png")


if __name__ == "__main__":
    main()
