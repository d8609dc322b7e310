"""The observed variable: a family's density and its random draws, on the predictors' scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.families import Family, density_of
from bayes_nbgam.graph.joint import current_graph
from bayes_nbgam.graph.ops import with_quick_series, with_quick_softplus
from bayes_nbgam.graph.seeded import SeededDraw, seed_of
from bayes_nbgam.graph.variables import RESPONSE, ROW

NO_COUNT = -1
"""Stands where an integer cannot be NaN: for an unknown response, or a draw at an invalid mean."""

_NAMES = {
    "nb": "NegativeBinomial",
    "zinb": "ZeroInflatedNegativeBinomial",
    "hurdle_nb": "HurdleNegativeBinomial",
    "truncated_nb": "TruncatedNegativeBinomial",
    "zipoisson": "ZeroInflatedPoisson",
    "genpois": "GeneralizedPoisson",
}


class _Draw(SeededDraw):
    """Draw responses by the family's law, from a seed, the sizes and the predictors."""

    def __init__(self, family: Family, dtype: str) -> None:
        self.family, self.dtype = family, dtype

    def infer_shape(self, *given: Any) -> list[tuple[Tensor, ...]]:
        *_, (_seed, _size, mean, *_) = given
        return [mean]

    def draw(self, rng: np.random.Generator, *inputs: Any) -> Vector:
        size, *predictors = inputs
        draws = density_of(self.family).draw(size, predictors, rng)
        return draws if self.dtype == "float64" else np.nan_to_num(draws, nan=NO_COUNT)


class ResponseRV(SymbolicRandomVariable):
    """Its inputs are a generator, the predictors, and the row-wise values named in `extras`.

    Those are any of "size" (trials or precisions), "weights" and "censored". Draws are of single,
    uncensored responses.
    """

    default_output = 1

    def __init__(
        self,
        family: Family,
        dtype: str,
        inputs: Sequence[Tensor],
        extras: Sequence[str],
        origin: object,
    ) -> None:
        self.family, self.extras, self.origin = family, tuple(extras), origin
        label = _NAMES.get(family.name, family.name.title().replace("_", ""))
        self._print_name = (label, f"\\operatorname{{{label}}}")
        inner = [item.type() for item in inputs]
        predictors, given = self.split(inner)
        rng, seed = seed_of(inner[0])
        draws = _Draw(family, dtype)(seed, given.get("size", pt.constant(1.0)), *predictors)
        super().__init__(inner, [rng, draws], ndim_supp=0, name=label)

    # The inner graph, by which PyTensor compares such operations, leaves the extras out.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def split(self, inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], dict[str, Tensor]]:
        """Give the predictors and the extras."""
        end = 1 + len(self.family.parameters)
        return inputs[1:end], dict(zip(self.extras, inputs[end:], strict=True))


def _tabulated(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Give few values, and each count's place among them: all small counts, then each other one."""
    n_small = pt.clip(counts.max() + 1, 0, counts.shape[0] // 4)
    is_other = (counts >= n_small) | (counts < 0)
    places = pt.switch(is_other, n_small - 1 + pt.cumsum(is_other.astype("int64")), counts)
    return pt.concatenate([pt.arange(n_small), counts[is_other]]).astype("float64"), places


@_logprob.register(ResponseRV)
def _response_logp(op: ResponseRV, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    family, (predictors, extras) = op.family, op.split(inputs)
    size, dispersion = extras.get("size", 1.0), predictors[1] if family.dispersion else 0.0
    y = values[0].astype("float64") / (size if family.has_trials else 1.0)
    total = with_quick_softplus(family.kernel(y, size, *predictors), [y, *inputs])
    if "censored" in extras:
        (at,) = pt.nonzero(extras["censored"])
        total = total[at].set(
            family.tail_kernel(y[at], *(x[at] if x.ndim else x for x in predictors))
        )
    if family.is_count and not np.ndim(dispersion):
        # Gamma functions would take most of the time, so they are taken once for each count.
        distinct, places = _tabulated(values[0].astype("int64"))
        total += family.normaliser(distinct, 1.0, dispersion)[places]
    else:
        shapes = predictors[len(predictors) - len(family.shapes) :]
        total += with_quick_series(family.normaliser(y, size, dispersion, *shapes), [y, *inputs])
    total = total * extras["weights"] if "weights" in extras else total
    return pt.switch(pt.isnan(total), -np.inf, total)


@_support_point.register(ResponseRV)
def _response_support_point(op: ResponseRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    predictors, extras = op.split(inputs)
    mean = op.family.mean(*predictors) * (extras.get("size", 1.0) if op.family.has_trials else 1.0)
    return pt.ceil(mean) if op.family.is_discrete else mean


def add_response(
    family: Family,
    observed: Tensor,
    predictors: Sequence[Tensor],
    extras: dict[str, Tensor],
    origin: object,
) -> Tensor:
    """Add the observed variable to the PyMC model in context."""
    inputs = [pt.random.shared_rng(seed=None), *predictors, *extras.values()]
    variable = ResponseRV(family, observed.dtype, inputs, list(extras), origin)(*inputs)
    # PyMC's register_rv would do the same, but it cuts the observed counts to 32 bits.
    graph, variable.name, variable.tag.observations = current_graph(), RESPONSE, observed
    graph.create_value_var(variable, transform=None, default_transform=None, value_var=observed)  # type: ignore[arg-type]
    graph.add_named_variable(variable, (ROW,))
    graph.observed_RVs.append(variable)
    return variable
