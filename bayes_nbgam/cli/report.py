"""One HTML page that needs no other file, and runs no script."""

import base64
import html
from collections.abc import Sequence
from importlib.metadata import version

from bayes_nbgam.cli.exhibits import DPI, Exhibit
from bayes_nbgam.results.text import printable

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


def page(
    formula: Sequence[str], summary: str, warned: Sequence[str], exhibits: Sequence[Exhibit]
) -> str:
    """Lay out the warnings, the summary, and then each plot and check."""
    items = "".join(f"<li>{_text(warning)}</li>" for warning in warned)
    sections = [
        *([_section("Warnings", f"<ul>{items}</ul>")] if warned else []),
        _section("Summary", f"<pre>{_text(summary)}</pre>"),
        *(_section(exhibit.title, _content(exhibit)) for exhibit in exhibits),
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


def _section(title: str, content: str) -> str:
    return f"<section><h2>{_text(title)}</h2>\n{content}</section>\n"


def _content(exhibit: Exhibit) -> str:
    text = f"<pre>{_text(exhibit.text)}</pre>" if exhibit.text else ""
    if not exhibit.png:
        return text
    # A PNG's header holds its width. Shown at 96 pixels an inch, it is sharp on dense screens.
    width = int.from_bytes(exhibit.png[16:20]) * 96 // DPI
    source = f"data:image/png;base64,{base64.b64encode(exhibit.png).decode()}"
    return f'<img alt="{_text(exhibit.title)}" width="{width}" src="{source}">{text}'
