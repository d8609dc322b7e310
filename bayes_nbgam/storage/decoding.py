"""Rebuild trained objects from a manifest. Names in it only select from fixed tables."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Term
from bayes_nbgam.families import Family
from bayes_nbgam.frame import MemoryRows
from bayes_nbgam.nonlinear import Nonlinear
from bayes_nbgam.smooths import BASES
from bayes_nbgam.storage.encoding import pool_of, saved_fields
from bayes_nbgam.storage.netcdf import NEWER, Unreadable
from bayes_nbgam.storage.scalars import SCALARS
from bayes_nbgam.storage.tags import CLASSES


def decode(
    manifest: Mapping[str, Any], pools: Mapping[str, Vector], functions: Mapping[str, Nonlinear]
) -> Any:
    """Undo `encode`. Nonlinear terms are looked up by name in `functions`."""
    decoder = _Decoder(pools, functions)
    # An object refers only to earlier ones, so no file can make a cycle.
    for entry in manifest["objects"]:
        decoder.objects.append(decoder.value(entry))
    return decoder.value(manifest["root"])


class _Decoder:
    def __init__(self, pools: Mapping[str, Vector], functions: Mapping[str, Nonlinear]) -> None:
        self.objects: list[Any] = []
        self._pools, self._functions = pools, functions
        self._readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "number": lambda entry: self._array(entry)[()],
            "list": lambda items: list(self.value(items)),
            "dict": lambda items: dict(self.value(items)),
            "object": self.objects.__getitem__,
            "array": self._array,
            "sparse": self._sparse,
            "rows": lambda parts: None if parts is None else MemoryRows(*self.value(parts)),
            "class": lambda entry: self._built_in(*entry),
            "basis": lambda entry: self._basis(*entry),
        }

    def value(self, entry: Any) -> Any:
        if isinstance(entry, list):
            return tuple(self.value(part) for part in entry)
        if not isinstance(entry, dict):
            return entry
        ((tag, content),) = entry.items()
        if tag in SCALARS:
            return SCALARS[tag].whole(*self.value(content))
        if tag not in self._readers:
            raise Unreadable(f"It holds an unknown kind of value, {tag!r}. {NEWER}")
        return self._readers[tag](content)

    def _array(self, entry: Mapping[str, Any]) -> Vector:
        if "items" in entry:
            flat = np.fromiter(self.value(entry["items"]), object)
            flat = flat.astype(str) if entry["type"] == "str" else flat
        else:
            dtype, start = np.dtype(entry["type"]), entry["start"]
            if dtype.kind not in "biufMm":
                raise ValueError(f"an array has the type {dtype}")
            pool = self._pools.get(pool_of(dtype), np.zeros(0))
            flat = pool[start : start + math.prod(entry["shape"])].astype(dtype)
        return flat.reshape(entry["shape"], order=entry["order"])

    def _sparse(self, entry: Any) -> sparse.csr_array:
        *parts, shape = self.value(entry)
        matrix = sparse.csr_array(tuple(parts), shape=shape)
        # SciPy's products trust the indices, and would read outside the array.
        matrix.check_format(full_check=True)
        return matrix

    def _built_in(self, tag: str, fields: Mapping[str, Any]) -> Any:
        if tag not in CLASSES:
            raise Unreadable(f"It holds an unknown kind of object, {tag!r}. {NEWER}")
        cls, values = CLASSES[tag], {name: self.value(part) for name, part in fields.items()}
        if unknown := values.keys() - saved_fields(cls).keys():
            raise Unreadable(f"Its {tag} has the unknown field {min(unknown)!r}. {NEWER}")
        if cls is Term:
            values["expression"] = self._expression(values["name"])
        return cls(**values) if issubclass(cls, Family) else _assemble(cls, values)

    def _expression(self, name: str) -> Any:
        if name not in self._functions:
            raise Unreadable(
                f"The model uses your function {name!r}, and files hold no code. Pass it again in "
                f"Python: bn.load(path, functions={{{name!r}: ...}})."
            )
        return self._functions[name].expression

    def _basis(self, name: str, fields: Mapping[str, Any]) -> Any:
        if name not in BASES:
            raise Unreadable(
                f"The model uses your basis bs={name!r}, and files hold no code. Call "
                f"bn.register_basis({name!r}, ...) in Python before loading."
            )
        cls: Any = BASES[name]
        values = {key: self.value(part) for key, part in fields.items()}
        own = saved_fields(cls) if dataclasses.is_dataclass(cls) else {}
        needed = {key for key, field in own.items() if not _has_default(field)}
        if not needed <= values.keys() <= own.keys():
            raise Unreadable(
                f"The basis bs={name!r} was saved with the fields {list(values)}, but the class "
                f"that is registered now has {list(own)}."
            )
        return _assemble(cls, values)


def _has_default(field: dataclasses.Field[Any]) -> bool:
    return not (field.default is field.default_factory is dataclasses.MISSING)


def _assemble(cls: Any, values: Mapping[str, Any]) -> Any:
    """Set the fields directly, because a constructor may take other arguments or train again."""
    item = object.__new__(cls)
    for field in dataclasses.fields(cls):
        if (name := field.metadata.get("saved_as", field.name)) in values:
            value = field.metadata.get("read_by", lambda saved: saved)(values[name])
        elif field.default_factory is not dataclasses.MISSING:
            value = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            value = field.default
        else:
            raise ValueError(f"a {cls.__name__} lacks its {field.name}")
        object.__setattr__(item, field.name, value)
    return item
