"""Weak, proper priors that follow the scale of the data, for all that the user left open."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Block, Design, Passes, serial_blas
from bayes_nbgam.design.conditioning import column_moments, local_gram
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.graph.identify import gauge_of, identify
from bayes_nbgam.graph.variables import Variables
from bayes_nbgam.laplace.record import Estimate
from bayes_nbgam.laplace.starts import first_dispersion, response_moments
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.priors.named import without_overlap
from bayes_nbgam.smooths.dependence import DEFAULT_LKJ, Unstructured
from bayes_nbgam.specification import Specification

_EFFECT = 2.5
_CURVE = 2.0
# Times `_EFFECT`, this is the sd of the prior for the log of a scale that all rows share.
_LOG_SCALE_SPREAD = 1.2
_LOG_SIZE = 1.5


@dataclass(frozen=True)
class PriorModel:
    """A prior for every parameter. Nonlinear terms are identified by a fit's pins.

    `fittable` has the defaults in place of hierarchical priors, which a Laplace fit cannot take.
    A pinned coefficient is its `fixed` value plus its row of `gauge` times the others.
    """

    priors: tuple[Assigned, ...]
    fittable: tuple[Assigned, ...]
    pinned: Vector
    fixed: Vector
    gauge: Matrix | None
    identifying_fit: Estimate | None

    def variables(self, spec: Specification) -> Variables:
        """Name what is sampled."""
        return Variables(spec, self.pinned, self.gauge)


def require_likelihood(design: Design) -> None:
    """Refuse a quasi family."""
    if not design.family.has_likelihood:
        raise UnsupportedError(
            f"The {design.family.name} family has a mean and a variance but no likelihood, so it "
            "has no posterior. Use fit(); or family='nb' for counts, or a random effect for "
            "overdispersed proportions."
        )


@dataclass(frozen=True)
class _Scales:
    """Each predictor's typical value and spread, and the sizes of the user's columns.

    `units` is the change in a coefficient that moves the predictor by one, beyond what the other
    columns can mimic: over one sd of a number, or over a factor's level. `reference` has the
    coefficients of the identifying fit.
    """

    levels: dict[str, tuple[float, float]]
    means: Vector
    squares: Vector
    shares: Vector
    units: Vector
    reference: Vector

    @property
    def deviations(self) -> Vector:
        """Each column's standard deviation; about one for a factor's level or a constant."""
        variances = self.squares - self.means**2
        own = np.where(variances > 1e-12 * self.squares, variances, self.squares) / self.shares
        return np.sqrt(np.where(own > 0, own, 1.0))

    def leaf_size(self, design: Design, block: Block) -> float:
        """Give the rough size, at the reference, of the predictor that holds a nested block."""
        for leaf in design.leaves:
            if any(design.blocks[item.block] is block for item in leaf.placements):
                at = np.concatenate([design.positions_of(item) for item in leaf.placements])
        return float(np.sqrt(self.reference[at] ** 2 @ self.squares[at]))

    def spread(self, design: Design, block: Block) -> float:
        centre, spread = self.levels[block.parameter]
        has_level = any(
            _is_level(other) for other in design.blocks if other.parameter == block.parameter
        )
        return spread if has_level else float(np.hypot(centre, spread))


def _is_level(block: Block) -> bool:
    return block.is_intercept or block.role == "eliminated"


def _typical_log_scale(spec: Specification) -> float:
    """Guess that the terms explain about two thirds of the response's variation."""
    return first_dispersion(spec.problem(), response_moments(spec.passes)) - 1


def _scales(spec: Specification, free: Vector, fit: Estimate | None) -> _Scales:
    """Measure the linked response and the columns; `units` is sqrt(n diag((J'J)^-1) share)."""
    design, moments = spec.design, response_moments(spec.passes)
    centre, spread = moments.link_mean, np.sqrt(max(moments.link_variance, 0.0))
    spread = (
        max(spread, 1.0) if design.family.link_function.unit_free else spread or abs(centre) or 1.0
    )
    kind = design.family.dispersion_kind
    levels = {"mean": (centre, spread), kind.name: (kind.typical, 1.0), "zero": (0.0, 1.0)}
    if design.family.is_scaled and design.models_dispersion:
        levels["scale"] = (_typical_log_scale(spec), _LOG_SCALE_SPREAD)
    totals = Passes(design.unwhitened(), spec.rows).total(partial(column_moments, weighted=True))
    means, squares = np.divide(totals, moments.weight)

    gram = spec.passes.total(partial(local_gram, None if fit is None else fit.beta, weighted=True))
    flat = free & ~spec.penalties.penalised
    inverse = gram.plus_diagonal(1e-12 * gram.diagonal() + 1e-300).inverse(flat)
    shares = np.ones(design.width)
    for placement in design.placements:
        margins = getattr(placement.source, "margins", None)
        if placement.source is None or (margins and all(m.coding != "number" for m in margins)):
            shares[design.positions_of(placement)] = squares[design.positions_of(placement)]
    units = np.sqrt(inverse.variances(design.transform) * shares * moments.weight)
    reference = np.zeros(design.width) if fit is None else design.transform @ fit.beta
    return _Scales(levels, means, squares, np.maximum(shares, 1e-300), units, reference)


