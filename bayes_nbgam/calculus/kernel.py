"""A row-wise PyTensor expression, with whichever of its derivatives are asked for."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.rewriting.utils import rewrite_graph

from bayes_nbgam.calculus.branches import BUILDING, Branching
from bayes_nbgam.calculus.chain_rule import VALUE, Derivatives, Key, compose, keys_to
from bayes_nbgam.errors import FormulaError

type Tensor = Any


class Kernel:
    """Differentiate `expression(*inputs)` on first use, and keep the result."""

    def __init__(self, expression: Callable[..., Tensor], n_inputs: int) -> None:
        with BUILDING:
            self._inputs = [pt.dscalar() for _ in range(n_inputs)]
            value = pt.as_tensor(expression(*self._inputs)).astype("float64")
        if value.ndim:
            raise ValueError("it must give one value for each row")
        self._graphs: dict[Key, Tensor] = {VALUE: value}
        self._programs: dict[tuple[Key, ...], Branching] = {}

    def __call__(self, keys: tuple[Key, ...], *inputs: Any) -> Derivatives:
        """Give the derivatives named by `keys`, leaving out those that are always zero."""
        program = self._programs.get(keys) or self._build(keys)
        results = zip(keys, program(*inputs), program.whole.is_zero, strict=True)
        return {key: value for key, value, zero in results if not (zero and key)}

    def value(self, *inputs: Any) -> Any:
        """Evaluate the expression itself."""
        return self((VALUE,), *inputs)[VALUE]

    def after(self, inner: Sequence[Derivatives], order: int) -> Derivatives:
        """Differentiate the expression of other functions, by the chain rule."""
        keys = keys_to(order, tuple(range(len(inner))))
        return compose(self(keys, *(derivs[VALUE] for derivs in inner)), inner, order)

    def _build(self, keys: tuple[Key, ...]) -> Branching:
        with BUILDING:
            varied = sorted({i for key in keys for i in key})
            graphs = [self._graph(key, varied) for key in keys]
            self._programs[keys] = Branching(self._inputs, graphs)
        return self._programs[keys]

    def _graph(self, key: Key, varied: list[int]) -> Tensor:
        if key not in self._graphs:
            parent = self._graph(key[:-1], varied)
            wanted = [i for i in varied if i >= max(key[:-1], default=0)]
            slopes = pytensor.grad(
                parent, [self._inputs[i] for i in wanted], disconnected_inputs="ignore"
            )
            merged = rewrite_graph(slopes, include=("merge",), clone=False)
            for i, slope in zip(wanted, merged, strict=True):
                self._graphs.setdefault((*key[:-1], i), slope)
        return self._graphs[key]


@lru_cache(maxsize=256)
def kernel_of(expression: Callable[..., Tensor], n_arguments: int) -> Kernel:
    """Give a function's derivatives, which all models share."""
    try:
        return Kernel(expression, n_arguments)
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
        raise FormulaError(
            f"The function {getattr(expression, '__name__', expression)} fails on {n_arguments} "
            f"PyTensor scalar(s): {error}. Write it with pytensor.tensor or pymc.math."
        ) from error
