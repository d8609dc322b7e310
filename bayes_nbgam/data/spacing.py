"""Spaces and marks that nobody can see, and that therefore never make two labels differ."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

# The soft hyphen, spaces of zero width, marks of direction, and the byte-order mark.
_INVISIBLE = re.compile("[\0\xad\u061c\u180e\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
# Inside Persian and Indic words, and between emoji, the joiners are part of the spelling.
_IDLE_JOINERS = re.compile(
    "(?<![\u0600-\U0010ffff])[\u200c\u200d]+|[\u200c\u200d]+(?![\u0600-\U0010ffff])"
)
_SPACES = re.compile(r"[^\S\n]+")


def tidy(text: str) -> str:
    r"""Trim text, drop invisible marks, join accents to letters, and make each gap one space.

    >>> tidy(" West\xa0 End\u200b")
    'West End'
    """
    if not text.isascii() or "\0" in text:
        text = _IDLE_JOINERS.sub("", _INVISIBLE.sub("", text))
        text = unicodedata.normalize("NFC", text)
    elif text.isprintable() and "  " not in text:
        return text.strip()
    return _SPACES.sub(" ", text).strip()


def tidy_cells(cells: pd.Series) -> pd.Series:
    """Tidy a column of text, in which most cells need nothing."""
    suspect = ~cells.str.fullmatch("(?:[!-~]+(?: [!-~]+)*)?", na=True)
    if not suspect.any():
        return cells
    distinct = cells[suspect].unique()
    cells = cells.copy()
    cells[suspect] = cells[suspect].map(dict(zip(distinct, map(tidy, distinct), strict=True)))
    return cells


def tidy_factor(factor: pd.Series) -> pd.Series:
    """Merge the categories that differ only in spacing. One of spaces alone becomes missing."""
    given = factor.cat.categories
    if not pd.api.types.is_string_dtype(given):
        return factor
    tidied = pd.Index(tidy_cells(pd.Series(given)))
    if tidied.equals(given):
        return factor
    levels = pd.Index(merged_levels(given.tolist(), tidied.tolist()), dtype=given.dtype)
    codes = pd.Index([*levels.get_indexer(tidied), -1]).to_numpy()[factor.cat.codes]
    merged = pd.Categorical.from_codes(codes, levels, ordered=factor.cat.ordered)
    return pd.Series(merged, factor.index, name=factor.name)


def merged_levels(given: Collection[str], tidied: Collection[str]) -> tuple[str, ...]:
    """List tidied levels once each, in the place of the clean spelling where that is given."""
    clean = set(given)
    pairs = zip(given, tidied, strict=True)
    return tuple(
        dict.fromkeys(new for old, new in pairs if old == new or (new and new not in clean))
    )


def level_text(value: Any) -> str:
    """Name a level, so that 2, 2.0 and "2" are the same level."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float | np.floating):
        number = float(str(value))
        return str(int(number)) if number.is_integer() and abs(number) < 1e19 else f"{number:.15g}"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def respelt(texts: Iterable[str], known: Collection[str]) -> tuple[str, ...]:
    """Spell each text as the known name that it stands for, or tidily if there is none.

    The known names may be untidy themselves, as the levels in files of release 1 can be.

    >>> respelt(["a ", "b", " c"], ["a", "b "])
    ('a', 'b ', 'c')
    """
    texts, exact = tuple(texts), set(known)
    if exact.issuperset(texts):
        return texts
    spelling = {tidy(name): name for name in known} | {name: name for name in known}
    return tuple(text if text in exact else spelling.get(new := tidy(text), new) for text in texts)
