"""SciPy's BLAS and LAPACK, for Numba. They are linked by name, so their callers can be cached."""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from bayes_nbgam.arrays import Matrix, Vector

_PLAIN, _TRANSPOSED, _UPPER = map(ord, "NTU")


def _jit[F](function: F) -> F:
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _routine(library: str, name: str, n_arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"bayes_nbgam_{name}", address)
    return types.ExternalFunction(f"bayes_nbgam_{name}", types.void(*[types.uintp] * n_arguments))


_dgemv, _dgemm = _routine("blas", "dgemv", 11), _routine("blas", "dgemm", 13)
_dpotrf, _dtrtri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtrtri", 6)


@intrinsic  # type: ignore[untyped-decorator]
def _ref(_: Any, value: Any) -> Any:
    """Give the address of a number on the stack, as Fortran takes it: a double, or a C int.

    A letter is read from the first byte of its int, as it is on every processor that Numba serves.
    """
    kind = types.float64 if isinstance(value, types.Float) else types.intc

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        cell = cgutils.alloca_once_value(builder, given[0])
        return builder.ptrtoint(cell, context.get_value_type(types.uintp))

    return types.uintp(kind), generate


@intrinsic  # type: ignore[untyped-decorator]
def _keep(_: Any, first: Any, second: Any) -> Any:
    """Use two arrays, since Numba frees each after its last use, and an address is no use."""
    return types.void(first, second), lambda context, *_: context.get_dummy_value()


def _by_row(matrix: Matrix) -> tuple[Matrix, bool]:
    """Give a matrix that is stored by rows, and whether it is the transpose of this one."""
    raise NotImplementedError("Only Numba calls this.")


@overload(_by_row)
def _by_row_for(matrix):  # type: ignore[no-untyped-def]
    if matrix.layout == "F":
        return lambda matrix: (matrix.T, True)
    return lambda matrix: (np.ascontiguousarray(matrix), False)


# Fortran sees a matrix that is stored by rows as its transpose.


@_jit
def gemv(matrix: Matrix, x: Vector, transposed: bool) -> Vector:
    """Give A @ x, or x @ A."""
    (stored, flipped), x = _by_row(matrix), np.ascontiguousarray(x)
    (n, m), by_column = stored.shape, transposed != flipped
    if len(x) != (n if by_column else m):
        raise ValueError("A matrix and a vector have different lengths.")
    y, one = np.zeros(m if by_column else n), _ref(1)
    _dgemv(
        _ref(_PLAIN if by_column else _TRANSPOSED), _ref(m), _ref(n), _ref(1.0),
        stored.ctypes.data, _ref(max(m, 1)), x.ctypes.data, one, _ref(1.0), y.ctypes.data, one,
    )  # fmt: skip
    _keep(stored, x)
    return y


@_jit
def gemm(left: Matrix, right: Matrix) -> Matrix:
    """Give A @ B."""
    (a, a_flipped) = _by_row(left)
    (b, b_flipped) = _by_row(right)
    (n, k) = left.shape
    m = right.shape[1]
    if len(right) != k:
        raise ValueError("Two matrices have different lengths.")
    c = np.zeros((n, m))
    _dgemm(
        _ref(_TRANSPOSED if b_flipped else _PLAIN), _ref(_TRANSPOSED if a_flipped else _PLAIN),
        _ref(m), _ref(n), _ref(k), _ref(1.0), b.ctypes.data, _ref(max(b.shape[1], 1)),
        a.ctypes.data, _ref(max(a.shape[1], 1)), _ref(1.0), c.ctypes.data, _ref(max(m, 1)),
    )  # fmt: skip
    _keep(a, b)
    return c


@_jit
def invert_lower(lower: Matrix) -> None:
    """Invert a lower triangular matrix in place."""
    n = _ref(len(lower))
    _dtrtri(_ref(_UPPER), _ref(_PLAIN), n, lower.ctypes.data, n, _ref(0))
    _keep(lower, lower)


@_jit
def invert_root(lower: Matrix) -> None:
    """Turn a matrix's lower triangle into its inverse Cholesky factor, or else put in a NaN."""
    n = _ref(len(lower))
    _dpotrf(_ref(_UPPER), n, lower.ctypes.data, n, _ref(0))
    # LAPACK stops at a pivot that is not positive, and leaves it there.
    for i in range(len(lower)):
        if not lower[i, i] > 0:
            lower[0, 0] = np.nan
    invert_lower(lower)
