"""Check a variable's expression: resolve its names, and match arguments to functions."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayes_nbgam.errors import DataWarning, UnsupportedError, suggestion, warn
from bayes_nbgam.formula import registered
from bayes_nbgam.formula.alternatives import ALTERNATIVES
from bayes_nbgam.formula.constants import NAMED, constant, makes_constant
from bayes_nbgam.formula.contrasts import contrast_of, split_contrast
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.responses import PROPORTIONS
from bayes_nbgam.formula.signatures import FIXED, SUMMARIES, canonical
from bayes_nbgam.formula.signatures import SIGNATURES as SIGNATURES
from bayes_nbgam.formula.syntax import (
    COLUMN,
    R_BS,
    Apply,
    Chain,
    Expression,
    Group,
    Literal,
    Name,
    Transform,
    Unary,
    children,
    deparse,
    names_in,
    walk,
    with_children,
    with_operands,
)


@dataclass(frozen=True)
class Scope:
    """What names mean: columns, the caller's objects, and functions that make whole terms."""

    columns: Collection[str]
    objects: Mapping[str, object]
    specials: Collection[str] = ()

    def variable(self, node: Expression) -> Expression:
        """Check an expression that must give a value for each row."""
        bound = self._bind(node)
        if not names_in(bound):
            if isinstance(node, Name):
                raise self._unknown_column(node)
            raise Fault(f"{deparse(node)} uses no column of the data.", node.position)
        for inner in (x for child in children(bound) for x in walk(child) if contrast_of(x)):
            raise Fault(
                f"The contrast in {deparse(inner)} would be lost inside another function. "
                "Make it the outermost call.",
                inner.position,
            )
        return bound

    def uses_columns(self, node: Expression) -> bool:
        """Tell whether an expression names a column."""
        return any(name in self.columns for name in names_in(node))

    def _bind(self, node: Expression) -> Expression:
        match node:
            case Literal():
                return node
            case Name(name) if name in self.columns:
                return node
            case Name(name) if name in self.objects or name in NAMED:
                return self._literal(node)
            case Name():
                raise self._unknown_column(node)
            case Chain((":", *_)):
                if self.uses_columns(node):
                    raise Fault(
                        "':' joins terms, and cannot be used here. "
                        "Use interaction(a, b) for factors, or I(a * b) for numbers.",
                        node.position,
                    )
                return self._literal(node)
            case Group() | Unary("-" | "+" | "!") | Chain():
                return with_operands(node, self._bind)
            case Apply("c", (Apply() as inner,), keywords) if not keywords and self._is_data(inner):
                return Transform("I", (self._bind(inner),), {}, deparse(node), node.position)
            case Apply(function, (matrix, number)) if function == COLUMN:
                index = constant(number, self.objects)
                if type(index) is not int or index < 1:
                    raise Fault("Columns are numbered from 1, as in X[, 1].", number.position)
                options = {"index": index - 1}
                return Transform("column", (self._bind(matrix),), options, deparse(node))
            case Apply("c" | "list" | "seq" | "rep"):
                return self._literal(node)
            case Apply("["):
                raise Fault(
                    f"{deparse(node)} picks a level, which only the response can do. In a term, "
                    "write binary(g, 'b'). To choose rows, use Model(subset=).",
                    node.position,
                )
            case Apply():
                return self._transform(node)
        raise Fault(f"'{deparse(node)}' cannot be used inside an expression.", node.position)

    def _literal(self, node: Expression) -> Literal:
        return Literal(constant(node, self.objects), deparse(node), node.position)

    def _unknown_column(self, node: Name) -> Fault:
        return Fault(
            f"The data have no column '{node.name}'. {suggestion(node.name, self.columns)}",
            node.position,
        )

    def _transform(self, node: Apply) -> Transform:
        if node.function in self.specials:
            raise Fault(
                f"{node.function}() is a term of its own, and cannot be used inside a function of "
                "columns or a smooth. Add it with '+', or nest it in a nonlinear term such as "
                "Exp() or Mult().",
                node.position,
            )
        if registered.is_users(node.function):
            if node.function not in FIXED:
                return self._registered(node)
            warn(
                f"{node.function}() keeps its own meaning here, so the one that you registered "
                "with formulae is not used. Register it under another name.",
                DataWarning,
            )
        call, contrast = split_contrast(_counting(node), self.objects)
        name = self._function(call)
        if name not in SIGNATURES:
            return self._registered(node)
        if name == "cbind":
            call = replace(call, arguments=children(call), keywords={})
        data, given = SIGNATURES[name].match(call)
        options = {key: self._option(value) for key, value in given.items()}
        options |= {"contrast": contrast} if contrast else {}
        return Transform(name, tuple(map(self._bind, data)), options, deparse(node), node.position)

    def _function(self, call: Apply) -> str:
        """Choose among the functions that share a name, by the arguments."""
        name, keywords = canonical(call.function), call.keywords.keys()
        if name == "poly" and len(call.arguments) > 1 and self._is_data(call.arguments[1]):
            return "polym"
        if name == "bs":
            is_sized = len(call.arguments) > 1 or keywords & {"df", "knots"}
            if any(key.startswith("Boundary") for key in keywords) or not is_sized:
                return R_BS
        return name

    def _is_summary(self, node: Expression) -> bool:
        is_named = isinstance(node, Apply) and canonical(node.function) in SUMMARIES
        return is_named and self.uses_columns(node)

    def _is_data(self, node: Expression) -> bool:
        """Tell whether an argument that could be a constant has a value for each row."""
        if isinstance(node, Name):
            return node.name in self.columns and node.name not in self.objects
        return not self._is_summary(node) and any(map(self._is_data, children(node)))

    def _option(self, node: Expression) -> Any:
        """Give an option's value, or its tree if it waits for a summary such as `median(x)`."""
        if not any(map(self._is_summary, walk(node))):
            return constant(node, self.objects)
        if self._is_summary(node):
            return self._bind(node)
        if isinstance(node, Apply) and not makes_constant(node.function):
            return constant(node, self.objects)

        def part(child: Expression) -> Expression:
            waits = any(map(self._is_summary, walk(child)))
            return self._option(child) if waits else self._literal(child)

        return with_children(node, part)

    def _registered(self, call: Apply) -> Transform:
        name, source = call.function, registered.transforms().get(call.function)
        if "by" in call.keywords and name in registered.SPLINES and not registered.is_users(name):
            x, by = (deparse(x) for x in (children(call)[0], call.keywords["by"]))
            raise Fault(
                f"{name}() has no penalty here, and no by. For a penalised curve per level, write "
                f"{by} + s({x}, by={by}, bs='{name}').",
                call.keywords["by"].position,
                UnsupportedError,
            )
        if source is None or (name in (*PROPORTIONS, "offset") and not registered.is_users(name)):
            raise self._unknown_function(call)
        parameters = registered.parameters_of(source)
        given = registered.keyed_arguments(call, parameters)
        first = next(iter(given), None) if call.arguments else None
        data = {key: x for key, x in given.items() if key == first or self._is_data(x)}
        options = {key: self._option(x) for key, x in given.items() if key not in data}
        if registered.is_formulaes_own(source):
            if odd := [key for key in data if key != "x"]:
                constant(data[odd[0]], self.objects)
            options = _spline_options(call, options, [p.name for p in parameters])
        options[registered.DATA_KEYS] = tuple(data)
        arguments = tuple(map(self._bind, data.values()))
        return Transform(registered.PREFIX + name, arguments, options, deparse(call), call.position)

    def _unknown_function(self, call: Apply) -> Fault:
        name = call.function
        if advice := ALTERNATIVES.get(name.removeprefix("np.")):
            return Fault(f"{name}() is not supported. {advice}", call.position, UnsupportedError)
        if name in (*PROPORTIONS, "offset"):
            place = "a term of its own" if name == "offset" else f"a response: {name}(y, n) ~ x"
            return Fault(f"{name}() can only be {place}.", call.position)
        if name in registered.SPLINES:
            return Fault(
                f"{name}() needs formulae 0.8 or later, but {registered.version()} is installed. "
                f"Upgrade it, or write s(x, bs='{name}', fx=TRUE).",
                call.position,
                UnsupportedError,
            )
        known = dict.fromkeys([*self.specials, *SIGNATURES, *registered.transforms()])
        return Fault(f"There is no function '{name}'. {suggestion(name, known)}", call.position)


def _counting(call: Apply) -> Apply:
    """Read `length(unique(x))` as one summary, since `unique(x)` is not a column."""
    match call:
        case Apply("length", (Apply("unique" | "levels") as inner,), keywords) if not keywords:
            return replace(inner, function="n_distinct")
    return call


def _spline_options(call: Apply, options: dict[str, Any], valid: list[str]) -> dict[str, Any]:
    """Say `center` for `intercept`, which formulae has deprecated and R has not."""
    if "center" not in valid or options.get("intercept") is None:
        return options
    if "center" in options:
        raise Fault("center is the opposite of intercept. Give one of them.", call.position)
    constant_too = options.pop("intercept")
    return options | {"center": False} if constant_too else options


def as_factor(node: Expression) -> Transform:
    """Wrap a checked variable so that it is a factor, however its column is stored."""
    if isinstance(node, Transform) and node.function == "factor":
        return node
    return Transform("factor", (node,), {}, deparse(node), node.position)
