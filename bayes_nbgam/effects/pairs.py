"""The values of a column that a comparison sets against each other."""

from dataclasses import dataclass
from itertools import combinations, pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.effects.changes import Change, as_column
from bayes_nbgam.effects.scenarios import distinct_values
from bayes_nbgam.errors import DataError, ModelError, listing, suggestion
from bayes_nbgam.frame import Frame
from bayes_nbgam.frame.columns import Column, to_pandas
from bayes_nbgam.frame.factors import Factor, level_text
from bayes_nbgam.specification import Specification

PAIRS = ("reference", "pairwise", "sequential", "observed")
_MOST_PAIRS = 20_000


@dataclass(frozen=True)
class Setting:
    """One value of a column: as the model reads it, and as a table shows it."""

    column: Column
    shown: Any

    @property
    def text(self) -> str:
        """Its label."""
        if np.ndim(self.shown):
            return ", ".join(f"{x:g}" for x in self.shown)
        if isinstance(self.shown, pd.Timestamp):
            return str(self.shown).removesuffix(" 00:00:00")
        return f"{self.shown:.10g}" if isinstance(self.shown, float) else level_text(self.shown)


def settings_of(frame: Frame, name: str, given: Any) -> list[Setting]:
    """Read one value of a column, or several. A level must be one that the model knows."""
    is_many = pd.api.types.is_list_like(given) and not isinstance(given, dict)
    found, storage = dict[str, Setting](), frame.storage[name]
    for value in list(given) if is_many else [given]:
        column = as_column(frame, name, value)
        if isinstance(column, Factor) and column.n_unseen and not _is_mapped(frame, column):
            raise DataError(f"'{name}' has no level {value!r}. {suggestion(value, column.known)}")
        shown = pd.Series(to_pandas(column, storage)).tolist()[0]
        if storage.width and np.ptp(shown) == 0:
            shown = float(shown[0])
        found.setdefault((setting := Setting(column, shown)).text, setting)
    if not found:
        raise ModelError(f"'{name}' is given no values.")
    return list(found.values())


def _is_mapped(frame: Frame, column: Factor) -> bool:
    """Tell whether a level with no rows is an area of a map, which a variable may know."""
    return any(
        column.levels[-1] in (x.levels or ())
        for x in frame.variables.values()
        if x.levels and x.levels[: len(column.known)] == column.known
    )


@dataclass(frozen=True)
class Pairs:
    """Changes of one column, and each comparison as the places of its first and second."""

    changes: list[Change]
    texts: list[str]
    places: list[tuple[int, int]]

    def labels(self, sign: str) -> list[str]:
        """Name the comparisons, with this sign between the two sides."""
        if not self.texts[0]:
            return self.texts[1:]
        return [f"{self.texts[high]} {sign} {self.texts[low]}" for low, high in self.places]


def _stepped(frame: Frame, name: str, step: float, start: Setting | None) -> Pairs:
    if frame.is_discrete(name):
        raise ModelError(f"'{name}' has levels, so it cannot move by {step:g}. Name the levels.")
    if not np.isfinite(step) or step == 0:
        raise ModelError(f"The step in '{name}' must be finite and not zero, but is {step}.")
    fixed = {name: start.column} if start else {}
    text = f"{step:+.10g}" + (f" from {start.text}" if start else "")
    return Pairs([Change(fixed), Change(fixed, name, step)], ["", text], [(0, 1)])


def _places(name: str, n: int, pairs: str, first: int) -> list[tuple[int, int]]:
    if pairs == "pairwise":
        if n * (n - 1) // 2 > _MOST_PAIRS:
            raise ModelError(f"'{name}' has {n:,} values, too many for all pairs. Name fewer.")
        return list(combinations(range(n), 2))
    if pairs == "sequential":
        return list(pairwise(range(n)))
    return [(first, i) for i in range(n) if i != first]


def pairs_of(spec: Specification, name: str, how: Any, at: Any, pairs: str, ref: Any) -> Pairs:
    """Choose the comparisons of a column. `how` is a step, some values, a kind of pairs or None."""
    frame = spec.design.frame
    if isinstance(how, str):
        how, pairs = None, how
    require.one_of("pairs", pairs, PAIRS)
    step = float(how) if isinstance(how, Real) and not isinstance(how, bool) else None
    if how is not None and step is None and at is not None:
        raise ModelError(f"The values of '{name}' are given twice. Leave it out of `at`.")
    given = at if how is None or step is not None else how
    if ref is not None and pairs not in ("reference", "observed"):
        raise ModelError(f"pairs={pairs!r} has no reference, so it takes no `ref`.")
    levels = distinct_values(spec, name) if given is None and step is None else None
    settings = (
        []
        if given is None and levels is None
        else settings_of(frame, name, levels if given is None else given)
    )
    reference = [] if ref is None else settings_of(frame, name, [ref])
    if pairs == "observed" and step is None:
        against = reference or (settings if levels is None else settings[:1])
        if not against or (reference and given is not None):
            raise ModelError(
                f"pairs='observed' needs one `ref`, or else values of '{name}' in `at`."
            )
        changes = [*(Change({name: x.column}) for x in against), Change()]
        places = [(i, len(against)) for i in range(len(against))]
        return Pairs(changes, [*(x.text for x in against), "observed"], places)
    texts = [x.text for x in settings]
    if reference and settings and reference[0].text not in texts:
        settings, texts = [*reference, *settings], [reference[0].text, *texts]
    if step is None and len(settings) > 1:
        places = _places(
            name, len(settings), pairs, texts.index(reference[0].text) if reference else 0
        )
        return Pairs([Change({name: x.column}) for x in settings], texts, places)
    if step is None and (how is not None or distinct_values(spec, name) is not None):
        raise ModelError(f"A comparison needs two levels of '{name}', but has {listing(texts)}.")
    if len(settings) > 1 or reference or pairs != "reference":
        raise ModelError(
            f"'{name}' is moved by a step, from its own value or from one in `at`. To compare "
            f"values of it, list them, as in {{'{name}': [0, 1, 2]}}."
        )
    return _stepped(frame, name, 1.0 if step is None else step, settings[0] if settings else None)
