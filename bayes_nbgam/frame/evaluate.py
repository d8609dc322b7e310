"""Evaluate a trained expression on a block of rows. Nothing is learnt here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from bayes_nbgam.errors import DataError, ModelError
from bayes_nbgam.formula.syntax import Chain, Expression, Group, Literal, Name, Transform, Unary
from bayes_nbgam.frame import categorical, times
from bayes_nbgam.frame.blocks import Block
from bayes_nbgam.frame.categorical import Options
from bayes_nbgam.frame.columns import Column
from bayes_nbgam.frame.factors import Factor, as_float, level_text, sorted_levels
from bayes_nbgam.frame.operators import as_number, binary, conformed, is_categorical, unary
from bayes_nbgam.frame.polynomials import degrees_up_to, orthonormal


@contextmanager
def computing(label: str) -> Iterator[None]:
    """Name the variable in any complaint that its functions make."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ModelError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"'{label}' cannot be computed: {error}.") from None


def checked(label: str, node: Expression, block: Block) -> Column:
    """Evaluate an expression that must have a finite value, or a level, in every row."""
    with computing(label):
        value = evaluate(node, block)
    if isinstance(value, Factor):
        if value.codes.min(initial=0) < 0:
            raise DataError(
                f"'{label}' has no level in {block.describe(value.codes < 0)}. "
                "Cover their values, or leave those rows out."
            )
        return value
    if not isinstance(value, np.ndarray) or value.shape[:1] != (len(block.index),):
        raise DataError(f"'{label}' must give a value for each row, but it is a constant.")
    if not (finite := np.isfinite(value)).all():
        bad = ~finite if value.ndim == 1 else ~finite.all(axis=1)
        hint = "The argument of a log must be positive. " * ("log" in label)
        raise DataError(
            f"'{label}' is not finite in {block.describe(bad, value if value.ndim == 1 else None)}"
            f". {hint}Correct those rows, or leave them out."
        )
    return value


def evaluate(node: Expression, block: Block) -> Any:
    """Give a column, a matrix, a factor or a constant."""
    match node:
        case Name(name):
            return block.columns[name]
        case Literal(value):
            if isinstance(value, np.ndarray):
                raise TypeError(f"{node.text} is a matrix, and not a column of the data")
            return value
        case Group(inner):
            return evaluate(inner, block)
        case Unary(operator, operand):
            return unary(operator, evaluate(operand, block))
        case Chain(operators, operands):
            value = evaluate(operands[0], block)
            for operator, operand in zip(operators, operands[1:], strict=True):
                value = binary(operator, value, evaluate(operand, block))
            return value
        case Transform(function, arguments, options):
            values = [evaluate(argument, block) for argument in arguments]
            if function in _ELEMENTWISE:
                return _ELEMENTWISE[function](as_number(values[0]))
            return _FUNCTIONS[function](values, options)
    raise TypeError("it is not an expression of columns")


def _as_numeric(arguments: Sequence[Any], options: Options) -> Any:
    x = arguments[0]
    if not is_categorical(x):
        return as_number(x)
    if x.storage == "text" and all(as_float(level) is not None for level in x.known):
        return x.spread(np.array([as_float(level) for level in x.levels], dtype=float), np.nan)
    return categorical.as_codes(x)


def _log(arguments: Sequence[Any], options: Options) -> Any:
    natural = np.log(as_number(arguments[0]))
    return natural / np.log(as_number(options["base"])) if "base" in options else natural


def _round(arguments: Sequence[Any], options: Options) -> Any:
    # NumPy's scaling makes a tie of 0.15. R takes the nearer neighbour as it is stored.
    x, scale = as_number(arguments[0]), 10.0 ** int(options.get("digits", 0))
    down, up = np.floor(x * scale) / scale, np.ceil(x * scale) / scale
    nearer = np.where(x - down < up - x, down, up)
    return np.where(x - down == up - x, np.round(x * scale) / scale, nearer)


def _ifelse(arguments: Sequence[Any], options: Options) -> Any:
    test, *branches = as_number(arguments[0]), *arguments[1:]
    if not any(isinstance(x, str) or is_categorical(x) for x in branches):
        test, *branches = conformed(test, *map(as_number, branches))
        return np.where(np.isnan(test), np.nan, np.where(test != 0, *branches))
    if np.ndim(test) > 1:
        raise TypeError("ifelse() of a matrix must give numbers, not levels")
    if any(isinstance(x, np.ndarray | tuple | dict) for x in branches):
        raise TypeError("ifelse() cannot mix numbers with levels")
    factors = [x for x in branches if isinstance(x, Factor)]
    words = [level_text(x) for x in branches if not isinstance(x, Factor) and x is not None]
    known = sorted_levels([*words, *(level for x in factors for level in x.known)])
    levels = tuple(dict.fromkeys((*known, *(level for x in factors for level in x.levels))))
    place = {level: code for code, level in enumerate(levels)}
    yes, no = (
        x.codes_in(levels) if isinstance(x, Factor) else place.get(level_text(x), -1)
        for x in branches
    )
    codes = np.where(np.isnan(test), -1, np.where(test != 0, yes, no))
    if codes.ndim != 1:
        raise TypeError("the test of ifelse() must use a column")
    return Factor(codes, levels, n_unseen=len(levels) - len(known))


