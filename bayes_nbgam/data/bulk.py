"""Reading the rows of a long, regular text file with the parser of pandas.

Only the splitting is done here, and the parsing of numbers that cannot mean anything else. The
first rows are split as a short file's are, and all other decisions are left to the same code.
"""

import csv
import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data.column import repeats
from bayes_nbgam.data.conversion import MISSING_VALUE, Conventions, shown_decimal
from bayes_nbgam.data.delimited import split_rows
from bayes_nbgam.data.grid import ROW_NUMBER, Grid, make_grid
from bayes_nbgam.data.layout import SAMPLE_ROWS, column_names, find_header
from bayes_nbgam.data.numerals import evident_decimal
from bayes_nbgam.data.records import Records, find_records
from bayes_nbgam.data.spacing import tidy, tidy_cells

TOP_ROWS = 1000
# Before 3.1, the default parser of floats can be wrong in the last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_PLAIN_NUMBER = r"[+-]?(?:[0-9]*[.,]?[0-9]*(?:[eE][+-]?[0-9]+)?|[Ii]nf)"


def read_in_bulk(
    text: str, conventions: Conventions, header_row: int | None, skip_rows: Collection[int]
) -> Grid | None:
    """Split a long file, or give None for one that is short or needs looking at row by row."""
    separator = str(conventions.separator)
    raw = text.encode(errors="surrogatepass") + b"\n" * (not text.endswith("\n"))
    runs_together = separator == " " and (b"  " in raw or b"\n " in raw)
    if not separator.isascii() or separator.isalnum() or b"\0" in raw or runs_together:
        return None
    records = find_records(raw, separator)
    if records is None or len(records.ends) <= TOP_ROWS:
        return None
    lengths = records.ends - records.starts
    top = make_grid(
        split_rows(raw[: records.starts[TOP_ROWS]].decode(), separator, skip_rows), separator
    )
    if len(top.cells) < SAMPLE_ROWS or lengths.max() > csv.field_size_limit():
        return None
    header_row = find_header(top) if header_row is None else header_row
    is_data = (records.numbers > header_row) & (lengths > 1)
    is_data &= ~np.isin(records.numbers, list(skip_rows))
    sample = top.cells.loc[header_row + 1 :]
    if len(sample) < SAMPLE_ROWS or (header_row and header_row not in top.cells.index):
        return None
    width = int(top.widths.iloc[-1])
    names = column_names(top, header_row)
    if (records.widths[is_data] != width).any() or len(names) != width:
        return None
    rows = _Rows(raw, records, is_data, conventions)
    body, decimal = _read_columns(rows, sample, names)
    is_short = header_row and top.widths[header_row] < width
    if body is None or (is_short and not body[0].is_unique):
        return None
    return replace(top, body=body, decimal=decimal)


class _Rows:
    """The rows of data, which all have the same number of cells."""

    def __init__(
        self, raw: bytes, records: Records, is_data: Vector, conventions: Conventions
    ) -> None:
        self.conventions, self.numbers = conventions, records.numbers[is_data]
        starts, ends = records.starts[is_data], records.ends[is_data]
        self._whole, self._starts, self._ends = raw, starts, ends
        gaps = np.flatnonzero(starts[1:] != ends[:-1])
        runs = zip(starts[np.r_[0, gaps + 1]], ends[np.r_[gaps, -1]], strict=True)
        # The blank line keeps pandas from taking the start of a cell for a byte-order mark.
        self.raw = b"".join([b"\n", *(memoryview(raw)[start:end] for start, end in runs)])

    def parse(self, types: dict[int, str], decimal: str) -> dict[int, pd.Series]:
        """Read some columns, each as "number" or as a type that `_text_type` gives."""
        columns = self._parse(types, decimal)
        texts = [place for place in types if types[place] != "number"]
        # Unless it is asked for objects, pandas finds numbers wherever a long stretch allows.
        if mixed := [place for place in texts if not _is_text(columns[place])]:
            columns |= self._parse(dict.fromkeys(mixed, "object"), decimal)
        return columns | {place: _tidied(columns[place]) for place in texts}

    def _parse(self, types: dict[int, str], decimal: str) -> dict[int, pd.Series]:
        forced = ("category", "object")
        missing = [*MISSING_VALUE, *self.conventions.missing]
        gaps: dict[Any, list[str]] = {p: missing for p, kind in types.items() if kind == "number"}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(self.raw),
                sep=self.conventions.separator,
                header=None,
                usecols=list(types),
                dtype={place: kind for place, kind in types.items() if kind in forced},
                na_values=gaps,
                keep_default_na=False,
                decimal=decimal,
                **_EXACTLY,
            )
        return {place: frame[place] for place in types}

    def is_blank(self, position: int) -> bool:
        """Tell whether a row has nothing in its cells."""
        text = self._whole[self._starts[position] : self._ends[position]].decode()
        return not tidy(text.replace(str(self.conventions.separator), "").replace('"', ""))


