"""The number of columns that a variable will have, as far as its text tells."""

import math
from typing import Any

from bayes_nbgam.formula.registered import PREFIX
from bayes_nbgam.formula.syntax import R_BS, Expression, Transform


def promised_width(node: Expression) -> int | None:
    """Count a checked variable's columns, or give None if only the data can tell."""
    if not isinstance(node, Transform):
        return 1
    try:
        width = _width(node, {key: x for key, x in node.options.items() if x is not None})
    except (TypeError, ValueError, OverflowError):
        return 1  # Learning says what is wrong with the options.
    return None if width is None else int(width)


def _width(node: Transform, options: dict[str, Any]) -> int | None:
    name, df, knots = node.function.removeprefix(PREFIX), options.get("df"), options.get("knots")
    degree, constant = options.get("degree"), bool(options.get("intercept"))
    if name in ("poly", "polym"):
        return math.comb(len(node.arguments) + int(degree or 1), len(node.arguments)) - 1
    if name == "cbind":
        widths = [promised_width(argument) for argument in node.arguments]
        return None if None in widths else sum(filter(None, widths))
    if name not in ("ns", R_BS, "bs", "cr", "cc", "tp"):
        return 1
    if knots is None and df is not None:
        return int(df)
    if knots is None and name in ("cr", "cc", "tp"):
        return 10
    if not isinstance(knots, tuple | int | float | None):
        return None if df is None else int(df)
    n_knots = len(knots) if isinstance(knots, tuple) else int(knots is not None)
    extra = {"ns": 1, "cr": 1, "cc": 0}.get(name, 3 if degree is None else int(degree))
    return n_knots + extra + (constant or not options.get("center", True))
