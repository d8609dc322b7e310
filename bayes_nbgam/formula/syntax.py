"""The syntax tree of a formula, and its normalised text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

from bayes_nbgam.formula.tokens import is_plain_name

RESERVED: dict[str, bool | None] = {
    "TRUE": True,
    "True": True,
    "FALSE": False,
    "False": False,
    "NULL": None,
    "NA": None,
    "None": None,
}
R_BS = "splines::bs"
"""The one function that keeps its package's name, because formulae has another `bs`."""

COLUMN = "[,"
"""The function that `X[, 1]` calls."""

_TIGHT = ("^", ":", "/", "%%", "%/%")


@dataclass(frozen=True)
class Name:
    """A column, or an object that the caller supplied."""

    name: str
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Dot:
    """The `.` that stands for all other columns, or for the formula being updated."""

    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Literal:
    """A constant, with the text that prints it."""

    value: Any
    text: str = ""
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Group:
    """An expression in parentheses."""

    inner: "Expression"
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Unary:
    """A prefix operator and its operand."""

    operator: str
    operand: "Expression"
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Chain:
    """Operators of one precedence, applied from the left. Flat, so that long sums stay shallow."""

    operators: tuple[str, ...]
    operands: tuple["Expression", ...]
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Apply:
    """A function call as written."""

    function: str
    arguments: tuple["Expression", ...]
    keywords: dict[str, "Expression"]
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Transform:
    """A checked call of a function of columns.

    Its options are plain values, except that one such as `median(x)` is a tree until it is learnt.
    """

    function: str
    arguments: tuple["Expression", ...]
    options: dict[str, Any]
    text: str = ""
    position: int = field(default=0, compare=False)


type Expression = Name | Dot | Literal | Group | Unary | Chain | Apply | Transform


def is_tree(value: object) -> TypeGuard[Expression]:
    """Tell an expression from a plain value."""
    return isinstance(value, Name | Dot | Literal | Group | Unary | Chain | Apply | Transform)


def deparse(node: Expression) -> str:
    """Print a tree with R's spacing, so that two spellings of one term get one label."""
    match node:
        case Name(name):
            return _quote(name)
        case Dot():
            return "."
        case Literal() | Transform():
            return node.text
        case Group(inner):
            return f"({deparse(inner)})"
        case Unary(operator, operand):
            return operator + deparse(operand)
        case Chain(operators, operands):
            gaps = ["", *(sign if sign in _TIGHT else f" {sign} " for sign in operators)]
            return "".join(gap + deparse(item) for gap, item in zip(gaps, operands, strict=True))
        case Apply("[", (column, level)):
            return f"{deparse(column)}[{deparse(level)}]"
        case Apply(function, (matrix, number)) if function == COLUMN:
            return f"{deparse(matrix)}[, {deparse(number)}]"
        case Apply(function, arguments, keywords):
            name = function if function == R_BS else _quote(function)
            named = [f"{_quote(key)} = {deparse(value)}" for key, value in keywords.items()]
            return f"{name}({', '.join([*map(deparse, arguments), *named])})"


def label_of(node: Expression) -> str:
    """Give a variable's label: its text, or a bare column's name without backticks."""
    return node.name if isinstance(node, Name) else deparse(node)


def children(node: Expression) -> tuple[Expression, ...]:
    """Give the nodes directly below a node."""
    match node:
        case Group(inner) | Unary(_, inner):
            return (inner,)
        case Chain(_, operands):
            return operands
        case Transform(_, arguments, options):
            return (*arguments, *filter(is_tree, options.values()))
        case Apply(_, arguments, keywords):
            return (*arguments, *keywords.values())
    return ()


def with_operands(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Copy a node with each operand or positional argument changed."""
    match node:
        case Group(inner):
            return replace(node, inner=change(inner))
        case Unary(_, operand):
            return replace(node, operand=change(operand))
        case Chain(_, operands):
            return replace(node, operands=tuple(map(change, operands)))
        case Apply(_, arguments) | Transform(_, arguments):
            return replace(node, arguments=tuple(map(change, arguments)))
    return node


def with_children(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """Copy a node as `with_operands` does, with the keywords of a written call changed too."""
    if isinstance(node, Apply):
        node = replace(node, keywords={key: change(x) for key, x in node.keywords.items()})
    return with_operands(node, change)


def walk(node: Expression) -> Iterator[Expression]:
    """Visit a node and all below it, in reading order."""
    yield node
    for child in children(node):
        yield from walk(child)


def names_in(*trees: Expression) -> tuple[str, ...]:
    """Give the distinct names that some trees read."""
    return tuple(dict.fromkeys(x.name for tree in trees for x in walk(tree) if isinstance(x, Name)))


def ungrouped(node: Expression) -> Expression:
    """Strip the parentheses around a node."""
    while isinstance(node, Group):
        node = node.inner
    return node


def _quote(name: str) -> str:
    if is_plain_name(name) and name not in RESERVED and name != ".":
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
