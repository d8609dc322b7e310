"""Passes over all rows, a chunk at a time: on threads in memory, or on Dask's scheduler."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from functools import cache, partial, reduce
from typing import Any

from threadpoolctl import ThreadpoolController

from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.structure import Design
from bayes_nbgam.frame import Rows
from bayes_nbgam.smooths import Values

CHUNK_ROWS = 16_384
# Columns are kept between passes up to this many numbers (3.2 GB), and rebuilt past it.
_KEPT_CELLS = 400_000_000


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Count the threads to use, which the usual limits on BLAS threads also cap."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit) if limit.isdigit() else 16))


def serial_blas(width: int = 0) -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, unless its matrices are large enough to gain from more."""
    return nullcontext() if width > 1000 else _blas().limit(limits=1)


def _shares(n: int, count: int) -> list[slice]:
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def row_slices(n_rows: int, most: int = CHUNK_ROWS) -> list[slice]:
    """Cut rows into blocks of nearly equal size: one, or an even number for threads to share."""
    count = math.ceil(n_rows / most)
    if 1 < count < n_rows and count % 2:
        count += 1
    return _shares(n_rows, count)


def _chunk_slices(n_rows: int, width: int) -> list[slice]:
    # With few columns each NumPy call is so short that threads would mostly wait for the GIL.
    is_narrow = width <= 12 and n_rows > 8 * CHUNK_ROWS
    return row_slices(n_rows, 2 * CHUNK_ROWS if is_narrow else CHUNK_ROWS)


def on_threads[T](work: Callable[[Iterable[int]], T], n: int) -> list[T]:
    """Share out the numbers below n among threads, and list what each makes of its share."""
    stop = threading.Event()
    shares = [
        (i for i in range(at.start, at.stop) if not stop.is_set())
        for at in _shares(n, min(n, thread_count()))
    ]
    with serial_blas(), ThreadPoolExecutor(len(shares)) as pool:
        try:
            return list(pool.map(work, shares))
        finally:
            stop.set()


def chunk_of(design: Design, values: Values, rows: slice, **options: Any) -> Chunk:
    """Build the columns of some rows."""
    block = {label: column[rows] for label, column in values.items()}
    return Chunk(design, block, rows.stop - rows.start, **options)


def _plus(left: Any, right: Any) -> Any:
    if isinstance(left, tuple):
        items = [_plus(a, b) for a, b in zip(left, right, strict=True)]
        return left._make(items) if hasattr(left, "_make") else tuple(items)
    return left + right


def _over_partition(design: Design, function: Callable[[Chunk], Any], values: Values) -> Any:
    slices = row_slices(len(values[design.response.labels[0]]))
    # The scheduler already fills the cores, and BLAS threads would fight its workers for them.
    with serial_blas():
        return reduce(_plus, (function(chunk_of(design, values, rows)) for rows in slices))


def _listed(function: Callable[[Chunk], Any], chunk: Chunk) -> list[Any]:
    return [function(chunk)]


class Passes:
    """The training rows of a design."""

    def __init__(self, design: Design, rows: Rows) -> None:
        self.design, self.rows = design, rows
        self._slices = [] if rows.is_lazy else _chunk_slices(rows.n_rows, design.width)
        self._kept: dict[int, Chunk] = {}
        self._constants: dict[Callable[[Chunk], Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": {}, "_constants": {}}

    def under(self, design: Design, rows: Rows | None = None) -> "Passes":
        """Share the kept columns with a design that has the same ones, or with another response."""
        other = Passes(design, rows or self.rows)
        for i, chunk in list(self._kept.items()):
            other._kept[i] = own = copy(chunk)
            own.design = design
            if rows:
                own.values = {label: x[self._slices[i]] for label, x in rows.values.items()}
                vars(own).pop("observed", None)
        return other

    def _chunk(self, i: int) -> Chunk:
        if (chunk := self._kept.get(i)) is None:
            chunk = chunk_of(self.design, self.rows.values, self._slices[i])
            cells = sum(part.matrix.size for parts in chunk.parts for part in parts)
            if cells * i <= _KEPT_CELLS:
                self._kept[i] = chunk
        return chunk

    def chunks(self) -> Iterator[Chunk]:
        """Go through the chunks of data that are in memory."""
        return map(self._chunk, range(len(self._slices)))

    def total[T](self, function: Callable[[Chunk], T]) -> T:
        """Add up a picklable function's results: numbers, arrays, lists, or tuples of them."""
        if self.rows.is_lazy:
            results = self.rows.map(partial(_over_partition, self.design, function))
        elif len(self._slices) == 1:
            results = [function(self._chunk(0))]
        else:
            results = on_threads(partial(self._total_of, function), len(self._slices))
        return reduce(_plus, results)

    def constant[T](self, function: Callable[[Chunk], T]) -> T:
        """Give the total of a function of the rows alone, and keep it for the next call."""
        if function not in self._constants:
            self._constants[function] = self.total(function)
        return self._constants[function]

    def each[T](self, function: Callable[[Chunk], T]) -> list[T]:
        """List a picklable function's results, in row order."""
        return self.total(partial(_listed, function))

    def _total_of(self, function: Callable[[Chunk], Any], indexes: Iterable[int]) -> Any:
        return reduce(_plus, (function(self._chunk(i)) for i in indexes))
