"""Place the knots of `ns()` and of R's `bs()`, by the rules on their help pages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.errors import DataWarning, warn
from bayes_nbgam.frame.splines import MAX_COLUMNS, Spline
from bayes_nbgam.frame.statistics import Numbers

MAX_DEGREE = 20


def learn_spline(label: str, x: Numbers, options: Mapping[str, Any], *, natural: bool) -> Spline:
    """Fix a basis: its knots are given, or are evenly spaced quantiles within the boundary."""
    given = {key: value for key, value in options.items() if value is not None}
    degree = _whole("degree", given.get("degree", 3), 1, MAX_DEGREE)
    if (intercept := given.get("intercept", False)) not in (True, False):
        raise ValueError("intercept must be TRUE or FALSE")
    extent = x.min(), x.max()
    boundary = _numbers("Boundary.knots", given.get("Boundary.knots", extent))
    if len(boundary) != 2 or boundary[0] == boundary[1]:
        is_given = "Boundary.knots" in given
        raise ValueError(
            "Boundary.knots must be two different numbers" if is_given else "its column is constant"
        )
    low, high = boundary.tolist()
    fewest = (1 if natural else degree) + int(intercept)
    if "knots" in given:
        inner = _numbers("knots", given["knots"])
        if len(outside := inner[(inner < low) | (inner > high)]):
            raise ValueError(
                f"the knot {outside[0]:g} lies outside the boundary, {low:g} to {high:g}. "
                "Move it, or widen Boundary.knots"
            )
        if given.get("df", df := fewest + len(inner)) != df:
            warn(f"The knots of '{label}' make {df} columns, so its df is ignored.", DataWarning)
    else:
        n_inner = _whole("df", given.get("df", fewest), fewest, MAX_COLUMNS) - fewest
        shares = np.linspace(0, 1, n_inner + 2)[1:-1]
        inner = x.quantiles(shares, low, high) if n_inner else shares
    reach = None if natural else (min(low, extent[0]), max(high, extent[1]))
    return Spline.of(label, inner, (low, high), degree, bool(intercept), reach)


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, int | float) or value not in range(least, most + 1):
        raise ValueError(f"its {name} must be a whole number from {least} to {most}")
    return int(value)


def _numbers(name: str, value: Any) -> Vector:
    items = value if isinstance(value, tuple) else (value,)
    if not all(isinstance(item, int | float) and np.isfinite(item) for item in items):
        raise ValueError(f"{name} must hold finite numbers")
    if len(items) > MAX_COLUMNS:
        raise ValueError(f"it has {len(items):,} knots, and the limit is {MAX_COLUMNS:,}")
    return np.sort(np.array(items, dtype=float))
