"""Holding a back end to the torch forms while it runs, on the user's own table.

A compiler builds the kernels of a guarded back end on the user's machine, for a device that we may never have seen.
Three checks stand between them and the draws:

1. `first_use.py` tries the back end in a child process, once for a device and a set of versions.
2. A `Guard` compares the first result of each kernel with the torch form's, and all results in a few later sweeps.
3. `mcmc/audit.py` does the same for whole steps, and recounts the statistics now and then, and before a
   state is stored.

Any of the last two raises `MismatchError`. On that or any other error, the engine takes the sweep again without
the back end. No check uses the chains' random numbers, so none changes the draws.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from torchslice.backends.agreement import agree, close, copied, draws_agree, tensors_in
from torchslice.backends.base import Backend
from torchslice.errors import FallbackWarning
from torchslice.kernels.dispatch import CHOOSE_FORM, torch_forms_only
from torchslice.numerics.random import Rng


class MismatchError(Exception):
    """A back end gave other results than the torch forms."""


def in_words(error: BaseException) -> str:
    """One line that says what went wrong. A compiler's message begins with the source, and ends with the cause."""
    if isinstance(error, MismatchError):
        return str(error)
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {lines[-1 if lines[0].endswith(':') else 0].strip()[:300]}".removesuffix(": ")


def warn_of_fallback(name: str, reason: str, advice: str = "") -> None:
    text = f"{name} failed ({reason}). The run goes on without it, and samples the same posterior. {advice}"
    warnings.warn(text.strip(), FallbackWarning, stacklevel=2)


@dataclass
class Guard:
    """Watches the kernels of one back end, whichever they are, for one engine."""

    backend: Backend
    name: str
    """What messages call `backend`."""
    checkpoint_key: str
    """Under which a checkpoint says that `backend` has failed, so that a resumed run does not trust it again. It ends
    in `_failed`."""
    on_failure: Callable[[str], object] | None = None
    """It is told the reason."""
    compared: set[str] = field(default_factory=set)
    """The kernels and whole steps that have been compared at least once."""

    @contextlib.contextmanager
    def watching(self, everything: bool) -> Iterator[None]:
        """Run the back end's kernels. Compare `everything`, or else only the first result of each."""
        with self.backend.active():
            token = CHOOSE_FORM.set(partial(self._form_of, everything))
            try:
                yield
            finally:
                CHOOSE_FORM.reset(token)

    def _form_of(self, everything: bool, torch_form: Callable[..., Any]) -> Callable[..., Any]:
        form, name = self.backend.form_of(torch_form), torch_form.__name__
        if form is torch_form or (name in self.compared and not everything):
            return form
        return partial(self.compare, name, torch_form, form)

    def compare(self, name: str, torch_form: Callable[..., Any], form: Callable[..., Any], *arguments: Any) -> Any:
        """The result of `form`, if it is that of `torch_form`. A result that is a pass is compared when it runs.

        A form that takes an `Rng` must draw the same random numbers as the torch form, and write to no argument.
        """

        def both(copies: Sequence[Any], arguments: Sequence[Any]) -> tuple[Any, Any]:
            with torch_forms_only():
                expected = copied(torch_form(*copies))  # the two forms may share a buffer
            return form(*arguments), expected

        copies = copied(arguments)
        found, expected = both(copies, arguments)
        if any(isinstance(value, Rng) for value in arguments):
            same = draws_agree(found, expected, lambda: both(copies, copied(copies)))
            same = same and all(map(close, tensors_in(arguments), tensors_in(copies)))
        else:
            same = agree(name, found, expected, arguments, copies)
        if not same:
            for value, right in zip(tensors_in(arguments), tensors_in(copies), strict=True):
                if not torch.equal(value, right):  # it may be part of the state
                    value.copy_(right)
            raise MismatchError(f"{name} gave other results than its torch form")
        if callable(expected):
            return partial(self.compare, f"the pass of {name}", expected, found)
        self.compared.add(name.removeprefix("the pass of "))
        return found
