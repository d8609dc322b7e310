"""Dates as people write them."""

import re

import pandas as pd

from bayes_nbgam.errors import DataError

_TIME = r"(?:[T ]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
_YEAR = r"(?:\d{4}|\d\d)"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?"
_YEAR_LAST = rf"(?:\d\d?[-.]\d\d?[-.]\d{{4}}|\d\d?/\d\d?/{_YEAR}|\d\d\.\d\d\.\d\d){_TIME}"
_NAMED = rf"(?:\d\d?[- ]?{_MONTH}[- ]?{_YEAR}|{_MONTH} \d\d?,? \d{{4}}){_TIME}"
DATE = f"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED})"


def to_dates(cells: pd.Series, name: str, day_first: bool | None) -> pd.Series:
    """Convert distinct cells that match `DATE`. Those that name no real day become NaT.

    Times with a zone are given in UTC, and the zone is dropped.
    """
    if (iso := _all_iso(cells)) is not None:
        return iso
    year_last = cells.str.fullmatch(_YEAR_LAST)
    if year_last.any():
        cells = cells.mask(year_last, _year_first(cells[year_last], name, day_first))
    dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    dates = dates.dt.as_unit("us").copy()
    # The lenient parser would read 2024-13-01 as 13 January, so it is not shown such dates.
    rest = dates.isna() & ~cells.str.match(r"\d{4}[-/.](?:1[3-9]|[2-9]\d)")
    if rest.any():
        spelt_out = cells[rest].map(_with_century)
        dates[rest] = pd.to_datetime(spelt_out, format="mixed", errors="coerce", utc=True)
    return dates.dt.tz_localize(None)


def _all_iso(cells: pd.Series) -> pd.Series | None:
    """Convert with Arrow, which is ten times as quick, if it is there and accepts every cell."""
    try:
        import pyarrow

        moments = pyarrow.array(cells).cast(pyarrow.timestamp("us"))
    except (ImportError, ValueError):
        return None
    return pd.Series(moments.to_numpy(zero_copy_only=False), cells.index)


def _century(year: str) -> str:
    """Complete a two-digit year as POSIX and R do, so that it does not depend on today's date."""
    return year if len(year) == 4 else ("19" if year >= "69" else "20") + year


def _with_century(cell: str) -> str:
    short = re.fullmatch(rf"(\d\d?)[- ]?({_MONTH})[- ]?(\d\d)({_TIME})", cell)
    return f"{short[1]} {short[2]} {_century(short[3])}{short[4]}" if short else cell


def _year_first(cells: pd.Series, name: str, day_first: bool | None) -> pd.Series:
    parts = cells.str.extract(r"(\d+)([-/.])(\d+)[-/.](\d+)(.*)")
    first, mark, second, year, time = (parts[position] for position in range(5))
    if day_first is None:
        # No country that writes dates with points puts the month first.
        day_leads = (first.astype(int) > 12).any() or (mark == ".").all()
        month_leads = (second.astype(int) > 12).any()
        differs = first.astype(int) != second.astype(int)
        if day_leads == month_leads and differs.any():
            raise DataError(
                f"'{name}' has dates such as '{cells[differs].iloc[0]}' that do not show whether "
                "the day or the month comes first. Pass day_first=True or day_first=False."
            )
        day_first = not month_leads
    day, month = (first, second) if day_first else (second, first)
    return year.map(_century) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + time
