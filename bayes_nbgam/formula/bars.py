"""Random terms as they are written: `(x | g)`, `us(x | g)`, `ar1(t + 0 | g)` and `ou(t)`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.formula.algebra import Budget, Expansion, expand, is_bar, too_many_terms
from bayes_nbgam.formula.constants import constant
from bayes_nbgam.formula.faults import MAX_TERMS, Fault
from bayes_nbgam.formula.parser import parse_expression
from bayes_nbgam.formula.signatures import check_options
from bayes_nbgam.formula.syntax import Apply, Chain, Expression, Group, deparse, label_of, ungrouped

SERIAL = ("ar1", "ou")
STRUCTURES = ("us", *SERIAL)
# glmmTMB needs its times wrapped in these. Here the times themselves say more.
_WRAPPERS = ("factor", "as.factor", "C", "numFactor")
_OTHER_STRUCTURES = (
    *("diag", "homdiag", "cs", "homcs", "toep", "homtoep", "hetar1"),
    *("exp", "gau", "mat", "rr", "propto"),
)
_NEAREST = {
    "diag": " For numbers, diag(x | g) is (x || g).",
    "homdiag": " For a factor, homdiag(0 + f | g) is (1 | g:f).",
    "homcs": " With a positive correlation, homcs(0 + f | g) is (1 | g/f).",
    "cs": " With equal variances and a positive correlation, cs(0 + f | g) is (1 | g/f).",
    "exp": " In one dimension, exp() is ou().",
}

type Product = tuple[Expression, ...]


@dataclass(frozen=True)
class Written:
    """A random term. `structure` is one of `STRUCTURES`, or "||" for independent effects."""

    structure: str
    intercept: bool
    effects: tuple[Product, ...]
    groupings: tuple[Product, ...]
    step: float | None = None

    def label(self, grouping: Product) -> str:
        """Name the term of one grouping, in one way however it was spelt."""
        effects = " + ".join(map(_text, self.effects))
        if self.structure in SERIAL:
            return f"{self.structure}({effects}{' | ' * bool(grouping)}{_text(grouping)})"
        return f"({'0 + ' * (not self.intercept)}{effects or 1} | {_text(grouping)})"

    def separate_labels(self, grouping: Product) -> list[str]:
        """Name the smooths that stand for its effects, if those are independent."""
        slopes: list[Product] = [()] * self.intercept
        return [f"s({','.join(map(label_of, grouping + x))})" for x in (*slopes, *self.effects)]


def _text(product: Product) -> str:
    return ":".join(map(label_of, product))


def is_random(node: Expression) -> bool:
    """Tell whether an atom of a formula asks for a random term."""
    if isinstance(node, Apply) and node.function in _OTHER_STRUCTURES:
        return any(map(is_bar, node.arguments))
    if isinstance(node, Apply):
        return node.function in STRUCTURES
    return isinstance(node, Group) and is_bar(node)


def read_bar(
    node: Expression, expanded: Callable[[Expression], Expansion], objects: Mapping[str, object]
) -> Written:
    """Take a random term apart."""
    structure, step, inner = "us", None, ungrouped(node)
    if isinstance(node, Apply):
        structure, step, inner = node.function, _step(node, objects), ungrouped(node.arguments[0])
    if not (isinstance(inner, Chain) and is_bar(inner)):
        if structure not in SERIAL:
            raise Fault("us() needs a bar, as in us(x | g).", node.position)
        return Written(structure, False, _time(structure, expanded(inner), node), ((),), step)
    if len(inner.operands) > 2:
        raise Fault("A random effect has one bar, as in (1 | g).", inner.position)
    if inner.operators[0] == "||":
        if isinstance(node, Apply):
            raise Fault(f"{structure}() makes effects dependent. Write | for ||.", inner.position)
        structure = "||"
    effects, groups = map(expanded, inner.operands)
    if structure in SERIAL:
        time = _time(structure, effects, node)
        return Written(structure, False, time, groups.products or ((),), step)
    intercept = effects.intercept is not False
    if not (intercept or effects.products) or not groups.products:
        raise Fault("A random effect needs an effect and a group, as in (1 | g).", inner.position)
    if (intercept + len(effects.products)) * len(groups.products) > MAX_TERMS:
        raise too_many_terms(inner.position)
    return Written(structure, intercept, effects.products, groups.products)


def _step(call: Apply, objects: Mapping[str, object]) -> float | None:
    """Check a call's arguments, and give its `step`."""
    if call.function not in STRUCTURES:
        raise Fault(
            f"The covariance structure {call.function}() is not supported. There are (x | g) for "
            "correlated effects, (x || g) for independent ones, ar1() and ou() over time, and "
            "s(x, y) or bs='bym2' over space." + _NEAREST.get(call.function, ""),
            call.position,
            UnsupportedError,
        )
    if call.function != "ar1" and call.keywords:
        raise Fault(
            f"{call.function}() has no option '{next(iter(call.keywords))}'.", call.position
        )
    check_options(call.function, call.keywords, ["step"])
    if len(call.arguments) != 1:
        example = "t + 0" if call.function in SERIAL else "x"
        raise Fault(
            f"{call.function}() takes one argument, as in {call.function}({example} | g).",
            call.position,
        )
    if "step" not in call.keywords:
        return None
    step = constant(call.keywords["step"], objects)
    if isinstance(step, bool) or not isinstance(step, int | float) or not 0 < step < math.inf:
        raise Fault("step must be one positive number.", call.keywords["step"].position)
    return float(step)


def _time(structure: str, effects: Expansion, node: Expression) -> tuple[Product]:
    if effects.intercept or [len(product) for product in effects.products] != [1]:
        raise Fault(
            f"{deparse(node)} must have one time and no intercept, as in {structure}(t + 0 | g). "
            "For a level of each series, add (1 | g).",
            node.position,
        )
    ((time,),) = effects.products
    if isinstance(time, Apply) and time.function in _WRAPPERS and not time.keywords:
        if len(time.arguments) == 1:
            time = ungrouped(time.arguments[0])
        elif time.function == "numFactor":
            raise Fault(
                f"{structure}() takes one time, but {deparse(time)} has several coordinates. "
                "For space, use s(x, y).",
                time.position,
                UnsupportedError,
            )
    return ((time,),)


def as_written(node: Expression) -> Written | None:
    """Take apart a valid random term that needs neither columns nor objects."""
    try:
        if is_random(node) or is_bar(node):
            return read_bar(node, lambda x: expand(x, lambda dot: dot, {}, Budget()), {})
    except Fault:
        pass
    return None


def labels_named(text: str, labels: Sequence[str]) -> list[str]:
    """Find the labels that a term's text stands for, however spelt, if the model has them all.

    >>> labels_named("zero ~ (1 + x | a/b)", ["(x | a)", "zero~(x | a)", "zero~(x | a:b)"])
    ['zero~(x | a)', 'zero~(x | a:b)']
    """
    owner, tilde, term = text.rpartition("~")
    try:
        node = parse_expression(term)
    except Fault:
        return []
    found, prefix = [], owner.strip() + tilde
    if (written := as_written(node)) is None:
        return [label] if (label := prefix + label_of(node)) in labels else []
    for grouping in written.groupings:
        whole = [prefix + written.label(grouping)]
        separate = [prefix + label for label in written.separate_labels(grouping)]
        may_be_separate = written.structure == "||" or (
            written.structure == "us" and len(separate) == 1
        )
        if written.structure != "||" and whole[0] in labels:
            found += whole
        elif may_be_separate and {*separate} <= {*labels}:
            found += separate
        else:
            return []
    return found
