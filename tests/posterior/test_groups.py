"""Partitions into a given number of clusters, and the groups that the results lead with."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from tests.studies import same_partition
from torchslice.cli.printing import print_results
from torchslice.run.results import cluster_lines

HELD = {"chains": 2, "warmup": 0, "draws": 10, "search": False, "split_merge": 1e-9}
"""The chains keep the sure clusters that they start in."""


def narrow(dims, diagonal=False):
    prior = ts.NormalInverseWishart([0.0] * dims, 1e-3, 30, (27 * np.eye(dims)).tolist())
    return ts.Gaussian("x", prior=prior, diagonal=diagonal)


@pytest.mark.parametrize("diagonal", [False, True])
def test_sure_clusters_are_joined_by_their_parameters_and_outliers_use_up_no_group(diagonal):
    """The two smallest of the four real clusters lie far apart, so joining by size alone would be wrong."""
    centres = np.array([[0, 0], [12, 0], [0, 80], [12, 80], [300, 0], [0, 400]])
    labels = np.repeat(range(6), [200, 40, 180, 50, 1, 6])
    x = centres[labels] + np.random.default_rng(0).normal(size=(len(labels), 2))
    posterior = ts.fit(ts.Model(narrow(2, diagonal)), {"x": x}, initial_labels=labels, **HELD)
    assert posterior.partition(clusters=2).tolist() == np.array([0, 0, 1, 1, 0, 1])[labels].tolist()
    assert same_partition(posterior.partition(clusters=4)[labels < 4], labels[labels < 4])
    assert same_partition(posterior.partition(clusters=6), labels)
    for method, count in [("vi", 1), ("binder", 3), ("map", 3), ("vi", 9), ("vi", len(labels))]:
        sizes = posterior.partition(method, clusters=count).bincount()
        assert len(sizes) == count and (sizes.diff() <= 0).all() and sizes.min() > 0
    for wrong in (0, 2.5, True, "3", len(labels) + 1):
        with pytest.raises(ts.InputError, match="clusters"):
            posterior.partition(clusters=wrong)


def test_categorical_clusters_and_outcomes_are_joined_by_their_profiles():
    labels, rng = np.repeat(range(4), [120, 30, 100, 40]), np.random.default_rng(0)
    codes = np.column_stack([*[labels // 2] * 20, *[labels % 2] * 8])
    by_codes = ts.fit(ts.Model(ts.Categorical("x")), {"x": codes}, initial_labels=labels, **HELD)
    counts = {"y": rng.poisson(np.array([100, 300, 30_000, 60_000])[labels])}
    by_outcome = ts.fit(ts.Model(outcome=ts.outcomes.Poisson("y")), counts, initial_labels=labels, **HELD)
    for posterior in (by_codes, by_outcome):
        assert same_partition(posterior.partition(clusters=2), labels // 2)


def test_well_separated_clusters_are_not_grouped_however_many():
    labels = np.arange(600) % 20
    x = np.column_stack([15 * labels, 0 * labels]) + np.random.default_rng(0).normal(size=(600, 2))
    analysis = ts.fit(ts.Model(narrow(2)), {"x": x}, initial_labels=labels, **HELD)._analysis
    assert same_partition(analysis.partition(), labels) and analysis.groups is None
    assert list(cluster_lines(analysis, np.ones(600, bool))) == ["row", "cluster", "certainty"]


def test_the_results_lead_with_groups_where_many_clusters_overlap(tmp_path, capsys):
    """Three distant lattices, each of nine clusters that overlap their neighbours."""
    labels = np.arange(1620) % 27
    island = labels // 9
    centres = 2.8 * np.column_stack([labels % 3, labels // 3 % 3]) + np.array([[0, 0], [70, 0], [35, 60]])[island]
    x = centres + np.random.default_rng(0).normal(size=(1620, 2))
    prior = ts.NormalInverseWishart([0.0, 0.0], 1e-3, 3000, (3000 * np.eye(2)).tolist())
    posterior = ts.fit(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x}, initial_labels=labels, out=tmp_path, **HELD)
    lines = pd.read_csv(tmp_path / "clusters.csv")
    assert (lines.groupby("cluster").certainty.mean() < 0.9).sum() > 12
    assert same_partition(lines.group, island) and lines.group.tolist() == posterior.partition(clusters=3).tolist()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("<h2>Groups") < page.index("<h2>How the clusters join") < page.index("<h2>Clusters")
    print_results(posterior._analysis, tmp_path)
    printed = " ".join(capsys.readouterr().out.split())
    assert "all rows in 3 groups" in printed and "No group is wholly settled." in printed


def test_a_cluster_that_only_collects_doubtful_rows_is_divided_before_joining():
    """Along a line of overlapping clusters, a partition that lumps them all still gives groups of neighbours."""
    labels = np.arange(600) % 12
    x = (2.0 * labels + np.random.default_rng(0).normal(size=600))[:, None]
    prior = ts.NormalInverseWishart([11.0], 1e-2, 3000, [[3000.0]])
    posterior = ts.fit(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x}, initial_labels=labels, **HELD)
    posterior._analysis._partitions["vi"] = torch.tensor(np.select([labels == 0, labels == 11], [1, 2]))
    thirds = pd.Series(x[:, 0]).groupby(posterior.partition(clusters=3).numpy())
    assert thirds.size().min() > 100 and thirds.std().max() < 0.5 * x.std()


def test_rows_and_partitions_may_be_tensors_on_any_device():
    class OffTheCpu(torch.Tensor):
        """Like a CUDA tensor, it gives NumPy its values only after `.cpu()`."""

        def __array__(self, *arguments, **options):
            raise TypeError("Use Tensor.cpu() to copy the tensor to host memory first.")

        numpy = __array__

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    posterior = ts.fit(ts.Model(ts.Gaussian("x")), {"x": [0.0, 0.1, 5, 5.1]}, chains=2, warmup=2, draws=6)
    rows, partition = torch.tensor([3, 0]), torch.tensor([0.0, 0, 1, 1], requires_grad=True)
    assert torch.equal(posterior.similarity(rows.as_subclass(OffTheCpu)), posterior.similarity([3, 0]))
    assert torch.equal(posterior.certainty(partition.as_subclass(OffTheCpu)), posterior.certainty([0, 0, 1, 1]))
    assert posterior.profiles(partition.as_subclass(OffTheCpu)).equals(posterior.profiles([0, 0, 1, 1]))
