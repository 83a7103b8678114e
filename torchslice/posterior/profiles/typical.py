"""Each group's most typical rows, which describe it where its columns have no meaning of their own."""

import contextlib
import re
from collections import defaultdict
from typing import TypedDict, cast

import numpy as np
import torch
from torch import Tensor

from torchslice.data.identifiers import find_identifiers, read_identifiers
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.model.binding import inactive_columns
from torchslice.posterior.analysis import Analysis
from torchslice.schema import BlockSchema, Schema

_MIN_OF_A_MATRIX, _MIN_NUMBERS, _MIN_CODES = 8, 32, 64
"""So many columns that differ only by a number are an embedding or an image. Fewer may be a survey's questions."""
_NUMBERED = re.compile(r"([^\d]*?)[\d\W_x]*\d\]?")
"""Such as `x[223]`, `emb_7`, `V12`, `pixel_3_4`, `14x9` and `383`."""
_MAX_GAPS = 3
"""The numbers may run this many times as far as the columns, since constant ones are left out."""
_EXAMPLES, _CANDIDATES, _MAX_PARTS, _MAX_CHARACTERS = 3, 200, 100, 200
_MIN_DISTINCT = 0.2
"""A column of text with fewer distinct values for each row holds classes, and does not tell the rows apart."""


class Typical(TypedDict):
    """Plain values, which a run stores."""

    partition: Tensor
    column: str | None  # the column that the examples are from, or None if they are numbers of rows, counted from 0
    is_text: bool
    examples: list[list[str]]  # for each of the largest parts, the most typical first


def nameless_sets(block: BlockSchema) -> list[list[str]]:
    """The sets of a block's columns that have no meaning of their own."""
    sets = defaultdict(list)
    for name in block["columns"]:
        if found := _NUMBERED.fullmatch(name):
            sets[found[1]].append(name)

    def least(name: str) -> int:
        return _MIN_CODES if "levels" in block else _MIN_OF_A_MATRIX if name.endswith("]") else _MIN_NUMBERS

    def are_counted(names: list[str]) -> bool:
        """Numbers such as years, or the codes of diagnoses, are names."""
        return max(int(number) for name in names for number in re.findall(r"\d+", name)) < _MAX_GAPS * len(names)

    return [names for names in sets.values() if len(names) >= least(names[0]) and are_counted(names)]


def nameless_columns(schema: Schema) -> set[str]:
    """The columns of those sets, and any of the same names that another block holds, as the rim of an image."""
    sets = [names for block in schema["blocks"] for names in nameless_sets(block)]
    stems = {found[1] for names in sets if (found := _NUMBERED.fullmatch(names[0]))}
    columns = (name for block in schema["blocks"] for name in block["columns"] if stems)
    return {name for name in columns if (found := _NUMBERED.fullmatch(name)) and found[1] in stems}


def _distances(schema: Schema, table: Table, labels: np.ndarray) -> np.ndarray:
    """Each row's squared distance from the centre of its part, in the nameless columns. A missing cell is far."""
    nameless, total, count = nameless_columns(schema), np.zeros(table.rows), labels.max() + 1
    for block in schema["blocks"]:
        names = [name for name in block["columns"] if name in nameless]
        levels = dict(zip(block["columns"], block.get("levels", []), strict=False))
        squares, variances = np.zeros(table.rows), 0.0
        for name in names:
            if levels:
                cells = labels * (len(levels[name]) + 1) + table.codes(name, levels[name]).numpy() + 1
                total += 1 - np.bincount(cells)[cells] / np.bincount(labels)[labels]
            elif (seen := ~np.isnan(values := table.numbers([name])[:, 0].detach().numpy())).any():
                means = np.bincount(labels[seen], values[seen], count) / np.bincount(labels[seen], None, count).clip(1)
                squares += np.where(seen, np.square(values - means[labels]), values[seen].var())
                variances += values[seen].var()
        total += len(names) * squares / (variances or 1.0)  # such columns share one scale
    return total


def _naming_column(analysis: Analysis, table: Table) -> tuple[str | None, bool]:
    """The left-out column of longest texts if they are words, or else an identifier, and whether it is text."""
    taken = [*analysis.schema["missing"], analysis.options.weights, analysis.options.frequencies]
    used, lengths = {table.find(name) for name in taken if name}, {}
    given = len(analysis.schema.get("frequencies", ())) or table.rows
    for name in table.cells:
        with contextlib.suppress(InputError):  # a column that the model does not use may hold anything
            if name not in used and not table.holds_lists(name) and not table.is_numeric(name):
                texts = table.series(name).dropna().astype(str).drop_duplicates()
                if len(texts) >= _MIN_DISTINCT * given:
                    lengths[name] = texts.str.contains(" ").mean() > 0.5, texts.str.len().mean()
    if lengths:
        longest = max(lengths, key=lambda name: lengths[name])
        return longest, bool(lengths[longest][0])
    return next(iter(find_identifiers(table, taken)), None), False


def typical_rows(analysis: Analysis, partition: Tensor, certainty: Tensor) -> Typical | None:
    """Of a part's surer half, the rows nearest to its centre. None unless it has active nameless columns."""
    stored = analysis.rows.source.stored
    for found in stored.get("typical", []):
        if torch.equal(found["partition"].long(), partition):
            return cast(Typical, found)
    nameless = nameless_columns(analysis.schema) - set(inactive_columns(analysis.model, analysis.schema))
    if not nameless or (table := analysis.rows.table) is None:
        return None
    labels, sure = partition.numpy(), certainty.numpy()
    distances = _distances(analysis.schema, table.read_with(analysis.schema.get("units")), labels)
    column, is_text = _naming_column(analysis, table)
    counts = np.array(analysis.schema.get("frequencies", analysis.rows.kept), dtype=np.int64)
    names = read_identifiers(table, [column])[column] if column else np.arange(len(counts)).repeat(counts)
    examples = []
    for part in range(min(labels.max() + 1, _MAX_PARTS)):
        rows = np.flatnonzero(labels == part)
        nearest = rows[np.lexsort((distances[rows], sure[rows] < np.median(sure[rows]) - 0.05))][:_CANDIDATES]
        texts = (" ".join(str(names[row]).split())[:_MAX_CHARACTERS] for row in nearest)
        examples.append(list(dict.fromkeys(filter(None, texts)))[:_EXAMPLES])
    typical: Typical = {"partition": partition.int(), "column": column, "is_text": is_text, "examples": examples}
    stored["typical"] = [*stored.get("typical", []), typical]
    return typical
