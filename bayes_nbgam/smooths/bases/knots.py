"""The points at which a basis of kernels is built: the user's, or the distinct rows."""

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import DataError, FormulaError
from bayes_nbgam.smooths.basis import BasisSpec
from bayes_nbgam.smooths.options import whole_number
from bayes_nbgam.smooths.subset import seeded_subset

_DEFAULT_KNOTS = 2000
_MAX_KNOTS = 10_000


def choose_knots(x: Matrix, spec: BasisSpec, k: int, origin: Vector | float = 0.0) -> Matrix:
    """Give the user's knots, or the distinct rows, or a seeded subset of those; sorted.

    Which subset mgcv draws depends on the `origin` from which its basis measures the rows.
    """
    extras = spec.extras("max.knots", "max_knots", "seed")
    most = extras.get("max.knots", extras.get("max_knots", _DEFAULT_KNOTS))
    most = whole_number(spec.label, "max.knots", most, k, _MAX_KNOTS)
    seed = whole_number(spec.label, "seed", extras.get("seed", 1), 0, 2**31 - 1)
    given = [knots for knots in spec.knots if knots is not None]
    if given:
        lengths = [len(knots) for knots in given]
        if len(given) < x.shape[1] or len(set(lengths)) > 1 or lengths[0] > _MAX_KNOTS:
            raise FormulaError(
                f"{spec.label} has knots of lengths {lengths}. Give equally many, at most "
                f"{_MAX_KNOTS}, for each of its {x.shape[1]} covariates."
            )
        knots = _distinct(np.column_stack(given))
        if len(knots) < k:
            raise FormulaError(
                f"{spec.label} asks for k={k}, but has {len(knots)} distinct knots. "
                f"Give at least {k} knots, or lower k."
            )
        return knots
    knots = _distinct(x)
    if len(knots) <= most:
        return knots
    chosen = np.array(seeded_subset(len(knots), most, seed))
    if x.shape[1] > 1:
        chosen = _in_text_order(knots - origin)[chosen]
    return knots[np.sort(chosen)]


def require_spread(trend: Matrix, spec: BasisSpec) -> None:
    """Refuse knots that cannot tell the unpenalised functions apart."""
    lengths = np.linalg.norm(trend, axis=0)
    is_line = len(spec.covariates) == 1
    if not lengths.all() or not (is_line or np.linalg.matrix_rank(trend / lengths) == len(lengths)):
        raise DataError(
            f"{spec.label} needs covariates that vary separately, but one is constant or is "
            "determined by the others. Drop it from the term."
        )


def _distinct(x: Matrix) -> Matrix:
    return np.unique(x)[:, None] if x.shape[1] == 1 else np.unique(x, axis=0)


def _in_text_order(knots: Matrix) -> Vector:
    """Order rows by their values as R prints them, which is how mgcv lists candidate knots."""

    def text(value: float) -> str:
        fixed = np.format_float_positional(value, 15, unique=False, fractional=False, trim="-")
        digits, exponent = f"{value:.14e}".split("e")
        return min(fixed, f"{digits.rstrip('0').rstrip('.')}e{exponent}", key=len)

    # Leading values nearly always settle the order, and printing is slow.
    distinct = len(np.unique(knots[:, 0])) == len(knots)
    keys = []
    for column in knots.T[: 1 if distinct else None]:
        values, inverse = np.unique(column, return_inverse=True)
        keys.append(np.array([text(value) for value in values.tolist()])[inverse])
    return np.lexsort(keys[::-1])
