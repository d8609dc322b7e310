"""Change formulas as R's `update` does."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from bayes_nbgam.errors import suggestion
from bayes_nbgam.formula.algebra import Budget, Expansion, expand
from bayes_nbgam.formula.bars import as_written, is_random
from bayes_nbgam.formula.faults import Fault, located
from bayes_nbgam.formula.formulas import as_texts
from bayes_nbgam.formula.parser import parse_sides
from bayes_nbgam.formula.parts import parse_parts, text_of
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
    walk,
    with_operands,
)

_PARAMETERS = ("theta", "zero")
# Parameters of some families, or in Bambi, that are also common names for a response.
_UNLESS_COLUMNS = ("phi", "scale", "sigma", "alpha", "kappa", "shape", "psi")


def update_formula(
    old: Sequence[str], change: str | Sequence[str], columns: Collection[str] = ()
) -> list[str]:
    """Apply changes in which `.` stands for what was on that side before.

    A change that starts with a parameter's name applies to that parameter's formula, which is `1`
    if there was none. Any other applies to the first, and what follows its bar to `zero`.

    >>> update_formula(["y ~ a * b"], ["~ . - a:b + s(x)", "zero ~ . + z"])
    ['y ~ a + b + s(x)', 'zero ~ z']
    """
    parameters = {*_PARAMETERS, *(name for name in _UNLESS_COLUMNS if name not in columns)}
    texts = _separate(old, ())
    for number, text in enumerate(_separate(change, parameters)):
        sides = [_sides(item) for item in texts]
        left, right = _sides(text)
        lefts = [side[0] for side in sides]
        place = 0
        if isinstance(left, Name) and left in lefts[1:]:
            place = lefts.index(left, 1)
        elif isinstance(left, Name) and (number or (left.name in parameters and left != lefts[0])):
            place = len(texts)
            texts.append("")
            sides.append((left, Literal(1, "1")))
        old_left, old_right = sides[place]
        if old_left is not None:
            left = old_left if left is None else _substitute(left, old_left)
        with located(text):
            texts[place] = f"{deparse(left) if left else ''} ~ {_right_side(old_right, right)}"
    return texts


def _separate(formula: str | Sequence[str], parameters: Collection[str]) -> list[str]:
    """Give each parameter a text of its own."""
    texts: list[str] = []
    for text in as_texts(formula):
        with located(text):
            left, _ = parse_sides(text)
            is_later = isinstance(left, Name) and (bool(texts) or left.name in parameters)
            parts = parse_parts(text, is_mean=not is_later)
        texts += [text] if len(parts) == 1 else map(text_of, parts)
    return texts


def _sides(text: str) -> tuple[Expression | None, Expression]:
    with located(text):
        return parse_sides(text)


def _substitute(node: Expression, old: Expression) -> Expression:
    """Put `old` in place of each dot, in parentheses where an operator could split it."""
    if isinstance(node, Chain | Unary) and isinstance(old, Chain | Unary):
        old = Group(old)
    return old if isinstance(node, Dot) else with_operands(node, lambda x: _substitute(x, old))


def _meaning(node: Expression) -> tuple[str, ...] | None:
    """Describe a random term in a way that all its spellings share."""
    written = as_written(node) if is_random(node) else None
    return (written.structure, *map(written.label, written.groupings)) if written else None


def _respelt(node: Expression, spellings: Mapping[tuple[str, ...], Expression]) -> Expression:
    """Spell the random terms after a minus as the old formula does, so that they are removed."""
    if isinstance(node, Chain) and node.operators[0] in ("+", "-"):
        signed = zip(("+", *node.operators), node.operands, strict=True)
        operands = (spellings.get(_meaning(x) or (), x) if sign == "-" else x for sign, x in signed)
        return replace(node, operands=tuple(operands))
    return node


def _right_side(old: Expression, change: Expression) -> str:
    spellings = {key: node for node in walk(old) if (key := _meaning(node))}
    change = _respelt(change, spellings)
    new = _substitute(change, old)
    if any(_needs_context(node) for node in walk(new)):
        return deparse(new)
    expansion = expand(new, lambda dot: dot, {}, Budget())
    written = {deparse(node) for node in walk(change)}
    for atom in expansion.removed:
        if deparse(atom) in written:
            labels = [":".join(map(deparse, product)) for product in expansion.products]
            raise Fault(
                f"There is no term {deparse(atom)} to remove. {suggestion(deparse(atom), labels)}",
                atom.position,
            )
    return _text(expansion)


def _needs_context(node: Expression) -> bool:
    """Tell whether simplifying would take the columns or the caller's objects."""
    match node:
        case Dot() | Apply("instances", (_, Name())) | Chain(("^",), (Group(), Name())):
            return True
    return False


def _text(expansion: Expansion) -> str:
    products = sorted(
        expansion.products, key=lambda p: isinstance(p[0], Apply) and p[0].function == "offset"
    )
    text = " + ".join(":".join(map(deparse, product)) for product in products)
    if expansion.intercept is False:
        return f"{text} - 1" if text else "0"
    return text or "1"