def _coefficient_prior(
    spec: Specification, block: Block, scales: _Scales, free: Vector
) -> Assigned:
    """Give a normal prior under which one unit of a column moves the predictor by 2.5 spreads."""
    design, at = spec.design, block.positions
    if block.role == "shape":
        (shape,) = (x for x in design.family.shapes if x.name == block.parameter)
        flat = Prior("Uniform", lower=shape.lower, upper=shape.upper)
        return Assigned(block.label, flat, "coef", at, True)
    centre, spread = scales.levels[block.parameter][0], scales.spread(design, block)
    change = spread * scales.units[at]
    if block.nested:
        # Where a function flattens out, as Exp and Dref's weights do, its slope suggests no limit.
        change = np.minimum(
            change, max(spread, scales.leaf_size(design, block)) / scales.deviations[at]
        )
    # The pins choose an arbitrary scale for nonlinear terms, which the priors must follow.
    sigma = _EFFECT * np.hypot(change, np.sqrt(np.mean(scales.reference[at] ** 2)))
    if _is_level(block) and block.role == "linear" and not design.is_nonlinear:
        others = design.mask(
            lambda b: b.role == "linear" and b.parameter == block.parameter and b is not block
        )
        means = scales.means * (others & ~spec.aliased)
        prior = Prior("Normal", mu=centre, sigma=_EFFECT * spread)
        return Assigned(block.label, prior, "coef", at, True, means if means.any() else None)
    prior = Prior(
        "Normal", mu=centre if _is_level(block) else 0.0, sigma=np.where(free[at], sigma, 1.0)
    )
    return Assigned(block.label, prior, "coef", at, True)


def _size_prior(spec: Specification, block: Block, scales: _Scales) -> Assigned:
    """Give the size of a shape-constrained curve a log-normal prior, about a third of a spread.

    At parameters of zero every increment is one, and `straight` makes the coefficients of that.
    """
    positivity = spec.design.positivity
    own = np.isin(positivity.at, block.positions) & ~spec.penalties.penalised[positivity.at]
    at, straight = positivity.at[own], positivity.from_logs[own].sum(axis=1)
    size = np.abs(straight) * scales.units[at] ** -1
    centre = np.log(scales.spread(spec.design, block) / 3 / size)
    prior = Prior("Normal", mu=straight * centre, sigma=np.abs(straight) * _LOG_SIZE)
    return Assigned(f"{block.label} (log size)", prior, "coef", at, True)


def _sd_priors(spec: Specification, scales: _Scales) -> list[Assigned]:
    """Give half-t priors on 4 df, whose scale lets a curve's root mean square be two spreads."""
    penalties, blocks, found = spec.penalties, {b.label: b for b in spec.design.blocks}, []
    for k, j in enumerate(penalties.leaders):
        block = blocks[penalties.smooths[j]]
        size = scales.spread(spec.design, block)
        if block.nested:
            size = scales.leaf_size(spec.design, block) or size
        if penalties.diagonals[j, spec.design.positivity.at].any():
            size = 1 / _CURVE  # It is on logs, which have no unit.
        prior = Prior("HalfStudentT", nu=4, sigma=_CURVE * size / penalties.reach[j])
        found.append(Assigned(penalties.labels[j], prior, "sd", np.array([k]), True))
    return found


def _dependence_priors(spec: Specification) -> list[Assigned]:
    found, first = [], spec.penalties.n_variances
    for label, dependence, _, at in spec.penalties.dependent:
        if dependence.labels:
            alpha, beta = dependence.default_prior
            prior, own = Prior("Beta", alpha=alpha, beta=beta), np.arange(at.start, at.stop) - first
            eta = DEFAULT_LKJ if isinstance(dependence, Unstructured) else None
            found.append(Assigned(label, prior, "dependence", own, True, eta=eta))
    return found


def _dispersion_prior(spec: Specification) -> list[Assigned]:
    family, choices = spec.design.family, spec.design.family.theta_choices
    if not spec.design.shares_dispersion or len(choices) == 1:
        return []
    if family.is_scaled:
        prior = Prior("LogNormal", mu=_typical_log_scale(spec), sigma=_EFFECT * _LOG_SCALE_SPREAD)
    elif choices:
        prior = Prior("Uniform", lower=min(choices), upper=max(choices))
    else:
        name, arguments = family.dispersion_kind.prior
        prior = Prior(name, **dict(arguments))
    return [Assigned(str(family.dispersion), prior, "dispersion", np.zeros(1, dtype=int), True)]


def prior_model(spec: Specification, fitted: Estimate | None = None) -> PriorModel:
    """Complete the priors. For nonlinear terms this needs a fit, which is made if none is given."""
    design = spec.design
    require_likelihood(design)
    fit, numeric = None, tuple(item for item in spec.priors if not item.prior.hyperpriors)
    if design.is_nonlinear:
        plain = _scales(spec, spec.free & ~design.nested, None)
        size = _EFFECT * np.hypot(*plain.levels["mean"])
        fit = identify(replace(spec, priors=numeric), fitted, size / plain.deviations)
    pinned = np.zeros(design.width, dtype=bool) if fit is None else fit.pinned
    free = spec.free & ~pinned
    with serial_blas(design.dense_width):
        scales = _scales(spec, free, fit)
    defaults = [_size_prior(spec, b, scales) for b, s in design.smooths if s.to_logs is not None]
    defaults += [_coefficient_prior(spec, block, scales, free) for block in design.blocks]
    defaults += [*_sd_priors(spec, scales), *_dependence_priors(spec), *_dispersion_prior(spec)]
    unused = ~free | spec.penalties.penalised
    priors, fittable = (
        tuple(filter(None, without_overlap([*named, *defaults], unused)))
        for named in (spec.priors, numeric)
    )
    fixed = np.where(pinned, scales.reference, spec.fixed)
    # A pin has no prior of its own, so one that moved would escape a prior named for its term.
    is_named = any(x.target == "coef" and design.nested[x.positions].any() for x in spec.priors)
    gauge = gauge_of(replace(spec, priors=numeric), fit) if fit and not is_named else None
    if gauge is not None:
        fixed[pinned] -= gauge @ scales.reference
    return PriorModel(priors, fittable, pinned, fixed, gauge, fit)
