"""On a large table the search leaves alone the clusters that it has failed to split, and still finds them all."""

import pytest
import torch

import torchslice as ts
from tests.studies import same_partition
from torchslice.data.simulate import simulate
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.mcmc.state import State
from torchslice.mcmc.warmup.attempts import Attempts
from torchslice.numerics.groups import count_labels
from torchslice.options import Options


def state_of(labels):
    return State(labels[None], count_labels(labels[None], int(labels.max()) + 1), (), {})


def test_only_a_cluster_that_has_changed_is_tried_again():
    labels, attempts = torch.arange(20).repeat_interleave(200), Attempts(2)
    assert [int(attempts.take_due(state_of(labels), 64).sum()) for _ in range(3)] == [20, 20, 0]
    labels = labels.clone()
    labels[0], labels[400:500], labels[800:900] = 1, 3, 20
    assert attempts.take_due(state_of(20 - labels), 64)[0].flip(0).nonzero()[:, 0].tolist() == [2, 3, 4, 20]


def test_clusters_beyond_one_pass_get_their_turn_and_a_lone_one_gets_many():
    state, attempts = state_of(torch.arange(20).repeat_interleave(torch.arange(30, 10, -1))), Attempts(1)
    assert [attempts.take_due(state, 15)[0].nonzero()[:, 0].tolist() for _ in "ab"] == [[*range(15)], [*range(15, 20)]]
    attempts = Attempts(2)
    assert sum(int(attempts.take_due(state_of(torch.zeros(50, dtype=torch.int64)), 64)) for _ in range(20)) == 12


@pytest.mark.slow
def test_a_short_search_solves_a_large_table_from_every_start_and_can_be_resumed():
    frame, options = simulate("categorical", 9000), Options(chains=3, initial_clusters=[1, 5, 50], device="cpu")
    problem = Problem.of(ts.Model(ts.Categorical("c*", prior="learned")), frame, options)
    engine, resumed = Engine(problem), Engine(problem)
    engine.warmup.begin(60)
    for _ in range(8):
        engine.sweep()
    assert engine.warmup.search.tried is not None
    resumed.restore(engine.state_dict(), problem.schema)
    for _ in range(5):
        engine.sweep(), resumed.sweep()
    assert torch.equal(engine.state.labels, resumed.state.labels)
    while engine.warmup.remaining:
        engine.sweep()
    assert all(same_partition(labels, frame.truth) for labels in engine.state.labels)
