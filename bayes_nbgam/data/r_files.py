"""Reading the tables in R's .rds and .RData files, from the tree that rdata parses.

rdata's own conversion loses dates and value labels, and fails on a workspace's other objects.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import as_cells
from bayes_nbgam.data.formats import if_damaged, library
from bayes_nbgam.data.labelled import Labels
from bayes_nbgam.data.packing import Content, choose
from bayes_nbgam.data.r_objects import Node
from bayes_nbgam.data.r_parsing import parse
from bayes_nbgam.data.typed import Typed, as_numbers, as_times
from bayes_nbgam.errors import DataError, DataWarning, listing, warn

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(content: Content, encoding: str | None) -> Typed:
    """Read a data frame, a contingency table, or a matrix with column names."""
    library("rdata", "R files", "r")
    is_workspace = content.raw.startswith(b"RD")
    with if_damaged(
        "It is an R file that is damaged, or holds an object that only R can read",
        "Save the table alone, with saveRDS().",
    ):
        root = Node.root(parse(content.raw), encoding, content)
        objects = root.pairs() if is_workspace else {"": root}
        found = dict(pair for name, node in objects.items() for pair in _tables(name, node))
        if not found:
            held = f", but only {listing(objects)}" if is_workspace and objects else ""
            raise DataError(f"It holds no data frame{held}. Save one with saveRDS().")
        # A workspace's matrices and tables are more often results than data.
        frames = [name for name, node in found.items() if "data.frame" in node.classes]
        frames = frames or [name for name, node in found.items() if _is_list_of_columns(node)]
        names = frames if frames and content.sheet is None else found
        node = found[choose(names, content.sheet, content.within)]
        if "data.frame" in node.classes or _is_list_of_columns(node):
            return _data_frame(node)
        return Typed(_counts(node) if "table" in node.classes else _matrix(node))


def _tables(name: str, node: Node) -> Iterator[tuple[str, Node]]:
    is_matrix = node.type in ("INT", "REAL") and len(axes := node.dimnames()) == 2 and axes[1]
    if is_matrix or "data.frame" in node.classes or "table" in node.classes:
        yield name, node
    elif node.type == "VEC" and not node.classes:
        if _is_list_of_columns(node):
            yield name, node
        keys = node.texts("names") or [""] * len(node.items())
        for place, (key, item) in enumerate(zip(keys, node.items(), strict=True), 1):
            yield from _tables(f"{name}${key or place}".removeprefix("$"), item)


def _is_wide(node: Node) -> bool:
    """Tell whether an object is a matrix of numbers. That of scale() has but one column."""
    shape = node.numbers("dim")
    is_plain = node.type in ("LGL", "INT", "REAL") and {*node.classes} <= {"AsIs", "matrix", "poly"}
    return is_plain and len(shape) == 2 and shape[1] > 1


def _is_list_of_columns(node: Node) -> bool:
    """Recognise the list of vectors and matrices that R's users give as data to a model."""
    if node.type != "VEC" or node.classes or not (names := node.texts("names")) or not all(names):
        return False
    items = node.items()
    plain = [item for item in items if not _is_wide(item)]
    if len(plain) in (0, len(items)) or any(item.type not in _VECTORS for item in plain):
        return False
    return len({int((item.numbers("dim") or [len(item.values())])[0]) for item in items}) == 1


