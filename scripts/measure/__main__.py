"""Measures the tables of docs/evidence, and prints them as Markdown: python scripts/measure PART [PART ...].

Compare times from one run only, with nothing else running. Most parts need the extras `examples` and `peers`.
"""

import argparse
import pkgutil
import tempfile
import warnings
from pathlib import Path

PARTS = {
    "waiting": ("waiting:separated", "from file to report on the separated tables, beside the release and PReMiuM"),
    "settling": ("waiting:real", "from file to report on real tables, and how each run ended"),
    "errors": ("errors:main", "the stated errors, beside the spread between seeds and a longer run"),
    "building": ("waiting:building", "what the first run on a machine spends on building kernels"),
    "sweeps": ("sweeps:whole_sweeps", "the time of a sweep, beside the release and PReMiuM"),
    "scaling": ("sweeps:scaling", "a sweep with more rows, missing cells or threads"),
    "prediction": ("prediction:prediction", "held-out prediction, beside ridge regression and boosting"),
    "shuffled": ("prediction:shuffled", "what is found when the outcome is shuffled"),
    "groups": ("groups:groups", "known classes, beside k-means and HDBSCAN"),
    "density": ("density:density", "held-out density, beside StepMix and scikit-learn"),
    "calibration": ("calibration:calibration", "simulation-based calibration, and the coverage of intervals"),
    "premium": ("premium:agreement", "the same models and tables in PReMiuM"),
    "papers": ("papers.experiments:reproduce", "the papers' experiments, with their figures"),
    "gpu": ("gpu:main", "the launches and bytes of a step on a GPU, and an estimate of its time; run it alone"),
    "figures": ("figures:main", "the pictures of the guide"),
}


class Given(argparse.Namespace):
    """The flags, which every part receives. It compares by identity, so that a part can cache what it measured."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def chosen(self, cases):
        """Those of a dict of cases that --only leaves."""
        return {name: case for name, case in cases.items() if not self.only or name in self.only}

    def file(self, name):
        """The path of a file in --data, or None with a notice."""
        if self.data and (self.data / name).exists():
            return self.data / name
        print(f"{name} is not in --data, so its table is left out.")
        return None


def absolute(text):
    return Path(text).expanduser().absolute()


def main():
    listing = "\n".join(f"  {name:<13}{words}" for name, (_, words) in PARTS.items())
    parser = argparse.ArgumentParser(
        "python scripts/measure",
        description=__doc__,
        epilog=f"parts:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="+", choices=PARTS, metavar="PART")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="only these tables or cases of a part")
    parser.add_argument("--data", type=absolute, help="a folder with the files that docs/evidence/answers.md lists")
    parser.add_argument("--release", type=absolute, help="a checkout of an earlier version to compare with")
    parser.add_argument("--store", type=absolute, help="a folder for tables, runs and scores, which are reused")
    parser.add_argument("--device", default="cpu", help="where the timed parts run (default: cpu)")
    parser.add_argument("--threads", type=int, default=2, help="of the timed parts (default: 2)")
    parser.add_argument("--rows", type=int, help="in place of each simulated table's own, for a quick look")
    parser.add_argument("--repeats", type=int, default=100, help="the tables of each calibration (default: 100)")
    given = parser.parse_args(namespace=Given())
    if given.release and not (given.release / "torchslice").is_dir():
        parser.error(f"{given.release} is not a checkout of torchslice")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        given.store = given.store or Path(scratch)
        given.store.mkdir(parents=True, exist_ok=True)
        for part in given.parts:
            pkgutil.resolve_name(PARTS[part][0])(given)


if __name__ == "__main__":
    main()
