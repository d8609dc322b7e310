"""Nonlinear terms: functions of linear predictors."""

from bayes_nbgam.nonlinear.base import Argument, Nonlinear, NonlinearFunction, call_label
from bayes_nbgam.nonlinear.registry import with_own

__all__ = ["Argument", "Nonlinear", "NonlinearFunction", "call_label", "with_own"]
