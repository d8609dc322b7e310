"""A graph's log density and its gradient, as a function that nutpie can call."""

import ctypes
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pytensor.graph.rewriting.basic import dfs_rewriter

from bayes_nbgam.arrays import Vector
from bayes_nbgam.graph.uncompiled import Uncompiled, merged
from bayes_nbgam.sampling.callback import CALLBACK, DONE, NOT_FINITE, table_of
from bayes_nbgam.sampling.compiling import compiled
from bayes_nbgam.sampling.forms import separate
from bayes_nbgam.sampling.space import Space


def doubles_at(address: int, size: int) -> Vector:
    """View memory that nutpie owns as an array."""
    return np.frombuffer((ctypes.c_double * size).from_address(address))


class LogDensity:
    """`graph.logp()` and its gradient. With no `status` to show while compiling, NumPy runs it.

    `callback` is the C function, and `table` is its last argument.
    """

    def __init__(
        self, space: Space, status: Callable[[], AbstractContextManager[Any]] | None
    ) -> None:
        graph, total = space.graph, merged([space.log_density()])
        checks = local_check_parameter_to_ninf_switch
        dfs_rewriter(checks if graph.check_bounds else local_remove_check_parameter).rewrite(total)
        self.space, (self.form, self._data) = space, separate(space.inputs, total.outputs[0])
        self.table = table_of(space.shapes, self._data)
        self.callback = CALLBACK(compiled(self.form, status) if status else self._in_python)
        if not status:
            self.uncompiled(space.centre)

    @cached_property
    def _function(self) -> Uncompiled:
        form = self.form
        return Uncompiled(
            form.sampled, form.with_gradient(), dict(zip(form.data, self._data, strict=True))
        )

    def uncompiled(self, position: Vector) -> tuple[float, Vector]:
        """Evaluate with NumPy, which raises any error that the callback would only report."""
        value, *slopes = self._function(*self.space.split(position))
        return float(value), np.concatenate(slopes, axis=None)

    def _in_python(self, size: int, position: int, gradient: int, value: int, _: int) -> int:
        try:
            total, slopes = (
                (1.0, np.ones(size))
                if self.table[0]
                else self.uncompiled(doubles_at(position, size))
            )
        except Exception:
            return NOT_FINITE
        doubles_at(value, 1)[0], doubles_at(gradient, size)[:] = total, slopes
        return DONE if math.isfinite(total + slopes.sum()) else NOT_FINITE

    def __call__(self, position: Vector) -> tuple[float, Vector]:
        """Evaluate as nutpie does. The value is NaN unless it and the gradient are finite."""
        arrays = np.ascontiguousarray(position, float), np.zeros(len(position)), np.zeros(1)
        code = self.callback(len(position), *(x.ctypes.data for x in (*arrays, self.table)))
        return float(arrays[2][0]) if code == DONE else np.nan, arrays[1]

    def stop(self) -> None:
        """Make every later call return at once."""
        self.table[0] = 1
