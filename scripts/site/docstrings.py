"""An extension of griffe, by which the site shows the docstrings and signatures that `help` does.

The source alone would not do, since passages such as `<options>` are filled in when the package is imported.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import griffe

API_PAGE = Path(__file__).parents[2] / "docs" / "reference" / "api.md"


def parameters_of(function):
    return griffe.Parameters(
        *(
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind(each.kind.description),
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(function).parameters.values()
        )
    )


def fill(described, actual):
    """Give what griffe `described` from the source the text and the signature of the `actual` object."""
    if described.docstring and actual.__doc__:
        described.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", inspect.cleandoc(actual.__doc__))
    if described.is_function:
        described.parameters = parameters_of(actual)
    if not described.is_class:
        return
    if "Args:" in actual.__doc__:
        described.set_member("__init__", griffe.Function("__init__", parameters=parameters_of(actual)))
    for name, member in list(described.members.items()):
        if name.startswith("_"):
            continue
        if member.docstring and re.search(r"(?m)^(Args|Returns|Example):$", member.docstring.value):
            fill(member, getattr(actual, name))
        elif described.name != "Posterior" and not described.path.startswith("torchslice.sklearn"):
            described.del_member(name)  # it serves the sampler, and not the user


class AsImported(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for path in re.findall(r"(?m)^::: (\S+)", API_PAGE.read_text(encoding="utf-8")):
            described = pkg[path.removeprefix("torchslice.")]
            fill(described.final_target if described.is_alias else described, pkgutil.resolve_name(path))
