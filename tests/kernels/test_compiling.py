"""The option `compile`. Graphs are captured for real, and run by a backend that needs no C++ compiler."""

from functools import partial

import pytest
import torch

import torchslice as ts
from tests.backends import using
from tests.studies import study, study_model

COMPILE = torch.compile


def run(sweeps, **options):
    sampler = ts.Sampler(study_model(), study(), initial_clusters=[9, 14, 20, 25], inner_sweeps=1, **options)
    steps = [sampler.step() for _ in range(sweeps)]
    return torch.stack([step["log_likelihood"] for step in steps]), {int(step["clusters"].max()) for step in steps}


def use_backend(monkeypatch, backend):
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(COMPILE, backend=backend))


def test_each_kernel_is_one_graph_that_serves_any_number_of_clusters(monkeypatch):
    graphs = []
    use_backend(monkeypatch, lambda graph, _: graphs.append(graph) or graph.forward)
    with using("torch"):
        compiled, widths = run(30, compile=True)
        assert torch.equal(compiled, run(30)[0])
    assert len(widths) > 5 and len(graphs) == 5  # four kernels, and the look-up again for a single table


def no_compiler(graph, _):
    raise OSError("no C++ compiler")


def miscompiled(graph, _):
    def wrong(*arguments):
        result = graph.forward(*arguments)
        for value in arguments:
            if isinstance(value, torch.Tensor) and value.is_floating_point():
                value.add_(1)
        return result

    return wrong


@pytest.mark.parametrize(("backend", "reason"), [(no_compiler, "failed"), (miscompiled, "other results")])
def test_the_run_says_so_and_goes_on_without(monkeypatch, backend, reason):
    use_backend(monkeypatch, backend)
    with using("torch"):
        with pytest.warns(RuntimeWarning, match=f"{reason}.*goes on without") as said:
            found, _ = run(3, compile=True)
        assert len(said) == 1 and torch.equal(found, run(3)[0])
