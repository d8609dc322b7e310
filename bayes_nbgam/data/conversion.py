"""From columns of text to numbers, dates, truth values and labels."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data import numerals
from bayes_nbgam.data.cells import mostly
from bayes_nbgam.data.dates import DATE, to_dates
from bayes_nbgam.data.grid import first_row
from bayes_nbgam.errors import DataError, DataWarning, listing, warn

# Among labels, only these are missing: "Na" is sodium and "-" is the opposite of "+".
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NULL", "null", "<NA>", r"\N")
_MISSING_VALUE = (
    *(spelling.lower() for spelling in _MISSING),
    *("n.a.", "nat", "missing", ".", "..", "...", "-", "--", "–", "—", "?"),
)
_SPREADSHEET_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")


@dataclass(frozen=True)
class Conventions:
    """What the caller has said about how values are written, and the file's separator."""

    decimal: str | None
    day_first: bool | None
    missing: Collection[str]
    factors: Collection[str]
    separator: str | None


@dataclass(frozen=True)
class _Column:
    """A column as its distinct cells, so that a repeated cell is examined once."""

    name: str
    cells: pd.Series
    """The distinct cells that may be values, indexed by their codes."""
    codes: pd.Series
    """The code of each row's cell, indexed by row number."""

    def mostly(self, fits: Vector) -> bool:
        return mostly(fits, np.bincount(self.codes)[self.cells.index])

    def spread(self, values: object) -> pd.Series:
        """Give each row the value of its cell, and a missing value to the other rows."""
        return pd.Series(values, index=self.cells.index).reindex(self.codes.to_numpy())

    def first_row(self, cells: pd.Series) -> int:
        return first_row(self.codes.isin(cells.index))


def is_missing(cells: pd.Series) -> Vector:
    """Mark the cells that, among numbers or dates, stand for no value."""
    return np.asarray(cells.str.lower().isin(_MISSING_VALUE) | cells.isin(_SPREADSHEET_ERRORS))


