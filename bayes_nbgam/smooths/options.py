"""The options of `s`, `te`, `ti` and `t2`, checked and spread over a term's margins."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_nbgam.errors import FormulaError
from bayes_nbgam.smooths.spec import SmoothSpec

_COMMON = ("k", "bs", "m", "fx", "sp", "id", "xt", "pc")
OPTIONS: dict[str, tuple[str, ...]] = {
    "s": _COMMON,
    "te": (*_COMMON, "d", "np", "mc"),
    "ti": (*_COMMON, "d", "np", "mc"),
    "t2": (*(name for name in _COMMON if name != "fx"), "d", "full", "ord"),
}
MAX_K = 2000
MAX_EFFECTS = 20
MAX_DENSE_WIDTH = 5000
_ONE_DIMENSIONAL = {"cr": "tp", "cs": "ts", "ps": "tp", "cp": "tp"}
_WITHOUT_ORDER = ("cr", "cs", "cc", "re")
_WITH_TWO_SIZES = ("ad",)


@dataclass(frozen=True)
class Margin:
    """One basis of a term, over the covariates in `part`. An `s` term has one margin."""

    part: slice
    bs: str
    k: int | None
    m: tuple[float | None, ...]
    xt: Any
    fx: bool
    centred: bool = False
    second_k: int | None = None


@dataclass(frozen=True)
class Term:
    """A smooth's options, in one form whatever their spelling. `full` and `orders` are t2's."""

    label: str
    kind: str
    margins: tuple[Margin, ...]
    by_values: bool
    sp: tuple[float | None, ...]
    id: str | None
    point: tuple[float, ...] | None = None
    full: bool = False
    orders: tuple[int, ...] | None = None


def read_term(spec: SmoothSpec) -> Term:
    """Check a smooth's options, before any data are touched."""
    if spec.bar is not None and spec.kind != "s":
        whole = Margin(slice(0, len(spec.covariates)), spec.kind, None, (), None, False)
        return Term(spec.bar.label, spec.kind, (whole,), False, (), None)
    label = f"{spec.kind}({','.join(spec.covariates)})"
    if not spec.covariates or len(set(spec.covariates)) < len(spec.covariates):
        raise FormulaError(f"{label} needs at least one covariate, and each only once.")
    options = {name: value for name, value in spec.options.items() if value is not None}
    margins: tuple[Margin, ...]
    if spec.kind == "s":
        margins = (_only_margin(label, len(spec.covariates), options),)
    else:
        margins = _margins(label, spec, options)
    return Term(
        label,
        spec.kind,
        margins,
        _flag(label, "np", options.get("np", True)),
        tuple(_smoothing(label, value) for value in _items(options.get("sp", ()))),
        _identifier(label, options.get("id")),
        _point(label, options.get("pc"), spec.covariates),
        _flag(label, "full", options.get("full", False)),
        _kept_orders(label, options.get("ord"), len(margins)),
    )


def whole_number(label: str, name: str, value: Any, least: int, most: int) -> int:
    """Check that an option is a whole number within limits."""
    if not _is_number(value) or not least <= value <= most or value != int(value):
        raise FormulaError(
            f"{label} has {name}={value!r}. Give a whole number from {least} to {most}."
        )
    return int(value)


def _only_margin(label: str, count: int, options: dict[str, Any]) -> Margin:
    (bs,) = _spread(label, "bs", options.get("bs", "tp"), 1)
    sizes = _spread(label, "k", options.get("k"), count if bs in _WITH_TWO_SIZES else 1)
    return Margin(
        slice(0, count),
        bs,
        _size(label, sizes[0]),
        _orders(label, options.get("m")),
        options.get("xt"),
        _flag(label, "fx", _spread(label, "fx", options.get("fx", False), 1)[0]),
        second_k=_size(label, sizes[1]) if len(sizes) > 1 else None,
    )


def _margins(label: str, spec: SmoothSpec, options: dict[str, Any]) -> tuple[Margin, ...]:
    count = len(spec.covariates)
    widths = [whole_number(label, "d", d, 1, count) for d in _items(options.get("d", [1] * count))]
    if sum(widths) != count:
        raise FormulaError(
            f"{label} has d={options['d']!r}. These must add up to its {count} covariates."
        )
    defaults = {"bs": "cr", "k": None, "m": None, "xt": None, "fx": False, "mc": spec.kind == "ti"}
    each = {
        name: _spread(label, name, options.get(name, default), len(widths))
        for name, default in defaults.items()
    }
    margins = []
    for i, width in enumerate(widths):
        start, bs = sum(widths[:i]), each["bs"][i]
        margins.append(
            Margin(
                slice(start, start + width),
                _ONE_DIMENSIONAL.get(str(bs), bs) if width > 1 else bs,
                _size(label, each["k"][i]),
                _orders(label, each["m"][i]),
                each["xt"][i],
                _flag(label, "fx", each["fx"][i]),
                _flag(label, "mc", each["mc"][i]),
            )
        )
    if all(margin.bs in _WITHOUT_ORDER for margin in margins):
        return tuple(margins)
    # R's spelling gives every margin an m, when only some have a use for it.
    return tuple(replace(x, m=()) if x.bs in _WITHOUT_ORDER else x for x in margins)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _items(value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(value) if isinstance(value, tuple | list | range) else (value,)


def _spread(label: str, name: str, value: Any, count: int) -> tuple[Any, ...]:
    items = _items(value)
    if len(items) not in (1, count):
        each = f", or one for each of its {count} margins" if count > 1 else ""
        raise FormulaError(f"{label} has {name}={value!r}. Give one value{each}.")
    return items * (count // len(items))


def _size(label: str, value: Any) -> int | None:
    if value is None or (_is_number(value) and value == -1):
        return None
    return whole_number(label, "k", value, 1, MAX_K)


def _orders(label: str, value: Any) -> tuple[float | None, ...]:
    items = () if value is None else _items(value)
    if not all(m is None or (_is_number(m) and np.isfinite(m)) for m in items):
        raise FormulaError(f"{label} has m={value!r}. Give finite numbers.")
    return tuple(None if m is None else int(m) if m == int(m) else float(m) for m in items)


def _kept_orders(label: str, value: Any, count: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    return tuple(whole_number(label, "ord", order, 0, count) for order in _items(value))


def _flag(label: str, name: str, value: Any) -> bool:
    if not isinstance(value, Real | np.bool_) or value not in (0, 1):
        raise FormulaError(f"{label} has {name}={value!r}. Give TRUE or FALSE.")
    return bool(value)


def _smoothing(label: str, value: Any) -> float | None:
    if value is not None and not (_is_number(value) and np.isfinite(value)):
        raise FormulaError(
            f"{label} has sp={value!r}. Give a finite number, or a negative one to estimate it."
        )
    return None if value is None or value < 0 else float(value)


def _point(label: str, value: Any, covariates: tuple[str, ...]) -> tuple[float, ...] | None:
    if value is None:
        return None
    items: tuple[Any, ...]
    if isinstance(value, dict):
        items = (
            tuple(value.get(name) for name in covariates) if len(value) == len(covariates) else ()
        )
    else:
        items = _items(value)
    if len(items) != len(covariates) or not all(_is_number(x) and np.isfinite(x) for x in items):
        raise FormulaError(
            f"{label} has pc={value!r}. Give the point where it is zero: a finite number for each "
            f"of {', '.join(covariates)}, in that order or by name."
        )
    return tuple(map(float, items))


def _identifier(label: str, value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if not _is_number(value):
        raise FormulaError(f"{label} has id={value!r}. Give one name or number.")
    return f"{float(value):.15g}"
