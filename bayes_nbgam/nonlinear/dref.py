"""Diagonal reference terms (Sobel 1981): a weighted mean of one set of level effects."""

import pytensor.tensor as pt

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.errors import FormulaError
from bayes_nbgam.formula import INTERCEPT_ONLY, Call, Predictor
from bayes_nbgam.nonlinear.base import Argument, Nonlinear, call_label, check_call, shared_factors


def _softmax(own: Tensor, *others: Tensor) -> Tensor:
    """Give exp(own) / (exp(own) + sum(exp(others)))."""
    if len(others) == 1:
        return pt.sigmoid(own - others[0])
    return 1 / sum((pt.exp(other - own) for other in others), 1.0)


def _weighted_mean(*predictors: Tensor) -> Tensor:
    n = len(predictors) // 2
    effects, deltas = predictors[:n], predictors[n:]
    return sum(effects[i] * _softmax(deltas[i], *deltas[:i], *deltas[i + 1 :]) for i in range(n))


def _arguments(call: Call) -> list[Argument]:
    check_call(call, 2, None, ("delta",))
    delta, n = call.options.get("delta", INTERCEPT_ONLY), len(call.arguments)
    if not isinstance(delta, Predictor):
        raise FormulaError(f"In {call_label(call)}, delta is a formula such as delta = ~ 1 + x.")
    factors = "|".join(item.text for item in call.arguments)
    effects = shared_factors(call, f"{call_label(call, ['.'] * n)}.{factors}")
    return effects + [Argument(delta, f"{call_label(call)}.delta{i + 1}") for i in range(n)]


DREF = Nonlinear(_weighted_mean, _arguments)
