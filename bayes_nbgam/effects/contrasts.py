"""Contrasts among coefficients, with quasi-variances (Firth and de Menezes 2004)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from bayes_nbgam import require
from bayes_nbgam.arrays import Choice, Matrix, Vector, as_floats
from bayes_nbgam.design import Design
from bayes_nbgam.design.selection import choose
from bayes_nbgam.errors import ModelError
from bayes_nbgam.frame import CodedTerm
from bayes_nbgam.inference.distributions import Summary
from bayes_nbgam.inference.fitted import FittedModel

type Reference = str | int | ArrayLike
"""What coefficients are compared with: a word, a level, a position or weights."""

type Scale = str | ArrayLike

_MOST = 500


def _weights(names: Sequence[str], choice: Reference, option: str) -> Vector:
    """Turn "first", "last", "mean", a level, a position or weights into weights that sum to one."""
    n, levels = len(names), [name[name.rfind("[") + 1 :].removesuffix("]") for name in names]
    if isinstance(choice, str):
        known = dict(zip(levels, range(n), strict=True)) if len(set(levels)) == n else {}
        known |= dict(zip(names, range(n), strict=True)) | {"first": 0, "last": n - 1}
        require.one_of(option, choice, ("mean", *known))
        return np.full(n, 1 / n) if choice == "mean" else np.eye(n)[known[choice]]
    if isinstance(choice, int | np.integer):
        if not 0 <= choice < n:
            raise ModelError(
                f"{option}={choice} is no position from 0 to {n - 1}. Give a level as text."
            )
        return np.eye(n)[choice]
    weights = as_floats(choice)
    if weights.shape != (n,) or not np.isfinite(weights).all() or weights.sum() <= 0:
        raise ModelError(f"{option} needs {n} weights with a positive sum, not {choice!r}.")
    return weights / weights.sum()


@dataclass(frozen=True)
class Contrast:
    """(b - reference @ b) / sqrt(sum(spread * (b - centre @ b)**2)), or unscaled with no spread."""

    names: tuple[str, ...]
    reference: Vector
    centre: Vector
    spread: Vector | None

    @classmethod
    def of(
        cls, names: Sequence[str], ref: Reference, scale: Scale | None, scale_ref: Reference | None
    ) -> "Contrast":
        """Check the user's options."""
        n = len(names)
        if not 2 <= n <= _MOST:
            raise ModelError(f"Contrasts need from 2 to {_MOST} coefficients, but {n} were chosen.")
        if isinstance(scale, str):
            known = {"unit": np.ones(n), "sd": np.full(n, 1 / n)}
            scale = known[require.one_of("scale", scale, tuple(known))]
        if scale is None and scale_ref is not None:
            raise ModelError("scale_ref has no effect without scale.")
        spread = None if scale is None else as_floats(scale)
        if spread is not None and (
            spread.shape != (n,) or not (spread >= 0).all() or not spread.any()
        ):
            raise ModelError(
                f"scale needs {n} weights of zero or more, 'unit' or 'sd', not {scale!r}."
            )
        centre = _weights(names, "mean" if scale_ref is None else scale_ref, "scale_ref")
        return cls(tuple(names), _weights(names, ref, "ref"), centre, spread)

    def values(self, coefficients: Matrix) -> Matrix:
        """Evaluate along the last axis."""
        differences = coefficients - (coefficients @ self.reference)[..., None]
        return differences / self._size(coefficients)[..., None]

    def _size(self, coefficients: Matrix) -> Matrix:
        if self.spread is None:
            return np.ones(coefficients.shape[:-1])
        centred = coefficients - (coefficients @ self.centre)[..., None]
        return np.sqrt(centred**2 @ self.spread)

    def jacobian(self, coefficients: Vector) -> Matrix:
        """Differentiate `values`."""
        identity, size = np.eye(len(coefficients)), self._size(coefficients)
        slopes = identity - self.reference
        if self.spread is not None:
            centring = identity - self.centre
            growth = (self.spread * (centring @ coefficients)) @ centring / size
            slopes = slopes - np.outer(self.values(coefficients), growth)
        return slopes / size

    def table(self, summary: Summary, covariance: Matrix) -> pd.DataFrame:
        """Add quasi-variances, which suit differences, and so are not given after scaling."""
        quasi, worst, pairs = np.full(len(self.names), np.nan), (np.nan, np.nan), (np.nan, np.nan)
        if self.spread is None:
            quasi, pairs, worst = quasi_variances(covariance)
        columns = {"estimate": summary["estimate"], "se": summary["se"]}
        columns |= {"quasi_se": np.sqrt(np.where(quasi >= 0, quasi, np.nan)), "quasi_var": quasi}
        table = pd.DataFrame(
            columns | {key: summary[key] for key in ("lower", "upper")}, self.names
        )
        table.attrs |= {"worst_error": worst, "worst_pair_error": pairs}
        return table