def _cbind(arguments: Sequence[Any], options: Options) -> Any:
    parts = [as_number(x) for x in arguments]
    n_rows = max((len(x) for x in parts if np.ndim(x)), default=None)
    if n_rows is None:
        raise TypeError("cbind() must use a column")
    return np.column_stack([x if np.ndim(x) else np.full(n_rows, x) for x in parts])


def _poly(arguments: Sequence[Any], options: Options) -> Any:
    x = as_number(arguments[0])
    if options.get("raw"):
        return np.vander(x, options["degree"] + 1, increasing=True)[:, 1:]
    return orthonormal(x, options["centres"], options["norms"])[:, 1:]


def _scale(arguments: Sequence[Any], options: Options) -> Any:
    return (as_number(arguments[0]) - options["center"]) / options["scale"]


def _polym(arguments: Sequence[Any], options: Options) -> Any:
    margins = [_poly([x], own) for x, own in zip(arguments, options["margins"], strict=True)]
    products = [
        np.prod([x[:, k - 1] for x, k in zip(margins, degrees, strict=True) if k], axis=0)
        for degrees in degrees_up_to(options["degree"], len(margins))[1:]
    ]
    return np.column_stack(products)


def _as_logical(arguments: Sequence[Any], options: Options) -> Any:
    x = arguments[0]
    if is_categorical(x):
        x = x.spread([_TRUTHS.get(level, np.nan) for level in x.levels], np.nan)
    return binary("!=", as_number(x), 0)


def _column(arguments: Sequence[Any], options: Options) -> Any:
    x = as_number(arguments[0])
    # In R, scale() gives a matrix of one column.
    x = _matrix(x[:, None] if np.ndim(x) == 1 else x)
    if x.shape[1] != options.get("of", x.shape[1]):
        raise ValueError(
            f"its basis has {x.shape[1]} columns, where {options['of']} were asked for"
        )
    if options["index"] >= x.shape[1]:
        raise ValueError(f"the last column is number {x.shape[1]}")
    return x[:, options["index"]]


def _matrix(value: Any) -> Any:
    if np.ndim(x := as_number(value)) != 2:
        raise TypeError("it needs a matrix")
    return x


def _of_numbers(function: Callable[..., Any]) -> Callable[[Sequence[Any], Options], Any]:
    return lambda arguments, options: function(*conformed(*map(as_number, arguments)))


_TRUTHS = {
    **dict.fromkeys(("TRUE", "True", "true", "T"), 1.0),
    **dict.fromkeys(("FALSE", "False", "false", "F"), 0.0),
}
_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square", "abs", "sign"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
            *("atanh", "floor", "trunc"),
        )
    },
    "ceiling": np.ceil,
    "sinpi": lambda x: special.sindg(180 * x),
    "cospi": lambda x: special.cosdg(180 * x),
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "lgamma": special.gammaln,
    "lfactorial": lambda x: special.gammaln(x + 1),
    "col": lambda x: np.ones_like(_matrix(x)).cumsum(axis=1),
    "rowSums": lambda x: _matrix(x).sum(axis=1),
    "rowMeans": lambda x: _matrix(x).mean(axis=1),
}
_FUNCTIONS: dict[str, Callable[[Sequence[Any], Options], Any]] = {
    "I": lambda x, options: x[0],
    "log": _log,
    "round": _round,
    "pmin": lambda x, options: reduce(np.minimum, map(as_number, x)),
    "pmax": lambda x, options: reduce(np.maximum, map(as_number, x)),
    "ifelse": _ifelse,
    "cbind": _cbind,
    "as.numeric": _as_numeric,
    "as.integer": lambda x, options: np.trunc(_as_numeric(x, options)),
    "as.logical": _as_logical,
    "as.character": categorical.as_character,
    "binary": categorical.binary,
    "power": _of_numbers(np.power),
    "atan2": _of_numbers(np.arctan2),
    "clip": _of_numbers(lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x))),
    "poly": _poly,
    "polym": _polym,
    "spline": lambda x, options: options["basis"].columns(as_number(x[0])),
    "formulae": lambda x, options: options["transform"].apply(x),
    "scale": _scale,
    "factor": categorical.factor,
    "relevel": categorical.relevel,
    "cut": categorical.cut,
    "interaction": lambda x, o: categorical.cells("interaction", x, o)[0].onto(o["seen"]),
    "Symm": lambda x, o: categorical.cells("Symm", x, o)[0].onto(o["seen"]),
    "Diag": categorical.diag,
    "Topo": categorical.topo,
    "column": _column,
    # Only the terms with a bar make this one.
    "time": times.as_time,
}
