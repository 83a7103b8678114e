"""A hook of mkdocs, for what a page cannot say in plain Markdown: its mathematics, and the table of options."""

import html
import re

from latex2mathml.converter import convert

from torchslice.run.settings import GROUPS


def table_of_options():
    lines = []
    for title, settings in GROUPS.items():
        lines += ["", f"### {title.capitalize()}", "", "| Flag | Meaning |", "|---|---|"]
        for name, setting in settings.items():
            text = setting.help
            if setting.default is not None and "default" not in text:
                text += f" (default: {str(setting.default).lower()})"
            text = html.escape(text, quote=False).replace("*", r"\*")
            lines.append(f"| `--{name.replace('_', '-')}` | {text} |")
    return "\n".join(lines)


def formula(match):
    """MathML, which a browser draws with no script. Each part between two `\\qquad` can take a line of its own."""
    parts = [convert(part.strip(), display="block") for part in match[1].split(r"\qquad")]
    mathml = "".join(parts).replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")  # the converter takes \sim for a letter
    return f'<div class="formula">{mathml}</div>'


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"^```math\n(.*?)^```", formula, markdown, flags=re.DOTALL | re.MULTILINE)
    return markdown.replace("<!-- options -->", table_of_options())
