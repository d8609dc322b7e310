"""pscl's `y ~ x | z`: one text that holds the formulas of the counts and of the zeros."""

from bayes_nbgam.formula.algebra import is_bar
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.parser import parse_sides
from bayes_nbgam.formula.syntax import Chain, Expression, Name, deparse

type Sides = tuple[Expression | None, Expression]


def parse_parts(text: str, *, is_mean: bool = True) -> list[Sides]:
    """Parse a formula, and give what follows a bar outside parentheses as a formula for `zero`."""
    left, right = parse_sides(text)
    if not (isinstance(right, Chain) and is_bar(right)):
        return [(left, right)]
    if right.operators != ("|",) or not is_mean:
        raise Fault(
            "Only the first formula may have a bar outside parentheses, and only one: "
            "y ~ counts | zeros. A random effect needs parentheses, as in (1 | g).",
            right.operands[-1].position,
        )
    counts, zeros = right.operands
    return [(left, counts), (Name("zero", zeros.position), zeros)]


def text_of(sides: Sides) -> str:
    """Print one formula."""
    left, right = sides
    return f"{deparse(left) if left else ''} ~ {deparse(right)}"
