"""The values and attributes of one object in the tree that rdata parses."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.data.packing import Content
from bayes_nbgam.errors import DataError

_LATIN1, _UTF8 = 1 << 2, 1 << 3
_COMPACT_TYPES = {"compact_intseq": "INT", "compact_realseq": "REAL", "deferred_string": "STR"}


@dataclass
class _File:
    encoding: str
    content: Content
    expanded: int = 0


class Node:
    """An R object. A compact one, such as 1:n, is expanded only when its values are needed."""

    def __init__(self, parsed: Any, file: _File) -> None:
        self._parsed, self._file = parsed.referenced_object or parsed, file

    @classmethod
    def root(cls, parsed: Any, encoding: str | None, content: Content) -> "Node":
        """Give the object that a file holds. `encoding` is that of text with no mark of its own."""
        native = parsed.extra.encoding
        is_silent = native in (None, "", "ANSI_X3.4-1968", "US-ASCII", "ASCII")
        return cls(parsed.object, _File(encoding or ("utf-8" if is_silent else native), content))

    @cached_property
    def type(self) -> str:
        """The way in which R stores it, such as "INT", "REAL", "STR" or "VEC"."""
        if self._compact is None:
            return self._parsed.info.type.name
        name, state = self._compact
        return _COMPACT_TYPES.get(name) or (state._first().type if "wrap" in name else name)

    @cached_property
    def attributes(self) -> dict[str, "Node"]:
        """Its attributes, by name."""
        found = self._parsed.value[2] if self._compact else self._parsed.attributes
        return {} if found is None else Node(found, self._file).pairs()

    @property
    def classes(self) -> list[str]:
        """Its S3 classes."""
        return self.texts("class")

    @property
    def value(self) -> Any:
        """What rdata parsed: an array of numbers, or a list of objects."""
        if self._compact is None:
            return self._parsed.value
        name, state = self._compact
        if not name.startswith("compact"):
            return state._first().value
        n, start, step = state.value
        self._file.expanded += 8 * int(n)
        self._file.content.check_size(self._file.expanded)
        return (start + step * np.arange(int(n))).astype(int if self.type == "INT" else float)

    def pairs(self) -> dict[str, "Node"]:
        """Give the entries of a pair list."""
        found, link = {}, self._parsed
        while link.info.type.name == "LIST":
            name = self._text(Node(link.tag, self._file).value) or ""
            found[name], link = Node(link.value[0], self._file), link.value[1]
        return found

    def items(self) -> list["Node"]:
        """Give the elements of a list."""
        return [Node(item, self._file) for item in self.value]

    def values(self) -> pd.Series:
        """Give the elements of a vector of numbers, truth values or text."""
        if self._compact and not self._compact[0].startswith("compact"):
            values = self._compact[1]._first().values()
            if self._compact[0] == "deferred_string":
                return (
                    values.map(_as_character, na_action="ignore")
                    .astype("str")
                    .where(values.notna())
                )
            return values
        if self.type == "STR":
            texts = [self._text(item) for item in self.value]
            return pd.Series(texts, dtype=object).fillna(np.nan).infer_objects()
        value = self.value
        gaps = np.ma.getmaskarray(value)
        if self.type == "REAL":
            # R's NA is a signalling NaN, which would make NumPy warn in later arithmetic.
            return pd.Series(np.where(np.isnan(value), np.nan, value))
        values = pd.Series(np.ma.getdata(value).astype(bool if self.type == "LGL" else np.int64))
        if not gaps.any():
            return values
        return values.astype("boolean" if self.type == "LGL" else float).mask(gaps)

    def texts(self, attribute: str) -> list[str]:
        """Give an attribute that holds text, or nothing if there is none."""
        found = self.attributes.get(attribute)
        return [] if found is None else found.values().fillna("").tolist()

    def numbers(self, attribute: str) -> list[float]:
        """Give an attribute that holds numbers, or nothing if there is none."""
        found = self.attributes.get(attribute)
        return [] if found is None else found.values().tolist()

    def dimnames(self) -> list[list[str]]:
        """Give the labels along each dimension of an array."""
        axes = self.attributes["dimnames"].items() if "dimnames" in self.attributes else []
        return [x.values().fillna("NA").tolist() if x.type == "STR" else [] for x in axes]

    @cached_property
    def _compact(self) -> tuple[str, "Node"] | None:
        if self._parsed.info.type.name != "ALTREP":
            return None
        about, state, _ = (Node(part, self._file) for part in self._parsed.value)
        return self._text(about._first().value) or "", state

    def _first(self) -> "Node":
        return Node(self.value[0], self._file)

    def _text(self, char: Any) -> str | None:
        flags = char.info.gp
        encoding = "utf-8" if flags & _UTF8 else "latin-1" if flags & _LATIN1 else None
        try:
            return (
                None if char.value is None else char.value.decode(encoding or self._file.encoding)
            )
        except (UnicodeDecodeError, LookupError):
            raise DataError(
                f"Its text {char.value[:30]!r} is not {encoding or self._file.encoding}. Pass the "
                "encoding of the computer that saved it, such as encoding='cp1252'."
            ) from None


def _as_character(number: float) -> str:
    """Write a number as R does: to 15 digits, with an exponent only if that is shorter."""
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    return min(fixed, np.format_float_scientific(rounded, trim="-"), key=len).replace("inf", "Inf")
