"""Functions of the coefficients that are written as text, and their tests."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse, special

from bayes_nbgam.calculus import VALUE, Kernel, Tensor, keys_to
from bayes_nbgam.design import Design
from bayes_nbgam.design.selection import without_spaces
from bayes_nbgam.effects.marking import tabulated
from bayes_nbgam.errors import ModelError, ModelWarning, UnsupportedError, listing, suggestion, warn
from bayes_nbgam.formula.faults import Fault, located
from bayes_nbgam.formula.parser import parse_equation
from bayes_nbgam.formula.syntax import (
    Apply,
    Chain,
    Expression,
    Group,
    Literal,
    Name,
    Unary,
    deparse,
    label_of,
)
from bayes_nbgam.inference.estimands import Estimands, Point, Summariser, logit, stacked
from bayes_nbgam.inference.laplace_fit import LaplaceFit

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    **{name: getattr(pt, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: getattr(pt, name) for name in ("sqrt", "abs", "sin", "cos", "tan", "tanh")},
    "plogis": pt.sigmoid,
    "qlogis": logit,
    "pnorm": lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
}
# The sign of the difference of the two sides that each relation puts to the test.
_SIDES = {"==": 0, ">": 1, ">=": 1, "<": -1, "<=": -1}

type _Function = Callable[[Sequence[Tensor]], Tensor]


@dataclass
class _Reader:
    """Turns a tree into a function of the coefficients that it has `used`."""

    names: list[str]
    used: list[int] = field(default_factory=list)

    def _coefficient(self, node: Expression) -> _Function | None:
        text = label_of(node)
        for spell in (str, without_spaces):
            if places := [i for i, name in enumerate(self.names) if spell(name) == spell(text)]:
                break
        else:
            return None
        place = places[0]
        if place not in self.used:
            self.used.append(place)
        return operator.itemgetter(self.used.index(place))

    def read(self, node: Expression) -> _Function:
        """Take a call such as log(x) as a label if it is one, and else as arithmetic."""
        is_sum = isinstance(node, Literal | Unary) or (
            isinstance(node, Chain) and {*node.operators} <= {*_OPERATORS}
        )
        return (not is_sum and self._coefficient(node)) or self._arithmetic(node)

    def _arithmetic(self, node: Expression) -> _Function:
        match node:
            case Literal(int() | float() as value) if not isinstance(value, bool):
                return lambda _: np.float64(value)
            case Group(inner) | Unary("+", inner):
                return self.read(inner)
            case Unary("-", operand):
                negated = self.read(operand)
                return lambda x: -negated(x)
            case Chain(signs, operands) if {*signs} <= {*_OPERATORS}:
                return _chained(signs, [self.read(operand) for operand in operands])
            case Apply(name, (argument,), keywords) if name in _FUNCTIONS and not keywords:
                inside = self.read(argument)
                return lambda x: _FUNCTIONS[name](inside(x))
            case Chain(signs) if signs[0] != ":":
                raise Fault(f"'{signs[0]}' is not arithmetic. Use + - * / or ^.", node.position)
        label, is_call = label_of(node), isinstance(node, Apply) and node.function != "["
        functions = f" The functions are {listing(_FUNCTIONS, 20)}." * is_call
        raise Fault(
            f"There is no coefficient '{label}'. {suggestion(label, self.names)} Put an awkward "
            f"label in `backticks`.{functions}",
            node.position,
        )


def _chained(signs: Sequence[str], parts: Sequence[_Function]) -> _Function:
    def function(x: Sequence[Tensor]) -> Tensor:
        value = parts[0](x)
        for sign, part in zip(signs, parts[1:], strict=True):
            value = _OPERATORS[sign](value, part(x))
        return value

    return function


@dataclass(frozen=True)
class _Hypothesis:
    """A function of the coefficients `used`, and any side of zero that is to be shown."""

    kernel: Kernel
    used: list[int]
    side: int

    @np.errstate(all="ignore")
    def at(self, design: Design, point: Point) -> Estimands:
        rows, inputs = design.transform[self.used], tuple(range(len(self.used)))
        derivs = self.kernel(keys_to(point.order, inputs), *(rows @ point.beta.T))
        slopes = sparse.csr_array((1, 0))
        if point.order:
            slopes = sparse.csr_array([[float(derivs.get((i,), 0.0)) for i in inputs]]) @ rows
            slopes.resize((1, point.n_slopes))
        return Estimands(np.broadcast_to(derivs[VALUE], (1, point.n_draws)), slopes)


def _parsed(design: Design, text: str) -> _Hypothesis:
    reader, side = _Reader(list(design.names)), 0
    # A whole label needs no backticks, however awkward it is.
    text = deparse(Name(text)) if text in reader.names else text
    with located(text):
        node = parse_equation(text)
        if isinstance(node, Chain) and len(node.operators) == 1 and node.operators[0] in _SIDES:
            node, side = Chain(("-",), node.operands, node.position), _SIDES[node.operators[0]]
        function = reader.read(node)
        if not reader.used:
            raise Fault("A hypothesis must name a coefficient.", 0)
    return _Hypothesis(Kernel(lambda *x: function(x), len(reader.used)), reader.used, side)


def _joint_test(summariser: Summariser, fit: LaplaceFit, found: Estimands) -> dict[str, float]:
    """Give Wald's statistic on the rank of the hypotheses, as an F if the scale is estimated."""
    covariance, values = summariser.covariance(found), found.values[:, 0]
    se = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    scores, is_free = vectors.T @ (values / se), spectrum > 1e-10
    if (np.abs(scores[~is_free]) > 1e-5 * (1 + np.abs(scores).max())).any():
        warn(
            "These hypotheses have no joint test, since some depend on the others, or on fixed "
            "coefficients, and do not agree with them.",
            ModelWarning,
        )
        return {}
    statistic, df = float(np.sum(scores[is_free] ** 2 / spectrum[is_free])), int(is_free.sum())
    if np.isfinite(fit.test_df):
        statistic /= max(df, 1)
    p = (
        special.fdtrc(df, fit.test_df, statistic)
        if np.isfinite(fit.test_df)
        else special.chdtrc(df, statistic)
    )
    return {"joint_statistic": statistic, "joint_df": df, "joint_p_value": float(p)}


