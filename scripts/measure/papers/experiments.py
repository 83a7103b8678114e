"""Reproduces the papers' experiments from configs/papers, and draws their figures into docs/figures."""

from bench.checkouts import HERE

from papers import favaro_walker, hastie, ranganathan, schemes, walker

EXPERIMENTS = {each.__name__.split(".")[-1]: each for each in (walker, ranganathan, favaro_walker, hastie, schemes)}


def reproduce(given):
    for name, experiment in given.chosen(EXPERIMENTS).items():
        experiment.run().savefig(HERE / "docs" / "figures" / f"{name}.png")
