"""Smooths of matrices: a row's term is the sum over j of by[i, j] * f(x[i, j]).

This is the summation convention for linear functionals in Wood (2017), section 7.11.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, Vector, dense
from bayes_nbgam.errors import DataError, UnsupportedError
from bayes_nbgam.smooths.basis import Combined, Evaluator
from bayes_nbgam.smooths.spec import SmoothSpec, Source, Values

# The functions are evaluated at this many cells at a time, so memory does not grow with the rows.
_CELLS = 8192

type Summand = tuple[Evaluator, SmoothSpec, int | None]
"""Some functions, the term whose variables they read, and its level of a factor `by`."""


def is_summed(spec: SmoothSpec, source: Source) -> bool:
    """Tell whether a term has a matrix among its covariates."""
    return any(source.width(name) > 1 for name in spec.covariates)


def check_matrices(spec: SmoothSpec, source: Source) -> None:
    """Refuse a term whose matrices cannot be summed over."""
    label = spec.bar.label if spec.bar else f"{spec.kind}({','.join(spec.covariates)})"
    names = [*spec.covariates, *filter(None, [spec.by])]
    widths = {name: width for name in names if (width := source.width(name)) > 1}
    if not widths:
        return
    first, count = next(iter(widths.items()))
    if spec.bar or spec.options.get("bs") in ("re", ("re",)):
        raise UnsupportedError(
            f"{label} is a random effect, but '{first}' has several columns. Give each its own "
            f"slope, or for a curve for each group write s(lag, group, bs='fs', by={first})."
        )
    if first not in spec.covariates:
        raise DataError(
            f"{label} has by={first}, a matrix of {count} columns, but no covariate that is one. "
            f"Give the positions as a matrix too, as in s(col({first}), by={first})."
        )
    if len(set(widths.values())) > 1:
        sizes = ", ".join(f"'{name}' has {width}" for name, width in widths.items())
        raise DataError(
            f"{label} sums over the columns of its matrices, but {sizes}. Give them equally many."
        )
    if all(map(source.is_repeated, names)):
        raise DataError(
            f"{label} sums to the same number in every row, since all rows of '{first}' are alike. "
            f"Drop it, or bring in the exposure x, as in s({first}, by=x) or te(x, {first})."
        )


def cells_of(variables: Sequence[Vector]) -> list[Vector]:
    """List each variable's cells, row by row. A vector is repeated across the matrices' columns."""
    return [x.ravel() for x in np.broadcast_arrays(*map(_as_matrix, variables))]


def summed_columns(functions: Evaluator, x: Sequence[Vector], by: Vector | None) -> Columns:
    """Evaluate functions at each column of the covariates `x`, and add up with weights `by`."""
    if isinstance(functions, Combined):
        return np.asarray(summed_columns(functions.functions, x, by) @ functions.weights)
    *x, weights = np.broadcast_arrays(*map(_as_matrix, [*x, np.ones(1) if by is None else by]))
    n_rows, count = weights.shape
    if n_rows and all((item == item[0]).all() for item in x):
        shared = functions.columns(np.column_stack([item[0] for item in x]))
        if isinstance(shared, np.ndarray):
            return np.asarray(weights @ shared)
    blocks = []
    for rows in _slices(n_rows, max(1, _CELLS // count)):
        cells = functions.columns(np.column_stack([item[rows].ravel() for item in x]))
        size = cells.shape[0]
        adder = (weights[rows].ravel(), np.arange(size), np.arange(0, size + 1, count))
        blocks.append(sparse.csr_array(adder, (size // count, size)) @ cells)
    return np.vstack(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, "csr")


def multiplier(values: Values, by: str | None, level: int | None) -> Vector | None:
    """Give the weights that `by` stands for: its numbers, or the indicator of one level."""
    if by is None:
        return None
    return np.asarray(values[by]) if level is None else np.asarray(values[by]) == level


def triangle(summands: Sequence[Summand], source: Source) -> Matrix:
    """Give R of the QR factors of a column of ones beside each summand's columns.

    Its columns have the lengths and angles of those over all rows, so it can stand for them.
    """
    return np.linalg.qr(np.vstack(source.map(partial(_triangle, summands))), mode="r")


def has_constant_sums(by: str, source: Source) -> bool:
    """Tell whether the rows of a matrix all have the same sum, up to rounding."""
    lows, highs, sizes = np.array(source.map(partial(_extreme_sums, by))).T
    return bool(highs.max() - lows.min() <= 1e-12 * sizes.max())


def largest_weight(by: str, source: Source) -> float:
    """Give the greatest sum of a row's absolute weights."""
    return max(size for *_, size in source.map(partial(_extreme_sums, by)))


def mean_squares(summand: Summand, source: Source) -> Vector:
    """Average the squares of each summed column over the rows."""
    return source.total(partial(_squares, summand)) / source.n_rows


def cell_sums(functions: Evaluator, cells: Matrix) -> Vector:
    """Add up the functions over some cells."""
    blocks = (functions.columns(cells[at]) for at in _slices(len(cells), _CELLS))
    return np.sum([block.sum(axis=0) for block in blocks], axis=0)


def _as_matrix(x: Vector) -> Matrix:
    x = np.asarray(x, dtype=float)
    return x if x.ndim == 2 else x[:, None]


def _slices(n: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, max(n, 1), size))


def _by_block(summand: Summand, values: Values) -> Iterator[Columns]:
    functions, spec, level = summand
    by = multiplier(values, spec.by, level)
    for rows in _slices(len(values[spec.covariates[0]]), _CELLS):
        x = [values[name][rows] for name in spec.covariates]
        yield summed_columns(functions, x, None if by is None else by[rows])


def _squares(summand: Summand, values: Values) -> Vector:
    return np.sum([(block * block).sum(axis=0) for block in _by_block(summand, values)], axis=0)


def _triangle(summands: Sequence[Summand], values: Values) -> Matrix:
    factor = None
    for parts in zip(*(_by_block(summand, values) for summand in summands), strict=True):
        columns = np.hstack([np.ones((parts[0].shape[0], 1)), *map(dense, parts)])
        factor = np.linalg.qr(columns if factor is None else np.vstack([factor, columns]), mode="r")
    return np.asarray(factor)


def _extreme_sums(by: str, values: Values) -> tuple[float, float, float]:
    weights = _as_matrix(values[by])
    sums = weights.sum(axis=1)
    return sums.min(), sums.max(), np.abs(weights).sum(axis=1).max()
