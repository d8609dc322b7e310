"""What a parsed formula says: predictors, their terms, and the variables behind them."""

from dataclasses import dataclass
from typing import Any

from bayes_nbgam.formula.syntax import Expression
from bayes_nbgam.smooths import SmoothSpec


@dataclass(frozen=True)
class Term:
    """A linear term: one variable, or an interaction of several."""

    label: str
    variables: tuple[str, ...]


@dataclass(frozen=True)
class Call:
    """A nonlinear term. An option is a plain value, or a `Predictor` if written with `~`."""

    name: str
    arguments: tuple["Predictor", ...]
    options: dict[str, Any]
    instance: int | None


@dataclass(frozen=True)
class Predictor:
    """A sum of terms: a formula's right-hand side, or an argument of a nonlinear term."""

    text: str
    intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    constant: float
    smooths: tuple[SmoothSpec, ...]
    nonlinear: tuple[Call, ...]


@dataclass(frozen=True)
class Formula:
    """A whole model: the response, a predictor per parameter, and each variable's expression.

    It `has_parts` if the zeros' formula was written after a bar, as in pscl.
    """

    text: tuple[str, ...]
    response: tuple[str, ...]
    predictors: dict[str, Predictor]
    variables: dict[str, Expression]
    has_parts: bool = False


INTERCEPT_ONLY = Predictor("1", True, (), (), 0.0, (), ())
