"""The prior of coefficients that depend on each other: a normal with a sparse precision."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design import Design
from bayes_nbgam.graph.components import Components
from bayes_nbgam.graph.ops import add_columns, opaque, quadratic_form, sparse_cholesky
from bayes_nbgam.graph.seeded import SeededDraw, seed_of
from bayes_nbgam.linalg import Elimination, Pattern, SparseSymmetric


class _Draw(SeededDraw):
    """Draw the coefficients, from a seed and the numbers of `Components`."""

    def __init__(self, design: Design, components: Components) -> None:
        self.design, self.components = design, components
        self.at = np.flatnonzero(components.is_coupled)

    @cached_property
    def pattern(self) -> Pattern:
        links = self.components.links[self.at][:, self.at].tocoo()
        return Pattern.of(len(self.at), links.row, links.col, self.design.constraints_on(self.at))

    @cached_property
    def _to_values(self) -> sparse.csr_array:
        return self.components.on(self.at[self.pattern.rows], self.at[self.pattern.columns])

    def infer_shape(self, *_: Any) -> list[tuple[Tensor, ...]]:
        return [(pt.constant(len(self.at), dtype="int64"),)]

    def draw(self, rng: np.random.Generator, *inputs: Any) -> Vector:
        matrix = SparseSymmetric(self.pattern, self._to_values @ inputs[0])
        return matrix.inverse(np.ones(len(self.at), dtype=bool))[0].draw(1, rng)[:, 0]


class SparseNormalRV(SymbolicRandomVariable):
    """Its inputs are a generator, the numbers of `Components`, and the log determinant.

    Under constraints Cb = 0, its density is that on delta(Cb) db.
    """

    default_output = 1
    _print_name = ("SparseNormal", "\\operatorname{SparseNormal}")

    def __init__(self, draw: _Draw, inputs: Sequence[Tensor]) -> None:
        self.draw, inner = draw, [item.type() for item in inputs]
        next_rng, seed = seed_of(inner[0])
        outputs = [next_rng, draw(seed, inner[1])]
        super().__init__(inner, outputs, ndim_supp=1, name="SparseNormal", on_unused_input="ignore")

    # The inner graph, by which PyTensor compares such operations, leaves the density out.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def update(self, node: Apply) -> dict[Tensor, Tensor]:
        return {node.inputs[0]: node.outputs[0]}

    def dist_params(self, node: Apply) -> tuple[Tensor, ...]:
        """Give what PyMC prints as the parameters."""
        return (node.inputs[1],)


@_logprob.register(SparseNormalRV)
def _logp(op: SparseNormalRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    (_rng, numbers, log_determinant), pattern, at = inputs, op.draw.pattern, op.draw.at
    rows, columns = (x[pattern.rows >= pattern.columns] for x in (pattern.rows, pattern.columns))
    halves = sparse.diags_array(1 - (rows == columns) / 2)
    entries = halves @ op.draw.components.on(at[rows], at[columns])
    half = quadratic_form(values[0], np.array([rows, columns]), entries, numbers)
    constant = opaque((len(at) - len(pattern.pins)) * np.log(2 * np.pi))
    return (log_determinant - constant) / 2 - half


def overlaps_log_determinant(components: Components, at: Vector, numbers: Tensor) -> Tensor:
    """Give log|S| for the coefficients `at`, where it has no closed form, from a sparse factor."""
    links = components.links[at][:, at].tocoo()
    pattern = Pattern.of(len(at), links.row, links.col)
    values = components.on(at[pattern.rows], at[pattern.columns]) @ np.ones(len(components))
    plan = Elimination.within(SparseSymmetric(pattern, values), np.inf)
    to_entries = components.on(at[plan.order[plan.rows]], at[plan.order[plan.columns]])
    entries = add_columns(np.zeros(len(plan.rows)), to_entries, numbers)
    return -2 * sparse_cholesky(entries, *map(opaque, (plan.starts, plan.ends, plan.updates)))[1]


def sparse_normal(
    design: Design, components: Components, numbers: Tensor, log_determinant: Tensor
) -> Tensor:
    """Make the prior of the coupled coefficients, in the order of their positions."""
    inputs = [pt.random.shared_rng(seed=None), numbers, log_determinant]
    return SparseNormalRV(_Draw(design, components), inputs)(*inputs)