def convert_columns(table: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    """Give each column of trimmed text the type that all of its cells have."""
    columns = {
        name: _distinct(table[name], conventions.missing)
        for name in table
        if name not in conventions.factors
    }
    decimals = {name: _own_decimal(column) for name, column in columns.items()}
    # One program wrote all of a text file, but a worksheet's text cells come from anywhere.
    shared = set(decimals.values()) - {None} if conventions.separator else set()
    usual = shared.pop() if len(shared) == 1 else None
    converted = {}
    for name in table:
        values = None
        if name in columns:
            values = _values(
                columns[name], conventions.decimal or decimals[name] or usual, conventions
            )
        converted[name] = (_labels(table[name], conventions) if values is None else values).array
    return pd.DataFrame(converted)


def as_factor(labels: pd.Series) -> pd.Series:
    """Make a column categorical, with levels in numerical order where they are numbers."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels
    levels = pd.Series(labels.dropna().unique()).sort_values()
    order = np.argsort(pd.to_numeric(levels, errors="coerce").to_numpy(float), kind="stable")
    return labels.astype(pd.CategoricalDtype(levels.iloc[order]))


def _distinct(text: pd.Series, missing: Collection[str]) -> _Column:
    codes, distinct = pd.factorize(text)
    cells = pd.Series(distinct)
    absent = is_missing(cells) | cells.isin(missing)
    column = _Column(str(text.name), cells[~absent], pd.Series(codes, index=text.index))
    failed = cells[cells.isin(_SPREADSHEET_ERRORS) & ~cells.isin(missing)]
    if len(failed):
        warn(
            f"'{column.name}' has spreadsheet errors, which were read as missing: "
            f"{listing(failed)}, first in row {column.first_row(failed)}.",
            DataWarning,
        )
    return column


def _own_decimal(column: _Column) -> str | None:
    cells, _ = numerals.without_sign(numerals.plain_forms(column.cells))
    return numerals.evident_decimal(cells) if column.mostly(numerals.is_number(cells)) else None


def _values(column: _Column, decimal: str | None, conventions: Conventions) -> pd.Series | None:
    """Convert to numbers, truth values or dates, or give None for a column of labels."""
    if column.cells.empty:
        return column.spread(np.empty(0))
    cells, sign = numerals.without_sign(numerals.plain_forms(column.cells))
    fits = numerals.is_number(cells, decimal)
    if fits.all():
        mark = decimal or _assumed_decimal(column, cells, conventions.separator)
        return _numbers(column, numerals.to_numbers(cells, mark), sign)
    if column.mostly(fits) or column.mostly(numerals.is_number(cells)):
        _warn_of_strays(column, fits, "numbers")
        return None
    if len(cells) <= 6 and cells.str.lower().isin(["true", "false"]).all():
        truths = column.spread((cells.str.lower() == "true").astype("boolean"))
        return truths if truths.hasnans else truths.astype(bool)
    shaped = cells.str.fullmatch(DATE)
    if column.mostly(shaped.to_numpy()):
        dates = to_dates(cells[shaped], column.name, conventions.day_first).reindex(cells.index)
        if not dates.hasnans:
            return column.spread(dates)
        _warn_of_strays(column, dates.notna().to_numpy(), "dates")
    return None


def _numbers(column: _Column, values: Vector | None, sign: str) -> pd.Series | None:
    if values is None:
        message = (
            f"'{column.name}' was read as text, because its integers are too long to be exact."
        )
        warn(message, DataWarning)
        return None
    if sign:
        example = f"'{column.cells.iloc[0]}' is {values[0]:.15g}"
        warn(f"'{column.name}' was read without its '{sign}' signs: {example}.", DataWarning)
    return column.spread(values)


def _assumed_decimal(column: _Column, cells: pd.Series, separator: str | None) -> str:
    """Settle cells such as 1,234 and 1.234, where nothing else in the file does."""
    commas, points = (cells.str.contains(mark, regex=False) for mark in ",.")
    # Points nearly always start decimals, but nobody writes 1.200 beside 3 to mean 1.2.
    like_counts = bool(not points.all() and cells[points].str.endswith("0").any())
    doubtful = cells[commas | (points & (like_counts or separator in (";", None)))]
    if doubtful.empty:
        return "."
    place = f"'{column.name}' has '{doubtful.iloc[0]}' in row {column.first_row(doubtful)}"
    if separator != "," or points.any():
        raise DataError(
            f"{place}, and nothing shows whether that mark starts decimals or groups thousands. "
            "Say what starts decimals: decimal='.' or decimal=','."
        )
    warn(
        f"{place}, and its comma was taken to group thousands. Pass decimal='.' to confirm that, "
        "or decimal=',' if it starts decimals.",
        DataWarning,
    )
    return "."


def _warn_of_strays(column: _Column, fits: Vector, kind: str) -> None:
    strays = column.cells[~fits]
    warn(
        f"'{column.name}' was read as text, because among its {kind} it has {listing(strays, 5)} "
        f"(first in row {column.first_row(strays)}). Correct the file, or pass "
        f"missing=[{listing(strays.iloc[:5])}] for no value, or factors=['{column.name}'] for "
        "labels.",
        DataWarning,
    )


def _labels(text: pd.Series, conventions: Conventions) -> pd.Series:
    name, is_factor = text.name, text.name in conventions.factors
    absent = {*_MISSING, *conventions.missing, *(() if is_factor else _SPREADSHEET_ERRORS)}
    distinct = pd.Series(text.unique())
    others = distinct[~distinct.isin(absent)]
    # Among codes such as EU and ZA, NA is as likely North America or Namibia as missing.
    is_code = (is_factor or len(others) > 1) and others.str.fullmatch("[A-Z]{2}").all()
    if is_code and "NA" not in conventions.missing and (distinct == "NA").any():
        if is_factor:
            absent.remove("NA")
        else:
            warn(
                f"'NA' in '{name}' was read as missing, though the column holds two-letter codes. "
                f"Pass factors=['{name}'] to keep it as a code, or missing=['NA'] to confirm.",
                DataWarning,
            )
    labels = text.mask(text.isin(absent))
    return as_factor(labels) if is_factor else labels
