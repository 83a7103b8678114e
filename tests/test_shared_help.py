"""Text that many docstrings share is stated once, and `help` shows it whole."""

import pydoc
import re

import torchslice as ts
from torchslice.errors import fills_docstrings


def test_a_passage_takes_the_indent_of_its_line_in_a_class_and_its_members():
    @fills_docstrings(note="one\n    two")
    class Documented:
        "<note>"

        @property
        def value(self):
            "Args:\n  <note>\nA <note> within a line stays."

    assert Documented.__doc__ == "one\n    two"
    assert Documented.value.__doc__ == "Args:\n  one\n      two\nA <note> within a line stays."


def test_help_shows_no_unfilled_line():
    exported = [getattr(home, name) for home in (ts, ts.outcomes) for name in home.__all__]
    text = "\n".join(pydoc.render_doc(member, renderer=pydoc.plaintext) for member in exported)
    assert ">>> posterior = ts.fit(" in text and re.findall(r"(?m)^[ |]*<\w+>$", text) == []
