"""Reading a table from a file, as people save them."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.data.bulk import read_in_bulk
from bayes_nbgam.data.conversion import Conventions, convert_columns
from bayes_nbgam.data.delimited import read_text, split_rows
from bayes_nbgam.data.grid import ROW_NUMBER, make_grid
from bayes_nbgam.data.layout import find_table
from bayes_nbgam.data.packing import Content, limit_for, unpack
from bayes_nbgam.data.r_files import read_r
from bayes_nbgam.data.spacing import tidy
from bayes_nbgam.data.statistical import PROGRAMS, read_statistical
from bayes_nbgam.data.typed import Typed, finish, read_parquet, with_tidy_names
from bayes_nbgam.data.workbook import read_workbook
from bayes_nbgam.errors import DataError, suggestion

FORMAT_OPTIONS = (
    "sheet",
    "header_row",
    "skip_rows",
    "encoding",
    "separator",
    "decimal",
    "day_first",
)
_OF_CELLS = ("header_row", "skip_rows", "decimal", "day_first")
_WORKBOOKS = {"xlsx": "Excel", "xls": "Excel", "ods": "OpenDocument"}
_OPTIONS_OF = {
    "text": (*_OF_CELLS, "encoding", "separator"),
    **dict.fromkeys(_WORKBOOKS, (*_OF_CELLS, "sheet")),
    **dict.fromkeys(("dta", "sav", "sas7bdat"), ("encoding",)),
    **dict.fromkeys(("xpt", "R"), ("encoding", "sheet")),
    **dict.fromkeys(("por", "Parquet"), ()),
}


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
    """Read a table from a file, working out how it was saved.

    It may be text, a workbook, Parquet, or a file of R, Stata, SPSS or SAS, and may be packed.
    No option is needed until a message asks for one. Rows are numbered from 1, as in an editor
    or a spreadsheet.

    Parameters
    ----------
    path
        A local file, or a folder of Parquet files. The content decides the format.
    sheet
        The name of the worksheet, R object or file in an archive, if more than one is a table.
    header_row
        The row that holds the column names, or 0 to name the columns ``V1``, ``V2`` and so on.
    skip_rows
        The numbers of rows to leave out, such as units or footnotes.
    encoding
        The encoding of the file's text, such as ``"cp1251"``.
    separator
        The character between the cells of a text file.
    decimal
        ``"."`` or ``","``. The other mark is then taken to group thousands.
    day_first
        Whether 01/02/2024 is in February.
    missing
        Spellings of a missing value beyond the usual ones, such as ``"-999"`` or a value
        label.
    factors
        Columns to read as categorical, with their labels as written.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates, truth values, text and factors. Row names become the index.

    Raises
    ------
    DataError
        If the file is damaged, too tightly packed or not a table, or has several readings.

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
        content = _open(file, sheet)
        _check_options(options | {"sheet": content.sheet}, content.kind)
        if content.kind not in ("text", *_WORKBOOKS):
            typed = with_tidy_names(_read_typed(file, content, encoding))
            require.columns("factors=", factors, typed.frame.columns)
            return finish(typed, missing, factors)
        if content.kind in _WORKBOOKS:
            grid = read_workbook(content, decimal, skipped)
        else:
            text, separator = read_text(content.raw, encoding, separator)
            given = Conventions(decimal, day_first, missing, factors, separator)
            grid = read_in_bulk(text, given, header_row, skipped) or make_grid(
                split_rows(text, separator, skipped), separator
            )
        table, row_names = find_table(grid, header_row)
        require.columns("factors=", factors, table.columns)
        conventions = Conventions(decimal, day_first, missing, factors, grid.separator)
        return _with_row_names(convert_columns(table, conventions, grid.decimal), row_names)
    except DataError as error:
        raise DataError(f"Cannot read '{os.fspath(path)}'. {error}") from error.__cause__


def _texts(given: Iterable[object]) -> list[str]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return [tidy(str(item)) for item in (given if many else [given]) if item is not None]


def _row_numbers(given: Iterable[int]) -> frozenset[int]:
    # A lone number is refused, because in pandas it means a count of rows.
    if isinstance(given, Iterable):
        rows = list(given)
        if all(pd.api.types.is_integer(row) and row >= 1 for row in rows):
            return frozenset(rows)
    raise DataError(f"skip_rows= takes a list of row numbers from 1, such as [2], not {given!r}.")


def _check_options(options: dict[str, object], kind: str) -> None:
    for name, value in options.items():
        if value is not None and name not in _OPTIONS_OF[kind]:
            files = (_WORKBOOKS | PROGRAMS | {"por": "SPSS portable"}).get(kind, kind)
            raise DataError(f"{name}= does not apply to {files} files.")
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


def _open(file: Path, sheet: str | None) -> Content:
    """Give the file's content, unpacked. A folder of Parquet files has none of its own."""
    try:
        if file.is_dir():
            if next(file.rglob("*.parquet"), None) is None:
                raise DataError("It is a folder, with no Parquet files in it.")
            return Content(b"", file.name, sheet, 0, {}, "Parquet")
        raw = file.read_bytes()
        catalogs = file.parent.glob("*.sas7bcat", case_sensitive=False)
        beside = {other.name: other.read_bytes for other in catalogs}
        return unpack(Content(raw, file.name, sheet, limit_for(len(raw)), beside))
    except FileNotFoundError:
        alike = sorted(other.name for other in file.parent.glob("*") if other.suffix == file.suffix)
        hint = f" {suggestion(file.name, alike)}" if alike else ""
        raise DataError(f"There is no such file.{hint}") from None
    except OSError as error:
        raise DataError(f"{error.strerror}.") from None


def _read_typed(file: Path, content: Content, encoding: str | None) -> Typed:
    if content.kind == "Parquet":
        return read_parquet(content.raw or file)
    return (read_r if content.kind == "R" else read_statistical)(content, encoding)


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