def hypothesis_table(summariser: Summariser, given: str | Sequence[str]) -> pd.DataFrame:
    """Estimate each function, and test it against zero; on a fit, a list is also tested jointly."""
    texts = list(given) if isinstance(given, list | tuple) else [given]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ModelError(f"A hypothesis is text such as 'x - z', or a list of such, not {given!r}.")
    fit = summariser.fit
    parsed = [_parsed(fit.spec.design, str(text)) for text in texts]
    sides = np.array([item.side for item in parsed])
    if sides.any() and summariser.adjust and isinstance(fit, LaplaceFit):
        raise UnsupportedError("`adjust` is for two-sided tests. Write the hypotheses with '='.")

    def evaluate(point: Point) -> Estimands:
        return stacked([item.at(fit.spec.design, point) for item in parsed])

    table = tabulated(summariser, evaluate, 0.0).set_axis(pd.Index(texts, name="hypothesis"))
    if not isinstance(fit, LaplaceFit):
        return table
    one_sided = special.stdtr(fit.test_df, -sides * table["statistic"].to_numpy())
    table["p_value"] = np.where(sides, one_sided, table["p_value"])
    if len(texts) > 1 and not sides.any():
        joint = dict.fromkeys(("joint_statistic", "joint_df", "joint_p_value"), np.nan)
        if np.isfinite(table[["estimate", "se"]]).all(axis=None):
            joint |= _joint_test(summariser, fit, evaluate(summariser.point))
        table = table.assign(**joint)
    return table
