"""The options of a run: one definition for Python, the flags and the YAML file.

This module imports nothing heavy, so that `torchslice --help` answers at once.
"""

import inspect
import math
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, TypeVar

from torchslice.errors import InputError, suggest, true_or_false, whole_number

SCHEMES = ("anchored", "blocked", "walker", "geometric", "polya_urn")
_MAX_CHAINS = 1_000_000


def option(default: Any, kind: str, text: str) -> Any:
    """A field with its help text. `kind` says how a flag's words are read."""
    return field(default=default, metadata={"kind": kind, "help": text})


def _one_of(name: str, value: object, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), map(str, choices))}")


def _entries(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


@dataclass
class Options:
    chains: int = option(4, "whole", "independent chains, run as one batch")
    warmup: int = option(500, "whole", "sweeps before the first draw")
    draws: int = option(1000, "whole", "sweeps after warm-up, in each chain")
    seed: int = option(0, "whole", "the same seed gives the same draws on the CPU")
    scheme: str = option("auto", "text", f"auto, {', '.join(SCHEMES)}")
    initial_clusters: Any = option(None, "wholes", "a number, or one per chain (default: spread from 1 to 50)")
    initial_labels: Any = option(None, "text", "a column that holds the labels to start from")
    search: bool = option(True, "switch", "begin warm-up with the search for good partitions")
    split_merge: float | None = option(None, "number", "tries per sweep, possibly a fraction (default: set in warm-up)")
    label_moves: Any = option((1, 2, 3), "wholes", "the label moves of scheme blocked")
    keep: int | None = option(250, "whole", "the most draws per chain whose labels are stored; none stores all")
    device: Any = option(None, "text", "cpu, cuda or cuda:N (default: CUDA if present)")
    dtype: Any = option("float32", "text", "float32 or float64, for the passes over rows")
    chunk_rows: int | None = option(None, "whole", "rows handled at a time (default: by device)")
    missing: Any = option(None, "texts", "the cells that mean missing, in place of NA, NaN, N/A and .")
    decimal: str | None = option(None, "text", "the decimal mark of a file, . or , (default: detected)")
    sheet: str | int | None = option(None, "text", "the sheet of an xlsx file, by name or number (default: detected)")
    drop_missing: str | None = option(
        None, "text", "drop the rows that miss fixed_effects, or any of the model's columns"
    )

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("warmup", 0), ("draws", 1), ("seed", 0)):
            setattr(self, name, whole_number(name, getattr(self, name), least))
        for name in ("keep", "chunk_rows"):
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), 1))
        if self.chains > _MAX_CHAINS:
            raise InputError(f"chains is past the limit of {_MAX_CHAINS:,}.")
        true_or_false("search", self.search)
        _one_of("scheme", self.scheme, ("auto", *SCHEMES))
        _one_of("decimal", self.decimal, (".", ",", None))
        _one_of("drop_missing", self.drop_missing, ("fixed_effects", "any", None))
        self._check_moves()
        self._check_start()
        if self.missing is not None:
            self.missing = [str(token) for token in _entries(self.missing)]

    def _check_moves(self) -> None:
        rate = self.split_merge
        if rate is not None:
            if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 <= float(rate) < math.inf:
                raise InputError(f"split_merge must be a number of tries per sweep, at least 0, not {rate!r}.")
            self.split_merge = float(rate)
        moves = [] if self.label_moves is None else _entries(self.label_moves)
        for move in moves:
            _one_of("A label move", move, (1, 2, 3))
        self.label_moves = tuple(sorted({int(move) for move in moves}))

    def _check_start(self) -> None:
        if self.initial_clusters is None:
            return
        if self.initial_labels is not None:
            raise InputError("Give initial_clusters or initial_labels, not both.")
        counts = [whole_number("initial_clusters", count, 1) for count in _entries(self.initial_clusters)]
        if len(counts) not in (1, self.chains):
            raise InputError(
                f"initial_clusters has {len(counts)} entries: give one, or one for each of the {self.chains} chains."
            )
        self.initial_clusters = counts * (self.chains // len(counts))


DEFAULTS = Options()
"""The signatures of `fit` and `Sampler` take their defaults from here."""

Documented = TypeVar("Documented", bound=Callable[..., Any])


def documents_options(function: Documented) -> Documented:
    """Replace the line `<options>` of a docstring by an entry for each option that `function` takes."""
    takes, lines = inspect.signature(function).parameters, []
    for entry in fields(Options):
        if entry.name in takes:
            text = entry.metadata["help"]
            lines += textwrap.wrap(f"{entry.name}: {text[0].upper()}{text[1:]}.", 100, subsequent_indent="    ")
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("<options>", "\n    ".join(lines))
    return function
