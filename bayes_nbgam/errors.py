"""The errors and warnings that the library raises, and the wording that they share."""

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep


class ModelError(ValueError):
    """A model cannot be built, fitted or used as asked."""


class FormulaError(ModelError):
    """A formula is malformed, or names something that does not exist."""


class DataError(ModelError):
    """The data cannot be read, or do not suit the model."""


class UnsupportedError(ModelError):
    """The features asked for do not work together."""


class ModelWarning(UserWarning):
    """A result exists, but there is a reason to doubt it."""


class DataWarning(ModelWarning):
    """The data, or the way that the formula uses them, may not be what was meant."""


class ConvergenceWarning(ModelWarning):
    """An optimiser or the sampler did not reach an answer that can be trusted."""


class BoundaryWarning(ModelWarning):
    """An estimate lies at the edge of its range, or has no finite value."""


class ExtrapolationWarning(ModelWarning):
    """A prediction lies outside the range on which a smooth was trained."""


_KEPT: ContextVar[list[ModelWarning] | None] = ContextVar("kept warnings", default=None)


def warn(message: str, category: type[ModelWarning]) -> None:
    """Warn, pointing at the caller's own line and not into this package."""
    if (kept := _KEPT.get()) is not None:
        kept.append(category(message))
    else:
        warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


@contextmanager
def kept_warnings() -> Iterator[list[ModelWarning]]:
    """List our warnings in place of giving them. Unlike Python's own filters, it suits threads."""
    kept: list[ModelWarning] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    names = [f"'{item}'" for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Give the nearest valid name, if one is near, and the valid names."""
    names = [str(item) for item in valid]
    folded = {item.casefold(): item for item in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{folded[near[0]]}'? " if near else ""
    return f"{guess}Valid names: {listing(names, 20) or 'none'}."
