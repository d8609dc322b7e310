"""Reading a table from a file, as people save them."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from bayes_nbgam.data.bulk import read_in_bulk
from bayes_nbgam.data.conversion import Conventions, as_factor, convert_columns
from bayes_nbgam.data.delimited import read_text, split_rows
from bayes_nbgam.data.grid import ROW_NUMBER, make_grid
from bayes_nbgam.data.layout import find_table
from bayes_nbgam.data.workbook import read_workbook
from bayes_nbgam.errors import DataError, suggestion

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls), or one with a password",
    b"\x1f\x8b": "compressed with gzip, as .gz, .rds and .RData files are",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x89HDF": "an HDF5 or netCDF file, such as a saved model",
    b"%PDF": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"SQLite format": "an SQLite database",
    b"ARROW1": "an Arrow file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
}
FORMAT_OPTIONS = (
    "sheet",
    "header_row",
    "skip_rows",
    "encoding",
    "separator",
    "decimal",
    "day_first",
)
_NOT_FOR = {"text": ("sheet",), "Excel": ("encoding", "separator"), "Parquet": FORMAT_OPTIONS}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    missing: Iterable[str] = (),
    factors: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, working out how it was saved.

    No option is needed until a message asks for one. Rows are numbered from 1, as in an editor
    or a spreadsheet.

    Parameters
    ----------
    path
        A local file, or a folder of Parquet files. The content decides the format.
    sheet
        The name of the worksheet, if more than one holds data.
    header_row
        The row that holds the column names, or 0 to name the columns ``V1``, ``V2`` and so on.
    skip_rows
        The numbers of rows to leave out, such as units or footnotes.
    encoding
        The encoding of a text file, such as ``"cp1251"``.
    separator
        The character between the cells of a text file.
    decimal
        ``"."`` or ``","``. The other mark is then taken to group thousands.
    day_first
        Whether 01/02/2024 is in February.
    missing
        Spellings of a missing value beyond the usual ones, such as ``"-999"``.
    factors
        Columns to read as categorical, with their labels as written.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers, dates, truth values and text. Row names become the index.

    Raises
    ------
    DataError
        If the file is damaged or not a table, or can be read in more than one way.

    Warns
    -----
    DataWarning
        If rows were left out, a guess was made, or a stray word kept a column as text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "traps.csv")
    ...     _ = path.write_text("site;count;area\\nNorth;1.204;2,5\\nSouth;87;n/a\\n")
    ...     read_table(path)
        site  count  area
    0  North   1204   2.5
    1  South     87   NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    missing, factors, skipped = _texts(missing), _texts(factors), _row_numbers(skip_rows)
    options: dict[str, object] = {
        "sheet": sheet,
        "header_row": header_row,
        "skip_rows": skipped or None,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "day_first": day_first,
    }
    try:
        file = Path(os.path.expanduser(path))
        kind, raw = _open(file)
        _check_options(options, kind)
        if kind == "Parquet":
            return _read_parquet(file, missing, factors)
        if kind == "Excel":
            grid = read_workbook(raw, sheet, decimal, skipped)
        else:
            text, separator = read_text(raw, encoding, separator)
            given = Conventions(decimal, day_first, missing, factors, separator)
            grid = read_in_bulk(text, given, header_row, skipped) or make_grid(
                split_rows(text, separator, skipped), separator
            )
        table, row_names = find_table(grid, header_row)
        _check_factors(factors, table)
        conventions = Conventions(decimal, day_first, missing, factors, grid.separator)
        return _with_row_names(convert_columns(table, conventions, grid.decimal), row_names)
    except DataError as error:
        raise DataError(f"Cannot read '{os.fspath(path)}'. {error}") from error.__cause__


def _texts(given: Iterable[object]) -> list[str]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(item) for item in (given if many else [given]) if item is not None]


def _row_numbers(given: Iterable[int]) -> frozenset[int]:
    # A lone number is refused, because in pandas it means a count of rows.
    if isinstance(given, Iterable):
        rows = list(given)
        if all(pd.api.types.is_integer(row) and row >= 1 for row in rows):
            return frozenset(rows)
    raise DataError(f"skip_rows= takes a list of row numbers from 1, such as [2], not {given!r}.")


def _check_options(options: dict[str, object], kind: str) -> None:
    for name in _NOT_FOR[kind]:
        if options[name] is not None:
            raise DataError(f"{name}= does not apply to {kind} files.")
    separator, header_row = options["separator"], options["header_row"]
    is_character = isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'
    rules = {
        "separator": (is_character, r"one character, such as ';' or '\t'"),
        "decimal": (options["decimal"] in (".", ","), "'.' or ','"),
        "day_first": (options["day_first"] in (True, False), "True or False"),
        "header_row": (isinstance(header_row, int) and header_row >= 0, "a row number, or 0"),
        "encoding": (isinstance(options["encoding"], str), "a name, such as 'cp1252'"),
    }
    for name, (holds, wanted) in rules.items():
        if options[name] is not None and not holds:
            raise DataError(f"{name}= must be {wanted}, not {options[name]!r}.")


def _check_factors(factors: list[str], table: pd.DataFrame) -> None:
    for name in factors:
        if name not in table.columns:
            raise DataError(
                f"factors= names '{name}', which is not a column. {suggestion(name, table)}"
            )


def _open(file: Path) -> tuple[str, bytes]:
    """Tell the format from the first bytes, and give the content unless it is Parquet."""
    try:
        if file.is_dir():
            if next(file.rglob("*.parquet"), None) is None:
                raise DataError("It is a folder, with no Parquet files in it.")
            return "Parquet", b""
        with file.open("rb") as stream:
            start = stream.read(16)
            if start.startswith(b"PAR1\x15"):
                return "Parquet", b""
            for signature, what in _FOREIGN.items():
                if start.startswith(signature):
                    raise DataError(f"It is {what}. Save the table as CSV, .xlsx or Parquet.")
            return "Excel" if start.startswith(b"PK\x03\x04") else "text", start + stream.read()
    except FileNotFoundError:
        alike = sorted(other.name for other in file.parent.glob("*") if other.suffix == file.suffix)
        hint = f" {suggestion(file.name, alike)}" if alike else ""
        raise DataError(f"There is no such file.{hint}") from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from None


def _read_parquet(file: Path, missing: list[str], factors: list[str]) -> pd.DataFrame:
    try:
        import pyarrow
    except ImportError:
        raise DataError("Parquet files need an extra: pip install 'bayes-nbgam[parquet]'") from None
    try:
        frame = pd.read_parquet(file.absolute(), engine="pyarrow")
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError("It is a Parquet file that is damaged or cut short.") from error
    if len(frame) == 0:
        raise DataError("It has no rows of data.")
    _check_factors(factors, frame)
    codes = list(pd.to_numeric(pd.Series(missing, dtype="str"), errors="coerce").dropna())
    for name in frame:
        column = frame[name]
        # Arrow's dates and decimals arrive as Python objects, which would pass for labels.
        kind = pd.api.types.infer_dtype(column)
        if kind in ("date", "decimal"):
            column = pd.to_datetime(column) if kind == "date" else column.astype(float)
        if missing:
            is_numeric = pd.api.types.is_any_real_numeric_dtype(column)
            column = column.mask(column.isin(codes if is_numeric else missing))
        frame[name] = as_factor(column) if name in factors else column
    return frame


def _with_row_names(frame: pd.DataFrame, names: pd.Index | None) -> pd.DataFrame:
    if names is None:
        return frame
    if names.dtype.kind != "i":
        names = names.astype("str")
        if not names.str.fullmatch(ROW_NUMBER).all():
            return frame.set_axis(names)
    # The row names that R and pandas make up only count the rows.
    numbers = names.astype("int64")
    only_counts = numbers[0] in (0, 1) and (numbers - numbers[0]).equals(frame.index)
    return frame if only_counts else frame.set_axis(numbers)
