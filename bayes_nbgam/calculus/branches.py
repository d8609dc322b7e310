"""Leave out the branches of an expression that no row takes."""

import threading
from collections.abc import Sequence
from typing import Any

from pytensor.graph.traversal import ancestors

from bayes_nbgam.calculus.linker import Program

BUILDING = threading.RLock()
"""Held to build or read a graph, which merging edits in place. Running a Program needs no lock."""


class Branching:
    """A `Program` that first settles the switches that depend on one value for all rows.

    With a shared theta, that spares most of the work on the gamma functions. An output may then
    be a scalar where `whole` would give a column.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = inputs, outputs
        self.whole = Program(inputs, outputs)
        self._tests: dict[tuple[bool, ...], tuple[list[Any], Program]] = {}
        self._pruned: dict[tuple[tuple[Any, bool], ...], Program] = {}

    def _test(self, is_scalar: tuple[bool, ...]) -> tuple[list[Any], Program]:
        columns = {x for x, one in zip(self._inputs, is_scalar, strict=True) if not one}
        shared = [x for x in self.whole.conditions if columns.isdisjoint(ancestors([x]))]
        return shared, Program(self._inputs, shared)

    def __call__(self, *inputs: Any) -> list[Any]:
        if not self.whole.conditions:
            return self.whole(*inputs)
        is_scalar = tuple(isinstance(x, float) for x in inputs)
        if is_scalar not in self._tests:
            with BUILDING:
                self._tests[is_scalar] = self._test(is_scalar)
        shared, test = self._tests[is_scalar]
        if not shared:
            return self.whole(*inputs)
        known = tuple(zip(shared, map(bool, test(*inputs)), strict=True))
        if known not in self._pruned:
            with BUILDING:
                self._pruned[known] = Program(self._inputs, self._outputs, dict(known))
        return self._pruned[known](*inputs)
