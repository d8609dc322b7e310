"""Read a command's table with its flags."""

from argparse import Namespace
from collections.abc import Iterable

import pandas as pd

from bayes_nbgam.data.reading import read_table

_OPTIONS = (
    "sheet",
    "header_row",
    "skip_rows",
    "encoding",
    "separator",
    "decimal",
    "day_first",
    "missing",
)


def read_data(arguments: Namespace, factors: Iterable[str] = ()) -> pd.DataFrame:
    """Read the table, with these factors beside those that the flags name."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    return read_table(arguments.data, factors=[*arguments.factor, *factors], **options)
