"""Unpacking gzip, bzip2, xz and zip files without passing the memory limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import PurePosixPath
from typing import IO, Any

from torchslice.data import limits
from torchslice.data.formats.guards import reading_as
from torchslice.errors import InputError, listing

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ\x00", lzma),
}
_DOCUMENT = re.compile(r"\..*|.*\.(md|pdf|docx?|html?|rtf)", re.IGNORECASE)
_NOTICE = re.compile(r"(readme|licen[cs]e)(s?(\.\w+)*|(?![a-z])[^.]*(\.txt)?)", re.IGNORECASE)
"""`README.csv` and `LICENSE-MIT` are notices, and `license_holders.csv` is not."""


def read_within_limit(file: IO[bytes], source: str) -> bytes:
    pieces, size = [], 0
    while piece := file.read(2**24):
        pieces.append(piece)
        limits.check_bytes(size := size + len(piece), source)
    return b"".join(pieces)


def decompress(raw: bytes, source: str) -> bytes:
    """The contents of a gzip, bzip2 or xz file. Any other bytes are returned as they are."""
    for kind, (signature, library) in _COMPRESSIONS.items():
        if re.match(signature, raw):
            with reading_as(kind, source), library.open(io.BytesIO(raw)) as file:
                return read_within_limit(file, source)
    return raw


def open_zip(raw: bytes, source: str) -> zipfile.ZipFile:
    """The archive, once its declared size is known to fit. `zipfile` never unpacks more than is declared."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), source)
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(f"{source} is protected by a password. Unpack it first.")
    return archive


def only_table(archive: zipfile.ZipFile, source: str) -> str:
    """The name of the archive's one table. Folders, hidden files and documents such as a README are passed over."""
    paths = {member.filename: PurePosixPath(member.filename) for member in archive.infolist() if not member.is_dir()}
    names = [name for name, path in paths.items() if not _DOCUMENT.fullmatch(path.name)]
    names = [name for name in names if not _NOTICE.fullmatch(paths[name].name)] or names
    if len(names) != 1:
        raise InputError(
            f"{source} must hold one table, but holds {listing(names) or 'none'}. Unpack it and pass the file you want."
        )
    return names[0]
