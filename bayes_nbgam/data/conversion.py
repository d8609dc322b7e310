"""From columns of text to numbers, dates, truth values and labels."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data import numerals
from bayes_nbgam.data.column import Column, column_of
from bayes_nbgam.data.dates import DATE, to_dates
from bayes_nbgam.errors import DataError, DataWarning, listing, warn

# Among labels, only these are missing: "Na" is sodium and "-" is the opposite of "+".
_MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NV", "NaN", "nan", "NULL", "null", "<NA>", r"\N")
_WORDS_FOR_MISSING = (
    *(spelling.lower() for spelling in _MISSING),
    *("n.a.", "nat", "missing", ".", "..", "...", "-", "--", "–", "—", "?"),
)
# Looking a cell up in every case is quicker than changing the case of every cell.
MISSING_VALUE = frozenset(
    "".join(letters)
    for word in _WORDS_FOR_MISSING
    for letters in product(*zip(word, word.upper(), strict=True))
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


def is_missing(cells: pd.Series, others: Collection[str] = ()) -> Vector:
    """Mark the cells that, among numbers or dates, stand for no value."""
    return np.asarray(cells.isin([*MISSING_VALUE, *_SPREADSHEET_ERRORS, *others]))


def convert_columns(
    table: pd.DataFrame, conventions: Conventions, decimal: str | None = None
) -> pd.DataFrame:
    """Give each column of tidy text the type that all of its cells have.

    Other columns hold numbers already, which were written with `decimal`.
    """
    texts = {name: column_of(table[name]) for name in table if table[name].dtype.kind not in "if"}
    columns = {
        name: _without_missing(text, conventions.missing)
        for name, text in texts.items()
        if name not in conventions.factors
    }
    decimals = {name: _own_decimal(column) for name, column in columns.items()}
    # One program wrote all of a text file, but a worksheet's text cells come from anywhere.
    shared = {decimal, *decimals.values()} - {None} if conventions.separator else set()
    usual = shared.pop() if len(shared) == 1 else None
    converted = {}
    for name in table:
        values = None if name in texts else table[name]
        if name in columns:
            values = _values(
                columns[name], conventions.decimal or decimals[name] or usual, conventions
            )
        values = _labels(texts[name], conventions) if values is None else values
        converted[name] = without_codes(values, conventions.missing).array
    return pd.DataFrame(converted, copy=False)


def shown_decimal(text: pd.Series, missing: Collection[str]) -> str | None:
    """Give the decimal mark that a column of text requires, if it is mostly numbers."""
    column = column_of(text)
    is_value = ~is_missing(column.cells, missing)
    return _own_decimal(replace(column, cells=column.cells[is_value]))


def without_codes(column: pd.Series, missing: Collection[str]) -> pd.Series:
    """Blank the numbers that stand for missing, so that "-999" also covers -999.0."""
    if not missing or not pd.api.types.is_any_real_numeric_dtype(column):
        return column
    codes = pd.to_numeric(pd.Series(list(missing), dtype="str"), errors="coerce").dropna()
    return column.mask(column.isin(codes))


def as_factor(labels: pd.Series) -> pd.Series:
    """Make a column categorical, with levels in numerical order where they are numbers."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels
    levels = pd.Series(labels.dropna().unique()).sort_values()
    order = np.argsort(pd.to_numeric(levels, errors="coerce").to_numpy(float), kind="stable")
    return labels.astype(pd.CategoricalDtype(levels.iloc[order]))


def _without_missing(column: Column, missing: Collection[str]) -> Column:
    absent = is_missing(column.cells, missing)
    gaps = column.cells[absent]
    failed = gaps[gaps.isin(_SPREADSHEET_ERRORS) & ~gaps.isin(missing)]
    if len(failed):
        warn(
            f"'{column.name}' has spreadsheet errors, which were read as missing: "
            f"{listing(failed.unique())}, first in row {column.first_row(failed)}.",
            DataWarning,
        )
    return replace(column, cells=column.cells[~absent]) if len(gaps) else column


