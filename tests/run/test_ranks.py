"""Which device a rank takes, and who reports its mistakes. Real processes are in test_processes.py."""

import socket
import sys

import pytest
import torch

import torchslice as ts
from tests.studies import command, study
from torchslice.run import driver, ranks
from torchslice.run.ranks import Ranks


def with_gpus(monkeypatch, count):
    """Returns the list of devices that are made current."""
    current = []
    answers = {"is_available": lambda: True, "device_count": lambda: count, "current_device": lambda: 0}
    for name, answer in (answers | {"set_device": current.append}).items():
        monkeypatch.setattr(torch.cuda, name, answer)
    return current


@pytest.mark.parametrize(
    ("gpus", "asked", "taken"),
    [(1, None, [0, 0, 0]), (2, None, [0, 1, 0]), (4, "cuda", [0, 1, 2]), (4, "cuda:3", [3, 3, 3])],
)
def test_ranks_take_the_gpus_in_turn_unless_one_is_named(monkeypatch, gpus, asked, taken):
    current = with_gpus(monkeypatch, gpus)
    devices = [Ranks(3 + local, 6, local).choose_device(asked) for local in range(3)]
    assert devices == current == [torch.device("cuda", index) for index in taken]


def test_a_gpu_that_is_not_there_is_refused(monkeypatch):
    with_gpus(monkeypatch, 2)
    with pytest.raises(ts.InputError, match="cuda:3"):
        Ranks(1, 2, 1).choose_device("cuda:3")


def test_a_resumed_rank_is_asked_for_the_runs_own_device(monkeypatch, tmp_path, no_report):
    class Watched(Ranks):
        def choose_device(self, device):
            asked.append(device)
            return torch.device("cpu")

    asked, frame = [], study(20)
    ts.fit(ts.Model(ts.Gaussian("height")), frame, chains=1, warmup=0, draws=2, device="cpu", out=tmp_path)
    for device in (None, "cuda:3"):
        driver.carry_on(tmp_path, {"device": device}, None, frame, False, Watched())
    assert asked == ["cpu", "cuda:3"]


def test_a_rank_prints_a_mistake_that_it_meets_alone(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("RANK", "1")
    assert command("fit", tmp_path / "absent.yaml") == 2
    assert capsys.readouterr().err.startswith("error: Rank 1: The config")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's sockets")
def test_the_connections_of_the_ranks_are_probed_and_no_others():
    with socket.create_server(("127.0.0.1", 0)) as older:
        with ranks._probing_new_connections():
            newer = socket.create_connection(older.getsockname())
        with newer:
            assert [each.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE) for each in (older, newer)] == [0, 1]
            assert newer.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 60_000
