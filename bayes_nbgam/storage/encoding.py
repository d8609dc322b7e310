"""Turn a tree of trained objects into JSON values and one flat array per number type."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Term
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.families import Family
from bayes_nbgam.frame import MemoryRows, Rows
from bayes_nbgam.frame.borrowed import Borrowed
from bayes_nbgam.smooths import BASES
from bayes_nbgam.storage.scalars import SCALARS
from bayes_nbgam.storage.tags import TAGS


def encode(root: Any) -> tuple[dict[str, Any], dict[str, Vector]]:
    """Give the manifest, and the pools of numbers that it points into."""
    encoder = _Encoder()
    manifest = {"root": encoder.value(root), "objects": encoder.objects}
    return manifest, {name: np.concatenate(parts) for name, parts in encoder.pools.items()}


def saved_fields(cls: Any) -> dict[str, dataclasses.Field[Any]]:
    """Give the fields of a dataclass that belong in a file, by their names there."""
    saved = (field for field in dataclasses.fields(cls) if field.metadata.get("saved", True))
    return {field.metadata.get("saved_as", field.name): field for field in saved}


def pool_of(dtype: np.dtype[Any]) -> str:
    """Name the pool for a type. netCDF has no truth values, times or half floats."""
    if dtype.kind == "f":
        return "float64"
    return {"b": "int8", "M": "int64", "m": "int64"}.get(dtype.kind, dtype.name)


class _Encoder:
    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.pools: dict[str, list[Vector]] = {}
        self._sizes: dict[str, int] = {}
        # Each object is kept with its number, so that its id cannot be reused meanwhile.
        self._seen: dict[int, tuple[int, Any]] = {}

    def value(self, item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biufMm":
            return {"number": self._array(np.asarray(item))}
        if item is None or isinstance(item, str | int):
            return item
        if isinstance(item, float):
            return item if math.isfinite(item) else {"float": repr(item)}
        if isinstance(item, tuple):
            return [self.value(part) for part in item]
        if isinstance(item, list):
            return {"list": self.value(tuple(item))}
        if isinstance(item, Mapping):
            return {"dict": self.value(tuple(item.items()))}
        for tag, scalar in SCALARS.items():
            if isinstance(item, scalar.kind):
                return {tag: self.value(scalar.parts(item))}
        if id(item) not in self._seen:
            self.objects.append(self._object(item))
            self._seen[id(item)] = (len(self.objects) - 1, item)
        return {"object": self._seen[id(item)][0]}

    def _object(self, item: Any) -> dict[str, Any]:
        if isinstance(item, np.ndarray):
            return {"array": self._array(item)}
        if isinstance(item, sparse.csr_array):
            return {"sparse": self.value((item.data, item.indices, item.indptr, item.shape))}
        if isinstance(item, Rows):
            parts = None
            if isinstance(item, MemoryRows):
                parts = item.frame, item.values, item.layout, item.transformed
            return {"rows": self.value(parts)}
        if isinstance(item, Borrowed):
            self._check_state(item)
        if type(item) in TAGS:
            return {"class": [TAGS[type(item)], self._fields(item)]}
        names = [name for name, cls in BASES.items() if cls is type(item)]
        if names and dataclasses.is_dataclass(item):
            return {"basis": [names[0], self._fields(item)]}
        if isinstance(item, Family):
            raise UnsupportedError(
                f"The family {item.name} is your own code, and files hold no code. Save the tables "
                "and predictions that you need."
            )
        raise UnsupportedError(
            f"The model holds a {type(item).__qualname__}, which cannot be saved. Your own basis "
            "must be a registered dataclass of arrays, numbers, text, and tuples or dicts of them."
        )

    def _check_state(self, transform: Borrowed) -> None:
        for name, value in (transform.state or {}).items():
            try:
                type(self)().value(value)
            except UnsupportedError:
                raise UnsupportedError(
                    f"'{transform.label}' cannot be saved, because its attribute '{name}' is not a "
                    "plain value, and files hold no code. Keep what it learns as numbers, text, "
                    "arrays or pandas objects, or in lists and dicts of them."
                ) from None

    def _fields(self, item: Any) -> dict[str, Any]:
        fields = {name: getattr(item, field.name) for name, field in saved_fields(item).items()}
        if isinstance(item, Term):
            del fields["expression"]  # It is code, which its name finds again.
        return {name: self.value(part) for name, part in fields.items()}

    def _array(self, array: Vector) -> dict[str, Any]:
        # The memory order decides the order of BLAS's sums, and so the last digits of predictions.
        by_column = array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1])
        flat = array.ravel("F" if by_column else "C")
        entry = {"shape": list(array.shape), "order": "F" if by_column else "C"}
        if array.dtype.kind in "OUST":
            kind = "str" if array.dtype.kind == "U" else "object"
            return entry | {"type": kind, "items": self.value(tuple(flat.tolist()))}
        if array.dtype.kind not in "biufMm":
            raise UnsupportedError(f"An array of {array.dtype} cannot be saved.")
        pool = pool_of(array.dtype)
        start = self._sizes.get(pool, 0)
        self.pools.setdefault(pool, []).append(flat.astype(pool, copy=False))
        self._sizes[pool] = start + flat.size
        return entry | {"type": array.dtype.name, "start": start}