def _own_decimal(column: Column) -> str | None:
    is_numeric = column.mostly(column.is_number)
    return numerals.evident_decimal(column.unsigned[0]) if is_numeric else None


def _values(column: Column, decimal: str | None, conventions: Conventions) -> pd.Series | None:
    """Convert to numbers, truth values or dates, or give None for a column of labels."""
    if column.cells.empty:
        return column.spread(np.empty(0))
    (cells, sign), fits = column.unsigned, column.is_number
    if decimal and fits.any():
        fits = numerals.is_number(cells, decimal)
    if fits.all():
        mark = decimal or _assumed_decimal(column, cells, conventions.separator)
        return _numbers(column, numerals.to_numbers(cells, mark), sign)
    if column.mostly(fits) or column.mostly(column.is_number) or _has_odd_signs(cells, fits):
        _warn_of_strays(column, fits, "numbers")
        return None
    if len(cells) <= 6 and cells.str.lower().isin(["true", "false"]).all():
        truths = column.spread((cells.str.lower() == "true").astype("boolean"))
        return truths if truths.hasnans else truths.astype(bool)
    shaped = column.matching(lambda some: some.str.fullmatch(DATE).to_numpy(bool))
    if column.mostly(shaped):
        dates = to_dates(cells[shaped], column.name, conventions.day_first).reindex(cells.index)
        if not dates.hasnans:
            return column.spread(dates)
        _warn_of_strays(column, dates.notna().to_numpy(), "dates")
    return None


def _has_odd_signs(cells: pd.Series, fits: Vector) -> bool:
    """Tell whether all other cells are like (4.6) or 4.6-, which may or may not be negative."""
    if not fits.any():
        return False
    bare = cells[~fits].str.replace(r"^\(|[)-]$", "", regex=True)
    return bool((bare != cells[~fits]).all() and numerals.is_number(bare).all())


def _numbers(column: Column, values: Vector | None, sign: str) -> pd.Series | None:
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


def _assumed_decimal(column: Column, cells: pd.Series, separator: str | None) -> str:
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


def _warn_of_strays(column: Column, fits: Vector, kind: str) -> None:
    strays = column.cells[~fits]
    words = strays.unique()
    warn(
        f"'{column.name}' was read as text, because among its {kind} it has {listing(words, 5)} "
        f"(first in row {column.first_row(strays)}). Correct the file, or pass "
        f"missing=[{listing(words[:5])}] for no value, or factors=['{column.name}'] for "
        "labels.",
        DataWarning,
    )


def _labels(column: Column, conventions: Conventions) -> pd.Series:
    name, distinct, is_factor = column.name, column.cells, column.name in conventions.factors
    absent = {*_MISSING, *conventions.missing, *(() if is_factor else _SPREADSHEET_ERRORS)}
    is_gap = distinct.isin(absent)
    # Among codes such as EU and ZA, NA is as likely North America or Namibia as missing.
    is_na = distinct[is_gap] == "NA"
    if is_na.any() and "NA" not in conventions.missing and _are_codes(distinct[~is_gap], is_factor):
        if is_factor:
            is_gap &= distinct != "NA"
        else:
            warn(
                f"'NA' in '{name}' was read as missing, though the column holds two-letter codes. "
                f"Pass factors=['{name}'] to keep it as a code, or missing=['NA'] to confirm.",
                DataWarning,
            )
    labels = column.spread(distinct.mask(is_gap) if is_gap.any() else distinct)
    return as_factor(labels) if is_factor else labels


def _are_codes(labels: pd.Series, is_factor: bool) -> bool:
    is_code = (labels.str.len() == 2).all() and labels.str.fullmatch("[A-Z]{2}").all()
    return bool(is_code and (is_factor or labels.nunique() > 1))
