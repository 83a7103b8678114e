"""Hastie, Liverani and Richardson (2015), figures 2, 3, 5, 7 and 9."""

import numpy as np
import torch
from bench.tables import categorical_codes, show
from scipy import special, stats

from papers import common
from torchslice.data.simulate import simulate

WINDOW = 500
TABLES, ROWS = 10, 300
VARIANTS = {"moves (1, 2)": {"label_moves": (1, 2)}, "moves (1, 2, 3)": {}, "anchored": {"scheme": "anchored"}}


def starts():
    """The traces, and each label move's acceptance in windows."""
    sampler, draws = common.sampler("hastie_starts", simulate("cohort"))
    infos = [sampler._engine.sweep() for _ in range(draws)]  # `step` does not report single moves
    trace = {name: torch.stack([info.trace[name] for info in infos], 1).cpu().numpy() for name in infos[0].trace}
    counts = {
        move: torch.stack([info.moves[f"label_{move}"] for info in infos]).sum(2).view(-1, WINDOW, 2).sum(1).cpu()
        for move in (1, 2, 3)
    }
    return trace, {move: count[:, 0] / count[:, 1] for move, count in counts.items()}


def table_from_the_prior(alpha, rng):
    labels = []
    for row in range(ROWS):
        labels.append(len(set(labels)) if rng.random() < alpha / (alpha + row) else labels[rng.integers(row)])
    clusters, effects = max(labels) + 1, rng.normal(size=(ROWS, 10))
    codes = categorical_codes(labels, 10, 5, rng)
    eta = 2.5 * rng.standard_t(7, clusters)[labels] + effects @ (2.5 * rng.standard_t(7, 10))
    columns = {f"c{j}": codes[:, j] for j in range(10)} | {f"w{j}": effects[:, j] for j in range(10)}
    return columns | {"y": rng.random(ROWS) < special.expit(eta)}


def alpha_given(clusters):
    """E[α | K], which does not depend on the order of the sticks."""
    grid = np.linspace(0.5, 80, 800)
    logs = stats.gamma(9, scale=2).logpdf(grid) + special.gammaln(grid) - special.gammaln(grid + ROWS)
    return special.softmax(logs + clusters[..., None] * np.log(grid), -1) @ grid


def recovery(axes):
    truths = stats.gamma(9, scale=2).ppf((np.arange(TABLES) + 0.5) / TABLES)
    tables = [table_from_the_prior(alpha, np.random.default_rng(seed)) for seed, alpha in enumerate(truths)]
    grid, rows = np.linspace(0, 50, 200), [{"moves": "the prior", "mean": "18.0", "sd": "6.0"}]
    axes.plot(grid, stats.gamma(9, scale=2).pdf(grid), "k:", label="prior")
    for moves, changes in VARIANTS.items():
        traces = [common.fit("hastie_alpha", table, **changes).trace for table in tables]
        alpha, clusters = (torch.cat([trace[name] for trace in traces]).numpy() for name in ("alpha", "clusters"))
        if moves != "anchored":
            axes.plot(grid, stats.gaussian_kde(alpha.ravel(), 0.25)(grid), label=moves)
        excess = common.estimate(alpha - alpha_given(clusters))
        rows.append(
            {
                "moves": moves,
                "mean": f"{alpha.mean():.1f}",
                "sd": f"{alpha.std():.1f}",
                "α less its mean given K": excess,
            }
        )
    axes.set_title("α, pooled over tables from the prior", fontsize=10)
    axes.legend(fontsize=8)
    show("Hastie et al., recovery of α", rows)


def run():
    figure, axes = common.panels(2, 3)
    trace, rates = starts()
    initial = common.configured("hastie_starts")[1]["initial_clusters"]
    late = {
        name: trace[name][:, trace[name].shape[1] // 2 :] for name in ("log_partition_posterior", "alpha", "clusters")
    }
    for panel, (name, values) in zip(axes, late.items(), strict=False):
        panel.boxplot(values.T, tick_labels=initial, showfliers=False)
        panel.set(title=name, xlabel="initial clusters")
    axes[3].plot(trace["clusters"].T, linewidth=0.4)
    axes[3].set(title="K from each start", xlabel="sweep")
    for move, rate in rates.items():
        axes[4].plot(WINDOW * np.arange(1, len(rate) + 1), rate, "o-", markersize=3, label=f"move {move}")
    axes[4].set(title=f"acceptance per {WINDOW} sweeps", xlabel="sweep", ylim=(0, 1))
    axes[4].legend(fontsize=8)
    show(
        "Hastie et al., later half",
        [
            {"start": start} | {name: f"{v[at].mean():,.1f}" for name, v in late.items()}
            for at, start in enumerate(initial)
        ],
    )
    show(
        "Hastie et al., acceptance",
        [
            {"move": move, "first window": f"{rate[0]:.2f}", "last window": f"{rate[-1]:.2f}"}
            for move, rate in rates.items()
        ],
    )
    recovery(axes[5])
    return figure
