"""Check a variable's expression: resolve its names, and match arguments to functions."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bayes_nbgam.errors import suggestion
from bayes_nbgam.formula.constants import NAMED, constant
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.syntax import (
    Apply,
    Chain,
    Expression,
    Group,
    Literal,
    Name,
    Transform,
    Unary,
    deparse,
    names_in,
    with_operands,
)


@dataclass(frozen=True)
class Signature:
    """A function's arguments: first those that are data, then the constant options."""

    data: tuple[str, ...] = ("x",)
    options: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    variadic: bool = False


_ONE_ARGUMENT = (
    *("I", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "sin", "cos", "tan"),
    *("tanh", "floor", "ceiling", "trunc", "as.numeric", "as.integer", "center"),
)
_FACTOR = Signature(options=("levels", "labels", "ordered", "ref"))
SIGNATURES: dict[str, Signature] = {
    **dict.fromkeys(_ONE_ARGUMENT, Signature()),
    **dict.fromkeys(("mean", "sd", "min", "max", "median"), Signature(options=("na.rm",))),
    **dict.fromkeys(("pmin", "pmax", "cbind"), Signature(variadic=True)),
    "log": Signature(options=("base",)),
    "round": Signature(options=("digits",)),
    "ifelse": Signature(("test", "yes", "no")),
    "factor": _FACTOR,
    "ordered": _FACTOR,
    "relevel": Signature(options=("ref",), required=("ref",)),
    "interaction": Signature(options=("sep", "drop"), variadic=True),
    "cut": Signature(
        options=("breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"),
        required=("breaks",),
    ),
    "poly": Signature(options=("degree", "raw")),
    "scale": Signature(options=("center", "scale")),
    "Diag": Signature(options=("binary",), variadic=True),
    "Symm": Signature(options=("separator",), variadic=True),
    "Topo": Signature(options=("spec",), required=("spec",), variadic=True),
}
_SPELLINGS = {
    "C": "factor",
    "as.factor": "factor",
    "as.ordered": "ordered",
    "as.double": "as.numeric",
    "ceil": "ceiling",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
    "standardize": "scale",
}
_REPLACEMENTS = {
    "t2": "te(x, z)",
    "bs": "s(x, bs='bs', fx=TRUE)",
    "ns": "s(x, bs='cr', fx=TRUE)",
    "lo": "s(x)",
}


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
        return bound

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
                if any(name in self.columns for name in names_in(node)):
                    raise Fault(
                        "':' joins terms, and cannot be used here. "
                        "Use interaction(a, b) for factors, or I(a * b) for numbers.",
                        node.position,
                    )
                return self._literal(node)
            case Group() | Unary("-" | "+" | "!") | Chain():
                return with_operands(node, self._bind)
            case Apply("c" | "list" | "seq" | "rep"):
                return self._literal(node)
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

    def _function(self, node: Apply) -> str:
        written = node.function
        if written in self.specials:
            raise Fault(
                f"{written}() is a term of its own, and cannot be used inside a function of "
                "columns or a smooth. Add it with '+', or nest it in a nonlinear term such as "
                "Exp() or Mult().",
                node.position,
            )
        name = written.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")
        name = _SPELLINGS.get(name, name)
        if name in SIGNATURES:
            return name
        hint = suggestion(written, [*self.specials, *SIGNATURES])
        if written in _REPLACEMENTS:
            hint = f"Use a smooth such as {_REPLACEMENTS[written]}."
        raise Fault(f"There is no function '{written}'. {hint}", node.position)

    def _transform(self, node: Apply) -> Transform:
        name = self._function(node)
        signature = SIGNATURES[name]
        given = dict(node.keywords)
        if signature.variadic:
            data = list(node.arguments)
            if name == "cbind":
                data, given = [*data, *given.values()], {}
            check_options(node.function, given, signature.options)
            lacking = [] if data else ["x"]
        else:
            parameters = signature.data + signature.options
            check_options(node.function, given, parameters)
            free = [key for key in parameters if key not in given]
            if len(node.arguments) > len(free):
                raise Fault(
                    f"Too many arguments: {node.function}() takes {', '.join(parameters)}.",
                    node.arguments[len(free)].position,
                )
            given.update(zip(free, node.arguments, strict=False))
            lacking = [key for key in signature.data if key not in given]
            data = [given.pop(key) for key in signature.data if key in given]
        lacking += [key for key in signature.required if key not in given]
        if lacking:
            raise Fault(f"{node.function}() needs the argument '{lacking[0]}'.", node.position)
        arguments = tuple(map(self._bind, data))
        options = {key: constant(value, self.objects) for key, value in given.items()}
        return Transform(name, arguments, options, deparse(node), node.position)


def check_options(function: str, given: Mapping[str, Expression], valid: Collection[str]) -> None:
    """Refuse a keyword that a function does not have."""
    for key, value in given.items():
        if key not in valid:
            raise Fault(
                f"{function}() has no option '{key}'. {suggestion(key, valid)}", value.position
            )


def as_factor(node: Expression) -> Transform:
    """Wrap a checked variable so that it is a factor, however its column is stored."""
    if isinstance(node, Transform) and node.function == "factor":
        return node
    return Transform("factor", (node,), {}, deparse(node), node.position)
