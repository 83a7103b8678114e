"""Favaro and Walker (2013), figures 2 to 8."""

import numpy as np
import torch
from bench.tables import show

from papers import common


def first_sticks(data):
    sampler, draws = common.sampler("favaro_walker_known", data)
    steps = [(sampler.step(), sampler.state.sticks[:, :2]) for _ in range(draws)]
    trace = {name: torch.stack([info[name] for info, _ in steps], 1).cpu() for name in ("total_mass", "clusters")}
    return trace, torch.stack([sticks for _, sticks in steps], 1).cpu().numpy()


def size_biased_sticks(posterior):
    """V₁ and V₂ from anchored draws, whose atoms have no order: pick two in proportion to their weights.

    The unallocated mass is split as the stable process would, which is close for so small a share.
    """
    mixture, rng = posterior.to_module(), np.random.default_rng(0)
    clusters = (mixture.weights > 0).sum(1, keepdim=True).numpy()
    dust = rng.beta(0.5, (clusters + np.arange(1, 201)) / 2)
    dust *= mixture.new.numpy()[:, None] * np.cumprod(1 - dust, 1) / (1 - dust)
    weights = np.concatenate([mixture.weights.numpy(), dust], 1) + 1e-300
    first, second = np.take_along_axis(
        weights, (np.log(weights) + rng.gumbel(size=weights.shape)).argsort(1)[:, :-3:-1], 1
    ).T
    return first, second / (1 - first)


def draw_samples(axes, data, grid, count):
    sampler, _ = common.sampler("favaro_walker_shared", data, chains=1)
    for _ in range(count):
        for _ in range(100):
            sampler.step()
        axes.plot(grid, sampler.mixture().log_prob({"y": grid}).exp().cpu(), linewidth=0.8)
    axes.set_title(f"{count} draws of the density", fontsize=10)


def run():
    figure, axes = common.panels(2, 4)
    data = common.normals([-10, 10], [2, 2], 50)
    stable = common.fit("favaro_walker_known", data, b=0.0, chains=4)
    common.draw_density(axes[0], stable, data, "first example, h(t) = 1")
    common.draw_density(
        axes[1], common.fit("favaro_walker_known", data, chains=4), data, "first example, h(t) = exp(1 - t)"
    )
    trace, sticks = first_sticks(data)
    check = common.fit("favaro_walker_known", data, scheme="anchored", warmup=200, draws=1000, keep=500)
    axes[2].plot(common.running_mean(trace["total_mass"]), linewidth=0.6)
    axes[2].axhline(1.70, color="k", linestyle=":")
    axes[2].set(title="running total mass (dotted: 1.70)", ylim=(1, 2.6))
    axes[3].plot(*sticks[:, ::10].reshape(-1, 2).T, ".", markersize=1.5)
    axes[3].set(title="the first two sticks", xlabel="V₁", ylabel="V₂")
    for at, (title, other, count) in {
        4: ("second example", common.normals([0, 3], [1, 0.5], 50), 10),
        6: ("galaxies", common.galaxies(), 5),
    }.items():
        grid = common.draw_density(axes[at], common.fit("favaro_walker_shared", other, chains=4), other, title)
        draw_samples(axes[at + 1], other, grid, count)
    each = [np.corrcoef(*chain.T)[0, 1] for chain in sticks]
    rows = [
        {
            "scheme": "geometric",
            "E[K]": common.estimate(trace["clusters"]),
            "total mass": common.estimate(trace["total_mass"]),
        },
        {
            "scheme": "anchored",
            "E[K]": common.estimate(check.trace["clusters"]),
            "total mass": common.estimate(check.trace["total_mass"]),
        },
    ]
    rows[0]["correlation"] = (
        f"{np.corrcoef(*sticks.reshape(-1, 2).T)[0, 1]:.2f} (single chains {min(each):.2f} to {max(each):.2f})"
    )
    rows[1]["correlation"] = f"{np.corrcoef(*size_biased_sticks(check))[0, 1]:.2f}"
    show("Favaro and Walker, first example", rows)
    return figure
