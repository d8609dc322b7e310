"""R's algebra of terms: expand `a * (b + c) - a:c` to a list of products of atoms."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

from bayes_nbgam.formula.constants import constant
from bayes_nbgam.formula.faults import MAX_TERMS, Fault
from bayes_nbgam.formula.syntax import (
    Apply,
    Chain,
    Dot,
    Expression,
    Group,
    Literal,
    Name,
    Unary,
    deparse,
    ungrouped,
)

_MAX_STEPS = 200 * MAX_TERMS

type _Sum = dict[int, None]
"""An ordered set of products, each a bit mask over the atoms."""


@dataclass(frozen=True)
class Expansion:
    """Products of atoms in R's order. `intercept` is None unless a 0 or a 1 was written."""

    intercept: bool | None
    products: tuple[tuple[Expression, ...], ...]
    removed: tuple[Expression, ...]
    atoms: tuple[Expression, ...]


class Budget:
    """A bound on the work of expanding, shared by all the predictors of a model."""

    def __init__(self) -> None:
        self.steps = 0

    def spend(self, steps: int, position: int) -> None:
        """Count work that is about to be done, and refuse past the bound."""
        self.steps += steps
        if self.steps > _MAX_STEPS:
            raise too_many_terms(position)


def too_many_terms(position: int) -> Fault:
    """Word the refusal of a formula that expands too far."""
    return Fault(
        f"The formula expands to more than {MAX_TERMS:,} terms. Use fewer interactions.", position
    )


def is_bar(node: Expression) -> bool:
    """Tell whether a node is `effects | group`, with or without its parentheses."""
    node = ungrouped(node)
    return isinstance(node, Chain) and node.operators[0] in ("|", "||")


def expand(
    node: Expression,
    dot: Callable[[Dot], Expression],
    objects: Mapping[str, object],
    budget: Budget,
) -> Expansion:
    """Expand a right-hand side. `dot` gives the expression that `.` stands for."""
    expander = _Expander(dot, objects, budget)
    masks = sorted(expander.sum(node, True), key=int.bit_count)
    products = tuple(expander.atoms_of(mask) for mask in masks)
    absent = expander.atoms_of(expander.absent)
    return Expansion(expander.intercept, products, absent, tuple(expander.atoms))


@dataclass
class _Expander:
    dot: Callable[[Dot], Expression]
    objects: Mapping[str, object]
    budget: Budget
    intercept: bool | None = None
    atoms: list[Expression] = field(default_factory=list)
    bits: dict[str, int] = field(default_factory=dict)
    absent: int = 0

    def atoms_of(self, mask: int) -> tuple[Expression, ...]:
        found = []
        while mask:
            found.append(self.atoms[(mask & -mask).bit_length() - 1])
            mask &= mask - 1
        return tuple(found)

    def atom(self, node: Expression) -> int:
        text = deparse(node)
        self.budget.spend(1 + len(text) // 10, node.position)
        if text not in self.bits:
            if len(self.atoms) >= MAX_TERMS:
                raise too_many_terms(node.position)
            self.bits[text] = 1 << len(self.atoms)
            self.atoms.append(node)
        return self.bits[text]

    def sum(self, node: Expression, adding: bool) -> _Sum:
        match node:
            case Literal(value) if value in (0, 1):
                self.intercept = bool(value) == adding
                return {}
            case Literal(None, "NULL"):
                return {}
            case Literal(value):
                hint = (
                    "Put a column's name in `backticks`, not quotes."
                    if isinstance(value, str)
                    else f"Write Const({node.text}) for a constant, or I(...) for arithmetic."
                )
                raise Fault(f"{node.text} is not a term. {hint}", node.position)
            case Dot() if not isinstance(meaning := self.dot(node), Dot):
                return self.sum(meaning, adding)
            case Group(inner) if is_bar(inner):
                return {self.atom(Group(ungrouped(inner), node.position)): None}
            case Group(inner) | Unary("+", inner):
                return self.sum(inner, adding)
            case Unary("-", operand):
                self.sum(operand, not adding)
                return {}
            case Chain(("+" | "-" | "*" | "/" | ":" | "^" | "%in%", *_)):
                return self.chain(node, adding)
            case Apply("instances"):
                return dict.fromkeys(map(self.atom, self.instances(node)))
        return {self.atom(node): None}

    def chain(self, node: Chain, adding: bool) -> _Sum:
        left = self.sum(node.operands[0], adding)
        for operator, operand in zip(node.operators, node.operands[1:], strict=True):
            if operator == "^":
                left = self.power(left, operand)
                continue
            right = self.sum(operand, adding != (operator == "-"))
            if operator == "+":
                left |= right
            elif operator == "-":
                for mask in right:
                    if mask not in left and mask.bit_count() == 1:
                        self.absent |= mask
                    left.pop(mask, None)
            else:
                left = self.combine(operator, left, right, operand.position)
            if len(left) > MAX_TERMS:
                raise too_many_terms(operand.position)
        return left

    def combine(self, operator: str, left: _Sum, right: _Sum, position: int) -> _Sum:
        if operator not in ("*", "/", ":", "%in%"):
            raise Fault(f"'{operator}' is arithmetic, so it belongs inside I(...).", position)
        if not left or not right:
            raise Fault(
                f"'{operator}' needs a variable on each side. For arithmetic, use I(...).", position
            )
        if operator == "%in%":
            return self.cross(left, [reduce(or_, right)], position)
        if operator == "/":
            return left | self.cross([reduce(or_, left)], right, position)
        products = self.cross(left, right, position)
        return products if operator == ":" else left | right | products

    def cross(self, left: Iterable[int], right: Iterable[int], position: int) -> _Sum:
        seconds = list(right)
        products: _Sum = {}
        for first in left:
            self.budget.spend(len(seconds), position)
            products |= dict.fromkeys(first | second for second in seconds)
            if len(products) > MAX_TERMS:
                raise too_many_terms(position)
        return products

    def power(self, base: _Sum, exponent: Expression) -> _Sum:
        degree = self.count(exponent, "The power of a sum of terms")
        result = base
        for _ in range(min(degree - 1, len(base))):
            result = self.cross(base, result, exponent.position)
        return result

    def count(self, node: Expression, what: str) -> int:
        unknown = isinstance(node, Name) and node.name not in self.objects
        value = None if unknown else constant(node, self.objects)
        if not isinstance(value, int | float) or value < 1 or value % 1 != 0:
            raise Fault(
                f"{what} must be a whole number from 1, not {deparse(node)}. "
                "For arithmetic, use I(...).",
                node.position,
            )
        return int(value)

    def instances(self, node: Apply) -> list[Apply]:
        match [*node.arguments, *node.keywords.values()]:
            case [Apply() as term, number] if "inst" not in term.keywords:
                count = self.count(number, "The number of instances")
            case _:
                raise Fault(
                    "instances() takes a nonlinear term and a number: instances(Mult(a, b), 2).",
                    node.position,
                )
        if count > MAX_TERMS:
            raise too_many_terms(node.position)
        return [
            replace(term, keywords={**term.keywords, "inst": Literal(i, str(i), term.position)})
            for i in range(1, count + 1)
        ]
