"""Walker (2007), figures 1 and 2."""

from bench.tables import show

from papers import common


def run():
    data = common.normals([-4, 0, 8], [1, 1, 1], 50)
    posterior = common.fit("walker", data)
    check = common.fit("walker", data, scheme="anchored", chains=32, warmup=300, draws=700)
    figure, (left, right) = common.panels(1, 2)
    common.draw_density(left, posterior, data, "predictive density")
    right.plot(common.running_mean(posterior.trace["clusters"]), linewidth=1)
    right.axhline(check.trace["clusters"].mean(), color="k", linestyle=":")
    right.set(title="running mean of K (dotted: anchored)", xlabel="sweep", ylim=(1, 14))
    show(
        "Walker",
        [
            {
                "E[K], walker": common.estimate(posterior.trace["clusters"][:, 2000:]),
                "E[K], anchored": common.estimate(check.trace["clusters"]),
            }
        ],
    )
    return figure
