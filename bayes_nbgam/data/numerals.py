"""Numbers as people write them: decimal commas, grouped thousands, percent and currency signs."""

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector

_PLAIN_FORMS = str.maketrans("０１２３４５６７８９．，－＋−–’", "0123456789.,-+--'")
_SIGNS = "%$€£¥₹"


def _pattern(decimal: str, grouping: str) -> str:
    forms = [rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (grouping, " ", "'")]
    if grouping == ",":
        forms.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # As in India: 12,34,567.
    whole = "|".join(["[0-9]+", *forms])
    digits = rf"(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    return rf"[+-]?(?:{digits}|(?i:inf(?:inity)?))"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def plain_forms(cells: pd.Series) -> pd.Series:
    """Replace typographic minus signs, apostrophes and full-width digits by those of ASCII."""
    # The quick test came with pandas 3.
    is_ascii = getattr(cells.str, "isascii", lambda: cells.map(str.isascii))
    return cells if is_ascii().all() else cells.str.translate(_PLAIN_FORMS)


def is_number(cells: pd.Series, decimal: str | None = None) -> Vector:
    """Mark the cells that are numbers with the given decimal mark, or with either."""
    pattern = _PATTERNS[decimal] if decimal else "|".join(_PATTERNS.values())
    return np.asarray(cells.str.fullmatch(f"(?:{pattern})"), dtype=bool)


def evident_decimal(cells: pd.Series) -> str | None:
    """Give the decimal mark that more cells require, or None if no cell requires one."""
    point, comma = is_number(cells, "."), is_number(cells, ",")
    if (point == comma).all():
        return None
    return "." if point.sum() >= comma.sum() else ","


def without_sign(cells: pd.Series) -> tuple[pd.Series, str]:
    """Remove a percent or currency sign if every cell has the same one, and say which it was."""
    for sign in _SIGNS:
        if len(cells) and sign in cells.iloc[0] and cells.str.contains(sign, regex=False).all():
            return cells.str.replace(rf"^(-?)[{sign}] ?| ?[{sign}]$", r"\1", regex=True), sign
    return cells, ""


def to_numbers(cells: pd.Series, decimal: str) -> Vector | None:
    """Convert cells that `is_number` accepts, or give None for codes too long to keep exactly."""
    digits = cells
    if cells.str.contains("[, ']" if decimal == "." else "[., ']").any():
        grouping = "," if decimal == "." else "."
        digits = cells.str.replace(f"[{grouping} ']", "", regex=True).str.replace(decimal, ".")
    values = np.asarray(digits.astype("float64"))
    if not digits.str.fullmatch("[+-]?[0-9]+").all():
        return values
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() else None
