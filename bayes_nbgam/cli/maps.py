"""Read the neighbours, polygons and matrices that a formula names in `xt`."""

import json
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_nbgam.data.reading import read_table
from bayes_nbgam.errors import DataError, ModelError


def map_files(arguments: Namespace) -> list[str]:
    """List the files that the flags name."""
    return [path for flag in _READERS for _, path in getattr(arguments, flag)]


def read_maps(arguments: Namespace) -> dict[str, object]:
    """Read each file, under the name that it has in the formula."""
    found: dict[str, object] = {}
    for flag, reader in _READERS.items():
        for given, path in getattr(arguments, flag):
            if (name := given or flag) in found:
                raise ModelError(f"Two files are named '{name}'. Write --{flag} NAME=FILE.")
            if not any(name in formula for formula in arguments.formula):
                raise ModelError(
                    f"--{flag} '{path}' is not used. Name it in the formula, as in "
                    f"s(area, bs='mrf', xt=list({_ENTRIES[flag]}={name}))."
                )
            found[name] = reader(path)
    return found


def _text(path: str) -> str:
    try:
        return Path(os.path.expanduser(path)).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise DataError(f"'{path}' cannot be read as UTF-8 text: {error}.") from None


def _json(path: str) -> dict[str, Any] | None:
    if not path.lower().endswith("json"):
        return None
    try:
        content = json.loads(_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise DataError(f"'{path}' is not JSON: {error}.") from None
    if not isinstance(content, dict):
        raise DataError(f"'{path}' must hold one JSON object.")
    return content


def _labelled(path: str, n_labels: int, **options: Any) -> pd.DataFrame:
    """Read a table whose first columns hold names, which must keep their leading zeros."""
    table = read_table(path, **options)
    if not isinstance(table.index, pd.RangeIndex):
        return table.reset_index()
    return read_table(path, factors=list(table.columns[:n_labels]), **options)


def _gal(path: str) -> dict[str, list[str]]:
    """Read GeoDa's format: a heading, then each area, its number of neighbours, and those."""
    words, found, at = _text(path).partition("\n")[2].split(), {}, 0
    while at < len(words):
        count = words[at + 1] if at + 1 < len(words) else ""
        if not count.isdecimal() or (end := at + 2 + int(count)) > len(words):
            raise DataError(f"'{path}' is not a GAL file, or is cut short at '{words[at]}'.")
        found[words[at]], at = words[at + 2 : end], end
    return found


def _neighbours(path: str) -> object:
    if (content := _json(path)) is not None:
        return content
    if path.lower().endswith(".gal"):
        return _gal(path)
    table = _labelled(path, 2)
    if table.shape[1] != 2 or table.iloc[:, 0].isna().any():
        raise DataError(
            f"'{path}' must have two columns: an area, and a neighbour or a blank for an island. "
            "For a matrix, use --matrix."
        )
    found: dict[object, list[object]] = {}
    for area, other in table.itertuples(index=False):
        found.setdefault(area, [])
        if not pd.isna(other):
            found[area].append(other)
            found.setdefault(other, []).append(area)
    return found


def _polygons(path: str) -> object:
    if (content := _json(path)) is not None:
        return content
    table = _labelled(path, 1) if not path.lower().endswith((".shp", ".gpkg")) else pd.DataFrame()
    if table.shape[1] != 3:
        raise DataError(f"'{path}' must be GeoJSON, or a table of three columns: area, x and y.")
    return table


def _matrix(path: str) -> object:
    table = _labelled(path, 1, header_row=1) if path.lower().endswith(_TEXT) else _labelled(path, 1)
    if table.shape[1] != len(table) + 1:
        raise DataError(f"'{path}' must be a square table, with the levels along its top and side.")
    return table.set_index(table.columns[0])


_TEXT = (".csv", ".tsv", ".txt")
_READERS: dict[str, Callable[[str], object]] = {
    "neighbours": _neighbours,
    "polygons": _polygons,
    "matrix": _matrix,
}
_ENTRIES = {"neighbours": "nb", "polygons": "polys", "matrix": "penalty"}
