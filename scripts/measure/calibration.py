"""Simulation-based calibration of the outcome models and terms, learned priors and selection, and risks' coverage."""

from functools import partial

import numpy as np
import pyro.distributions as dist
from bench.tables import categorical_codes, show
from scipy import linalg, special, stats

import torchslice as ts

ROWS, COLUMNS, CHAINS = 200, 8, 9
LEARNED_ROWS = 100
SWEEPS_FROM_THE_TRUTH = 60
FROM_THE_TRUTH = {"chains": CHAINS, "search": False, "split_merge": 0.1}
PRIORS = {"fixed_effects": "w", "theta": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
FAMILIES = {
    "scale": ts.outcomes.Normal("y", scale=dist.LogNormal(0.0, 0.3), **PRIORS),
    "shape": ts.outcomes.Weibull("y", event="event", shape=dist.LogNormal(0.0, 0.3), **PRIORS),
}


def chinese_restaurant(alpha, rows, rng):
    labels = np.zeros(rows, dtype=int)
    for row in range(1, rows):
        labels[row] = labels.max() + 1 if rng.random() < alpha / (alpha + row) else labels[rng.integers(row)]
    return labels


def rank_rows(title, found):
    for name, values in found.items():
        counts = np.bincount(np.array(values) // 2, minlength=5)
        bins, p = " ".join(map(str, counts)), f"{stats.chisquare(counts).pvalue:.2f}"
        yield {"model": title, "parameter": name, "ranks in five bins": bins, "p (χ²)": p}


def from_the_prior(dispersion, rng):
    truth = {"alpha": rng.gamma(2), "beta": rng.normal(0, 0.5), dispersion: rng.lognormal(0, 0.3)}
    labels = chinese_restaurant(truth["alpha"], ROWS, rng)
    w = rng.normal(size=ROWS)
    eta = rng.normal(size=labels.max() + 1)[labels] + truth["beta"] * (w - w.mean())
    data = {"x": categorical_codes(labels, COLUMNS, 4, rng), "w": w}
    if dispersion == "scale":
        return truth, data | {"y": rng.normal(eta, truth["scale"])}
    times, censored = (rng.exponential(size=ROWS) * np.exp(-eta)) ** (1 / truth["shape"]), rng.exponential(3, ROWS)
    return truth, data | {"y": np.minimum(times, censored), "event": times < censored}


def ranks(repeats):
    """The truth's rank among the last draws of independent chains is uniform if the sampler is exact."""
    rows = []
    for dispersion, family in FAMILIES.items():
        found = {name: [] for name in ("alpha", "beta", dispersion)}
        for seed in range(repeats):
            truth, data = from_the_prior(dispersion, np.random.default_rng([seed, len(rows)]))
            sampler = ts.Sampler(
                ts.Model(ts.Categorical("x", levels=4), outcome=family),
                data,
                chains=CHAINS,
                initial_clusters=10,
                search=False,
                split_merge=0.25,
                seed=seed,
            )
            sampler.warmup(150)
            info = sampler.step()
            for name, values in found.items():
                values.append(int((info[name].flatten() < truth[name]).sum()))
        rows += rank_rows(type(family).__name__, found)
    show(f"Ranks over {repeats} tables of {ROWS} rows from the prior", rows)


def from_the_learned_priors(schema, rng):
    """A table of the three learned blocks, given the centres, scales and correlations that the sampler keeps."""
    labels = chinese_restaurant(1.0, LEARNED_ROWS, rng)
    clusters, a = labels.max() + 1, 0.02 + rng.exponential(2, (3, 4))
    truth = {"clusters": clusters + rng.uniform(-0.5, 0.5), "dirichlet_concentration": np.exp(np.log(a).mean())}
    edges = np.stack([rng.dirichlet(each, clusters) for each in a], 1).cumsum(2)[labels, :, :-1]
    data = {"c": (rng.random((LEARNED_ROWS, 3, 1)) > edges).sum(2)}
    for name, end, size, block in zip("fd", ("", "_2"), (3, 1), schema["blocks"][1:], strict=True):
        df, kappa = size + rng.lognormal(np.log(size + 2), 1.5), rng.beta(0.5, 1)
        shape = np.array(block.get("correlation", 1.0)) / (4 * size)
        typical = [np.atleast_2d(stats.wishart(size, shape).rvs(random_state=rng)) for _ in range(3 // size)]
        x = np.empty((LEARNED_ROWS, 3))
        for cluster in range(clusters):
            covariance = linalg.block_diag(*(stats.invwishart(df, df * w).rvs(random_state=rng) for w in typical))
            mean = rng.multivariate_normal(np.zeros(3), covariance / kappa)
            x[labels == cluster] = rng.multivariate_normal(mean, covariance, (labels == cluster).sum())
        data[name] = np.where(rng.random(x.shape) < 0.05, np.nan, block["centre"] + x * block["scale"])
        width = np.exp(np.log([w.diagonal() for w in typical]).mean() / 2)
        truth |= {f"gaussian_df{end}": df, f"gaussian_kappa{end}": kappa, f"gaussian_width{end}": width}
    return truth, data, labels


def learned_ranks(repeats):
    """Chains start from the true labels, which are a draw from the posterior, and from the default hyperparameters."""
    blocks = [ts.Categorical("c", levels=4, prior="learned"), ts.Gaussian("f", prior="learned")]
    model = ts.Model(*blocks, ts.Gaussian("d", prior="learned", diagonal=True), process=ts.DirichletProcess(1.0))
    shape, rng, found = (LEARNED_ROWS, 3), np.random.default_rng(0), {}
    first = {"c": rng.integers(4, size=shape), "f": rng.normal(size=shape), "d": rng.normal(size=shape)}
    schema = ts.Sampler(model, first).state_dict()["schema"]
    for seed in range(repeats):
        truth, data, labels = from_the_learned_priors(schema, np.random.default_rng([seed, 1]))
        sampler = ts.Sampler(
            model, first, chains=CHAINS, initial_labels=labels, search=False, split_merge=0.1, seed=seed
        )
        sampler.set_data(data)  # the standardising stays that of `first`, so the prior does not depend on the data
        sampler.warmup(100)
        info = {name: value.numpy() for name, value in sampler.step().items()}
        info["clusters"] = info["clusters"] + rng.uniform(-0.5, 0.5, CHAINS)  # breaks ties at random
        for name, value in truth.items():
            found.setdefault(name, []).append(int((info[name] < value).sum()))
    show(f"Ranks over {repeats} tables of {LEARNED_ROWS} rows from the prior", list(rank_rows("learned", found)))


def add_ranks(found, truth, sampler, rng):
    """Each true value's rank among the chains' last draws. Ties, as of counts or at a spike, are broken at random."""
    sampler.warmup(SWEEPS_FROM_THE_TRUTH)
    info = {name: value.numpy().reshape(CHAINS, -1) for name, value in sampler.step().items()}
    shared = sampler.state_dict()["engine"]["state"]["parts"][-1]["shared"]
    info = {name: value.numpy().reshape(CHAINS, -1) for name, value in shared.items()} | info
    for name, value in truth.items():
        key, _, index = name.removesuffix("]").partition("[")
        draws = info[key][:, int(index or 0)]
        found.setdefault(name, []).append(int((draws < value).sum() + rng.integers((draws == value).sum() + 1)))


def small_map():
    """Pairs of areas, and the graph's Laplacian: a grid of 5 × 5, a triangle with a tail, and an island."""
    cells = np.arange(25).reshape(5, 5)
    grid = [np.stack([side[1:], side[:-1]], -1).reshape(-1, 2) for side in (cells, cells.T)]
    pairs = np.concatenate([*grid, [[25, 26], [26, 27], [25, 27], [27, 28], [29, 29]]])
    incidence = np.eye(30)[pairs[:, 0]] - np.eye(30)[pairs[:, 1]]
    return pairs, incidence.T @ incidence


def further_families():
    """By name: the family, the name of its dispersion, and y given η and that. A dispersion is LogNormal(-½, ½)."""
    outcomes, spread = ts.outcomes, dist.LogNormal(-0.5, 0.5)
    on_map = PRIORS | {"spatial": ts.CAR("area", small_map()[0], precision=dist.Gamma(3.0, 1.0))}
    varying = {"extra_variation": True, "extra_scale": spread}
    return {
        "spatial_quantile": (
            outcomes.Quantile("y", 0.8, scale=spread, **on_map),
            "scale",
            lambda eta, s, rng: eta + s * (rng.exponential(1 / 0.8, len(eta)) - rng.exponential(1 / 0.2, len(eta))),
        ),
        "negative_binomial": (
            outcomes.NegativeBinomial("y", exposure=3, dispersion=spread, **PRIORS),
            "dispersion",
            lambda eta, s, rng: rng.poisson(3 * np.exp(eta) * rng.gamma(1 / s, s, len(eta))),
        ),
        "spatial_extra_poisson": (
            outcomes.Poisson("y", exposure=3, **varying, **on_map),
            "extra_scale",
            lambda eta, s, rng: rng.poisson(3 * np.exp(rng.normal(eta, s))),
        ),
        "extra_binomial": (
            outcomes.Binomial("y", trials=6, **varying, **PRIORS),
            "extra_scale",
            lambda eta, s, rng: rng.binomial(6, special.expit(rng.normal(eta, s))),
        ),
        "cluster_shapes": (
            outcomes.Weibull("y", event="event", shape=spread, shared_shape=False, **PRIORS),
            "mean_shape",
            lambda eta, s, rng: (rng.exponential(size=len(eta)) * np.exp(-eta)) ** (1 / s),
        ),
        "extra_bernoulli": (
            outcomes.Bernoulli("y", **varying, **PRIORS),
            "extra_scale",
            lambda eta, s, rng: rng.binomial(1, special.expit(rng.normal(eta, s))),
        ),
    }


def from_a_further_family(family, dispersion, draw, rng):
    labels, w = chinese_restaurant(1.0, LEARNED_ROWS, rng), rng.normal(size=LEARNED_ROWS)
    clusters = labels.max() + 1
    spread = rng.lognormal(-0.5, 0.5, clusters)[labels] if dispersion == "mean_shape" else rng.lognormal(-0.5, 0.5)
    truth = {"clusters": clusters, "beta": rng.normal(0, 0.5), dispersion: np.mean(spread)}
    eta = rng.normal(size=clusters)[labels] + truth["beta"] * (w - w.mean())
    edges = rng.dirichlet([1.0] * 4, (clusters, 4)).cumsum(2)[labels, :, :-1]
    data = {"x": (rng.random((LEARNED_ROWS, 4, 1)) > edges).sum(2), "w": w, "area": rng.integers(30, size=len(w))}
    if family.spatial:
        truth["spatial_precision"] = rng.gamma(3)
        effects = rng.multivariate_normal(np.zeros(30), linalg.pinvh(truth["spatial_precision"] * small_map()[1]))
        eta += effects[data["area"]]
        if dispersion != "scale":  # the sampler holds those of a continuous outcome in standardised units
            truth["area_effects"] = effects[0]
    y = np.where(rng.random(len(w)) < 0.05, np.nan, draw(eta, spread, rng))
    if dispersion == "mean_shape":
        censored = rng.exponential(3, len(w))
        return truth, data | {"y": np.minimum(y, censored), "event": y < censored}, labels
    return truth, data | {"y": y}, labels


def further_ranks(name, repeats):
    """Chains start from the true labels, and from the sampler's own first values of all else."""
    families = further_families()
    family, dispersion, draw = families[name]
    model, found = ts.Model(ts.Categorical("x", levels=4), outcome=family, process=ts.DirichletProcess(1.0)), {}
    for seed in range(repeats):
        rng = np.random.default_rng([seed, 2, list(families).index(name)])
        truth, data, labels = from_a_further_family(family, dispersion, draw, rng)
        add_ranks(found, truth, ts.Sampler(model, data, initial_labels=labels, seed=seed, **FROM_THE_TRUTH), rng)
    show(f"Ranks over {repeats} tables of {LEARNED_ROWS} rows from the prior", list(rank_rows(name, found)))


def families_with_terms():
    """By name: a family with learned intercepts and main effects, and y given η `[rows, predictors]`."""
    outcomes = ts.outcomes
    terms = {"theta": "learned", "main_effects": True, "fixed_effects": "w", "beta": PRIORS["beta"]}
    return {
        "terms_binomial": (
            outcomes.Binomial("y", trials=5, **terms),
            lambda eta, rng: rng.binomial(5, special.expit(eta[:, 0])),
        ),
        "terms_normal": (outcomes.Normal("y", scale=0.3, **terms), lambda eta, rng: rng.normal(eta[:, 0], 0.3)),
        "terms_categorical": (
            outcomes.Categorical("y", **terms),
            lambda eta, rng: (np.pad(eta, ((0, 0), (1, 0))) + rng.gumbel(size=(len(eta), 3))).argmax(1),
        ),
    }


def from_the_terms(predictors, rng):
    """Binary columns that mark the clusters, and numbers that are only described. Their terms are as in the manual."""
    labels, w = chinese_restaurant(1.0, LEARNED_ROWS, rng), rng.normal(size=LEARNED_ROWS)
    clusters, root = labels.max() + 1, np.linalg.cholesky((np.eye(predictors) + 1) / 2)
    marks = 1.0 * (rng.random((LEARNED_ROWS, 6)) < rng.random((clusters, 6))[labels])
    numbers = np.where(rng.random((LEARNED_ROWS, 6)) < 0.05, np.nan, rng.normal(size=(LEARNED_ROWS, 6)))
    sds, absent = np.nanstd(numbers, 0, ddof=1), np.isnan(numbers)
    slopes = np.nan_to_num((numbers - np.nanmean(numbers, 0)) / sds)
    design = np.hstack([slopes, absent - absent.mean(0), (marks - marks.mean(0)) * np.sqrt(2)])
    variance = (1 - absent.mean(0)).sum() + design[:, 6:].var(0).sum()
    tau, sigma, centre = (
        abs(rng.normal()),
        abs(rng.standard_t(4)) / np.sqrt(variance),
        2.5 * rng.standard_t(7, predictors),
    )
    theta = centre + tau * rng.normal(size=(clusters, predictors)) @ root.T / np.sqrt(
        rng.chisquare(4, (clusters, 1)) / 4
    )
    gamma, beta = sigma * rng.normal(size=(design.shape[1], predictors)) @ root.T, rng.normal(0, 0.5, predictors)
    truth = {"clusters": clusters, "beta": beta[0], "theta_scale": tau, "main_effect_scale": sigma}
    truth |= {"theta_centre": centre[0], "main_effects": gamma[0, 0]}
    eta = theta[labels] + design @ gamma + np.outer(w - w.mean(), beta)
    return truth, {"c": marks, "x": numbers, "w": w}, labels, eta


def terms_ranks(name, repeats):
    """Chains start from the true labels, and from the sampler's own first values of all else."""
    families, found = families_with_terms(), {}
    (family, draw), predictors = families[name], 2 if name == "terms_categorical" else 1
    blocks = ts.Categorical("c", levels=2), ts.Gaussian("x", diagonal=True, active=False)
    model = ts.Model(*blocks, outcome=family, process=ts.DirichletProcess(1.0))
    standard = np.random.default_rng(0).normal(size=LEARNED_ROWS)
    first_y = stats.zscore(standard, ddof=1) if name == "terms_normal" else np.arange(LEARNED_ROWS) % 3
    for seed in range(repeats):
        rng = np.random.default_rng([seed, 4, list(families).index(name)])
        truth, data, labels, eta = from_the_terms(predictors, rng)
        sampler = ts.Sampler(model, data | {"y": first_y}, initial_labels=labels, seed=seed, **FROM_THE_TRUTH)
        sampler.set_data(data | {"y": draw(eta, rng)})  # the levels and units of y stay those of `first_y`
        add_ranks(found, truth, sampler, rng)
    show(f"Ranks over {repeats} tables of {LEARNED_ROWS} rows from the prior", list(rank_rows(name, found)))


def from_continuous_selection(schema, rng):
    """A table of a categorical and a Gaussian block under learned priors, given the baselines of `schema`."""
    labels, (categorical, gaussian) = chinese_restaurant(1.0, LEARNED_ROWS, rng), schema["blocks"]
    clusters, weights = labels.max() + 1, rng.beta(0.5, 0.5, 8) * rng.integers(2, size=8)
    a, baseline = 0.02 + rng.exponential(2, (4, 3)), np.reshape(categorical["counts"], (4, 3)) / LEARNED_ROWS
    own = np.stack([rng.dirichlet(each, clusters) for each in a], 1)
    edges = (baseline + weights[:4, None] * (own - baseline)).cumsum(2)[labels, :, :-1]
    df, kappa, typical = 1 + rng.lognormal(np.log(3), 1.5), rng.beta(0.5, 1), rng.chisquare(1, 4) / 4
    sd = np.sqrt(df * typical / rng.chisquare(df, (clusters, 4)))
    x = rng.normal((weights[4:] * rng.normal(0, sd / kappa**0.5))[labels], sd[labels])
    data = {"c": (rng.random((LEARNED_ROWS, 4, 1)) > edges).sum(2), "x": gaussian["centre"] + x * gaussian["scale"]}
    truth = {"clusters": clusters, "dirichlet_concentration": np.exp(np.log(a).mean())}
    truth |= {"gaussian_df": df, "gaussian_kappa": kappa, "gaussian_width": np.exp(np.log(typical).mean() / 2)}
    truth |= {f"relevance[{column}]": weights[column] for column in (0, 1, 4, 5)}
    return truth, {name: np.where(rng.random(x.shape) < 0.05, np.nan, cells) for name, cells in data.items()}, labels


def selection_ranks(repeats):
    options = {"prior": "learned", "select": "continuous"}
    blocks = ts.Categorical("c", levels=3, **options), ts.Gaussian("x", diagonal=True, **options)
    model, rng, found = ts.Model(*blocks, process=ts.DirichletProcess(1.0)), np.random.default_rng(0), {}
    first = {"c": rng.choice(3, (LEARNED_ROWS, 4), p=[0.6, 0.3, 0.1]), "x": rng.normal(size=(LEARNED_ROWS, 4))}
    schema = ts.Sampler(model, first).state_dict()["schema"]
    for seed in range(repeats):
        rng = np.random.default_rng([seed, 3])
        truth, data, labels = from_continuous_selection(schema, rng)
        sampler = ts.Sampler(model, first, initial_labels=labels, seed=seed, **FROM_THE_TRUTH)
        sampler.set_data(data)  # the baselines stay those of `first`, so the prior does not depend on the data
        add_ranks(found, truth, sampler, rng)
    rows = list(rank_rows("continuous selection", found))
    show(f"Ranks over {repeats} tables of {LEARNED_ROWS} rows from the prior", rows)


def coverage(repeats):
    hits = {"a cluster's risk, from profiles": [], "a new row's risk, from predict": []}
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        labels, w, theta = rng.integers(6, size=1206), rng.normal(size=1206), rng.normal(-0.5, 1, 6)
        labels[-6:] = range(6)
        risk = special.expit(theta[labels] + 0.5 * (w - w[:-6].mean()))
        data = {"x": categorical_codes(labels, 40, 4, rng), "w": w, "y": rng.random(1206) < risk}
        model = ts.Model(ts.Categorical("x", levels=4), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"))
        posterior = ts.fit(
            model, {name: values[:-6] for name, values in data.items()}, chains=2, warmup=40, draws=150, seed=seed
        )
        found, partition = posterior.profiles().query("kind == 'risk' and size > 20"), posterior.partition().numpy()
        true = special.expit(
            theta[[np.bincount(labels[:-6][partition == cluster]).argmax() for cluster in found.cluster]]
        )
        new = posterior.predict({name: values[-6:] for name, values in data.items()}).to_frame()
        for each, interval, value in zip(hits.values(), (found, new), (true, risk[-6:]), strict=True):
            each += list((interval.lower <= value) & (value <= interval.upper))
    show(
        "Coverage of 95% intervals",
        [{"of": name, "intervals": len(each), "cover": f"{np.mean(each):.1%}"} for name, each in hits.items()],
    )


def calibration(given):
    parts = {"outcomes": ranks, "learned": learned_ranks, "selection": selection_ranks}
    parts |= {name: partial(further_ranks, name) for name in further_families()}
    parts |= {name: partial(terms_ranks, name) for name in families_with_terms()}
    parts["coverage"] = lambda repeats: coverage(repeats // 2)
    for part in given.chosen(parts).values():
        part(given.repeats)
