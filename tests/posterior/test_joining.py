"""The groups of a table without an outcome: their number, their shapes, and their storage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from tests.studies import same_partition
from torchslice.posterior.partitions import joining
from torchslice.sklearn import DirichletProcessMixture

SHORT = {"chains": 2, "warmup": 60, "draws": 20}
HELD = {"chains": 2, "warmup": 0, "draws": 6, "search": False, "split_merge": 1e-9}
"""The chains keep the sure clusters that they start in."""
LEARNED = ts.Model(ts.Gaussian("x", prior="learned"))


def narrow(dims, diagonal=False):
    prior = ts.NormalInverseWishart([0.0] * dims, 1e-3, 300, (300 * np.eye(dims)).tolist())
    return ts.Gaussian("x", prior=prior, diagonal=diagonal)


@pytest.fixture(scope="module")
def rings(tmp_path_factory):
    x, classes = make_circles(800, noise=0.04, factor=0.5, random_state=0)
    folder = tmp_path_factory.mktemp("rings")
    return ts.fit(LEARNED, {"x": x}, out=folder, **SHORT), classes, folder


@pytest.mark.slow
def test_groups_follow_curves_that_take_many_clusters(rings):
    posterior, classes, _ = rings
    assert len(posterior.partition().unique()) > 6
    for found in (posterior.groups(), posterior.groups(2), posterior.partition(clusters=2)):
        assert len(found.unique()) == 2 and adjusted_rand_score(classes, found) > 0.98


@pytest.mark.slow
def test_any_number_of_groups_can_be_had_and_a_stored_run_gives_the_same_without_its_table(rings):
    posterior, _, folder = rings
    for stored in (ts.load(folder), pickle.loads(pickle.dumps(posterior))):
        assert stored._analysis.rows.table is None
        assert stored.groups().equal(posterior.groups())
        for count in (1, 3, 5, 60):
            assert stored.groups(count).equal(posterior.groups(count))
            assert len(stored.groups(count).unique()) == count
    assert (pd.crosstab(posterior.groups(5).numpy(), posterior.groups().numpy()) > 0).sum(axis=1).max() == 1


@pytest.mark.parametrize("shape", ["uniform", "skewed"])
def test_one_population_is_one_group_however_many_clusters_it_takes(shape):
    rng = np.random.default_rng(0)
    x = rng.random((800, 2)) if shape == "uniform" else rng.gamma(2, size=(800, 4))
    posterior = ts.fit(LEARNED, {"x": x}, **SHORT)
    assert len(posterior.partition().unique()) > 2
    assert not posterior.groups().any()


@pytest.mark.filterwarnings("ignore:A wild value")
@pytest.mark.parametrize("most_rows", [20_000, 600])
def test_plainly_separate_clusters_stay_apart_however_small_and_however_they_are_nested(most_rows, monkeypatch):
    """Ten distant families of four, of which most have fewer rows than a row has neighbours. One row is wild."""
    monkeypatch.setattr(joining, "_MAX_ROWS", most_rows)
    labels = np.repeat(range(40), [300, 100, 8, 8] + [8] * 36)
    centres = np.column_stack([300 * (labels // 4) + 14 * (labels % 2), 14 * (labels // 2 % 2)])
    x = np.vstack([centres + np.random.default_rng(0).normal(size=centres.shape), [[2700, 5000]]])
    found = ts.fit(ts.Model(narrow(2)), {"x": x}, initial_labels=[*labels, 40], **HELD).groups()
    assert same_partition(found[:-1], labels) and found.max() == 39 and found[-1] in found[:-1][labels >= 36]


def test_a_rare_cluster_of_a_wide_table_with_missing_cells_stays_apart():
    rng, labels = np.random.default_rng(0), np.repeat(range(3), [500, 300, 25])
    x = rng.normal(size=(3, 80))[labels] + rng.normal(size=(len(labels), 80))
    data = {"x": np.where(rng.random(x.shape) < 0.1, np.nan, x), "c": rng.choice(["a", "b", None], len(x))}
    model = ts.Model(narrow(80, diagonal=True), ts.Categorical("c"))
    assert same_partition(ts.fit(model, data, initial_labels=labels, **HELD).groups(), labels)


def test_knots_of_near_copies_are_no_groups():
    """Each knot has all its links to itself."""
    rng, knots, classes = np.random.default_rng(0), np.repeat(range(12), 8), np.arange(612) % 2
    x = 3.0 * classes[:, None] + rng.normal(size=(612, 12))
    x = np.vstack([x[12:], x[knots] + 0.02 * rng.normal(size=(96, 12))])
    classes, start = np.concatenate([classes[12:], classes[knots]]), np.concatenate([classes[12:], 2 + knots])
    prior = ts.NormalInverseWishart([1.5] * 12, 1e-3, 14, (0.01 * np.eye(12)).tolist())
    posterior = ts.fit(ts.Model(ts.Gaussian("x", prior=prior)), {"x": x}, initial_labels=start, **HELD)
    assert len(posterior.partition().unique()) > 8
    assert same_partition(posterior.groups(), classes)


@pytest.mark.parametrize(("gap", "decimals", "count"), [(8, 6, 2), (0, 6, 1), (8, 0, 1)])
def test_a_valley_outweighs_a_partial_overlap_unless_the_rows_are_copies(gap, decimals, count):
    """One chain in three has the two halves in one cluster."""
    x = np.random.default_rng(0).normal(size=600)
    labels = np.repeat([0, 1], 300)
    x = (x + gap * labels if gap else np.sort(x)).round(decimals)[:, None]
    overlaps = np.array([[250.0, 50.0], [50.0, 250.0]])
    branches = joining._Branches(x, labels, overlaps, overlaps)
    joining._join_into_groups(branches, x, labels)
    assert branches.alive.sum() == count


def test_a_table_of_counts_with_one_weak_association_is_one_group():
    """Its rows have so many copies that no link leaves a cell."""
    cells = pd.DataFrame([(a, b, c) for a in "xy" for b in "xy" for c in "xy"], columns=list("abc"))
    cells["n"] = [130, 90, 90, 90, 90, 90, 90, 130]
    posterior = ts.fit(ts.Model(ts.Categorical(list("abc"))), cells, frequencies="n", **SHORT)
    assert posterior.groups().tolist() == [0] * 8


def test_without_the_table_or_a_stored_tree_the_draws_alone_join_the_clusters():
    """Two distant lines, each of six clusters that overlap their neighbours. Overlap alone can leave one in parts."""
    labels = np.arange(900) % 12
    x = (2.0 * labels + 50 * (labels // 6) + np.random.default_rng(0).normal(size=900))[:, None]
    posterior = ts.fit(ts.Model(narrow(1)), {"x": x}, initial_labels=labels, **HELD)
    posterior._analysis.rows.table = None
    lines_of_groups = pd.Series(labels // 6).groupby(posterior.groups().numpy()).nunique()
    assert len(lines_of_groups) <= 6 and lines_of_groups.max() == 1 and not posterior._analysis.tree().located
    assert posterior.groups(4).equal(posterior.partition(clusters=4))


def test_the_groups_ignore_an_outcome_that_has_no_feedback():
    rng, labels = np.random.default_rng(0), np.arange(200) % 2
    data = {"x": (12.0 * labels + rng.normal(size=200))[:, None], "y": rng.integers(2, size=200)}
    model = ts.Model(narrow(1), outcome=ts.outcomes.Bernoulli("y", feedback=False))
    assert same_partition(ts.fit(model, data, initial_labels=labels, **HELD).groups(), labels)


@pytest.mark.slow
def test_the_estimator_labels_rows_by_their_groups():
    x, classes = make_moons(500, noise=0.06, random_state=0)
    mixture = DirichletProcessMixture(random_state=0, **SHORT).fit(x)
    assert len(mixture.posterior_.partition().unique()) > 4
    assert adjusted_rand_score(classes, mixture.labels_) > 0.98
    assert (mixture.predict(x) == mixture.labels_).mean() > 0.98
