"""From an Excel or OpenDocument workbook to the cells of one sheet."""

import datetime
import io
import re
import warnings
from collections.abc import Collection
from typing import Any

from bayes_nbgam.data.formats import if_damaged, library
from bayes_nbgam.data.grid import Grid, make_grid
from bayes_nbgam.data.opendocument import spanned_cells
from bayes_nbgam.data.packing import Content
from bayes_nbgam.errors import DataError, DataWarning, listing, suggestion, warn

type Values = list[tuple[object, ...]]

_CELL_BYTES = 8
_SAVE_AGAIN = "Save the table again as .xlsx or CSV."


def read_workbook(content: Content, decimal: str | None, skip_rows: Collection[int]) -> Grid:
    """Give a sheet's cells as the text that a CSV file of it would hold, at full precision."""
    if content.kind == "xlsx":
        name, values = _choose_sheet(_load(content, content.sheet, results=True), content.within)
        if any(None in row for row in values):
            _warn_of_lost_formulas(values, _load(content, name, results=False)[name])
    else:
        _, values = _choose_sheet(_load_other(content), content.within)
    rows = (
        (number, [_as_text(value, decimal or ".") for value in row])
        for number, row in enumerate(values, start=1)
        if number not in skip_rows
    )
    return make_grid(rows, separator=None)


def _load(content: Content, sheet: str | None, *, results: bool) -> dict[str, Values]:
    """Read the named sheet, or all visible ones, with formulas either as results or as text."""
    openpyxl = library("openpyxl", "Excel files", "excel")
    verdict = "It is a damaged workbook or zip archive, or a document of another kind"
    with if_damaged(verdict, _SAVE_AGAIN), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content.raw), read_only=True, data_only=results)
        pages = {page.title: page.sheet_state == "visible" for page in book.worksheets}
        return {name: _values(book[name], content) for name in _wanted(pages, sheet)}


def _load_other(content: Content) -> dict[str, Values]:
    """Read the named sheet, or all visible ones, of an .xls or .ods file."""
    is_ods = content.kind == "ods"
    files = ("OpenDocument files", "ods") if is_ods else ("Old Excel files", "excel")
    calamine = library("python_calamine", *files)
    what = "an OpenDocument file" if is_ods else "an old Excel file (.xls)"
    with if_damaged(f"It is {what} that is damaged, has a password or has no sheets", _SAVE_AGAIN):
        if is_ods:
            content.check_size(_CELL_BYTES * spanned_cells(content.raw))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content.raw))
        shown = calamine.SheetVisibleEnum.Visible
        pages = {page.name: page.visible == shown for page in book.sheets_metadata}
        return {
            name: [
                tuple(None if value == "" else value for value in row)
                for row in book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            ]
            for name in _wanted(pages, content.sheet)
        }


def _wanted(is_visible: dict[str, bool], sheet: str | None) -> list[str]:
    if sheet is not None and sheet not in is_visible:
        raise DataError(f"It has no sheet '{sheet}'. {suggestion(sheet, is_visible)}")
    return [name for name in is_visible if is_visible[name]] if sheet is None else [sheet]


def _values(page: Any, content: Content) -> Values:
    # Some programs record too small a size, which would cut rows off.
    page.reset_dimensions()
    rows, n_cells = [], 0
    for row in page.iter_rows(values_only=True):
        # A cell far to the right fills its row with empty ones that the file does not hold.
        content.check_size(_CELL_BYTES * (n_cells := n_cells + max(len(row), 1)))
        rows.append(row)
    return rows


def _choose_sheet(sheets: dict[str, Values], within: str) -> tuple[str, Values]:
    used = [
        name
        for name, rows in sheets.items()
        if any(value is not None for row in rows for value in row)
    ]
    if not used:
        raise DataError("It is empty.")
    tables = [name for name in used if _is_table(sheets[name])] or used
    if len(tables) > 1:
        raise DataError(
            f"It has data on the sheets {listing(used)}. Choose: sheet='{within}{tables[0]}'."
        )
    (name,) = tables
    if len(used) > 1:
        warn(
            f"Of the sheets {listing(used)}, only '{name}' looks like a table, so it was read. "
            f"Pass sheet='{within}{name}' to confirm that.",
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
