"""Where the table lies among a file's cells: its header, row names, units and totals."""

import re

import numpy as np
import pandas as pd

from bayes_nbgam.data.conversion import is_missing
from bayes_nbgam.data.grid import Grid, first_row, quote_row
from bayes_nbgam.data.numerals import evident_decimal, is_number, plain_forms, to_numbers
from bayes_nbgam.errors import DataError, DataWarning, listing, warn

SAMPLE_ROWS = 200
_DASHES = ("-", "--", "–", "—")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|totale|totaal|sum|summe|gesamt):?")


def find_table(grid: Grid, header_row: int | None) -> tuple[pd.DataFrame, pd.Index | None]:
    """Give the data's cells under their column names, and the row names if there are any."""
    if grid.cells.empty:
        raise DataError("It is empty.")
    is_guessed = header_row is None
    if header_row is None:
        header_row = find_header(grid)
    elif header_row and header_row not in grid.cells.index:
        raise DataError(f"header_row={header_row}, but that row is blank, skipped or past the end.")
    top = grid.cells.loc[header_row + 1 :]
    if top.empty:
        raise DataError(
            f"It has no rows of data below {quote_row(grid.cells.loc[header_row])}, "
            f"in row {header_row}."
        )
    body = top if grid.body is None else grid.body
    labels, row_names = _name_columns(body, _header(grid, header_row))
    table = _labelled(body, labels)
    if is_guessed:
        _check_first_row(_labelled(top, labels), header_row)
        if header_row != grid.cells.index[0]:
            warn(
                f"Row {header_row} was taken as the header, and what is above it was left out, "
                f"starting with {quote_row(grid.cells.iloc[0])}. "
                f"Pass header_row={header_row} to confirm that.",
                DataWarning,
            )
    if _ends_in_totals(table, body.iloc[-1].dropna().astype(str)):
        table, row_names = table.iloc[:-1], None if row_names is None else row_names[:-1]
    return table, row_names


