"""R's formula dialect, from text to descriptions of terms. Nothing here touches data."""

from bayes_nbgam.formula.formulas import parse_formula, parse_variable
from bayes_nbgam.formula.syntax import Expression
from bayes_nbgam.formula.terms import INTERCEPT_ONLY, Call, Formula, Predictor, Term
from bayes_nbgam.formula.update import update_formula

__all__ = [
    "INTERCEPT_ONLY",
    "Call",
    "Expression",
    "Formula",
    "Predictor",
    "Term",
    "parse_formula",
    "parse_variable",
    "update_formula",
]
