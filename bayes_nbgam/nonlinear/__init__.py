"""Nonlinear terms: functions of linear predictors."""

from bayes_nbgam.nonlinear.base import Argument, Nonlinear, NonlinearFunction, call_label, kernel_of
from bayes_nbgam.nonlinear.registry import with_own
