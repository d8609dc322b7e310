"""Errors that point at a place in a formula, and the limits on a formula's size."""

from collections.abc import Iterator
from contextlib import contextmanager

from bayes_nbgam.errors import FormulaError, ModelError

MAX_LENGTH = 100_000
MAX_DEPTH = 60
MAX_TERMS = 10_000
MAX_ELEMENTS = 100_000


class Fault(Exception):
    """A mistake at a position, raised by code that does not hold the formula's text."""

    def __init__(self, message: str, position: int, kind: type[ModelError] = FormulaError) -> None:
        super().__init__(message)
        self.position, self.kind = position, kind


@contextmanager
def located(text: str) -> Iterator[None]:
    """Turn a fault into a one-line error that quotes the text around it."""
    try:
        yield
    except Fault as fault:
        start, stop = max(fault.position - 40, 0), fault.position + 40
        excerpt = " ".join(text[start:stop].split())
        excerpt = "..." * (start > 0) + excerpt + "..." * (stop < len(text))
        place = f'At position {fault.position + 1} of "{excerpt}"'
        raise fault.kind(f"{place}: {fault}") from None