def _data_frame(node: Node) -> Typed:
    columns, labels, odd = {}, {}, []
    names = [name or f"V{place}" for place, name in enumerate(node.texts("names"), 1)]
    if (index := pd.Index(names)).has_duplicates:
        twice = listing(index[index.duplicated()].unique())
        raise DataError(f"More than one column is named {twice}. Rename them in R.")
    for name, item in zip(names, node.items(), strict=True):
        if _is_wide(item):
            cells = item.values().to_numpy(float, na_value=np.nan)
            matrix = cells.reshape(-1, int(item.numbers("dim")[0])).T.copy()
            columns[name] = pd.Series(as_cells(matrix))
            continue
        if item.type not in _VECTORS or np.prod(item.numbers("dim")[1:]) > 1:
            odd.append(name)
            continue
        columns[name] = _column(item)
        if "labels" in item.attributes and columns[name].dtype.kind not in "mMb":
            columns[name], labels[name] = _declared(item, columns[name])
    if odd:
        message = f"Columns without one plain value in each row were left out: {listing(odd)}."
        warn(message, DataWarning)
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame(columns, copy=False)
    if "row.names" in node.attributes:
        frame = _with_row_names(frame, node.attributes["row.names"].values())
    return Typed(frame, labels)


def _with_row_names(frame: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    # R stores the names that only count the rows as NA and their number.
    if len(names) != len(frame) or names.hasnans:
        return frame
    only_counts = (names.astype(str) == np.arange(1, len(frame) + 1).astype(str)).all()
    return frame if only_counts else frame.set_axis(pd.Index(names))


def _column(node: Node) -> pd.Series:
    values, classes = node.values(), node.classes
    if "factor" in classes:
        levels = node.attributes["levels"].values()
        # addNA() makes a level of NA, which R then models like any other.
        merged, distinct = pd.factorize(levels.fillna("NA"))
        codes = np.append(merged, -1)[values.fillna(0).to_numpy(int) - 1]
        return pd.Series(pd.Categorical.from_codes(codes, distinct, "ordered" in classes))
    if "Date" in classes or "POSIXct" in classes:
        return as_times(values, _SECONDS["days" if "Date" in classes else "secs"], "1970-01-01")
    if "difftime" in classes:
        return as_times(values, _SECONDS[node.texts("units")[0]], None)
    if "integer64" in classes:
        whole = pd.Series(node.value.view(np.int64))
        return whole.mask(whole == np.iinfo(np.int64).min)
    return as_numbers(values) if node.type == "REAL" else values


def _declared(node: Node, column: pd.Series) -> tuple[pd.Series, Labels]:
    """Give a haven column without the values that it declares missing, and the others' labels."""

    def is_gap(values: pd.Series) -> Any:
        gaps = values.isna()
        if "na_values" in node.attributes:
            gaps |= values.isin(node.attributes["na_values"].values())
        if "na_range" in node.attributes:
            low, high = node.numbers("na_range")
            gaps |= values.between(low, high)
        return gaps

    codes = node.attributes["labels"].values()
    pairs = zip(codes, node.attributes["labels"].texts("names"), is_gap(codes), strict=False)
    return column.mask(is_gap(column)), {code: label for code, label, gap in pairs if not gap}


def _matrix(node: Node) -> pd.DataFrame:
    rows, names = node.dimnames()
    cells = node.values().to_numpy().reshape((-1, len(names)), order="F")
    frame = pd.DataFrame(cells, columns=names).apply(as_numbers)
    if frame.columns.has_duplicates:
        raise DataError("Its matrix has columns of the same name. Rename them in R.")
    return _with_row_names(frame, pd.Series(rows))


def _counts(node: Node) -> pd.DataFrame:
    """Lay a contingency table out as R's as.data.frame does, with the counts in `Freq`."""
    levels, counts = node.dimnames(), as_numbers(node.values())
    names = node.attributes["dimnames"].texts("names") or [""] * len(levels)
    codes = np.unravel_index(np.arange(len(counts)), tuple(map(len, levels)), order="F")
    columns = {
        name or f"Var{place}": pd.Categorical.from_codes(code, pd.Index(level))
        for place, (name, code, level) in enumerate(zip(names, codes, levels, strict=True), 1)
    }
    if len({*columns, "Freq"}) <= len(levels):
        raise DataError("Its table's dimensions need distinct names other than 'Freq'.")
    return pd.DataFrame({**columns, "Freq": counts})
