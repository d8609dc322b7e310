"""Products, exponentials and reciprocals of predictors."""

import operator
from functools import reduce

import pytensor.tensor as pt

from bayes_nbgam.calculus import Tensor
from bayes_nbgam.formula import Call
from bayes_nbgam.nonlinear.base import (
    Argument,
    Nonlinear,
    call_label,
    check_call,
    in_order,
    shared_factors,
)


def _product(*factors: Tensor) -> Tensor:
    return reduce(operator.mul, factors)


def _exponential(predictor: Tensor) -> Tensor:
    return pt.exp(predictor)


def _reciprocal(predictor: Tensor) -> Tensor:
    return 1 / predictor


def _homogeneous(call: Call) -> list[Argument]:
    check_call(call, 2, None)
    return shared_factors(call, call_label(call))


MULT = Nonlinear(_product, in_order(2, None))
EXP = Nonlinear(_exponential, in_order(1, 1))
INV = Nonlinear(_reciprocal, in_order(1, 1))
MULT_HOMOG = Nonlinear(_product, _homogeneous)
