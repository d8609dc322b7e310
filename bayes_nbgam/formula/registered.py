"""The transforms in the registry of `formulae`, which is Bambi's formula library."""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.signatures import check_options
from bayes_nbgam.formula.syntax import Apply, Expression

PREFIX = "formulae::"
"""Begins the `function` of a `Transform` that formulae computes."""

DATA_KEYS = "(data)"
"""The option that says, for each of such a transform's arguments, its keyword or its position."""

SPLINES = ("bs", "cr", "cc", "tp")


def transforms() -> Mapping[str, Callable[..., Any]]:
    """Give formulae's transforms by name, with any that the user has registered."""
    from formulae import transforms as module

    # Importing Bambi registers terms whose columns mean nothing without Bambi's priors.
    found = {name: x for name, x in module.TRANSFORMS.items() if _package(x) != "bambi"}
    own = (x for x in vars(module).values() if hasattr(x, "__transform_name__"))
    return {x.__transform_name__: x for x in own} | found


def is_users(name: str) -> bool:
    """Tell whether the user has registered a name. If so, formulae has been imported already."""
    source = transforms().get(name) if "formulae" in sys.modules else None
    return source is not None and not is_formulaes_own(source)


def _package(source: Callable[..., Any]) -> str:
    return str(getattr(source, "__module__", "")).partition(".")[0]


def encodings() -> Mapping[str, Callable[..., Any]]:
    """Give formulae's classes of contrasts by name, with any that the user has added."""
    from formulae.categorical import ENCODINGS

    return ENCODINGS


def default_successes(values: Any) -> Any:
    """Mark the values that formulae's `binary` codes as one, when it is given no level."""
    from formulae.transforms import binary

    return binary(values)


def version() -> str:
    """Give the installed release of formulae."""
    import formulae

    return formulae.__version__


def is_stateful(source: Callable[..., Any]) -> bool:
    """Tell a class, whose instance learns on its first call, from a plain function."""
    return isinstance(source, type)


def is_formulaes_own(source: Callable[..., Any]) -> bool:
    """Tell whether a transform came with formulae, and not from the user."""
    return getattr(source, "__module__", None) == "formulae.transforms"


def parameters_of(source: Callable[..., Any]) -> list[inspect.Parameter]:
    """List what a call of a transform takes."""
    if is_stateful(source):
        method = inspect.getattr_static(source, "__call__")
        return list(inspect.signature(method).parameters.values())[1:]
    try:
        return list(inspect.signature(source).parameters.values())
    except ValueError:  # Some compiled functions do not say.
        return [inspect.Parameter("x", inspect.Parameter.VAR_POSITIONAL)]


def constructor_parameters(cls: Callable[..., Any]) -> list[inspect.Parameter]:
    """List the options of a class of contrasts."""
    return list(inspect.signature(cls).parameters.values())


def call_with(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call a function with arguments that are keyed as `keyed_arguments` keys them."""
    places = sorted((key for key in arguments if key.isdigit()), key=int)
    keywords = {key: value for key, value in arguments.items() if not key.isdigit()}
    return function(*(arguments[key] for key in places), **keywords)


def keyed_arguments(call: Apply, parameters: list[inspect.Parameter]) -> dict[str, Expression]:
    """Key a call's arguments by their names, or by their positions if those are all they have."""
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        check_options(call.function, call.keywords, named)
    try:
        inspect.Signature(parameters).bind(*call.arguments, **call.keywords)
    except TypeError as error:
        takes = ", ".join(p.name for p in parameters)
        raise Fault(f"{call.function}() takes {takes}: {error}.", call.position) from None
    by_position = any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in parameters)
    keys = map(str, range(len(call.arguments))) if by_position else named
    return dict(zip(keys, call.arguments, strict=False)) | call.keywords
