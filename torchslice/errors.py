"""The package's errors and warnings, and helpers that word its messages and its help."""

import difflib
import re
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import TypeVar

Documented = TypeVar("Documented")


class InputError(ValueError):
    """A mistake in the data, the model, an option or a run folder.

    The message names the cause and, where it can, the remedy. It is a `ValueError`. On the command
    line it is printed as one line, and the exit status is 2.

    Example:
        >>> import torchslice as ts
        >>> try:
        ...     ts.NormalizedStable(sigma=2)
        ... except ts.InputError as error:
        ...     print(error)
        sigma must lie in (0, 1), not 2.
    """


class WriteError(InputError):
    """A file could not be written, as on a full disk."""


class ConvergenceWarning(UserWarning):
    """The chains may not have reached the posterior, so the results should not be trusted yet.

    The message says which checks failed, and what to try next.

    Example:
        To make an unconverged fit an error:

        >>> import warnings
        >>> import torchslice as ts
        >>> warnings.simplefilter("error", ts.ConvergenceWarning)
    """


class DataWarning(UserWarning):
    """The data can be used, but something in it may not mean what the model takes it to mean.

    One case is a level in new rows that the training table did not have.

    Example:
        To make every such doubt an error:

        >>> import warnings
        >>> import torchslice as ts
        >>> warnings.simplefilter("error", ts.DataWarning)
    """


class FallbackWarning(RuntimeWarning):
    """A back end or a compiler failed, and the run goes on without it. Each rank gives its own."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that names the entries of `known` nearest to `name`."""
    by_fold = {entry.casefold(): entry for entry in known}
    near = difflib.get_close_matches(name.casefold(), by_fold, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(repr(by_fold[entry]) for entry in near)}?"
    return f"The choices are {listing(by_fold.values())}."


def some(names: list[str], most: int = 12) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def listing(names: Iterable[object], most: int = 10) -> str:
    """As `some`, with each name quoted."""
    return some([repr(name) for name in names], most)


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def true_or_false(name: str, value: object) -> bool:
    """`value`, if it is a bool."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value


def fills_docstrings(**passages: str) -> Callable[[Documented], Documented]:
    """Put each passage in place of the line `<name>`, in the docstrings of a function or of a class and its members."""

    def indented(line: re.Match[str]) -> str:
        return "\n".join(line[1] + text for text in passages[line[2]].splitlines())

    def fill(owner: Documented) -> Documented:
        for member in (owner, *vars(owner).values()):
            text = getattr(member, "__doc__", None) or ""
            if (filled := re.sub(rf"(?m)^( *)<({'|'.join(passages)})>$", indented, text)) != text:
                member.__doc__ = filled
        return owner

    return fill
