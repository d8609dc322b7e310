"""Random draws that NumPy and SciPy make, inside a PyTensor graph."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor


class SeededDraw(Op):  # type: ignore[misc]
    """Draw a vector, from a seed and then any other inputs."""

    dtype = "float64"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.vector(dtype=self.dtype)])

    def draw(self, rng: np.random.Generator, *inputs: Any) -> Vector:
        """Give the vector."""
        raise NotImplementedError

    def perform(self, _: Any, inputs: Any, outputs: Any) -> None:
        rng = np.random.default_rng(int(inputs[0]))
        outputs[0][0] = self.draw(rng, *inputs[1:]).astype(self.dtype)


@numba_funcify.register(SeededDraw)  # type: ignore[untyped-decorator]
def _draw_in_python(op: SeededDraw, node: Apply, **options: Any) -> Any:
    # One call into SciPy draws the whole vector, so the warning that this is slow would be false.
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node, **options)


def seed_of(rng: Tensor) -> tuple[Tensor, Tensor]:
    """Give a generator's next state, and a seed from it."""
    next_rng, seed = pt.random.integers(2**62, rng=rng, return_next_rng=True)
    return next_rng, seed
