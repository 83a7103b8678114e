"""Incomplete rows of a full Gaussian, against SciPy and the textbook conditional distribution."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchslice.kernels.gaussian import GaussianDensities
from torchslice.numerics.device import Compute
from torchslice.numerics.random import Rng

CPU = torch.device("cpu")


def densities_of(x, chunk_rows=None):
    values = torch.tensor(np.column_stack([np.ones(len(x)), np.nan_to_num(x)]), dtype=torch.float32)
    return GaussianDensities(values, torch.tensor(~np.isnan(x)), Compute(CPU, torch.float32, chunk_rows))


def parameters(means, covariances):
    return torch.tensor(np.array(means)), torch.tensor(np.linalg.inv(np.linalg.cholesky(covariances)))


def rows_of(mean, covariance, count, share):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(mean, covariance, count).astype("float32").astype(float)
    return np.where(rng.random(x.shape) < share, np.nan, x)


TOTAL = np.vstack([np.eye(3), np.ones(3)]) / 2
CLUSTERS = {
    "loose": (np.full(4, 0.3), np.eye(4) + 0.4),
    "tight": (np.ones(4), 1e-8 * (np.eye(4) + 0.4)),
    "with a total column": (np.zeros(4), TOTAL @ TOTAL.T + 1e-7 * np.eye(4)),
}


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("may_sync", [True, False])
@pytest.mark.parametrize("name", CLUSTERS)
def test_incomplete_rows_keep_their_digits_in_float32(name, may_sync):
    mean, covariance = CLUSTERS[name]
    x, out = rows_of(mean, covariance, 70, 0.4), torch.zeros(3, 67)
    densities = densities_of(x, chunk_rows=20)
    densities.compute.may_sync = may_sync
    densities.adder(*parameters(*zip(*CLUSTERS.values(), strict=True)))(slice(3, 70), out)
    plain = [
        stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(row[seen]) if seen.any() else 0.0
        for row, seen in zip(x[3:], ~np.isnan(x[3:]), strict=True)
    ]
    assert out[list(CLUSTERS).index(name)].tolist() == pytest.approx(plain, abs=1e-4)


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("name", ["loose", "with a total column"])
def test_means_and_densities_of_the_drawn_cells_are_the_conditional_ones(name):
    (mean, covariance), index = CLUSTERS[name], list(CLUSTERS).index(name)
    x = rows_of(mean, covariance, 40, 0.45)
    cells = densities_of(x, chunk_rows=20).missing_cells
    means, roots = (value[None] for value in parameters(*zip(*CLUSTERS.values(), strict=True)))
    completed, log_density = cells.draw(means, roots, torch.full((1, 40), index), Rng(0, CPU))
    filled = cells.expect(means, roots, torch.eye(3).double()[index, :, None].expand(1, 3, 40), slice(0, 40))
    for row, values in enumerate(x):
        gone = np.isnan(values)
        assert np.array_equal(completed[0, row, 1:].numpy()[~gone], values[~gone])
        if gone.any():
            slopes = np.linalg.solve(covariance[~gone][:, ~gone], covariance[~gone][:, gone]).T
            centre = mean[gone] + slopes @ (values - mean)[~gone]
            law = stats.multivariate_normal(centre, covariance[gone][:, gone] - slopes @ covariance[~gone][:, gone])
            assert filled[row].numpy()[gone] == pytest.approx(centre, abs=1e-6)
            # The drawn cells were rounded to float32.
            assert log_density[0, row] == pytest.approx(law.logpdf(completed[0, row, 1:].numpy()[gone]), abs=2e-3)
