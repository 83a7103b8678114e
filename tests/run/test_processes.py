"""Real processes: signals, a write that fails, and two ranks on loopback."""

import os
import random
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchslice as ts
from tests import cuda_standin
from tests.run.test_folder import board
from tests.studies import FLAGS, assert_same_draws, command, study, study_model
from torchslice.mcmc.engine import Engine

ROOT = Path(__file__).parents[2]
OPTIONS = {"chains": 3, "warmup": 60, "draws": 120, "keep": 20, "device": "cpu"}
# The command, but with a checkpoint after every sweep, so that a kill often lands in a write.
EAGER = (
    "import sys; from torchslice.run import loop; from torchslice.cli.main import main; "
    "loop._CHECKPOINT_SECONDS = loop._BATCH_SECONDS = 0; loop._CHECKPOINT_SHARE = 1e9; sys.exit(main())"
)


@pytest.fixture(scope="module")
def unbroken():
    return ts.fit(study_model(), study(), **OPTIONS)


@pytest.fixture
def flags(tmp_path):
    study().to_csv(tmp_path / "study.csv", index=False)
    return [
        "--data",
        tmp_path / "study.csv",
        *FLAGS,
        *(f"--{name}={value}" for name, value in OPTIONS.items()),
        "--out",
        tmp_path / "run",
    ]


@pytest.fixture
def start():
    processes = []

    def launch(*words, **options):
        processes.append(
            subprocess.Popen(
                [sys.executable, *map(str, words)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
            )
        )
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.communicate()


def wait_for_sweep(process, folder, sweep):
    deadline = time.monotonic() + 120
    while (
        not (folder / "checkpoint.pt").exists() or torch.load(folder / "checkpoint.pt")["shards"][0]["sweeps"] < sweep
    ):
        assert process.poll() is None and time.monotonic() < deadline, process.stderr.read()
        time.sleep(0.02)


def test_signals_and_kills_lose_nothing(start, flags, tmp_path, unbroken):
    run, chance = tmp_path / "run", random.Random(0)
    stops = [
        (signal.SIGKILL, 2),
        (signal.SIGINT, 20),
        (signal.SIGTERM, 70),
        (signal.SIGKILL, 100),
    ]
    for index, (number, sweep) in enumerate(stops):
        process = start("-c", EAGER, *(["resume", run] if index else ["fit", *flags]))
        wait_for_sweep(process, run, sweep)
        time.sleep(0.05 * chance.random())
        process.send_signal(number)
        message = process.communicate(timeout=60)[1]
        if number != signal.SIGKILL:
            assert (
                process.returncode == 128 + number
                and f"torchslice resume {run}" in message
                and "Traceback" not in message
            )
    so_far = ts.load(run).trace["alpha"]
    assert 40 <= so_far.shape[1] < 120 and torch.equal(so_far, unbroken.trace["alpha"][:, : so_far.shape[1]])
    assert_same_draws(ts.resume(run), unbroken)
    assert [event.step for event in board(run).Scalars("clusters")] == list(range(180))


def test_a_write_that_fails_leaves_the_last_checkpoint_whole(start, flags, tmp_path, unbroken):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (55_000, 55_000))

    process = start("-c", EAGER, "fit", *flags, "--initial-clusters", 3, preexec_fn=limit_file_size)
    message = process.communicate(timeout=120)[1]
    assert process.returncode == 2 and "checkpoint.pt cannot be written" in message and "Traceback" not in message
    assert_same_draws(ts.resume(tmp_path / "run"), ts.fit(study_model(), study(), initial_clusters=3, **OPTIONS))


def test_ctrl_c_without_a_folder_returns_the_draws_so_far(monkeypatch, unbroken):
    def sweep_and_interrupt(engine):
        if engine.sweeps == 65:
            signal.raise_signal(signal.SIGINT)
        return sweep(engine)

    sweep, handler = Engine.sweep, signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(Engine, "sweep", sweep_and_interrupt)
    with pytest.warns(ts.ConvergenceWarning, match="draws so far"):
        alpha = ts.fit(study_model(), study(), **OPTIONS | {"draws": 10_000}).trace["alpha"]
    assert 6 <= alpha.shape[1] < 10_000 and torch.equal(alpha[:, :6], unbroken.trace["alpha"][:, :6])
    assert signal.getsignal(signal.SIGINT) is handler


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    interface = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    return os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": interface,
        "OMP_NUM_THREADS": "1",
    }


