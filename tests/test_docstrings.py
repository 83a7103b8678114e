"""Every public name has a docstring that explains each of its arguments, and every example runs."""

import doctest
import inspect
import io
import re
from functools import cached_property

import pytest

import torchslice as ts
from torchslice.mixture import Mixture
from torchslice.posterior.prediction.predicting import Prediction
from torchslice.sampler import SamplerState

MADE_BY_THE_PACKAGE = (ts.Posterior, Mixture)
"""Users never call these classes, so the arguments of their constructors are private."""
WITH_METHODS = (ts.Posterior, ts.Sampler, ts.Model, ts.Block, ts.outcomes.Family, Mixture, Prediction)


def public_names():
    names = {name: getattr(ts, name) for name in ts.__all__}
    names |= {f"outcomes.{name}": getattr(ts.outcomes, name) for name in ts.outcomes.__all__}
    names |= {kind.__name__: kind for kind in (Mixture, Prediction, SamplerState)}
    for kind in WITH_METHODS:
        for name, member in vars(kind).items():
            if not name.startswith("_") and (
                inspect.isroutine(member) or isinstance(member, property | cached_property)
            ):
                names[f"{kind.__name__}.{name}"] = getattr(kind, name)
    return names


NAMES = public_names()


def docstring(member):
    """Its own, and not an inherited one or the signature that a dataclass is given."""
    text = inspect.cleandoc(member.__doc__ or "")
    return "" if inspect.isclass(member) and text.startswith(f"{member.__name__}(") else text


def arguments(member):
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    if not callable(member) or is_error or member in MADE_BY_THE_PACKAGE:
        return set()
    return set(inspect.signature(member).parameters) - {"self"}


def explained(text):
    """The names that have an entry under `Args:`, or under `Attributes:` for the fields of a result."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)*)", text, re.MULTILINE)
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", "".join(sections), re.MULTILINE))


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_a_docstring_with_every_argument(name):
    text = docstring(NAMES[name])
    assert text
    assert arguments(NAMES[name]) - explained(text) == set()


def test_an_argument_that_is_only_mentioned_is_not_explained():
    text = "Uses `a`.\n\nArgs:\n    b: Unlike a,\n        c: it wraps.\n    *d: More.\n    e:\n\nReturns:\n    f: No."
    assert explained(text) == {"b", "d"}


@pytest.mark.parametrize(
    "name", [name for name in ts.__all__ if name != "outcomes"] + [f"outcomes.{name}" for name in ts.outcomes.__all__]
)
def test_an_exported_name_has_an_example(name):
    assert doctest.DocTestParser().get_examples(docstring(NAMES[name]))


@pytest.mark.parametrize("name", [name for name, member in NAMES.items() if ">>>" in docstring(member)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(NAMES[name]), {"__name__": "example"}, name, None, 0)
    report, flags = io.StringIO(), doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.write).failed, (
        report.getvalue()
    )
