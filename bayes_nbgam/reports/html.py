"""One HTML page that needs no other file, and runs no script."""

import base64
import html
from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple

from bayes_nbgam.reports.text import printable

DPI = 150
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font: 600 1.25rem/1.4 ui-monospace, monospace; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d8dde4; }
pre { font: 13px/1.45 ui-monospace, monospace; background: #f5f7f9; padding: 1rem;
      border-radius: 6px; overflow-x: auto; }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
ul { background: #fff6e0; border-left: 4px solid #d99100; padding: .75rem 1rem .75rem 2rem;
     overflow-wrap: anywhere; }
footer { color: #5a6573; font-size: .85rem; margin-top: 2rem; }
@media print { pre { white-space: pre-wrap; font-size: 9px; } section { break-inside: avoid; } }
"""


class Section(NamedTuple):
    """A figure, a check in words, or both. `name` is the stem of its file."""

    name: str
    title: str
    png: bytes = b""
    text: str = ""


def page(
    formula: Sequence[str], summary: str, warned: Sequence[str], parts: Sequence[Section]
) -> str:
    """Lay out the warnings, the summary, and then each plot and check."""
    items = "".join(f"<li>{_text(warning)}</li>" for warning in warned)
    sections = [
        *([_titled("Warnings", f"<ul>{items}</ul>")] if warned else []),
        _titled("Summary", f"<pre>{_text(summary)}</pre>"),
        *(_titled(part.title, _content(part)) for part in parts),
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_text(formula[0])}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{"<br>".join(map(_text, formula))}</h1>
{"".join(sections)}<footer>Written by bayes-nbgam {version("bayes-nbgam")}</footer>
</body>
</html>
"""


def _text(text: str) -> str:
    return html.escape(printable(text))


def _titled(title: str, content: str) -> str:
    return f"<section><h2>{_text(title)}</h2>\n{content}</section>\n"


def _content(part: Section) -> str:
    text = f"<pre>{_text(part.text)}</pre>" if part.text else ""
    if not part.png:
        return text
    # A PNG's header holds its width. Shown at 96 pixels an inch, it is sharp on dense screens.
    width = int.from_bytes(part.png[16:20]) * 96 // DPI
    source = f"data:image/png;base64,{base64.b64encode(part.png).decode()}"
    return f'<img alt="{_text(part.title)}" width="{width}" src="{source}">{text}'
