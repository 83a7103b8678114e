"""All schemes on the galaxies, under a Dirichlet and an inverse Gaussian process."""

import numpy as np
from bench.tables import show

from papers import common

CASES = {
    "Dirichlet": ({}, ("anchored", "polya_urn", "blocked", "walker", "geometric")),
    "inverse Gaussian": ({"process": "inverse_gaussian", "alpha": None}, ("anchored", "polya_urn", "geometric")),
}


def run():
    figure, axes = common.panels(1, 2)
    rows, counts = [], np.arange(1, 26)
    for panel, (process, (changes, schemes)) in zip(axes, CASES.items(), strict=True):
        reference = None
        for scheme in schemes:
            effort = {"warmup": 200, "draws": 700} if scheme in ("anchored", "polya_urn") else {}
            clusters = (
                common.fit("galaxies", common.galaxies(), scheme=scheme, **changes, **effort).trace["clusters"].numpy()
            )
            panel.plot(counts, (clusters[..., None] == counts).mean((0, 1)), ".-", linewidth=0.8, label=scheme)
            below = (clusters[..., None] <= counts).mean(1)
            reference = below if reference is None else reference
            usual = np.abs(reference.mean(0) - 0.5) < 0.48
            errors = np.abs(below.mean(0) - reference.mean(0))[usual] / np.sqrt(
                (below.var(0) + reference.var(0))[usual] / (len(below) - 1)
            )
            rows.append(
                {
                    "process": process,
                    "scheme": scheme,
                    "E[K]": common.estimate(clusters),
                    "largest gap in P(K ≤ k), in SE": f"{errors.max():.1f}",
                }
            )
        panel.set(title=process, xlabel="K", ylabel="probability")
        panel.legend(fontsize=8)
    show("The galaxies", rows)
    return figure
