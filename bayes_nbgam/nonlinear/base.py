"""The contract of a nonlinear term."""

from collections.abc import Callable
from dataclasses import dataclass

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import FormulaError, suggestion
from bayes_nbgam.formula import Call, Predictor

type NonlinearFunction = Callable[..., Tensor]
"""A nonlinear term: an element-wise PyTensor function, with a linear predictor as each argument."""


@dataclass(frozen=True)
class Argument:
    """One linear predictor of a nonlinear term.

    `name` labels its coefficients; without one they are labelled by its place in the call.
    Arguments that are `shared` are single factors with one coefficient per level between them.
    """

    predictor: Predictor
    name: str | None = None
    shared: bool = False


@dataclass(frozen=True)
class Nonlinear:
    """A row-wise PyTensor function of linear predictors, and how a call supplies them."""

    expression: NonlinearFunction
    arguments: Callable[[Call], list[Argument]]


def call_label(call: Call, arguments: list[str] | None = None) -> str:
    """Spell a call, or the same call with other text for its arguments."""
    parts = [item.text for item in call.arguments] if arguments is None else list(arguments)
    if call.instance is not None:
        parts.append(f"inst = {call.instance}")
    return f"{call.name}({', '.join(parts)})"


def check_call(call: Call, least: int, most: int | None, options: tuple[str, ...] = ()) -> None:
    """Refuse a wrong number of arguments, and options that the function does not have."""
    n = len(call.arguments)
    if n < least or (most is not None and n > most):
        wanted = f"{least} or more" if most is None else f"{least} to {most}"
        raise FormulaError(
            f"{call_label(call)} has {n} argument{'s' * (n != 1)}, but {call.name} takes "
            f"{least if least == most else wanted}."
        )
    for name in call.options:
        if name not in options:
            hint = suggestion(name, (*options, "inst"))
            raise FormulaError(f"{call_label(call)} has no option '{name}'. {hint}")


def in_order(least: int, most: int | None) -> Callable[[Call], list[Argument]]:
    """Take each positional argument as a predictor with coefficients of its own."""

    def arguments(call: Call) -> list[Argument]:
        check_call(call, least, most)
        return [Argument(predictor) for predictor in call.arguments]

    return arguments


def shared_factors(call: Call, name: str) -> list[Argument]:
    """Take each positional argument as a factor, all with the same coefficients."""
    for item in call.arguments:
        extras = item.intercept or item.offsets or item.constant or item.smooths or item.nonlinear
        if extras or len(item.terms) != 1 or len(item.terms[0].variables) != 1:
            raise FormulaError(
                f"Each argument of {call.name} must be one factor, but {call_label(call)} has "
                f"'{item.text}'."
            )
    return [Argument(predictor, name, shared=True) for predictor in call.arguments]
