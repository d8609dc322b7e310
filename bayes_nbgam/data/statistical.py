"""Reading the files of Stata, SPSS and SAS, with pyreadstat."""

import io
import re
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from bayes_nbgam.data.formats import if_damaged, library
from bayes_nbgam.data.labelled import Labels
from bayes_nbgam.data.packing import Content, choose
from bayes_nbgam.data.typed import Typed, as_numbers, as_times
from bayes_nbgam.errors import DataError

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xpt": "SAS"}
_DAY = 86_400
# A time is a number with a display format: its pattern, the unit in seconds, and the origin.
# pyreadstat knows fewer of them, and wraps durations at 24 hours.
_TIMES: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t?d", _DAY, "1960-01-01"), (r"%-?t[cC]", 0.001, "1960-01-01")],
    "SPSS": [(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"), (r"[DM]?TIME", 1, None)],
    "SAS": [
        (r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|([BE]|IS)8601D[NTXZ])[\d.]*$", 1, "1960-01-01"),
        (
            r"(DATE|NLDATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN|"
            r"(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA)[\d.]*$",
            _DAY,
            "1960-01-01",
        ),
        (r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM)[\d.]*$", 1, None),
    ],
}
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")


def read_statistical(content: Content, encoding: str | None) -> Typed:
    """Read the table. Values that the file declares missing, by a code or a tag, are missing."""
    kind, program = content.kind, PROGRAMS[content.kind]
    reader = library("pyreadstat", f"{program} files", program.lower())
    raw = _transport_member(content) if kind == "xpt" else content.raw
    options = {} if encoding is None else {"encoding": encoding}

    def read(**more: object) -> Any:
        function = getattr(reader, "read_xport" if kind == "xpt" else f"read_{kind}")
        return function(io.BytesIO(raw), disable_datetime_conversion=True, **options, **more)

    verdict = f"It is a file from {program} that is damaged, cut short or in another encoding"
    with if_damaged(verdict, "If its text is the cause, pass encoding='cp1252' or the like."):
        # Only SPSS files, and only with this option, say which of their labels mean missing.
        _, about = read(metadataonly=True, **({"user_missing": True} if kind == "sav" else {}))
        most_rows = max(content.limit // 8, len(raw)) // max(about.number_columns, 1)
        if (about.number_rows or 0) > most_rows:
            content.check_size(8 * about.number_rows * about.number_columns)
        frame, _ = read(row_limit=most_rows + 1)
        if len(frame) > most_rows:
            content.check_size(8 * frame.size)
        catalog = _catalog(content, reader, options) if program == "SAS" else {}
    columns = {}
    labels: dict[str, Labels] = {}
    for name in frame:
        shown = about.original_variable_types.get(name) or ""
        is_text = about.readstat_variable_types[name] == "string"
        column = columns[name] = _column(frame[name], is_text, shown, program)
        label_set = about.variable_to_label.get(name, shown).rstrip("0123456789.")
        given = about.variable_value_labels.get(name) or catalog.get(label_set)
        if given and column.dtype.kind not in "mM":
            gaps: list[dict[str, Any]] = about.missing_ranges.get(name, [])
            labels[name] = {
                code: label
                for code, label in given.items()
                if isinstance(code, str) == is_text and code == code
                if not any(gap["lo"] <= code <= gap["hi"] for gap in gaps)
            }
    return Typed(pd.DataFrame(columns, copy=False), labels)


def _column(values: pd.Series, is_text: bool, shown: str, program: str) -> pd.Series:
    if is_text:
        # These programs have no other way to leave text out.
        return values.mask(values == "")
    for pattern, seconds, origin in _TIMES[program]:
        if re.match(pattern, shown):
            return as_times(values, seconds, origin)
    return as_numbers(values)


def _catalog(content: Content, reader: Any, options: dict[str, str]) -> dict[str, Labels]:
    """Give the value labels of each format, which SAS keeps in a file beside the table."""
    beside = {name.lower(): read for name, read in content.beside.items()}
    for stem in (PurePosixPath(content.name).stem.lower(), "formats"):
        if read := beside.get(f"{stem}.sas7bcat"):
            with if_damaged(f"Its value labels, in '{stem}.sas7bcat', cannot be read"):
                return reader.read_sas7bcat(io.BytesIO(read()), **options)[1].value_labels
    return {}


def _transport_member(content: Content) -> bytes:
    """Cut one table out of a transport file, as the reader would take later ones for rows."""
    raw = content.raw
    starts = [found.start() for found in _MEMBER.finditer(raw) if found.start() % 80 == 0]
    if not starts or len(raw) % 80:
        raise DataError("It is a SAS transport file that is damaged or cut short.")
    size = 32 if b"LIBV8" in raw[:80] else 8
    members = {
        raw[start + 168 : start + 168 + size].decode("latin-1").strip(): slice(start, end)
        for start, end in pairwise([*starts, len(raw)])
    }
    return raw[: starts[0]] + raw[members[choose(members, content.sheet, content.within)]]
