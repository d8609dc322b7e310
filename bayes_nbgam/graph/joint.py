"""One PyMC variable whose elements have different priors, sampled in coordinates of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.graph.hyperparameter_coordinates import Shares, Ties
from bayes_nbgam.graph.ops import matvec, opaque, vecmat
from bayes_nbgam.graph.transforms import Coordinates


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the values of each prior lie in a variable.

    With `centring`, the priors are on `value + (centring[1] @ value) @ centring[0]`, in which each
    intercept is the predictor at its covariates' means. With `ties`, they are on the leaders,
    and with `shares` on those.
    """

    places: tuple[Vector, ...]
    centring: tuple[Matrix, Matrix] | None = None
    ties: Ties | None = None
    is_hierarchical: bool = False
    shares: Shares | None = None

    @property
    def _is_in_order(self) -> bool:
        return bool((np.diff(np.concatenate(self.places)) == 1).all())

    def _shift(self, value: Tensor) -> Tensor:
        assert self.centring is not None
        return vecmat(matvec(opaque(self.centring[1]), value), opaque(self.centring[0]))

    def split(self, value: Tensor) -> list[Tensor]:
        """Give the values that each prior is on."""
        value = self.ties.leading(value) if self.ties else value
        value = self.shares.share(value) if self.shares else value
        value = value + self._shift(value) if self.centring else value
        if len(self.places) == 1 and self._is_in_order:
            return [value]
        return [value[opaque(at)] for at in self.places]

    def arrange(self, parts: Sequence[Tensor]) -> Tensor:
        """Put a vector for each prior into the variable's order."""
        joined = parts[0] if len(parts) == 1 else pt.concatenate(parts)
        return (
            joined if self._is_in_order else joined[opaque(np.argsort(np.concatenate(self.places)))]
        )

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """Undo `split`."""
        value = self.arrange(parts)
        value = value - self._shift(value) if self.centring else value
        value = self.shares.value(value) if self.shares else value
        return self.ties.spread(value) if self.ties else value


class JointRV(SymbolicRandomVariable):
    """Its inputs are a distribution for each prior, and then the parents of its coordinates."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        layout: Layout,
        coordinates: Coordinates | None,
        label: str,
        origin: object,
    ) -> None:
        self.layout, self.coordinates, self.origin = layout, coordinates, origin
        self._print_name = (label, f"\\operatorname{{{label}}}")
        inner = [item.type() for item in inputs]
        value = layout.join(inner[: len(layout.places)]).copy()
        super().__init__(inner, [value], ndim_supp=value.ndim, name=label)

    # The inner graph, by which PyTensor compares such operations, leaves the coordinates out.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def dist_params(self, node: Apply) -> tuple[Tensor, ...]:
        """Give what PyMC prints as the parameters."""
        parts = tuple(node.inputs[: len(self.layout.places)])
        return parts if len(parts) > 1 else parts[0].owner.op.dist_params(parts[0].owner)


def _unchecked(logp: Tensor) -> Tensor:
    """Drop PyMC's check of a prior's parameters, which were checked when the model was made."""
    return logp.owner.inputs[0] if isinstance(logp.owner.op, CheckParameterValue) else logp


@_logprob.register(JointRV)
def _joint_logp(op: JointRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    parts = zip(inputs, op.layout.split(values[0]), strict=False)
    terms = [pm.logp(prior, value) for prior, value in parts]
    terms += [-op.layout.shares.log_slope] if op.layout.shares else []
    return sum((term if op.layout.is_hierarchical else _unchecked(term)).sum() for term in terms)


@_support_point.register(JointRV)
def _joint_support_point(op: JointRV, _: Tensor, *inputs: Tensor) -> Tensor:
    assert op.coordinates is not None
    return op.coordinates.backward(opaque(np.zeros(op.coordinates.shape)), *inputs)


def current_graph() -> pm.Model:
    """Give the PyMC model in context."""
    return cast(pm.Model, pm.modelcontext(None))
