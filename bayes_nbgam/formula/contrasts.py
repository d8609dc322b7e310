"""Contrasts as they are written: `C(g, Sum)`, `T(g, 'b')`, `S(g)` and R's `C(g, contr.sum)`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_nbgam.errors import suggestion
from bayes_nbgam.formula import registered
from bayes_nbgam.formula.constants import NAMED, constant, makes_constant
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.signatures import by_name
from bayes_nbgam.formula.syntax import Apply, Expression, Literal, Name, Transform, deparse

type Contrast = tuple[str, dict[str, Any]]
"""The name of one of formulae's encodings or of R's `contr.` functions, and its options."""

_SHORTHANDS = {"T": ("Treatment", "ref", "reference"), "S": ("Sum", "omit", "omit")}
_OF_R = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")


def contrast_of(node: Expression) -> Contrast | None:
    """Give the contrast that a checked variable asks for."""
    is_factor = isinstance(node, Transform) and node.function == "factor"
    return node.options.get("contrast") if isinstance(node, Transform) and is_factor else None


def split_contrast(call: Apply, objects: Mapping[str, object]) -> tuple[Apply, Contrast | None]:
    """Take the contrast out of a call, and leave the call that makes its factor."""
    if call.function in _SHORTHANDS:
        name, written, key = _SHORTHANDS[call.function]
        given = by_name(call, ("data", written, "levels"))
        options = {key: constant(given.pop(written), objects)} if written in given else {}
        return _factor(call, given), (name, options)
    if call.function != "C" or not _has_contrast(call, objects):
        return call, None
    keywords = {"contrast" if key == "contr" else key: x for key, x in call.keywords.items()}
    base = {"base": keywords.pop("base")} if "base" in keywords else {}
    given = by_name(replace(call, keywords=keywords), ("data", "contrast", "levels"))
    contrast = _contrast(given.pop("contrast"), base, objects)
    if contrast and contrast[0].startswith("contr.") and len(call.arguments) > 2:
        raise Fault(
            "C() keeps all of a factor's contrasts. For a trend alone, use as.numeric().",
            call.arguments[2].position,
        )
    return _factor(call, given), contrast


def _factor(call: Apply, given: dict[str, Expression]) -> Apply:
    if "data" not in given:
        raise Fault(f"{call.function}() needs a column.", call.position)
    return Apply("factor", (given.pop("data"),), given, call.position)


def _has_contrast(call: Apply, objects: Mapping[str, object]) -> bool:
    """Tell a contrast from the levels, which may also stand second in `C`."""
    if {"contrast", "contr"} & call.keywords.keys():
        return True
    match call.arguments:
        case (_, Name(name), *_):
            return np.ndim(objects[name]) == 2 if name in objects else name not in NAMED  # type: ignore[arg-type]
        case (_, Apply(function), *_):
            return function == "matrix" or not makes_constant(function)
        case (_, Literal(str(text)), *_):
            return text in _OF_R
    return False


def _contrast(
    node: Expression, base: dict[str, Expression], objects: Mapping[str, object]
) -> Contrast | None:
    match node:
        case Name(name) if name not in objects:
            call = Apply(name, (), base, node.position)
        case Literal(str(name)):
            call = Apply(name, (), base, node.position)
        case Apply(name) if not makes_constant(name):
            call = replace(node, keywords=node.keywords | base)
        case _:
            return _matrix(node, base, objects)
    if (name := "contr." + name.removeprefix("contr.")) in _OF_R:
        given = by_name(call, ("n", "base") if name == "contr.treatment" else ("n",))
    elif (name := call.function) in registered.encodings():
        parameters = registered.constructor_parameters(registered.encodings()[name])
        given = registered.keyed_arguments(call, parameters)
    else:
        hint = suggestion(name, [*registered.encodings(), *_OF_R])
        raise Fault(f"There is no contrast '{name}'. {hint}", node.position)
    return name, {key: constant(value, objects) for key, value in given.items()}


def _matrix(
    node: Expression, base: dict[str, Expression], objects: Mapping[str, object]
) -> Contrast | None:
    value = constant(node, objects)
    if value is None and not base:
        return None
    if base or not (isinstance(value, np.ndarray) and value.ndim == 2):
        raise Fault(
            f"{deparse(node)} is not a contrast. Write Sum, Treatment('b') or contr.helmert, or "
            "give a matrix with a row for each level.",
            node.position,
        )
    return "contr.matrix", {"matrix": value}
