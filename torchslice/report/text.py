"""Names from the data, and paths, in a form that is safe to show and to copy."""

import html
import re
import shlex
import sys

_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
"""What XML forbids or a terminal obeys, and what would break a line or reverse the rest of it."""


def printable(text: object) -> str:
    """One line of text, with each control character written as Python escapes it."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def escape(text: object) -> str:
    """Printable text for an HTML page."""
    return html.escape(printable(text))


def shell_word(path: object) -> str:
    """A path as one word of a command. Of the quotes, cmd.exe knows only the double one."""
    if not sys.platform.startswith("win"):
        return shlex.quote(str(path))
    return str(path) if re.fullmatch(r"[\w\\/:.+-]+", str(path)) else f'"{path}"'
