"""Where the rows of a text file start and end, and how many cells each has, found by NumPy.

The parser of pandas fills short rows and forgives broken quotes, so it cannot be asked.
"""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Vector

_QUOTE, _NEWLINE = b'"\n'
# Masks of this many bytes stay in the processor's cache.
_BLOCK = 1 << 18


@dataclass(frozen=True)
class Records:
    """For each row: the bytes from `starts` up to `ends`, its count of cells and its number."""

    starts: Vector
    ends: Vector
    widths: Vector
    numbers: Vector


def find_records(raw: bytes, separator: str) -> Records | None:
    """Find the rows of text that ends in a newline, or give None if a quote is out of place."""
    data, mark = np.frombuffer(raw, np.uint8), ord(separator)
    has_quotes, is_open = b'"' in raw, False
    ends, cells_before, hidden, n_cells = [], [], [np.empty(0, np.intp)], 0
    for start in range(0, len(data), _BLOCK):
        block = data[start : start + _BLOCK]
        stops = np.flatnonzero((block == mark) | (block == _NEWLINE))
        if has_quotes:
            is_quote = block == _QUOTE
            quotes = np.flatnonzero(is_quote) + start
            # An opening quote follows the end of a cell, and a closing one precedes it. In a
            # doubled quote each is beside the other. The last byte stands in before the first.
            before, after = quotes[int(is_open) :: 2] - 1, quotes[int(not is_open) :: 2] + 1
            beside = data[np.concatenate([before, after])]
            if not ((beside == mark) | (beside == _NEWLINE) | (beside == _QUOTE)).all():
                return None
            is_quoted = np.logical_xor.accumulate(is_quote)[stops] ^ is_open
            is_open ^= len(quotes) % 2 == 1
            quoted, stops = stops[is_quoted], stops[~is_quoted]
            hidden.append(quoted[block[quoted] == _NEWLINE] + start)
        last_cells = np.flatnonzero(block[stops] == _NEWLINE)
        ends.append(stops[last_cells] + (start + 1))
        cells_before.append(last_cells + (n_cells + 1))
        n_cells += len(stops)
    if is_open:
        return None
    bounds = np.concatenate([[0], *ends])
    starts, numbers = bounds[:-1], np.arange(1, len(bounds))
    if len(breaks := np.concatenate(hidden)):
        numbers += np.searchsorted(breaks, starts)
    return Records(starts, bounds[1:], np.diff(np.concatenate([[0], *cells_before])), numbers)
