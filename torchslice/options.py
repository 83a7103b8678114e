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
BACKENDS = {
    "torch": "torchslice.backends.base:Backend",
    "numba": "torchslice.backends.fused.backend:NumbaBackend",
    "triton": "torchslice.backends.triton.backend:TritonBackend",
}
"""Where each back end's class is. It is imported only when it is chosen."""
_MAX_CHAINS = 1_000_000
"""Lists with an entry for each chain are built before memory is checked, so a mistyped number is refused first."""
_WARMUP, _DRAWS = 500, 1000
_SHORT_WARMUP = 60
"""Enough for the search and the tuning of the sweeps. A table that needs more has its early draws discarded."""
_FIRST_CHECK, _FIRST_CHECK_OF_A_CHAIN = 320, 40
"""The draws at which `until_settled` first looks, over all chains and in each. Even independent ones fail sooner."""
RULES = ("until_settled", "until_converged")
"""The options that lengthen a run. It has at most one of them."""


def with_one_rule(changes: dict[str, Any]) -> dict[str, Any]:
    """`changes` to a run's or a config's settings, in which a new rule for stopping switches off the old one."""
    return dict.fromkeys(RULES, False) | changes if any(changes.get(name) for name in RULES) else changes


def option(default: Any, kind: str, text: str) -> Any:
    """A field of `Options`. `kind` says how its flag is read, as in `run.settings.Setting`.

    `text` serves both `--help` and the docstrings. It begins in lower case and has no final full stop.
    """
    return field(default=default, metadata={"kind": kind, "help": text})


def _one_of(name: str, value: object, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), map(str, choices))}")


