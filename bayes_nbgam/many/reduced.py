"""The two models that a test against a reduced formula compares.

Each fit would choose its own smoothness, and their ratio would then follow no known distribution.
So both leave their curves unpenalised, which makes one a subspace of the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import ModelError, UnsupportedError, kept_warnings, listing
from bayes_nbgam.formula import update_formula
from bayes_nbgam.inference.anova import spans
from bayes_nbgam.many.shared import Shared
from bayes_nbgam.model import Model
from bayes_nbgam.specification import Specification

_KEPT_OPTIONS = ("tolerance", "max_iter")


@dataclass(frozen=True)
class Nested:
    """The smaller model and the larger, which has `df` more parameters."""

    small: Shared
    large: Shared
    df: int

    def corrected(self, ratios: Vector, n_nonzero: Vector) -> Vector:
        """Divide the ratios of models with curves by Bartlett's factor for a normal linear model.

        Free curves overfit sparse counts, so the counts above zero stand in for the rows.
        """
        specs = self.small.spec, self.large.spec
        if all(smooth.random for _, smooth in specs[1].design.smooths):
            return ratios
        return ratios / (1 + (sum(map(_n_parameters, specs)) + 2) / (2 * n_nonzero))

    @property
    def description(self) -> tuple[str, int]:
        """The smaller one's formula, without its left side, and `df`."""
        return "; ".join(self.small.spec.formula).partition(" ")[2], self.df


def _unpenalised(model: Model) -> Specification:
    curves = [(x, smooth) for x, smooth in model._spec.design.smooths if not smooth.random]
    if fixed := [x.label for x, smooth in curves if any(smooth.sp)]:
        raise UnsupportedError(
            f"`reduced` compares unpenalised curves, but {listing(fixed)} has its own sp. Give it "
            "through fit_many()'s `sp`."
        )
    zeros = {
        block.penalty_label(j): 0.0
        for block, smooth in curves
        for j, diagonal in enumerate(smooth.penalties)
        if diagonal.any()
    }
    return model.update(sp=zeros)._spec if zeros else model._spec


def _n_parameters(spec: Specification) -> int:
    return int((spec.free & ~spec.penalties.penalised).sum() + spec.penalties.n_free)


def _is_nested(small: Specification, large: Specification) -> bool:
    def others(spec: Specification) -> set[str]:
        mask = spec.design.mask(lambda block: block.parameter != "mean") | spec.penalties.penalised
        return set(spec.design.names[mask])

    drawn = (
        np.random.default_rng(0).standard_normal(small.design.width) * ~small.penalties.penalised
    )
    is_within = spans(large, large.fixed, small, np.where(small.free, drawn, small.fixed))
    return is_within and others(small) <= others(large)


def nested_models(
    model: Model, shared: Shared, reduced: str | Sequence[str], rows: object
) -> Nested:
    """Build both on the same `rows` of the data, and check that the test holds."""
    spec, design = shared.spec, shared.spec.design
    reasons = {
        "a quasi family": not design.family.has_likelihood,
        "priors": bool(spec.priors),
        "nonlinear terms or shape constraints": not design.is_linear,
        "`constrain`": not np.isnan(spec.constrained).all(),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise UnsupportedError(
            f"`reduced` is a likelihood ratio test, which does not hold with {reason}."
        )
    with kept_warnings():
        large = model.update(sp=None, select=False, of_interest=None, subset=rows)
        texts = update_formula(model.formula, reduced)
        used = large.update(texts, knots=None)._spec.design.smooths
        smoothed = {name for _, smooth in used for name in smooth.covariates}
        knots = {k: x for k, x in (model._options.knots or {}).items() if k in smoothed}
        specs = _unpenalised(large.update(texts, knots=knots)), _unpenalised(large)
    df = _n_parameters(specs[1]) - _n_parameters(specs[0])
    is_alike = specs[0].design.is_linear and specs[0].n_rows == specs[1].n_rows
    if df < 1 or not is_alike or not _is_nested(*specs):
        raise ModelError(
            f"The reduced formula, {reduced!r}, must be a smaller special case of the full one, "
            "with the same offsets. A curve that both have needs the same basis and k."
        )
    options = {name: x for name, x in shared.options.items() if name in _KEPT_OPTIONS}
    each = (
        Shared(x, options | {"method": "Laplace" if x.penalties.labels else "ML"}) for x in specs
    )
    return Nested(next(each), next(each), df)
