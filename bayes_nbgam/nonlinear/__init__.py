"""Nonlinear terms: functions of linear predictors."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from bayes_nbgam.calculus import Kernel, Tensor
from bayes_nbgam.errors import FormulaError, ModelError
from bayes_nbgam.nonlinear.base import Argument, Nonlinear, call_label, in_order
from bayes_nbgam.nonlinear.dref import DREF
from bayes_nbgam.nonlinear.elementary import EXP, INV, MULT, MULT_HOMOG

__all__ = ["BUILT_IN", "Argument", "Nonlinear", "call_label", "kernel_of", "with_own"]

BUILT_IN = {"Mult": MULT, "Exp": EXP, "Inv": INV, "MultHomog": MULT_HOMOG, "Dref": DREF}


def with_own(functions: Mapping[str, Any]) -> dict[str, Nonlinear]:
    """Add the user's functions to the built-in terms."""
    table = dict(BUILT_IN)
    for name, function in functions.items():
        if not callable(function):
            continue
        if name in BUILT_IN or name in ("s", "te", "ti", "offset", "Const", "instances"):
            raise ModelError(f"'{name}' is a built-in term. Give your function another name.")
        table[name] = Nonlinear(function, in_order(*_arity(function)))
    return table


def _arity(function: Callable[..., Tensor]) -> tuple[int, int | None]:
    try:
        slots = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1, None
    plain = [s for s in slots if s.kind in (s.POSITIONAL_ONLY, s.POSITIONAL_OR_KEYWORD)]
    endless = any(s.kind is s.VAR_POSITIONAL for s in slots)
    return max(1, sum(s.default is s.empty for s in plain)), None if endless else len(plain)


@lru_cache(maxsize=256)
def kernel_of(expression: Callable[..., Tensor], n_arguments: int) -> Kernel:
    """Give a function's derivatives, which all models share."""
    try:
        return Kernel(expression, n_arguments)
    except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
        raise FormulaError(
            f"The function {getattr(expression, '__name__', expression)} fails on {n_arguments} "
            f"PyTensor scalar(s): {error}. Write it with pytensor.tensor or pymc.math."
        ) from error
