"""Read a command's table with its flags."""

from argparse import Namespace
from collections.abc import Iterable

import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.cli.values import given
from bayes_nbgam.data.reading import FORMAT_OPTIONS, read_table
from bayes_nbgam.errors import DataError
from bayes_nbgam.frame.lags import add_lags


def reading_flags(arguments: Namespace) -> list[str]:
    """List the flags that were given on how to read a table's cells."""
    found = given(arguments, *FORMAT_OPTIONS, "missing")
    if (day_first := found.pop("day_first", None)) is not None:
        found["day_first" if day_first else "month_first"] = True
    return [f"--{name.replace('_', '-')}" for name, value in found.items() if value != []]


def read_data(arguments: Namespace, factors: Iterable[str] = ()) -> pd.DataFrame:
    """Read the table, with these factors beside those that the flags name."""
    options = {name: getattr(arguments, name) for name in (*FORMAT_OPTIONS, "missing")}
    table = read_table(arguments.data, factors=[*arguments.factor, *factors], **options)
    # Messages name rows by their labels, and outside Python nobody counts from zero.
    return table if has_row_names(table) else table.set_axis(pd.RangeIndex(1, len(table) + 1))


def with_lags(table: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """Check the columns that describe the series, and add any lags."""
    for flag, name in given(arguments, "time", "group").items():
        require.columns(f"--{flag}", [name], table.columns)
    if arguments.lags is None:
        return table
    if len(arguments.lags) > 1:
        raise DataError(
            "--lags can be given once, with all the columns, as in --lags temp,o3=21. For other "
            "lags of each, use add_lags() in Python."
        )
    return add_lags(table, *arguments.lags[0], time=arguments.time, group=arguments.group)


def has_row_names(table: pd.DataFrame) -> bool:
    """Tell whether the file labelled its rows."""
    index = table.index
    counted = isinstance(index, pd.RangeIndex) and index.step == 1 and index.start in (0, 1)
    return index.name is not None or not counted
