"""Writing a table that is safe to open in a spreadsheet, without risk to an older file."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import pandas as pd

from bayes_nbgam.errors import DataError

# Where a spreadsheet splits at semicolons or tabs, a cell can also start in the middle of ours.
_FORMULA_START = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+\-@＝＋－＠])|^(?=\s+[=+\-@])')
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")


def write_csv(
    frame: pd.DataFrame,
    path_or_stream: str | os.PathLike[str] | TextIO,
    *,
    index: bool | None = None,
) -> None:
    """Write a table as UTF-8 CSV, with an apostrophe before text that would run as a formula.

    Parameters
    ----------
    frame
        The table. Its cells, column names and row labels are all protected.
    path_or_stream
        A path, or an open text stream. A file is replaced in one step, so a failure leaves the
        older one whole.
    index
        Whether to write the row labels. By default they are written unless they only count the
        rows.

    Examples
    --------
    >>> import sys
    >>> write_csv(pd.DataFrame({"site": ["=1+1", "North"], "change": [-2, 3]}), sys.stdout)
    site,change
    '=1+1,-2
    North,3
    """
    if index is None:
        index = any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame)))
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text).array)
    safe.columns = _safe_labels(frame.columns)
    if index:
        safe.index = _safe_labels(frame.index)
    if not isinstance(path_or_stream, str | os.PathLike):
        safe.to_csv(path_or_stream, index=index, lineterminator="\n")
        return
    try:
        with (
            replacing(path_or_stream) as draft,
            draft.open("w", encoding="utf-8", newline="") as file,
        ):
            safe.to_csv(file, index=index, lineterminator="\n")
    except OSError as error:
        reason = error.strerror or error
        raise DataError(f"Cannot write '{os.fspath(path_or_stream)}'. {reason}.") from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only if the block succeeds."""
    target = Path(os.path.expanduser(path))
    if target.exists() and not target.is_file():
        yield target  # A pipe or a device has no content to protect, and must not be replaced.
        return
    target = target.resolve()
    # A rename is atomic only within one file system, so the draft lies beside the target.
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        draft.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(value: object) -> object:
    if value is None or pd.api.types.is_number(value):
        return value
    text = str(value)
    if _NUMBER.fullmatch(text) or not _FORMULA_START.search(text):
        return value
    return _FORMULA_START.sub("'", text)


def _safe_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    safe = [
        (level if level.dtype.kind in "biufM" else level.astype(object).map(_as_text)).rename(
            _as_text(level.name)
        )
        for level in levels
    ]
    return pd.MultiIndex.from_arrays(safe) if len(safe) > 1 else safe[0]
