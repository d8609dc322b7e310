"""The cells of a file as text, before anything is decided about them."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import batched, zip_longest

import numpy as np
import pandas as pd

from bayes_nbgam.data.spacing import tidy_cells
from bayes_nbgam.errors import DataError

type Row = tuple[int, list[str]]

ROW_NUMBER = "0|[1-9][0-9]{0,14}"
# Python's own strings take several times the memory of pandas', so few are held at once.
_BATCH_ROWS = 5_000
_MOST_COLUMNS = 20_000


@dataclass(frozen=True)
class Grid:
    """Trimmed cells without the blank rows, indexed by the row numbers that an editor shows."""

    cells: pd.DataFrame
    widths: pd.Series
    """How many fields each row had, before short rows were filled with empty cells."""
    separator: str | None
    """None for a worksheet."""
    body: pd.DataFrame | None = None
    """All rows below the header, if they were read in bulk and `cells` holds only the first.

    Its columns are text, or numbers where the text could not have meant anything else.
    """
    decimal: str | None = None
    """The decimal mark that the numbers in `body` showed."""


def make_grid(rows: Iterable[Row], separator: str | None) -> Grid:
    """Gather numbered rows of any lengths."""
    blocks = list(_blocks(rows))
    if not blocks:
        return Grid(pd.DataFrame(), pd.Series(), separator)
    cells = pd.concat([block for block, _ in blocks]).fillna("")
    widths = pd.Series(np.concatenate([widths for _, widths in blocks]), index=cells.index)
    filled = (cells != "").any(axis=1)
    return Grid(cells[filled], widths[filled], separator)


def _blocks(rows: Iterable[Row]) -> Iterator[tuple[pd.DataFrame, list[int]]]:
    for batch in batched((row for row in rows if row[1]), _BATCH_ROWS):
        numbers = [number for number, _ in batch]
        widths = [len(cells) for _, cells in batch]
        if max(widths) > _MOST_COLUMNS:
            raise DataError(
                f"Row {numbers[int(np.argmax(widths))]} has {max(widths):,} cells, and the limit "
                f"is {_MOST_COLUMNS:,}. Save one observation to a row."
            )
        columns = zip_longest(*(cells for _, cells in batch), fillvalue="")
        trimmed = (tidy_cells(pd.Series(cells, dtype="str")) for cells in columns)
        yield pd.DataFrame(dict(enumerate(trimmed))).set_axis(numbers), widths


def quote_row(cells: Iterable[Hashable]) -> str:
    """Show the start of a row in a message."""
    text = ", ".join(str(cell) for cell in cells if cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def first_row(marked: pd.Series) -> int:
    """Give the number of the first row that is marked, or that has the highest score."""
    return int(marked.index[int(marked.argmax())])
