"""A bounded sample of distinct rows that depends on neither row order nor partitioning.

The sample is the rows with the lowest hashes. A row among the lowest of all is among the lowest of
any block that holds it, so sketches merge, and the merged counts are exact.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector

SKETCH_ROWS = 20_000
_CHUNK = 1 << 15
_MULTIPLIERS = (np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9))

type Sketch = tuple[Matrix, Vector]


def sketch(
    columns: Sequence[Vector], weights: Vector | None = None, most: int = SKETCH_ROWS
) -> Sketch:
    """Give distinct rows, sorted, with each column's extremes, and their counts."""
    hashes = _hashes(columns)
    positions, counts = _lowest(hashes, weights, most)
    if len(positions) == most:
        found = dict(_extreme(x, at, hashes, weights) for x in columns for at in (x.min(), x.max()))
        last = hashes[positions].max()
        extra = [position for position in found if hashes[position] > last]
        positions = np.append(positions, extra).astype(np.intp)
        counts = np.append(counts, [found[position] for position in extra])
    rows = np.column_stack([x[positions] + 0.0 for x in columns])
    order = np.lexsort(rows.T[::-1]) if len(columns) > 1 else np.argsort(rows[:, 0])
    return rows[order], counts[order].astype(float)


def merge(sketches: Sequence[Sketch], most: int = SKETCH_ROWS) -> Sketch:
    """Give the sketch of the rows behind several sketches."""
    if len(sketches) == 1:
        return sketches[0]
    rows, counts = map(np.concatenate, zip(*sketches, strict=True))
    return sketch(list(rows.T), counts, most)


def _hashes(columns: Sequence[Vector]) -> Vector:
    hashes = np.zeros(len(columns[0]), dtype=np.uint64)
    for start in range(0, len(hashes), _CHUNK):
        chunk = hashes[start : start + _CHUNK]
        for x in columns:
            # Adding zero makes floats of codes, and one value of 0.0 and -0.0.
            chunk += (x[start : start + _CHUNK] + 0.0).view(np.uint64)
            chunk += _MULTIPLIERS[0]
            for multiplier in _MULTIPLIERS:
                chunk ^= chunk >> np.uint64(32)
                chunk *= multiplier
            chunk ^= chunk >> np.uint64(29)
    return hashes


def _lowest(hashes: Vector, weights: Vector | None, most: int) -> tuple[Vector, Vector]:
    """Give a position and a count for each of the lowest distinct hashes."""
    share = 1.1 * most / len(hashes)
    while True:
        below = np.flatnonzero(hashes < np.uint64(share * 2.0**64)) if share < 1 else None
        codes, distinct = pd.factorize(
            hashes if below is None else hashes[below], size_hint=2 * SKETCH_ROWS
        )
        if below is None or len(distinct) >= most:
            break
        share *= 1.2 * most / max(len(distinct), 1)
    positions = np.empty(len(distinct), dtype=np.intp)
    positions[codes] = np.arange(len(hashes)) if below is None else below
    counts = np.bincount(codes, weights if weights is None or below is None else weights[below])
    lowest = np.argsort(distinct)[:most]
    return positions[lowest], counts[lowest]


def _extreme(x: Vector, value: float, hashes: Vector, weights: Vector | None) -> tuple[int, float]:
    """Of the rows with a value, give the one with the lowest hash, and its count."""
    tied = np.flatnonzero(x == value)
    copies = tied[hashes[tied] == hashes[tied].min()]
    return int(copies[0]), float(len(copies) if weights is None else weights[copies].sum())
