"""The functions of columns that a formula may call, their arguments and their other spellings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bayes_nbgam.errors import suggestion
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.syntax import R_BS, Apply, Expression


@dataclass(frozen=True)
class Signature:
    """A function's arguments: first those that are data, then the constant options."""

    data: tuple[str, ...] = ("x",)
    options: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    variadic: bool = False

    def match(self, call: Apply) -> tuple[list[Expression], dict[str, Expression]]:
        """Sort a call's arguments into its data and its options."""
        if self.variadic:
            check_options(call.function, call.keywords, self.options)
            data, given = list(call.arguments), dict(call.keywords)
            lacking = [] if data else ["x"]
        else:
            given = by_name(call, self.data + self.options)
            lacking = [key for key in self.data if key not in given]
            data = [given.pop(key) for key in self.data if key in given]
        lacking += [key for key in self.required if key not in given]
        if lacking:
            raise Fault(f"{call.function}() needs the argument '{lacking[0]}'.", call.position)
        return data, given


_ONE_ARGUMENT = (
    *("I", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square", "abs", "sign"),
    *("sin", "cos", "tan", "sinpi", "cospi", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("asinh", "atanh", "qlogis", "plogis", "qnorm", "pnorm", "lgamma", "lfactorial"),
    *("floor", "ceiling", "trunc", "as.numeric", "as.integer", "as.logical", "as.character"),
    *("center", "col", "rowSums", "rowMeans"),
)
SUMMARIES = {
    **dict.fromkeys(
        ("mean", "sd", "std", "var", "sum", "min", "max", "median", "range"),
        Signature(options=("na.rm",)),
    ),
    "quantile": Signature(options=("probs", "na.rm", "names")),
    "percentile": Signature(options=("q",), required=("q",)),
    "length": Signature(),
    "n_distinct": Signature(),
}
"""The functions that reduce a column to constants, and so may also stand in an option."""

_FACTOR = Signature(options=("levels", "labels", "ordered", "ref"))
SIGNATURES: dict[str, Signature] = {
    **dict.fromkeys(_ONE_ARGUMENT, Signature()),
    **SUMMARIES,
    **dict.fromkeys(("pmin", "pmax", "cbind"), Signature(variadic=True)),
    "log": Signature(options=("base",)),
    "round": Signature(options=("digits",)),
    "power": Signature(("x", "exponent")),
    "atan2": Signature(("y", "x")),
    "clip": Signature(("x", "min", "max")),
    "ifelse": Signature(("test", "yes", "no")),
    "factor": _FACTOR,
    "ordered": _FACTOR,
    "relevel": Signature(options=("ref",), required=("ref",)),
    "interaction": Signature(options=("sep", "drop"), variadic=True),
    "cut": Signature(
        options=("breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"),
        required=("breaks",),
    ),
    "binary": Signature(options=("success",)),
    "dummy": Signature(("f",), ("levelsToKeep",), ("levelsToKeep",)),
    "poly": Signature(options=("degree", "raw")),
    "polym": Signature(options=("degree", "raw"), variadic=True),
    "ns": Signature(options=("df", "knots", "intercept", "Boundary.knots")),
    R_BS: Signature(options=("df", "knots", "degree", "intercept", "Boundary.knots")),
    "scale": Signature(options=("center", "scale")),
    "Diag": Signature(options=("binary",), variadic=True),
    "Symm": Signature(options=("separator",), variadic=True),
    "Topo": Signature(options=("spec",), required=("spec",), variadic=True),
}
_SPELLINGS = {
    **dict.fromkeys(("C", "as.factor", "droplevels"), "factor"),
    "as.ordered": "ordered",
    **dict.fromkeys(("as.double", "unclass"), "as.numeric"),
    **dict.fromkeys(("as.vector", "drop"), "I"),
    "nlevels": "n_distinct",
    "ceil": "ceiling",
    "absolute": "abs",
    "minimum": "pmin",
    "maximum": "pmax",
    **dict.fromkeys(("where", "if_else"), "ifelse"),
    "standardize": "scale",
    "B": "binary",
    "logit": "qlogis",
    "expit": "plogis",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "tanh")},
}
FIXED = frozenset(
    """I C T S log log2 log10 log1p exp expm1 sqrt abs sign sin cos tan tanh floor ceiling ceil
    trunc round pmin pmax minimum maximum ifelse where cbind as.numeric as.double as.integer poly
    scale standardize center mean sd min max median factor as.factor ordered as.ordered relevel
    interaction cut binary Diag Symm Topo""".split()  # noqa: SIM905
)
"""The names that a user's transform cannot take over. It can take any other function's."""


def canonical(written: str) -> str:
    """Give the name under which the tables know a function, however it was spelt."""
    name = written.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")
    # NumPy's variance divides by n, and R's by n - 1.
    return written if name == "var" else _SPELLINGS.get(name, name)


def by_name(call: Apply, parameters: Sequence[str]) -> dict[str, Expression]:
    """Name a call's arguments as R does: those without a name fill the places that are left."""
    check_options(call.function, call.keywords, parameters)
    free = [key for key in parameters if key not in call.keywords]
    if len(call.arguments) > len(free):
        raise Fault(
            f"Too many arguments: {call.function}() takes {', '.join(parameters) or 'none'}.",
            call.arguments[len(free)].position,
        )
    return call.keywords | dict(zip(free, call.arguments, strict=False))


def check_options(function: str, given: Mapping[str, Expression], valid: Collection[str]) -> None:
    """Refuse a keyword that a function does not have."""
    for key, value in given.items():
        if key not in valid:
            raise Fault(
                f"{function}() has no option '{key}'. {suggestion(key, valid)}", value.position
            )
