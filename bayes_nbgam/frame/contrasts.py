"""The matrix of a contrast that a formula names: one of formulae's encodings, or one of R's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.data.spacing import level_text, respelt
from bayes_nbgam.errors import listing
from bayes_nbgam.formula import registered
from bayes_nbgam.formula.contrasts import Contrast
from bayes_nbgam.frame.polynomials import contrast_names, polynomial_contrasts

MAX_ORDERED_LEVELS = 95
MAX_LEVELS = 2000

type Coding = tuple[Matrix, Sequence[str]]


def contrast_matrix(contrast: Contrast, levels: tuple[str, ...], contrasted: bool) -> Coding:
    """Give a row for each level, and the columns' names.

    Unless the factor is `contrasted`, the columns must span the constant too.
    """
    name, options = contrast
    if len(levels) > (most := MAX_ORDERED_LEVELS if name == "contr.poly" else MAX_LEVELS):
        raise ValueError(
            f"it has {len(levels):,} levels, and this contrast stops at {most:,}. "
            "Use relevel(), or a random effect"
        )
    if name.startswith("contr."):
        coding = _of_r(name, options, levels)
        return coding if contrasted else (np.eye(len(levels)), levels)
    if name in ("Treatment", "Sum"):
        options = {key: _level(x, levels) for key, x in options.items() if x is not None}
    return _encoded(name, options, levels, contrasted)


def _level(given: Any, levels: tuple[str, ...]) -> str:
    (level,) = respelt([level_text(given)], levels)
    if level not in levels:
        raise ValueError(f"'{level}' is not among the levels {listing(levels)}")
    return level


def _encoded(
    name: str, options: dict[str, Any], levels: tuple[str, ...], contrasted: bool = True
) -> Coding:
    encoding = registered.call_with(registered.encodings()[name], options)
    code = encoding.code_without_intercept if contrasted else encoding.code_with_intercept
    coded = code(list(levels))
    return _checked(coded.matrix, levels), coded.labels


def _of_r(name: str, options: dict[str, Any], levels: tuple[str, ...]) -> Coding:
    n = len(levels)
    if options.get("n", n) != n:
        raise ValueError(f"its contrast is for {options['n']} levels, but it has {listing(levels)}")
    match name:
        case "contr.sum":
            return _encoded("Sum", {}, levels)
        case "contr.treatment" | "contr.SAS":
            base = options.get("base", n if name == "contr.SAS" else 1)
            if base not in range(1, n + 1):
                raise ValueError(f"base must be a position from 1 to {n}")
            return _encoded("Treatment", {"reference": levels[int(base) - 1]}, levels)
        case "contr.poly":
            return polynomial_contrasts(n), contrast_names(n)
        case "contr.helmert":
            matrix = (np.diag(np.arange(n)) - np.triu(np.ones((n, n)), 1))[:, 1:]
        case _:
            matrix = _checked(options["matrix"], levels)
            if matrix.shape[1] != n - 1:
                raise ValueError(f"its {n} levels need a matrix with {n - 1} columns")
    return matrix, [str(j) for j in range(1, n)]


def _checked(given: Any, levels: tuple[str, ...]) -> Matrix:
    matrix = np.asarray(given, dtype=float)
    if len(matrix) != len(levels) or not np.isfinite(matrix).all():
        raise ValueError(f"its contrasts need a row of numbers for each of {listing(levels)}")
    return matrix