def _entries(value: Any) -> list[Any]:
    """One value, or any collection of values, as a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _positive_minutes(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"max_minutes must be a finite number of minutes above 0, not {value!r}.")
    return int(float(value)) if float(value).is_integer() else float(value)


def count_of_groups(name: str, count: object, rows: int) -> int:
    """A number of groups that so many rows can fill."""
    if (number := whole_number(name, count, 1)) > rows:
        raise InputError(f"{rows:,} rows cannot be divided into {number:,} groups.")
    return number


@dataclass
class Options:
    """The checked options of one run. Each field is a keyword of `fit`, a flag and a YAML key."""

    chains: int = option(4, "whole", "the number of independent chains, which run together as one batch")
    warmup: int = option(
        None,
        "whole",
        f"the number of sweeps that each chain makes and discards before its first draw. The default is {_WARMUP}, "
        f"or {_SHORT_WARMUP} under until_settled",
    )
    draws: int = option(
        None,
        "whole",
        f"the number of draws in each chain, one for every sweep after warm-up. The default is {_DRAWS:,}. Under "
        "until_settled it is the least number, and by default is as few as could settle anything",
    )
    until_settled: bool = option(
        False,
        "switch",
        "whether to go on until the groups, their risks, the fixed effects and the predictions are settled, or more "
        "draws no longer help, or max_minutes is up. Up to half of the draws may be taken as further warm-up",
    )
    until_converged: bool = option(
        False,
        "switch",
        "whether to go on past draws until the checks of convergence pass, or max_minutes is up. Up to half of a "
        "lengthened run may be taken as further warm-up",
    )
    max_minutes: float = option(
        30,
        "number",
        "the minutes, warm-up included, after which until_settled or until_converged gives up. It never cuts a run "
        "short of draws",
    )
    seed: int = option(0, "whole", "the seed of the random numbers. On the CPU, the same seed gives the same draws")
    scheme: str = option(
        "auto",
        "text",
        f"the algorithm that updates the partition: one of {', '.join(SCHEMES)}, or auto for the best one that "
        "suits the process",
    )
    initial_clusters: Any = option(
        None,
        "wholes",
        "the number of clusters to start from: one number for all chains, or one for each. By default the chains' "
        "starts are spread from 1 to 50 random clusters. With a learned theta, up to 32 active columns and at least "
        "500 outcomes, they are 8 to 50, and come from the leaves of regression trees",
    )
    initial_labels: Any = option(
        None,
        "text_or_list",
        "the partition to start from, in place of those: the name of a column that holds each row's label "
        "or, in Python, an array of shape [rows] or [chains, rows]",
    )
    search: bool = option(
        True, "switch", "whether warm-up begins with a greedy search for good partitions. Later sweeps are exact"
    )
    split_merge: float | None = option(
        None,
        "number",
        "the number of split-merge proposals in each sweep, where 0.25 means one in every fourth sweep. By default "
        "warm-up chooses it",
    )
    inner_sweeps: int | None = option(
        None,
        "whole",
        "the number of cheap exact sweeps before each full one, which move rows between the existing clusters. By "
        "default warm-up chooses it. 0 gives the plain sampler, which also makes its split-merge proposals one by one",
    )
    label_moves: Any = option(
        (1, 2, 3),
        "wholes",
        "which of the three label-switching moves of Hastie, Liverani and Richardson (2015) the blocked scheme makes",
    )
    keep: int | None = option(
        250,
        "whole",
        "the largest number of draws in each chain whose labels and cluster parameters are stored, evenly spaced. "
        "None stores them all. Under until_settled, the default falls with more than 16 chains if the store would "
        "pass 32 MB. The traces always hold every draw",
    )
    device: Any = option(None, "text", "where to compute: cpu, cuda or cuda:N. The default is CUDA if it is present")
    dtype: Any = option(
        "float32",
        "text",
        "the precision of the passes over the rows: float32 or float64. Parameters are always drawn in float64",
    )
    backend: str = option(
        "auto",
        "text",
        f"which form of the kernels runs: {', '.join(BACKENDS)} or auto. auto takes numba's loops on the CPU, and "
        "triton's on a GPU, where it falls back on torch's own operations if those fail a check",
    )
    compile: bool = option(
        False,
        "switch",
        "whether the passes over the rows go through torch.compile. It is meant for long runs on a GPU. On the CPU "
        "it takes the place of the fused kernels, which are quicker",
    )
    chunk_rows: int | None = option(
        None,
        "whole",
        "the largest number of rows that are handled at a time. Lower it to save memory. The default suits the device",
    )
    missing: Any = option(
        None,
        "texts",
        "the cell values that mean missing, in place of the usual ones such as NA, NaN, N/A and a lone full stop. "
        "An empty cell is always missing",
    )
    decimal: str | None = option(
        None, "text", "the decimal mark of the numbers in a file: '.' or ','. By default it is detected"
    )
    sheet: str | int | None = option(
        None, "text", "the sheet of an xlsx file that holds the table, by name or number. By default it is detected"
    )
    drop_missing: str | None = option(
        None,
        "text",
        "which incomplete rows to leave out: 'fixed_effects' drops those that miss a fixed effect, and 'any' drops "
        "those that miss any column of the model. By default every row is kept",
    )
    weights: str | None = option(
        None,
        "text",
        "the column of survey weights, by which the profiles and the report then describe the population. The "
        "weights do not change the draws",
    )
    frequencies: str | None = option(
        None,
        "text",
        "the column that says how many identical rows each row stands for. The posterior is that of the table with "
        "the rows repeated, and a result for each row gives the commonest cluster of its copies",
    )
    groups: int | str = option(
        "auto",
        "whole",
        "the number of groups that the printed result, the report and clusters.csv lead with, or auto to have it "
        "chosen. It does not change the draws",
    )
    held_out: bool = option(
        True,
        "switch",
        "whether the results say how well the outcome is predicted, from a short second fit that leaves some rows "
        "out. It is made when a result first needs it, and does not change the draws",
    )

    def __post_init__(self) -> None:
        self._choose_length()
        for name, least in (("warmup", 0), ("draws", 1), ("seed", 0)):
            setattr(self, name, whole_number(name, getattr(self, name), least))
        for name, least in (("keep", 1), ("chunk_rows", 1), ("inner_sweeps", 0)):
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), least))
        if self.chains > _MAX_CHAINS:
            raise InputError(f"chains is past the limit of {_MAX_CHAINS:,}.")
        self.max_minutes = _positive_minutes(self.max_minutes)
        true_or_false("held_out", self.held_out)
        true_or_false("search", self.search)
        true_or_false("compile", self.compile)
        _one_of("scheme", self.scheme, ("auto", *SCHEMES))
        _one_of("backend", self.backend, ("auto", *BACKENDS))
        if self.compile and self.backend not in ("auto", "torch"):
            raise InputError(f"compile applies to the torch forms of the kernels, and not to backend {self.backend!r}.")
        _one_of("decimal", self.decimal, (".", ",", None))
        _one_of("drop_missing", self.drop_missing, ("fixed_effects", "any", None))
        if not isinstance(self.weights, str | None):
            raise InputError("weights must be the name of a column here. Posterior.profiles also takes an array.")
        if not isinstance(self.frequencies, str | None):
            raise InputError("frequencies must be the name of a column. Add the counts to the table.")
        if not (isinstance(self.groups, str) and self.groups == "auto"):
            self.groups = "auto" if self.groups is None else whole_number("groups", self.groups, 1)
        self._check_moves()
        self._check_start()
        if self.missing is not None:
            self.missing = [str(token) for token in _entries(self.missing)]

    @property
    def open_ended(self) -> bool:
        """Whether checks decide when the run ends."""
        return self.until_settled or self.until_converged

    def _choose_length(self) -> None:
        self.chains = whole_number("chains", self.chains, 1)
        for name in RULES:
            true_or_false(name, getattr(self, name))
        if self.until_settled and self.until_converged:
            raise InputError(
                "Give until_settled or until_converged, not both. The first waits for the answers that the report "
                "leads with, and the second for every trace, such as the number of clusters."
            )
        if self.warmup is None:
            self.warmup = _SHORT_WARMUP if self.until_settled else _WARMUP
        if self.draws is None:
            first_check = max(math.ceil(_FIRST_CHECK / self.chains), _FIRST_CHECK_OF_A_CHAIN)
            self.draws = first_check if self.until_settled else _DRAWS

    def _check_moves(self) -> None:
        rate = self.split_merge
        if rate is not None:
            if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 <= float(rate) < math.inf:
                raise InputError(f"split_merge must be a number of proposals per sweep, at least 0, not {rate!r}.")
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
