"""Work in a forked copy gives what the caller would have found, whatever becomes of the copy."""

import multiprocessing
import os
import re
import signal
import sys
import time
import warnings

import pandas as pd
import pytest
import torch

import torchslice as ts
from tests.report.test_held_out import one_short_fold  # noqa: F401
from tests.studies import study
from torchslice.cli.main import main
from torchslice.numerics import aside
from torchslice.numerics.aside import Aside, allowing_forks, busy_copies

pytestmark = pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="no copy is made here")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_a_copy_is_made_only_where_allowed_and_a_thread_is_spare():
    assert Aside(os.getpid).result() == os.getpid()
    with allowing_forks():
        assert Aside(os.getpid).result() != os.getpid()
        Aside(lambda: time.sleep(60))
        assert busy_copies() == 1 and Aside(os.getpid).result() == os.getpid()
    assert not busy_copies() and not multiprocessing.active_children()
    torch.set_num_threads(1)
    with allowing_forks():
        assert Aside(os.getpid).result() == os.getpid()


def test_a_copy_can_compute_after_its_parent_has_used_threads():
    values = torch.ones(2**22)
    expected = float(values.exp().log().sum())
    with allowing_forks():
        total, threads = Aside(lambda: (float(values.exp().log().sum()), torch.get_num_threads())).result()
    assert total == pytest.approx(expected) and threads == 1


def test_the_caller_meets_errors_and_warnings_and_outlives_the_copy():
    parent = os.getpid()
    with allowing_forks():
        with pytest.raises(ZeroDivisionError):
            Aside(lambda: 1 / 0).result()
        with pytest.warns(UserWarning, match="odd"):
            Aside(lambda: warnings.warn("odd", stacklevel=1)).result()
        assert Aside(lambda: os.getpid() == parent or os.kill(os.getpid(), signal.SIGKILL)).result() is True


@pytest.mark.slow
def test_the_command_writes_the_same_with_copies(tmp_path, monkeypatch):
    frame = study()[["colour", "height", "ill"]]
    frame.to_csv(tmp_path / "study.csv", index=False)
    flags = ["fit", "--data", str(tmp_path / "study.csv"), "--outcome", "ill", "--warmup", "8", "--draws", "8"]
    torch.set_num_threads(1)
    assert main([*flags, "--out", str(tmp_path / "one")]) == 0
    monkeypatch.setattr(aside, "_is_a_thread_spare", lambda: True)  # torch's own threads are slow on a busy machine
    receive, received = aside.Connection.recv, []
    monkeypatch.setattr(aside.Connection, "recv", lambda self: received.append(receive(self)) or received[-1])
    with allowing_forks():
        assert main([*flags, "--out", str(tmp_path / "two")]) == 0
    assert len(received) == 3, "the held-out scores and two sets of figures"
    pd.testing.assert_frame_equal(*(ts.load(tmp_path / name).held_out() for name in ("one", "two")))
    one, two = (
        re.sub(r'(?<=base64,)[^"]+', lambda image: str(len(image[0])), (tmp_path / name / "report.html").read_text())
        for name in ("one", "two")
    )
    assert one.replace(str(tmp_path / "one"), str(tmp_path / "two")) == two
