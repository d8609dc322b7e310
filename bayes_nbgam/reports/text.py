"""Tables as text, and as HTML for notebooks."""

import base64
import html
import re
from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

# Control characters, and the marks that reorder a line, but not line feeds.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
MOST_ROWS = 200
_FORMATS = {
    **dict.fromkeys(("statistic", "edf", "ref_df", "r_hat", "k_index"), ".3f"),
    "ess_bulk": ".0f",
}
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class Text(str):
    """A string that a prompt or a notebook shows as it would print."""

    __slots__ = ()

    def __new__(cls, text: str) -> Self:
        return super().__new__(cls, printable(text))

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def _cell(column: str, value: str | float) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<2e-16" if value < 2e-16 else f"{value:.3g}"
    return format(value, _FORMATS.get(column, ".5g") if abs(value) < 1e6 else ".4g")


def render(
    table: pd.DataFrame,
    headings: Mapping[str, str] | None = None,
    others: str = "`of_interest` chooses which are shown",
) -> str:
    """Lay a table out, with stars beside its p-values and its notes last."""
    shown = table.head(MOST_ROWS)
    columns = [["", *map(str, shown.index)]]
    for name in (name for name in shown.columns if name != "note"):
        cells = [(headings or {}).get(name, name), *(_cell(name, value) for value in shown[name])]
        columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    if "p_value" in shown:
        columns.append(
            ["", *(next((s for p, s in _STARS if value < p), "") for value in shown["p_value"])]
        )
    if "note" in shown:
        columns.append(["", *shown["note"]])
    widths = [max(map(len, cells)) for cells in columns]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
    rest = len(table) - len(shown)
    return "\n".join(lines + [f"... and {rest} more; {others}"] * (rest > 0))


def html_table(caption: str, *tables: pd.DataFrame) -> str:
    """Give a caption and tables as HTML, with the user's text escaped."""
    shown = (
        table.to_html(float_format="{:.4g}".format, na_rep="", max_rows=40)
        for table in tables
        if len(table)
    )
    return f"<p><code>{html.escape(caption)}</code></p>" + "".join(shown)


def html_image(png: bytes) -> str:
    """Embed an image."""
    return f'<img alt="" src="data:image/png;base64,{base64.b64encode(png).decode()}"/>'
