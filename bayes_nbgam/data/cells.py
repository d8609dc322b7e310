"""Slips of typing that would silently change what a column means."""

import unicodedata
from collections.abc import Iterable

import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data.numerals import is_number

# With more kinds of word than this, the numbers are more likely codes among other codes.
_MOST_STRAY_WORDS = 5
# This many distinct numbers make a measurement, however often a word stands in for one.
_CLEARLY_MEASURED = 10


def stray_words(series: pd.Series) -> list[str]:
    """List the few words that keep an otherwise numeric text column from being numeric.

    >>> stray_words(pd.Series(["1.5", "2", "unknown", "7"]))
    ['unknown']
    >>> stray_words(pd.Series(["low", "high", "3"]))
    []
    """
    if not pd.api.types.is_string_dtype(series.dtype):
        return []
    counts = series.value_counts(sort=False)
    cells = pd.Series(counts.index.astype(str))
    trimmed = cells.str.strip()
    # Decimal commas count as words at first, so that a column left as text by them is caught.
    for fits in (pd.to_numeric(trimmed, errors="coerce").notna().to_numpy(), is_number(trimmed)):
        if mostly(fits, counts.to_numpy()) and not fits.all():
            return list(cells[~fits])
    return []


def mostly(fits: Vector, counts: Vector) -> bool:
    """Judge whether distinct cells, seen `counts` times each, fit a type but for a few words."""
    values, words = int(fits.sum()), int((~fits).sum())
    value_rows, word_rows = counts[fits].sum(), counts[~fits].sum()
    if words > _MOST_STRAY_WORDS:
        return bool(values >= _CLEARLY_MEASURED and value_rows >= 4 * word_rows)
    return bool(values >= _CLEARLY_MEASURED or (values >= words and value_rows > word_rows))


def rules_out(words: pd.Series, n_rows: int) -> bool:
    """Tell whether these words alone keep a column from being `mostly` values."""
    return 5 * len(words) > n_rows and words.head(100).nunique() > _MOST_STRAY_WORDS


def case_twins(levels: Iterable[object]) -> list[tuple[str, ...]]:
    """Group the levels that differ only in case, spacing, the width of letters or a final stop.

    >>> case_twins(["Male", "female", "male"])
    [('Male', 'male')]
    >>> case_twins(["AaBb", "aaBb", "AABB"])
    []
    """
    groups: dict[str, list[str]] = {}
    for level in dict.fromkeys(levels):
        if isinstance(level, str):
            plain = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
            groups.setdefault(plain.removesuffix(".") or plain, []).append(str(level))
    twins = [tuple(group) for group in groups.values() if len(group) > 1]
    return [] if any(sum(map(_is_code, group)) > 1 for group in twins) else twins


def _is_code(text: str) -> bool:
    """Tell whether a label has capitals where no typist would put them, as genotypes do."""
    return any(word[1:] not in (word[1:].lower(), word[1:].upper()) for word in text.split())
