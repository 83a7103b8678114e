"""The limits and the state of the process itself."""

import threading
from pathlib import Path

import pytest
import torch

import torchslice as ts
from torchslice.data import limits, writing
from torchslice.data.formats import archives
from torchslice.data.sources import as_table
from torchslice.numerics import device

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 5000}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5000, "slurm/job/step/memory.max": "max"}),
        ("3:cpu:/other\n2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 5000}),
        (
            "3:cpu:/other\n2:memory:/job/step",
            {
                f"memory/{name}/memory.limit_in_bytes": size
                for name, size in [("job", 5000), ("job/step", 2**63), ("other", 1)]
            },
        ),
    ],
)
def test_the_tightest_control_group_above_the_process_limits_its_memory(groups, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(device, "_PROCESS", tmp_path)
    monkeypatch.setattr(device, "_CGROUPS", tmp_path)
    assert device.memory_of(CPU) == 5000


def test_ulimit_leaves_what_is_not_yet_mapped(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    (tmp_path / "statm").write_text("100 1 1 1 0 7 0\n")
    monkeypatch.setattr(device, "_PROCESS", tmp_path)
    for kind, pages in ((resource.RLIMIT_AS, 100), (resource.RLIMIT_DATA, 7)):
        monkeypatch.setattr(
            resource, "getrlimit", lambda asked, kind=kind: [10**7 if asked == kind else resource.RLIM_INFINITY]
        )
        assert device.memory_of(CPU) == 10**7 - pages * resource.getpagesize()


def test_a_large_file_is_refused_before_it_is_read(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("x\n" + "1\n" * 100)
    monkeypatch.setattr(limits, "max_bytes", lambda: 100)
    monkeypatch.delattr(archives, "read_within_limit")
    with pytest.raises(ts.InputError, match="too much to read"):
        as_table(tmp_path / "t.csv")


def test_threads_that_overlap_keep_float64_and_restore_the_callers_dtype():
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    def second():
        with device.full_precision(CPU):
            entered.set()
            may_leave.wait()
            seen.append(torch.get_default_dtype())

    thread = threading.Thread(target=second)
    with device.full_precision(CPU):
        thread.start()
        entered.wait()
    may_leave.set()
    thread.join()
    after = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    assert (seen, after) == ([torch.float64], torch.float32)


@pytest.mark.parametrize(("refusals", "content"), [(5, "new"), (10**6, "old")])
def test_a_file_is_replaced_once_its_reader_lets_go(refusals, content, tmp_path, monkeypatch):
    left, replace = iter(range(refusals)), Path.replace

    def as_on_windows(partial, path):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(partial, path)

    (path := tmp_path / "checkpoint.pt").write_text("old")
    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    if content == "new":
        writing.write_text(path, "new")
    else:
        with pytest.raises(ts.InputError, match="Access is denied"):
            writing.write_text(path, "new")
    assert path.read_text() == content and list(tmp_path.iterdir()) == [path]
