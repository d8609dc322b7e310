"""Record a NumPy function on the machine's tape, by running it once on stand-ins for arrays.

A small model's log density is a few hundred calls on short arrays, so nearly all of its time is
Python's. A stand-in holds the places of its elements in the machine's memory, which makes
indexing, broadcasting and joining free.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse, special

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.graph import machine

# With more numbers than this, or a larger Cholesky factor, NumPy and BLAS are as quick.
_MOST_MEMORY = 6_000_000
_WIDEST_FACTOR = 220


class Untraceable(Exception):
    """The function needs what the machine lacks, or is too large to gain from it."""


class _Tape:
    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []
        self.places: list[Vector] = []
        self.constants: list[tuple[int, Vector]] = []
        self.known: dict[tuple[Any, ...], int] = {}
        self.size = self.n_places = 0

    def allocate(self, n: int) -> int:
        self.size += n
        if self.size > _MOST_MEMORY:
            raise Untraceable
        return self.size - n

    def lift(self, value: Any) -> Matrix:
        """Give the places of a stand-in's elements, or store a constant and give its places."""
        if isinstance(value, Traced):
            return value.at
        array = np.asarray(value, dtype=float)
        key = (array.tobytes(),)
        if key not in self.known:
            self.known[key] = self.allocate(array.size)
            self.constants.append((self.known[key], array.ravel()))
        return self.known[key] + np.arange(array.size).reshape(array.shape)

    def emit(self, op: int, shape: tuple[int, ...], *arguments: int, spare: int = 0) -> "Traced":
        n = int(np.prod(shape))
        key = (op, n, *map(int, arguments))
        if key not in self.known:
            self.known[key] = out = self.allocate(n + spare)
            if n:
                self.instructions.append((op, out, n, *arguments, *[0] * (6 - len(arguments))))
        return Traced(self, self.known[key] + np.arange(n).reshape(shape))

    def sums(self, pointers: Vector, sources: Vector, weights: Vector | None = None) -> "Traced":
        """Record weighted sums of the sources between successive pointers."""
        start, self.n_places = self.n_places, self.n_places + len(pointers) + len(sources)
        self.places += [pointers, sources]
        weight = self.strided(self.lift(1.0 if weights is None else weights))
        return self.emit(
            machine.SPARSE, (len(pointers) - 1,), start, 0, start + len(pointers), 0, *weight
        )

    def strided(self, at: Matrix, contiguous: bool = False) -> tuple[int, int]:
        """Give a place and stride for these elements, gathering them first if there is none."""
        flat = np.ravel(at)
        if flat.size < 2:
            return int(flat[0]) if flat.size else 0, 0
        stride = int(flat[1] - flat[0])
        if (np.diff(flat) == stride).all() and (stride == 1 or not contiguous):
            return int(flat[0]), stride
        return int(self.sums(np.arange(flat.size + 1), flat).at[0]), 1

    def elementwise(self, op: int, *inputs: Any) -> "Traced":
        places = np.broadcast_arrays(*map(self.lift, inputs))
        return self.emit(op, places[0].shape, *(x for at in places for x in self.strided(at)))

    def matmul(self, left: Any, right: Any) -> "Traced":
        if sparse.issparse(right):
            rows = sparse.csr_array(right.T)
            return self.sums(rows.indptr, left.at[rows.indices], rows.data)
        a, b = self.lift(left), self.lift(right)
        if a.ndim > 2:
            return (Traced(self, a[..., None]) * Traced(self, b[..., None, :, :])).sum(axis=-2)
        shape, inner = a.shape[:-1] + b.shape[1:], a.shape[-1]
        first, second = self.strided(a, True)[0], self.strided(b, True)[0]
        if b.ndim == 1:
            return self.emit(machine.DOTS, shape, first, inner, second)
        return self.emit(machine.PRODUCT, shape, first, inner, second, b.shape[1])


_DIRECT = {
    np.add: machine.ADD,
    np.subtract: machine.SUBTRACT,
    np.multiply: machine.MULTIPLY,
    np.divide: machine.DIVIDE,
    np.maximum: machine.MAXIMUM,
    np.less: machine.LESS,
    np.equal: machine.EQUAL,
    np.exp: machine.EXP,
    np.expm1: machine.EXPM1,
    np.log: machine.LOG,
    np.log1p: machine.LOG1P,
    np.sqrt: machine.SQRT,
    special.gammaln: machine.LOG_GAMMA,
    special.psi: machine.DIGAMMA,
    special.erfc: machine.ERFC,
    np.arctan: machine.ARCTAN,
    np.power: machine.POWER,
    np.float_power: machine.POWER,
    **dict.fromkeys((np.logical_and, np.bitwise_and), machine.MULTIPLY),
    **dict.fromkeys((np.logical_or, np.bitwise_or), machine.MAXIMUM),
}
_DERIVED: dict[Any, Callable[..., Any]] = {
    np.negative: lambda x: -1.0 * x,
    np.absolute: lambda x: np.maximum(x, -x),
    np.square: lambda x: x * x,
    np.sign: lambda x: (x > 0) - (x < 0),
    np.minimum: lambda x, y: -np.maximum(-1.0 * x, -1.0 * y),
    np.greater: lambda x, y: np.less(y, x),
    np.greater_equal: lambda x, y: np.less(y, x) + np.equal(x, y),
    np.less_equal: lambda x, y: np.less(x, y) + np.equal(x, y),
    np.not_equal: lambda x, y: 1 - np.equal(x, y),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: abs(x) == np.inf,
    np.invert: lambda x: 1 - x,
    np.logaddexp: lambda x, y: np.maximum(x, y) + np.log1p(np.exp(-abs(x - y))),
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
}


