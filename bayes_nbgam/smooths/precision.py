"""A known penalty or covariance over the levels of a factor, as a sparse precision."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayes_nbgam.errors import DataError, FormulaError, UnsupportedError
from bayes_nbgam.smooths.fields import Known, connected_parts
from bayes_nbgam.smooths.level_matrix import LevelMatrix, read_matrix
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH

# A variance this many times the conditional one is what rounding leaves of a singular matrix.
_SINGULAR = 1e11
# The inverse of a pedigree's covariance is sparse, but for rounding.
_NEGLIGIBLE = 1e-11
# With more entries than this, a matrix that can be diagonalised takes less memory that way.
_MOST_ENTRIES = 4_000_000


def read_penalties(
    given: Mapping[str, Any], levels: Sequence[str], label: str
) -> list[LevelMatrix]:
    """Give the precisions that `S`, `penalty` or `cov` in `xt` stand for, in one order."""
    found = [name for name in ("S", "penalty", "cov") if given.get(name) is not None]
    if len(found) > 1:
        raise FormulaError(f"{label} has both {found[0]} and {found[1]} in xt. Give one of them.")
    if not found:
        return []
    what, matrices = found[0], list[LevelMatrix]()
    is_list = isinstance(given[what], tuple | list) and all(map(_is_whole, given[what]))
    for item in given[what] if is_list and len(given[what]) else [given[what]]:
        order = matrices[0].names if matrices else levels
        fix = "Add a row and a column for each."
        matrix = read_matrix(item, levels, what, label).for_levels(order, what, label, fix)
        if matrices and matrix.names != order:
            raise DataError(f"In {label}, the matrices in {what} must have the same levels.")
        if not matrix.values.nnz or matrix.values.diagonal().min() < 0:
            raise DataError(f"In {label}, {what} must be positive semi-definite, and not zero.")
        matrices.append(matrix.symmetric(what, label))
    if what == "cov" and len(matrices) > 1:
        raise FormulaError(f"{label} has several matrices in cov. Write a term for each.")
    return [_inverse(matrices[0], label)] if what == "cov" else matrices


def read_precision(
    given: Mapping[str, Any], levels: Sequence[str], label: str
) -> LevelMatrix | None:
    """Give the one precision in `xt`, if there is one."""
    found = read_penalties(given, levels, label)
    if len(found) > 1:
        raise FormulaError(f"{label} takes one penalty, not {len(found)}. For more, use bs='re'.")
    return found[0] if found else None


def _is_whole(item: Any) -> bool:
    """Tell a matrix, with or without labels, from one of its rows or its labels."""
    if isinstance(item, tuple | list):
        return len(item) == 2 and _is_whole(item[0])
    return sparse.issparse(item) or (isinstance(item, np.ndarray | pd.DataFrame) and item.ndim == 2)


def _inverse(covariance: LevelMatrix, label: str) -> LevelMatrix:
    """Invert each block of related levels."""
    parts = connected_parts(covariance.values)
    sizes = np.bincount(parts)
    if sizes.max() > MAX_DENSE_WIDTH:
        raise UnsupportedError(
            f"In {label}, cov relates {sizes.max():,} levels to each other, but the limit is "
            f"{MAX_DENSE_WIDTH:,}. Give its sparse inverse, as xt=list(S=...)."
        )
    order = np.argsort(parts, kind="stable")
    ordered, ends, blocks = covariance.values[order][:, order], np.cumsum(sizes), []
    for start, end in zip(ends - sizes, ends, strict=True):
        block = ordered[start:end, start:end].toarray()
        try:
            inverse = linalg.cho_solve(linalg.cho_factor(block), np.eye(len(block)))
        except np.linalg.LinAlgError:
            inverse = np.full_like(block, np.nan)
        if not (np.diag(inverse) * np.diag(block)).max() < _SINGULAR:
            raise DataError(
                f"In {label}, cov is not positive definite. Merge levels that are identical, or "
                "add a small number to its diagonal."
            )
        root, inverse = np.sqrt(np.diag(inverse)), (inverse + inverse.T) / 2
        inverse[np.abs(inverse) < _NEGLIGIBLE * np.outer(root, root)] = 0.0
        blocks.append(sparse.coo_array(inverse))
    back = np.argsort(order)
    return replace(covariance, values=sparse.csr_array(sparse.block_diag(blocks))[back][:, back])


def unit_norm(penalty: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """Divide a penalty by its 1-norm, as mgcv does, and give that too."""
    norm = float(abs(penalty).sum(axis=0).max())
    return penalty / norm, norm


def proper_field(precision: sparse.csr_array) -> Known | None:
    """Give a precision's dependence, if it is positive definite and worth keeping sparse."""
    if precision.nnz > _MOST_ENTRIES and precision.shape[0] <= MAX_DENSE_WIDTH:
        return None
    field = Known.proper(precision)
    try:
        inflation = field.variances * precision.diagonal()
    except np.linalg.LinAlgError:
        return None
    return field if inflation.min() > 0 and inflation.max() < _SINGULAR else None


def field_of(precision: sparse.csr_array, label: str) -> Known | None:
    """Give a precision's dependence, if its null space is known without an eigendecomposition."""
    diagonal = precision.diagonal()
    links = sparse.diags_array(diagonal) - precision
    if links.min() >= 0 and (np.abs(precision.sum(axis=1)) <= 1e-12 * diagonal).all():
        return Known.intrinsic(precision, connected_parts(precision), label)
    return proper_field(precision)
