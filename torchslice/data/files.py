"""Reading a file of any known format, which its first bytes identify."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

import pandas as pd

from torchslice.data import limits
from torchslice.data.delimited import read_delimited
from torchslice.data.formats import archives, arrays
from torchslice.data.formats.excel import check_extent, read_excel
from torchslice.data.formats.guards import damaged, reading_as
from torchslice.data.formats.labelled import READERS, read_labelled
from torchslice.data.formats.r import read_r
from torchslice.data.frames import from_frame, from_mapping
from torchslice.data.table import Table
from torchslice.data.values import Level, tidy
from torchslice.errors import InputError

_ZIP, _XLS = "xlsx or zip", "xls"
_FORMATS = {
    _ZIP: (rb"PK\x03\x04|PK\x05\x06", (".xlsx", ".xlsb", ".ods", ".zip", ".npz")),
    _XLS: (rb"\xd0\xcf\x11\xe0", ()),  # many a file named .xls is text
    "Parquet": (rb"PAR1\x15", (".parquet",)),
    "Feather": (rb"ARROW1\0\0|FEA1\0|\xff\xff\xff\xff", (".feather", ".arrow", ".arrows", ".ipc")),
    "NumPy": (rb"\x93NUMPY", (".npy",)),
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", (".dta",)),
    "SPSS": (rb"\$FL[23]", (".sav", ".zsav")),
    "SPSS portable": (rb"(?s:.{40}ASCII SPSS PORT FILE|.{456,480}SPSSPORT)", (".por",)),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", (".sas7bdat",)),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", (".xpt",)),
    "R data": (
        rb"RD[XAB][23]\r?\n[XAB]\r?\n|X\n\0\0\0|B\n[\x02\x03]\0|A\n[23]\n\d{6}\n(131840|197888)\n",
        (".rds", ".rdata", ".rda"),
    ),
}
"""The first bytes of each format, and its usual suffixes."""
_UNREADABLE = {
    rb"\*\*COMPRESSED\*\*": "was written by SAS's PROC CPORT. Export it as .sas7bdat, .xpt or CSV",
    rb"\x80[\x02-\x05]": "is a Python pickle, which is not read because it can run code. Save it as Parquet or CSV",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": "is an archive of another kind. Unpack it first",
    rb"\x89HDF": "is an HDF5 file. Save the table as Parquet or CSV",
}


@dataclass(frozen=True)
class FileReader:
    """The options for reading one file. `source` is its name in messages."""

    source: str
    missing: Sequence[Level]
    decimal: str | None
    keep_empty: bool
    sheet: str | int | None

    def read(self, path: Path) -> Table:
        try:
            with path.open("rb") as file:
                limits.check_bytes(os.fstat(file.fileno()).st_size, self.source)
                raw = archives.read_within_limit(file, self.source)
            return self._read_bytes(raw, path.name)
        except FileNotFoundError:
            raise InputError(f"There is no file {self.source}.") from None
        except OSError as error:
            raise InputError(f"{self.source} cannot be read: {error.strerror or error}.") from None
        except MemoryError:
            raise InputError(
                f"{self.source} is too much to read in the memory here. Pass fewer rows or columns."
            ) from None

    def _read_bytes(self, raw: bytes, name: str, zipped: bool = False) -> Table:
        raw = archives.decompress(raw, self.source)
        for signature, problem in _UNREADABLE.items():
            if re.match(signature, raw):
                raise InputError(f"{self.source} {problem}.")
        kind = next((kind for kind, (signature, _) in _FORMATS.items() if re.match(signature, raw)), None)
        if kind == _ZIP:
            return self._read_zip(raw, zipped)
        if kind == _XLS:
            with reading_as(kind, self.source):
                return read_excel(raw, self.source, self.missing, self.decimal, self.sheet)
        return self._without_sheets(self._read_binary(raw, kind) if kind else self._read_text(raw, name))

    def _without_sheets(self, table: Table) -> Table:
        if self.sheet is not None:
            table.note(f"The option sheet is ignored, because {self.source} is not a workbook.")
        return table

    def _read_text(self, raw: bytes, name: str) -> Table:
        try:
            return read_delimited(raw, self.source, self.missing, self.decimal, self.keep_empty)
        except InputError:
            for kind, (_, suffixes) in _FORMATS.items():
                if PurePath(name).suffix.lower() in suffixes:
                    raise damaged(self.source, kind, "it does not begin as such a file does") from None
            raise

    def _read_binary(self, raw: bytes, kind: str) -> Table:
        notes: list[str] = []
        former: dict[str, pd.Series] = {}
        with reading_as(kind, self.source):
            if kind == "NumPy":
                return from_mapping(arrays.read_npy(raw, self.source), self.source, self.missing, self.decimal)
            if kind in READERS:
                frame = read_labelled(raw, kind, self.source, self.missing, notes, former)
            elif kind == "R data":
                frame = read_r(raw, self.source, self.missing, notes, former)
            else:
                frame = (arrays.read_parquet if kind == "Parquet" else arrays.read_feather)(raw, self.source)
        table = from_frame(frame, self.source, self.missing, self.decimal)
        for name in filter(table.holds_lists, list(table.cells)):
            notes.append(f"Column {name!r} of {self.source} holds lists or records, and is left out.")
            del table.cells[name]
        former = {tidy(name): cells for name, cells in former.items()}
        return replace(table, notes=notes, former=former)

    def _read_zip(self, raw: bytes, nested: bool) -> Table:
        """A workbook, NumPy's .npz, or an archive that holds one table."""
        with reading_as(_ZIP, self.source), archives.open_zip(raw, self.source) as archive:
            names = archive.namelist()
            if "[Content_Types].xml" in names or "content.xml" in names:
                check_extent(archive, self.source)
                return read_excel(raw, self.source, self.missing, self.decimal, self.sheet)
            if names and all(name.endswith(".npy") for name in names):
                entries: dict[str, object] = {}
                for name in names:
                    entries |= arrays.read_npy(archive.read(name), self.source, PurePath(name).stem)
                return self._without_sheets(from_mapping(entries, self.source, self.missing, self.decimal))
            if nested:
                raise InputError(f"{self.source} holds another archive. Unpack it first.")
            name = archives.only_table(archive, self.source)
            raw = archive.read(name)
        return self._read_bytes(raw, name, zipped=True)