class Traced(NDArrayOperatorsMixin):
    """A stand-in for an array of floats."""

    def __init__(self, tape: _Tape, at: Any) -> None:
        self.tape, self.at = tape, np.asarray(at)
        self.shape, self.ndim = self.at.shape, self.at.ndim

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise Untraceable

    def __bool__(self) -> bool:
        raise Untraceable

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.tape, self.at[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.at = self.at.copy()
        self.at[index] = self.tape.lift(value)

    def __matmul__(self, other: Any) -> "Traced":
        return self.tape.matmul(self, other)

    @property
    def T(self) -> "Traced":
        """The transpose."""
        return Traced(self.tape, self.at.T)

    def reshape(self, *shape: Any) -> "Traced":
        """Give another shape."""
        return Traced(self.tape, self.at.reshape(*shape))

    def diagonal(self) -> "Traced":
        """Give a matrix's diagonal."""
        return Traced(self.tape, self.at.diagonal())

    def sum(self, axis: int | None = None) -> "Traced":
        """Add up along one axis, or all."""
        at = self.at.ravel() if axis is None else np.moveaxis(self.at, axis, -1)
        if at.ndim == 1:
            return Traced(self.tape, at) @ np.ones(len(at))
        pointers = np.arange(int(np.prod(at.shape[:-1])) + 1) * at.shape[-1]
        return self.tape.sums(pointers, at.ravel()).reshape(at.shape[:-1])

    def inverse_root(self) -> "Traced":
        """Give the inverse of the lower Cholesky factor, or NaN if there is none."""
        if (n := len(self)) > _WIDEST_FACTOR:
            raise Untraceable
        place = self.tape.strided(self.at, True)[0]
        return self.tape.emit(machine.INVERSE_ROOT, self.shape, place, n, spare=n * n)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # The result of `x += y` is bound to x, so nothing need be written in place.
        if method != "__call__" or set(options) - {"out"}:
            raise Untraceable
        if ufunc is np.matmul:
            return self.tape.matmul(*inputs)
        if (
            _DIRECT.get(ufunc) == machine.POWER
            and isinstance(inputs[1], float | int)
            and inputs[1] in (1, 2)
        ):
            return inputs[0] if inputs[1] == 1 else inputs[0] * inputs[0]
        if ufunc in _DIRECT:
            return self.tape.elementwise(_DIRECT[ufunc], *inputs)
        if ufunc in _DERIVED:
            return _DERIVED[ufunc](*inputs)
        raise Untraceable

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        tape = self.tape
        if function is np.where:
            return tape.elementwise(machine.WHERE, *inputs)
        if function is np.sum:
            return self.sum(**options)
        if function is np.all:
            return (1 - self).sum(**options) == 0
        if function is np.zeros_like:
            return Traced(tape, np.broadcast_to(tape.lift(0.0), options.get("shape", self.shape)))
        if function in (np.concatenate, np.stack):
            return Traced(tape, function([tape.lift(item) for item in inputs[0]], **options))
        if function is np.broadcast_arrays:
            return [Traced(tape, at) for at in function(*map(tape.lift, inputs))]
        if function is np.atleast_1d:
            return Traced(tape, function(self.at))
        raise Untraceable


def record(function: Callable[[Any], Any], size: int) -> machine.Replay:
    """Record a function from a vector of this size to a vector, or raise Untraceable."""
    tape = _Tape()
    with np.errstate(all="ignore"):
        result = function(Traced(tape, tape.allocate(size) + np.arange(size)))
    start = tape.strided(result.at, True)[0]
    memory = np.zeros(tape.size)
    for place, values in tape.constants:
        memory[place : place + len(values)] = values
    instructions = np.array(tape.instructions, dtype=np.int64).reshape(-1, 9)
    places = np.concatenate([np.zeros(0), *tape.places]).astype(np.int64)
    return machine.Replay(instructions, places, memory, start, len(result))