def test_two_ranks_share_three_chains_survive_a_death_and_resume(start, flags, tmp_path):
    def torchrun(*words):
        place = loopback()
        launcher = [
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--master-addr=127.0.0.1",
            f"--master-port={place['MASTER_PORT']}",
        ]
        process = start(*launcher, *words, env=place)
        printed, message = process.communicate(timeout=200)
        assert process.returncode == 0, message
        return printed

    assert torchrun(ROOT / "scripts" / "train.py", *flags, "--out", tmp_path / "whole").count("The best partition") == 1
    whole = ts.load(tmp_path / "whole")
    assert whole.labels.shape == (3, 15, 120) and len(whole.trace["alpha"][:, 0].unique()) == 3
    assert len(board(tmp_path / "whole", 2).Scalars("clusters")) == 180

    # Without torchrun, which would stop the survivor itself.
    place = loopback() | {"WORLD_SIZE": "2"}
    leader, other = (start("-c", EAGER, "fit", *flags, env=place | {"RANK": rank}) for rank in "01")
    wait_for_sweep(leader, tmp_path / "run", 70)
    other.kill()
    assert "Another rank stopped" in leader.communicate(timeout=60)[1] and leader.returncode == 1

    torchrun("-m", "torchslice", "resume", tmp_path / "run", "--draws", 100)
    assert command("resume", tmp_path / "run", "--draws", 120) == 0  # one process takes over both ranks' chains
    assert_same_draws(ts.load(tmp_path / "run"), whole)


ON_ONE_GPU = """
import sys, numpy
from tests import cuda_standin
from torchslice.cli.main import main
from torchslice.run import driver
driver.write_results = lambda *_: numpy.zeros((2, 2, 3), dtype="uint8")
with cuda_standin.cuda():
    sys.exit(main())
"""


def test_two_ranks_share_one_gpu(start, flags, tmp_path):
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    place, short = loopback() | {"WORLD_SIZE": "2"}, ["--device=cuda", "--warmup=2", "--draws=4"]
    ranks = [
        start("-c", ON_ONE_GPU, "fit", *flags, *short, env=place | {"RANK": rank, "LOCAL_RANK": rank}, cwd=ROOT)
        for rank in "01"
    ]
    messages = [rank.communicate(timeout=200)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0], messages
    assert [shard["device"] for shard in torch.load(tmp_path / "run" / "checkpoint.pt")["shards"]] == ["cuda", "cuda"]


def test_a_mistake_at_the_second_rank_is_printed_once_and_stops_both(start, flags, tmp_path):
    place, extra = loopback() | {"WORLD_SIZE": "2"}, {"0": [], "1": ["--data", tmp_path / "absent.csv"]}
    ranks = [start("-m", "torchslice", "fit", *flags, *extra[rank], env=place | {"RANK": rank}) for rank in "01"]
    messages = "".join(rank.communicate(timeout=120)[1] for rank in ranks)
    assert [rank.returncode for rank in ranks] == [2, 2] and not (tmp_path / "run").exists()
    assert messages.count("error: ") == 1 and "error: Rank 1: There is no file" in messages


@pytest.mark.parametrize("goal", ["converged", "settled"])
def test_two_ranks_stop_together_at_their_goal(goal, start, tmp_path):
    (tmp_path / "table.csv").write_text("a\n" + "x\ny\n" * 4)
    (tmp_path / "config.yaml").write_text(
        f"{{data: table.csv, categorical: a, alpha: 1, warmup: 5, draws: 10, inner_sweeps: 0, until_{goal}: true}}"
    )
    place, words = loopback() | {"WORLD_SIZE": "2"}, ["fit", tmp_path / "config.yaml", "--out", tmp_path / "run"]
    ranks = [start("-m", "torchslice", *words, "--device=cpu", env=place | {"RANK": rank}) for rank in "01"]
    messages = [rank.communicate(timeout=200)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0], messages
    posterior, shards = ts.load(tmp_path / "run"), torch.load(tmp_path / "run" / "checkpoint.pt")["shards"]
    assert posterior.ending == goal and getattr(posterior, goal) and shards[0]["sweeps"] == shards[1]["sweeps"] > 15