def quasi_variances(covariance: Matrix) -> tuple[Vector, tuple[float, float], tuple[float, float]]:
    """Fit log(q_i + q_j) to log var(b_i - b_j) by least squares.

    Also give the least and greatest relative errors of the SE, over differences of pairs and over
    all contrasts.
    """
    n, diagonal = len(covariance), covariance.diagonal()
    i, j = np.triu_indices(n, 1)
    variances = diagonal[i] + diagonal[j] - 2 * covariance[i, j]
    if not (variances > 1e-14 * variances.max()).all():
        return np.full(n, np.nan), (np.nan, np.nan), (np.nan, np.nan)
    unit = np.median(variances)

    nearest = np.full((n, n), np.inf)
    nearest[i, j] = nearest[j, i] = variances / unit
    start = nearest.min(axis=1) / 2

    def loss(ratio: Vector) -> tuple[float, Vector]:
        quasi = ratio * start
        totals = np.maximum(quasi[i] + quasi[j], 1e-12)
        errors = np.log(totals * unit / variances)
        pulls = errors / totals
        return errors @ errors / 2, (np.bincount(i, pulls, n) + np.bincount(j, pulls, n)) * start

    quasi = optimize.minimize(loss, np.ones(n), jac=True, method="BFGS", tol=1e-11).x * start * unit
    pair_errors = np.sqrt((quasi[i] + quasi[j]) / variances) - 1
    basis = linalg.null_space(np.ones((1, n)))
    try:
        ratios = linalg.eigvalsh((basis.T * quasi) @ basis, basis.T @ covariance @ basis)
    except np.linalg.LinAlgError:
        ratios = np.array([np.nan])
    errors = np.sqrt(np.maximum(ratios, 0.0)) - 1
    return (
        quasi,
        (float(pair_errors.min()), float(pair_errors.max())),
        (float(errors[0]), float(errors[-1])),
    )


def chosen_coefficients(design: Design, choice: Choice, option: str) -> Vector:
    """Choose among the linear coefficients, or all the eliminated ones by their factor's label."""
    eliminated = [block.label for block in design.blocks if block.role == "eliminated"]
    if isinstance(choice, str) and choice in eliminated:
        return design.positions("eliminated")
    at = design.positions("linear")
    return at[choose(design.names[at], choice, option)]


def _with_reference_level(design: Design, at: Vector) -> tuple[list[str], Matrix]:
    """Give the rows of the chosen coefficients; for a whole factor, those of all its levels."""
    names, rows = list(design.names[at]), design.transform[at].toarray()
    for placement in design.placements:
        margins = placement.source.margins if isinstance(placement.source, CodedTerm) else ()
        if len(margins) != 1 or not np.array_equal(design.positions_of(placement), at):
            continue
        (margin,), label = margins, design.blocks[placement.block].label
        levels = [f"{label}[{level}]" for level in design.frame.levels(margin.variable) or ()]
        if margin.contrasts is not None:
            return levels, margin.contrasts @ rows
        if margin.coding == "treatment":
            names.insert(margin.reference, levels[margin.reference])
            return names, np.insert(rows, margin.reference, 0.0, axis=0)
    return names, rows


def contrast_table(
    fit: FittedModel,
    choice: Choice,
    ref: Reference,
    scale: Scale | None,
    scale_ref: Reference | None,
    level: float,
) -> pd.DataFrame:
    """Compare coefficients with a reference, as `Fit.contrasts` describes."""
    design, distribution = fit.spec.design, fit.distribution()
    names, rows = _with_reference_level(design, chosen_coefficients(design, choice, "contrasts"))
    contrast = Contrast.of(names, ref, scale, scale_ref)
    fit.identification.require(contrast.jacobian(rows @ fit.mode) @ rows, np.array(names))
    table = contrast.table(*distribution.nonlinear(contrast, rows, require.level(level)))
    table.attrs["interval"] = distribution.interval(level)
    return table
