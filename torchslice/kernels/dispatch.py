"""How a call of a kernel reaches the form that the active back end has for it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

KERNELS: dict[str, Callable[..., Any]] = {}
"""The torch form of each kernel, by its name."""

CHOOSE_FORM: ContextVar[Callable[[Any], Any]] = ContextVar("choose_form", default=lambda torch_form: torch_form)
"""Maps a torch form to the function that runs in its place. `Backend.active` sets it."""
TORCH_FORMS_ONLY = ContextVar("torch_forms_only", default=False)


@contextlib.contextmanager
def torch_forms_only() -> Iterator[None]:
    """Within this context every run takes the `torch` back end, whichever it chose."""
    token = TORCH_FORMS_ONLY.set(True)
    try:
        yield
    finally:
        TORCH_FORMS_ONLY.reset(token)


def kernel(torch_form: Kernel) -> Kernel:
    """Let a back end replace this function or method, by a method of the same name and positional arguments."""
    KERNELS[torch_form.__name__] = torch_form

    @functools.wraps(torch_form)
    def run(*arguments: Any) -> Any:
        return (torch_form if TORCH_FORMS_ONLY.get() else CHOOSE_FORM.get()(torch_form))(*arguments)

    return cast(Kernel, run)


def compilable(torch_form: Kernel) -> Kernel:
    """A kernel that is one graph for `torch.compile`: it draws nothing, and has no branch on its tensors' values."""
    vars(torch_form)["compilable"] = True
    return kernel(torch_form)
