"""Ranganathan's note, figure 1."""

import numpy as np
from bench.tables import show

from papers import common

CENTRES = np.array([[0, 0], [-6, -6], [-6, 6], [6, -6], [6, 6]])


def run():
    points = CENTRES.repeat(20, 0) + np.random.default_rng(0).normal(size=(100, 2))
    data = {"x": points[:, 0], "y": points[:, 1]}
    posterior = common.fit("ranganathan", data)
    profiles = posterior.profiles().query("kind == 'covariate' and size >= 10")
    means = profiles["mean"].to_numpy().reshape(-1, 2)
    averages = np.array([points[posterior.partition() == cluster].mean(0) for cluster in profiles.cluster.unique()])
    figure, (left, right) = common.panels(1, 2)
    left.scatter(*points.T, c=posterior.labels[0, -1], cmap="tab10", marker="x", s=14)
    left.plot(*means.T, "ko", markersize=4)
    left.set(title="one draw, and the clusters' means", aspect="equal")
    right.plot(posterior.trace["clusters"][:, :60].T, linewidth=1)
    right.set(title="K, from 100 points alone", xlabel="sweep")
    corners = np.abs(averages).min(1) > 3
    shrinkage = f"{(means[corners] / averages[corners]).mean():.3f}"
    show(
        "Ranganathan",
        [
            {
                "E[K]": common.estimate(posterior.trace["clusters"][:, 50:]),
                "corner mean over its points' average": shrinkage,
            }
        ],
    )
    return figure
