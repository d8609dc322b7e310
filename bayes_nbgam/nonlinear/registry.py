"""The nonlinear terms that a formula can name: those built in, and the user's."""

import inspect
from collections.abc import Mapping

from bayes_nbgam.errors import ModelError
from bayes_nbgam.nonlinear.base import Nonlinear, NonlinearFunction, in_order
from bayes_nbgam.nonlinear.dref import DREF
from bayes_nbgam.nonlinear.elementary import EXP, INV, MULT, MULT_HOMOG

BUILT_IN = {"Mult": MULT, "Exp": EXP, "Inv": INV, "MultHomog": MULT_HOMOG, "Dref": DREF}


def with_own(functions: Mapping[str, object]) -> dict[str, Nonlinear]:
    """Add the user's functions to the built-in terms."""
    table = dict(BUILT_IN)
    for name, function in functions.items():
        if not callable(function):
            continue
        if name in BUILT_IN or name in ("s", "te", "ti", "t2", "offset", "Const", "instances"):
            raise ModelError(f"'{name}' is a built-in term. Give your function another name.")
        table[name] = Nonlinear(function, in_order(*_arity(function)))
    return table


def _arity(function: NonlinearFunction) -> tuple[int, int | None]:
    try:
        slots = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1, None
    plain = [s for s in slots if s.kind in (s.POSITIONAL_ONLY, s.POSITIONAL_OR_KEYWORD)]
    endless = any(s.kind is s.VAR_POSITIONAL for s in slots)
    return max(1, sum(s.default is s.empty for s in plain)), None if endless else len(plain)
