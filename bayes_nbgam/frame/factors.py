"""Factors: integer codes with named levels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.data.spacing import level_text as level_text
from bayes_nbgam.errors import listing
from bayes_nbgam.saved import saved_as

LOGICAL = ("False", "True")


@saved_as("factor column")
@dataclass(frozen=True)
class Factor:
    """Codes into `levels`, with -1 for missing.

    The last `n_unseen` levels are those of new rows alone. They are carried along because only
    the final variable can tell whether they matter: `g == "a"` is fine for any level.
    """

    codes: Vector
    levels: tuple[str, ...]
    ordered: bool = False
    storage: str = "category"
    n_unseen: int = 0

    @property
    def known(self) -> tuple[str, ...]:
        """The levels that training saw."""
        return self.levels[: len(self.levels) - self.n_unseen]

    def spread(self, per_level: Any, missing: Any) -> Vector:
        """Give each row the entry for its level."""
        spread: Vector = np.append(per_level, missing)[self.codes]
        return spread

    def codes_in(self, levels: Sequence[str]) -> Vector:
        """Give the rows' codes among other levels, with -1 where there is none."""
        if self.levels == levels:
            return self.codes
        place = {level: code for code, level in enumerate(levels)}
        return self.spread(np.array([place.get(x, -1) for x in self.levels], dtype=np.intp), -1)

    def onto(self, known: tuple[str, ...]) -> "Factor":
        """Recode to the known levels, followed by any others that the rows hold."""
        if self.levels == known:
            return replace(self, n_unseen=0)
        seen = set(known)
        others = tuple(x for x in dict.fromkeys(self.present()) if x not in seen)
        levels = known + others
        return replace(self, codes=self.codes_in(levels), levels=levels, n_unseen=len(others))

    def counts(self) -> Vector:
        """Count the rows at each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def present(self) -> list[str]:
        """Give the levels that some row holds."""
        return [self.levels[code] for code in np.flatnonzero(self.counts())]

    def ranks(self) -> Vector:
        """Give the codes, where their order matters, so that an unseen level has no meaning."""
        if self.n_unseen:
            unseen = self.levels[len(self.known) :]
            raise ValueError(f"{listing(unseen)} is not among the levels {listing(self.known)}")
        return self.codes


def logical(truth: Vector) -> Factor:
    """Make a logical vector, which is a factor in a term and 0 or 1 in arithmetic."""
    return Factor(truth.astype(np.intp), LOGICAL, storage="logical")


def as_float(text: str) -> float | None:
    """Read a level as a finite number, if it is one."""
    try:
        number = float(text)
    except ValueError:
        return None
    return number if number - number == 0 and "_" not in text else None


def sorted_levels(levels: Iterable[str]) -> tuple[str, ...]:
    """Sort distinct levels: as numbers if they all are, and otherwise as text."""
    texts = sorted(set(levels))
    if any(as_float(text) is None for text in texts):
        return tuple(texts)
    return tuple(sorted(texts, key=float))


def factorise(values: Any) -> tuple[Factor, dict[str, Any]]:
    """Make a factor with sorted levels, and give the stored value behind each level."""
    codes, distinct = pd.factorize(values)
    narrow = distinct.dtype == np.float32
    stored = list(np.asarray(distinct)) if narrow else distinct.tolist()
    texts = tuple(map(level_text, stored))
    levels = sorted_levels(texts)
    factor = Factor(Factor(codes, texts).codes_in(levels), levels)
    return factor, dict(zip(texts, stored, strict=True))
