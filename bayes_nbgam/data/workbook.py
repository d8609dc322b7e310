"""From an Excel workbook to the cells of one sheet."""

import datetime
import io
import re
import warnings
from collections.abc import Collection
from typing import Any

from bayes_nbgam.data.grid import Grid, make_grid
from bayes_nbgam.errors import DataError, DataWarning, listing, suggestion, warn

type Values = list[tuple[object, ...]]


def read_workbook(
    raw: bytes, sheet: str | None, decimal: str | None, skip_rows: Collection[int]
) -> Grid:
    """Give a sheet's cells as the text that a CSV file of it would hold, at full precision."""
    name, values = _choose_sheet(_load(raw, sheet, results=True))
    if any(None in row for row in values):
        _warn_of_lost_formulas(values, _load(raw, name, results=False)[name])
    rows = (
        (number, [_as_text(value, decimal or ".") for value in row])
        for number, row in enumerate(values, start=1)
        if number not in skip_rows
    )
    return make_grid(rows, separator=None)


def _load(raw: bytes, sheet: str | None, *, results: bool) -> dict[str, Values]:
    """Read the named sheet, or all visible ones, with formulas either as results or as text."""
    try:
        import openpyxl
    except ImportError:
        raise DataError("Excel files need an extra: pip install 'bayes-nbgam[excel]'") from None
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=results)
            sheets = {
                page.title: _values(page)
                for page in book.worksheets
                if page.title == sheet or (sheet is None and page.sheet_state == "visible")
            }
    except Exception as error:  # Damage surfaces as zip, zlib, XML, key and type errors alike.
        raise DataError(
            f"It is a damaged workbook, or a zip archive of something else ({error}). "
            "Unpack it, or save the table again as .xlsx or CSV."
        ) from error
    if sheet is not None and not sheets:
        raise DataError(f"It has no sheet '{sheet}'. {suggestion(sheet, book.sheetnames)}")
    return sheets


def _values(page: Any) -> Values:
    # Some programs record too small a size, which would cut rows off.
    page.reset_dimensions()
    return list(page.iter_rows(values_only=True))


def _choose_sheet(sheets: dict[str, Values]) -> tuple[str, Values]:
    used = [
        name
        for name, rows in sheets.items()
        if any(value is not None for row in rows for value in row)
    ]
    if not used:
        raise DataError("It is empty.")
    tables = [name for name in used if _is_table(sheets[name])] or used
    if len(tables) > 1:
        raise DataError(f"It has data on the sheets {listing(used)}. Choose: sheet='{tables[0]}'.")
    (name,) = tables
    if len(used) > 1:
        warn(
            f"Of the sheets {listing(used)}, only '{name}' looks like a table, so it was read. "
            f"Pass sheet='{name}' to confirm that.",
            DataWarning,
        )
    return name, sheets[name]


def _is_table(rows: Values) -> bool:
    """Tell a table from notes, which have no two rows of several cells and hardly a number."""
    wide = sum(len(row) - row.count(None) > 1 for row in rows)
    numeric = sum(any(isinstance(value, int | float) for value in row) for row in rows)
    return wide > 1 or numeric > 1


def _warn_of_lost_formulas(results: Values, formulas: Values) -> None:
    lost = [
        number
        for number, pair in enumerate(zip(results, formulas, strict=True), start=1)
        for result, formula in zip(*pair, strict=True)
        if result is None and formula is not None
    ]
    if lost:
        warn(
            f"Formulas with no stored result were read as missing ({len(lost)} in all, the first "
            f"in row {lost[0]}). If they should have one, open the workbook in a spreadsheet "
            "program and save it.",
            DataWarning,
        )


def _as_text(value: object, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for a thousand and more.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value).removesuffix(".0")).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value)
