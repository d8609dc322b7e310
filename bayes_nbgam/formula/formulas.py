"""From a model's formulas, as text, to their description."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

from bayes_nbgam.errors import DataWarning, FormulaError, warn
from bayes_nbgam.formula.faults import Fault, located
from bayes_nbgam.formula.parser import parse_expression
from bayes_nbgam.formula.parts import parse_parts, text_of
from bayes_nbgam.formula.reader import Reader
from bayes_nbgam.formula.syntax import Expression, Name
from bayes_nbgam.formula.terms import Formula, Predictor
from bayes_nbgam.formula.tokens import check_packages
from bayes_nbgam.formula.variables import Scope


def parse_formula(
    formula: str | Sequence[str],
    columns: Sequence[str],
    *,
    nonlinear: Collection[str],
    objects: Mapping[str, object] = MappingProxyType({}),
) -> Formula:
    """Describe a model's formulas, without touching data or running code.

    `nonlinear` names the nonlinear functions, and `objects` has values for names in options.

    >>> formula = parse_formula("y ~ a * b", ["y", "a", "b"], nonlinear=())
    >>> [term.label for term in formula.predictors["mean"].terms]
    ['a', 'b', 'a:b']
    """
    texts = as_texts(formula)
    reader = Reader(columns, nonlinear, objects)
    parsed = _read(texts, reader)
    if shared := reader.groups & reader.plain:
        parsed = _read(texts, Reader(columns, nonlinear, objects, shared))
    return _without_response(parsed)


def parse_variable(text: str, columns: Sequence[str]) -> Expression:
    """Check a column's name, or an expression of columns such as `log(exposure)`."""
    if text in columns:
        return Name(text)
    with located(text):
        check_packages(text, columns)
        return Scope(columns, {}).variable(parse_expression(text))


def as_texts(formula: str | Sequence[str]) -> tuple[str, ...]:
    """Give one formula, or several, as a tuple."""
    texts = tuple(formula) if isinstance(formula, list | tuple) else (formula,)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FormulaError(
            f"A formula is a string such as 'y ~ x', or a list of strings, not {formula!r:.60}."
        )
    return tuple(map(str, texts))


def _read(texts: tuple[str, ...], reader: Reader) -> Formula:
    response: tuple[str, ...] = ()
    predictors: dict[str, Predictor] = {}
    separate: list[str] = []
    for text in texts:
        with located(text):
            check_packages(text, reader.scope.columns)
            parts = parse_parts(text, is_mean=not predictors)
            for left, right in parts:
                if predictors:
                    name = _parameter(left, predictors)
                elif left is None:
                    raise Fault("The formula needs a response before the '~'.", 0)
                else:
                    name, response = "mean", reader.response(left)
                predictors[name] = reader.predictor(right, intercept=True)
        separate += [text] if len(parts) == 1 else map(text_of, parts)
    has_parts = len(separate) > len(texts)
    return Formula(tuple(separate), response, predictors, reader.variables, has_parts)


def _parameter(left: Expression | None, taken: Collection[str]) -> str:
    if not isinstance(left, Name):
        raise Fault("A later formula starts with a parameter's name, as in 'theta ~ g'.", 0)
    if left.name in taken:
        raise Fault(f"'{left.name}' already has a formula.", left.position)
    return left.name


def _without_response(formula: Formula) -> Formula:
    """Drop the response from its own predictor, as R does."""
    mean = formula.predictors["mean"]
    terms = tuple(term for term in mean.terms if (term.label,) != formula.response)
    if terms == mean.terms:
        return formula
    warn(f"The response '{formula.response[0]}' is also a term, and was dropped.", DataWarning)
    return replace(formula, predictors={**formula.predictors, "mean": replace(mean, terms=terms)})
