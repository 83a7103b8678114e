"""The run folder: its lock, and writing and reading its checkpoint.

`checkpoint.pt` is a dict of plain values and tensors, which is read with `weights_only=True`. Format 1 has these keys:

- `format`: 1.
- `settings`: those of `config.yaml`, with `<code>` in place of any code.
- `schema`: what the model learned of the table. `torchslice.schema` declares its keys.
- `fingerprint` and `kept_rows`: a SHA-256 digest of the fitted cells, and which input rows, or copies, were fitted.
- `draws`: their `count`, the traces in `blocks`, and each move's accepted and tried proposals in `moves`. For each
  stored draw, `kept` has the `labels`, the `weights`, the probability of a `new` cluster, and the standardised
  parameters in `parts`.
- `shards`: for each rank that started the run, its chains, their state, its warm-up and its random generator.
- `model`, optional: the record against which `model=` is checked. Without it, the settings and σ are.
- `identifiers`, optional: those of `clusters.csv`, as JSON.
- `history`, optional: how many draws were `discarded` as further warm-up, and the run's `ending`.
"""

import contextlib
import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import torch

from torchslice.data.identifiers import Identifiers
from torchslice.data.writing import replacing, writing_in
from torchslice.errors import InputError
from torchslice.report.formatting import resume_command

FORMAT = 1
CHECKPOINT = "checkpoint.pt"
_LOCK = ".lock"
_RESULTS = (
    "rows.pt",
    "verdict.txt",
    "summary.csv",
    "diagnostics.csv",
    "clusters.csv",
    "profiles.csv",
    "main_effects.csv",
    "areas.csv",
    "report.html",
)
_KEYS = {"format", "settings", "schema", "fingerprint", "kept_rows", "shards", "draws"}
"""The keys that every checkpoint has. Those added since the first release, such as `model`, are optional."""


def check_unused(folder: Path) -> None:
    """Refuse a folder in which a run would overwrite anything."""
    if (folder / CHECKPOINT).exists():
        raise InputError(
            f"{folder} already holds a run. Finish or lengthen it with `{resume_command(folder)}`, or "
            "choose another out."
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out must be a folder, but {folder} is a file.")
    if taken := [name for name in ("config.yaml", "tensorboard", *_RESULTS) if (folder / name).exists()]:
        raise InputError(f"{folder} already has a {taken[0]}, which the run would overwrite. Choose another out.")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from writing to `folder`. The lock ends with its process, so a killed run can resume."""
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    with writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another process is writing to {folder}. Wait for it, or stop it first.") from None
    try:
        yield
    finally:
        lock.release()


def discard(folder: Path) -> None:
    """Remove the files of a run that made no draws, and the folder too if it holds nothing else."""
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    for name in (CHECKPOINT, "config.yaml", _LOCK):
        with contextlib.suppress(OSError):
            (folder / name).unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()


def write_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    with replacing(folder / CHECKPOINT) as file:
        torch.save({"format": FORMAT} | content, file)


def stored_identifiers(saved: dict[str, Any]) -> Identifiers:
    """A checkpoint holds them as one JSON text, which torch reads far sooner than a string for each row."""
    return json.loads(saved.get("identifiers", "{}"))


def require_run(folder: Path) -> None:
    if not (folder / CHECKPOINT).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {CHECKPOINT}.")


def read_checkpoint(folder: Path) -> dict[str, Any]:
    """The checkpoint of a run. It holds only plain values and tensors, so reading it runs no code."""
    require_run(folder)
    path = folder / CHECKPOINT
    try:
        with path.open("rb") as file:  # one handle, in case a running fit replaces the file
            whole = zipfile.ZipFile(file).testzip() is None
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True) if whole else None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception:  # zipfile, pickle and torch each have their own errors for a damaged file
        content = None
    if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise InputError(
            f"{path} has format {content['format']}, and this torchslice reads up to {FORMAT}. Upgrade torchslice."
        )
    if not isinstance(content, dict) or not content.keys() >= _KEYS:
        raise InputError(f"{path} is truncated or damaged, or is not a torchslice checkpoint. Restore it from a copy.")
    return content