def _read_columns(
    rows: _Rows, sample: pd.DataFrame, names: list[str]
) -> tuple[pd.DataFrame | None, str | None]:
    """Give the columns, and the decimal mark that those of numbers showed."""
    given = rows.conventions
    as_text = {place: _text_type(sample[place]) for place in range(len(names))}
    shown = _number_columns(sample, names, given)
    mark = given.decimal or next(filter(None, shown.values()), ".")
    shown = {place: own for place, own in shown.items() if own in (None, mark)}
    columns = rows.parse(as_text | dict.fromkeys(shown, "number"), mark)
    if len(columns[0]) != len(rows.numbers):
        return None, None
    exact = [place for place in shown if _is_exact(columns[place], names[place], shown[place])]
    decimal = mark if any(shown[place] for place in exact) else None
    # Only a mark that is beyond doubt may settle a column such as 1.200, 3.450.
    doubtful = [place for place in exact if not shown[place] and columns[place].dtype.kind == "f"]
    again = [place for place in shown if place not in exact]
    if again:
        columns |= rows.parse(dict.fromkeys(again, "object"), mark)
    if doubtful and not given.decimal and mark.encode() in rows.raw:
        others = (
            shown_decimal(column, given.missing)
            for place, column in columns.items()
            if place not in exact and names[place] not in given.factors
        )
        if decimal is None or not {*others} <= {None, mark}:
            columns |= rows.parse(dict.fromkeys(doubtful, "object"), mark)
    body = pd.DataFrame(columns, copy=False).set_axis(rows.numbers)
    is_void = np.logical_and.reduce(
        [x.isna() if x.dtype.kind in "if" else x == "" for x in columns.values()]
    )
    # A blank row turns whole numbers into floats, and leaving it out would not turn them back.
    return None if any(map(rows.is_blank, np.flatnonzero(is_void).tolist())) else body, decimal


def _number_columns(
    sample: pd.DataFrame, names: list[str], given: Conventions
) -> dict[int, str | None]:
    """Find the columns that start with plain numbers, each with the decimal mark that it shows."""
    found: dict[int, str | None] = {}
    for place, name in enumerate(names):
        cells = sample[place]
        if not name:
            if cells.str.fullmatch(ROW_NUMBER).all() and f"V{place + 1}" not in given.factors:
                found[place] = None
        elif name not in given.factors:
            cells = cells[~cells.isin([*MISSING_VALUE, *given.missing])]
            if len(cells) and cells.str.fullmatch(_PLAIN_NUMBER).all():
                found[place] = evident_decimal(cells)
    return found


def _is_exact(column: pd.Series, name: str, shown: str | None) -> bool:
    """Tell whether all cells were numbers, and not codes too long for a float or odd row names."""
    if column.dtype not in (np.int64, np.float64):
        return False
    if not name:
        return bool(column.dtype == np.int64 and column.min() >= 0 and column.max() < 10**15)
    return bool(shown or max(-float(column.min()), float(column.max())) < 2**53)


def _text_type(cells: pd.Series) -> str:
    """Choose the quickest type in which pandas will keep cells such as these as text."""
    if cells.str.fullmatch(f"(?i:{_PLAIN_NUMBER}|true|false)").all():
        return "object"
    return "category" if repeats(cells) else "inferred"


def _is_text(column: pd.Series) -> bool:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return infer_dtype(column.cat.categories if is_factor else column) == "string"


def _tidied(text: pd.Series) -> pd.Series:
    if isinstance(text.dtype, pd.CategoricalDtype):
        codes, distinct = text.cat.codes.to_numpy(), text.cat.categories
    elif repeats(text):
        codes, distinct = pd.factorize(text)
    else:
        return tidy_cells(text.astype("str"))
    merged, cells = pd.factorize(tidy_cells(pd.Series(distinct, dtype="str")))
    return pd.Series(pd.Categorical.from_codes(merged[codes], cells))