def _kinds(cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Mark the cells that hold numbers, and those that hold words."""
    flat = plain_forms(pd.Series(cells.to_numpy().ravel(), dtype="str"))
    numbers = is_number(flat)
    words = ~numbers & ~is_missing(flat)
    return (
        pd.DataFrame(numbers.reshape(cells.shape), cells.index, cells.columns),
        pd.DataFrame(words.reshape(cells.shape), cells.index, cells.columns),
    )


def find_header(grid: Grid) -> int:
    """Choose the row with the most names, among those above the first that looks like data."""
    sample = grid.cells.head(SAMPLE_ROWS)
    numbers, words = _kinds(sample)
    filled = sample != ""
    # A title can be long, so the later half of the sample stands for the data.
    later = slice(len(sample) // 2, None)
    numeric = numbers.iloc[later].sum() > words.iloc[later].sum()
    width, counts = filled.iloc[later].any().sum(), filled.sum(axis=1)
    numbers, words, names = numbers.loc[:, numeric], words.loc[:, numeric], filled & ~numbers
    is_data = (2 * counts > width) & numbers.any(axis=1) & ~words.any(axis=1)
    if (all_words := words.all(axis=1)).any():
        # A line such as "Survey, 2024" is not data if a fuller row of names is still to come.
        first = first_row(all_words)
        is_data &= (sample.index > first) | (counts >= counts[first])
    above = int(is_data.argmax()) if is_data.any() else len(sample)
    blank_corner = ~filled[0] & filled.iloc[:, :2].any(axis=1)  # It stands above row names.
    is_remark = sample[0].str.contains("^#|:$")
    score = names.sum(axis=1) + blank_corner - 0.5 * is_remark
    if above:
        best = first_row(score.iloc[:above])
        if 2 * (counts[best] + blank_corner[best]) > width or width == 2:
            return best
    row = int(sample.index[min(above, len(sample) - 1)])
    raise DataError(
        f"No row above row {row} names the columns, and that row looks like data: "
        f"{quote_row(sample.loc[row])}. Pass header_row= with the number of the row that holds "
        "the names, or header_row=0 if there is none."
    )


def column_names(grid: Grid, header_row: int) -> list[str]:
    """Give the names in the header, which may be empty, in the places of their columns."""
    body, widths = grid.cells.loc[header_row + 1 :], grid.widths.loc[header_row + 1 :]
    if header_row:
        cells = grid.cells.loc[header_row].iloc[: grid.widths[header_row]]
        names = [" ".join(str(name).split()) for name in cells]
    else:
        names = [f"V{position + 1}" for position in range(widths.mode().max())]
    if grid.separator is not None:
        # R's write.table leaves the header one field short. So do unquoted decimal commas.
        is_short = (widths == len(names) + 1).all() and (body[len(names)] != "").any()
        if is_short and body[0].is_unique and (len(names) > 1 or grid.separator != ","):
            names.insert(0, "")
    return names


def _header(grid: Grid, header_row: int) -> list[str]:
    """Give a name, perhaps empty, for each column, after checking that the rows line up."""
    body, widths = grid.cells.loc[header_row + 1 :], grid.widths.loc[header_row + 1 :]
    names = column_names(grid, header_row)
    if grid.separator is not None:
        needed = max((position + 1 for position, name in enumerate(names) if name), default=0)
        ragged = (widths < needed) | (body.iloc[:, len(names) :] != "").any(axis=1)
        if ragged.any():
            raise _ragged_error(grid, first_row(ragged), len(names), int(ragged.sum()))
    return names + [""] * (body.shape[1] - len(names))


def _ragged_error(grid: Grid, row: int, expected: int, count: int) -> DataError:
    found = grid.widths[row]
    if found > expected:
        cause = f"A cell that contains {grid.separator!r} must be in quotation marks."
    elif row == grid.cells.index[-1]:
        cause = "The file may be cut short."
    else:
        cause = "A missing value still needs its separator."
    others = f" {count} rows do not fit." if count > 1 else ""
    return DataError(
        f"Row {row} has {found} cells, but the table has {expected}: "
        f"{quote_row(grid.cells.loc[row])}.{others} {cause} Pass skip_rows=[{row}] to leave the "
        f"row out, or separator= if the separator is not {grid.separator!r}."
    )


def _name_columns(body: pd.DataFrame, names: list[str]) -> tuple[dict[int, str], pd.Index | None]:
    """Name the columns that are used, by position, and give the row names if there are any."""
    used = [place for place, name in enumerate(names) if name or (body[place] != "").any()]
    row_names = None
    if not names[used[0]] and len(used) > 1 and body[used[0]].is_unique:
        row_names = pd.Index(body[used.pop(0)].array)
    labels = pd.Index([names[place] or f"V{place + 1}" for place in used])
    if labels.has_duplicates:
        raise DataError(
            f"More than one column is named {listing(labels[labels.duplicated()].unique())}. "
            "Rename them, or pass header_row= if the names are in another row."
        )
    if unnamed := [f"V{place + 1}" for place in used if not names[place]]:
        warn(f"Columns with data but no name were named {listing(unnamed)}.", DataWarning)
    return dict(zip(used, labels, strict=True)), row_names


def _labelled(cells: pd.DataFrame, labels: dict[int, str]) -> pd.DataFrame:
    return cells[list(labels)].set_axis(pd.Index(list(labels.values())), axis=1)


def _check_first_row(table: pd.DataFrame, header_row: int) -> None:
    """Refuse a row of units or a second header, and warn of one that may be either."""
    numbers, words = _kinds(table.head(SAMPLE_ROWS))
    numeric = numbers.iloc[1:].any() & ~words.iloc[1:].any()
    odd = table.iloc[0][numeric & words.iloc[0]]
    row = table.index[0]
    if numbers.iloc[0].any():
        return
    # One odd word is more likely a stray one, unless it is bracketed as units are.
    if len(odd) < 2 and not odd.str.match(r"[(\[]").any():
        # A dash says "no unit", unless it also says "no value" further down.
        dashes = table.head(SAMPLE_ROWS).loc[:, numeric].isin(_DASHES).any(axis=1)
        is_bracketed = table.iloc[0][words.iloc[0] & bool(numeric.any())].str.match(r"[(\[]").any()
        if is_bracketed or (dashes.iloc[0] and not dashes.iloc[1:].any()):
            warn(
                f"Row {row} looks like units, but was kept, with its numbers missing: "
                f"{quote_row(table.iloc[0])}. Pass skip_rows=[{row}] to leave it out, or "
                f"header_row={header_row} if it is data.",
                DataWarning,
            )
        return
    raise DataError(
        f"Row {row} has words where the rows below have numbers: {quote_row(table.iloc[0])}. "
        f"Pass skip_rows=[{row}] if it holds units, header_row={row} if it holds the column "
        f"names, or header_row={header_row} if it is data."
    )


def _ends_in_totals(table: pd.DataFrame, last: pd.Series) -> bool:
    """Tell whether the last row is labelled as a total and adds up the others, and say so."""
    if len(table) < 3 or not any(_TOTAL.fullmatch(cell) for cell in last):
        return False
    row = table.index[-1]
    if any(_adds_up(table[name]) for name in table):
        message = (
            f"Row {row} holds totals and was left out. Pass skip_rows=[{row}] to confirm that."
        )
        warn(message, DataWarning)
        return True
    if not table.iloc[:-1].isin([cell for cell in last if _TOTAL.fullmatch(cell)]).any(axis=None):
        warn(
            f"Row {row} is labelled as a total, but is not the sum of the others, so it was kept: "
            f"{quote_row(last)}. Pass skip_rows=[{row}] to leave it out.",
            DataWarning,
        )
    return False


def _adds_up(column: pd.Series) -> bool:
    is_text = column.dtype.kind not in "if"
    cells = column[~is_missing(column.astype("str"))] if is_text else column.dropna()
    if len(cells) < 3 or cells.index[-1] != column.index[-1]:
        return False
    readings = [] if is_text else [cells.to_numpy(float)]
    if is_text:
        cells = plain_forms(cells.astype("str"))
        marks = [mark for mark in evident_decimal(cells) or ".," if is_number(cells, mark).all()]
        readings = [x for mark in marks if (x := to_numbers(cells, mark)) is not None]
    return any(x[-1] and np.isclose(x[:-1].sum(), x[-1], 1e-3) for x in readings)
