"""The spatial term on maps that are large enough for many blocks, and as a user meets it."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy.special import expit

import torchslice as ts
from tests.comparing import LIMIT, errors
from tests.studies import assert_same_draws, command
from torchslice import outcomes
from torchslice.kernels.dispatch import torch_forms_only

GRID = np.arange(64).reshape(8, 8)
SHIFTS = [(GRID[:, :-1], GRID[:, 1:]), (GRID[:-1], GRID[1:]), (GRID[:-1, :-1], GRID[1:, 1:])]
PAIRS = np.concatenate([*(np.stack(ends, -1).reshape(-1, 2) for ends in SHIFTS), [[64, 65], [65, 66], [67, 67]]])
"""A mainland of 64 areas in three colours, a chain of three, and an island."""
PARTS = [range(64), range(64, 67), range(67, 68)]


def table():
    """Areas with no rows and with several, and a chain whose rate the constraint keeps it from reaching."""
    rng = np.random.default_rng(0)
    area = np.append(rng.integers(64, size=110), [64, 64, 65, 66, 67])
    w = area % 8 / 4 + rng.normal(size=len(area)) / 2
    y = rng.binomial(9, expit(np.sin(area // 8) + 0.4 * w - 1 + 2 * (area > 63))).astype(float)
    return pd.DataFrame({"area": area, "w": w, "y": np.where(np.arange(len(y)) % 17, y, np.nan), "x": area % 3})


@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_the_draws_satisfy_the_score_identities(kind):
    """The gradient of the log posterior has mean 0, and its product with the value has mean -1 a dimension."""
    frame, chains = table(), 150
    prior = dist.Gamma(2.0, 0.5) if kind == "poisson" else dist.LogNormal(1.0, 1.0)
    options = {"fixed_effects": "w", "theta": dist.Normal(0.0, 2.0), "beta": dist.Normal(0.0, 1.0)}
    options["spatial"] = ts.CAR("area", PAIRS, precision=prior)
    family = outcomes.Poisson("y", **options) if kind == "poisson" else outcomes.Binomial("y", trials=9, **options)
    sampler = ts.Sampler(ts.Model(outcome=family), frame, chains=chains, initial_labels="x", device="cpu")
    engine, found = sampler._engine, []
    state, factor = engine.state, engine.likelihood.factors[-1]
    part, w, seen = state.parts[-1], (frame.w - frame.w.mean()).to_numpy(), frame.y.notna().to_numpy()
    incidence = np.eye(68)[PAIRS[:, 0]] - np.eye(68)[PAIRS[:, 1]]
    for _ in range(70):
        with engine.working():
            part = factor.update(part, state.labels, state.sizes, engine.rng).part
        u, theta, trace = (
            part.shared["area_effects"].numpy(),
            part.clusters["theta"][..., 0].numpy(),
            factor.trace(part.shared),
        )
        beta, tau = trace["beta"].numpy(), trace["spatial_precision"].numpy()[:, None]
        assert max(np.abs(u[:, areas].sum(1)).max() for areas in PARTS) < 1e-12
        eta = theta[:, frame.x] + beta * w + u[:, frame.area]
        residuals = np.where(seen, frame.y.to_numpy() - (np.exp(eta) if kind == "poisson" else 9 * expit(eta)), 0.0)
        of_u = residuals @ np.eye(68)[frame.area] - tau * (u @ incidence.T @ incidence)
        of_theta, of_beta = residuals @ np.eye(3)[frame.x] - theta / 4, residuals @ w[:, None] - beta
        of_prior = 2 - tau / 2 if kind == "poisson" else 1 - np.log(tau)
        of_tau = (65 - tau * ((u @ incidence.T) ** 2).sum(1, keepdims=True)) / 2 + of_prior
        gradients = [of_u @ incidence[:-1].T, of_theta, of_beta, of_tau]
        products = [(u * of_u)[:, areas].sum(1, keepdims=True) + len(areas) - 1 for areas in PARTS[:2]]
        products += [(beta - beta.mean()) * of_beta + 1, (np.log(tau) - np.log(tau).mean()) * of_tau + 1]
        found.append(np.concatenate(gradients + products, 1))
    assert errors(np.mean(found[25:], 0), 0.0).max() < LIMIT


def model(neighbours=PAIRS, **options):
    outcome = outcomes.Poisson("y", fixed_effects="w", spatial=ts.CAR("area", neighbours), **options)
    return ts.Model(ts.Categorical("x"), outcome=outcome)


def test_the_fused_step_is_the_torch_step():
    engine = ts.Sampler(model(), table(), chains=40, device="cpu")._engine
    state, part, start = engine.state, engine.state.parts[-1], engine.rng.generator.get_state()

    def step():
        engine.rng.generator.set_state(start)
        term = engine.likelihood.factors[-1].spatial
        return term.update(part.clusters["theta"], part.shared, state.labels, state.sizes > 0, engine.rng)

    with engine.working():
        fused = step()
        with torch_forms_only():
            torch.testing.assert_close(step(), fused)
    accepted, tried = fused[2]["areas"].sum(1)
    assert 0.5 * tried < accepted < tried


def test_a_run_opens_and_resumes_without_its_file_of_neighbours(tmp_path):
    frame, file, short = table(), tmp_path / "pairs.csv", {"chains": 2, "warmup": 3}
    frame.to_csv(tmp_path / "table.csv", index=False)
    pd.DataFrame(PAIRS, columns=["one", "other"]).to_csv(file, index=False)
    flags = ["--outcome", "y", "--family", "poisson", "--fixed-effects", "w", "--categorical", "x", "--extra-variation"]
    flags += ["--spatial", "area", "--neighbours", file, "--chains", 2, "--warmup", 3, "--draws", 4]
    assert command("fit", "--data", tmp_path / "table.csv", "--out", tmp_path / "run", *flags) == 0
    file.unlink()
    posterior = ts.resume(tmp_path / "run", draws=6)
    assert_same_draws(posterior, ts.fit(model(extra_variation=True), frame, draws=6, **short))
    with pytest.raises(ts.InputError, match="neighbours is"):
        ts.load(tmp_path / "run", model=model(PAIRS[1:], extra_variation=True))

    effects = posterior.area_effects()
    assert list(pd.read_csv(tmp_path / "run" / "areas.csv").area) == list(effects.index) == list(range(68))
    assert "Effects of the areas" in (tmp_path / "run" / "report.html").read_text()
    assert (effects.loc[67] == 0).all() and len(posterior.summary()) < 10
    ends = [effects["mean"].idxmin(), effects["mean"].idxmax()]
    low, high = posterior.predict({"x": [0, 0], "w": [1.0, 1.0], "area": ends}).mean
    assert (high / low).log().item() == pytest.approx(np.ptp(effects["mean"]), rel=0.3)
    assert posterior.log_density({"x": [0]}).isfinite().all() and "area" not in posterior.sample(3)
    for columns, message in (({}, "depends on the area 'area'"), ({"area": [99]}, "not among the neighbours: 99")):
        with pytest.raises(ts.InputError, match=message):
            posterior.predict({"x": [0], "w": [1.0]} | columns)


def test_a_row_with_no_area_is_refused_or_dropped():
    frame = table().assign(area=lambda frame: frame.area.mask(frame.index == 3))
    with pytest.raises(ts.InputError, match="The area 'area' is missing in 1 rows, first in row 4"):
        ts.Sampler(model(), frame)
    assert ts.Sampler(model(), frame, drop_missing="fixed_effects").state.labels.shape[1] == len(frame) - 1
