"""Which areas are next to which, from any of the forms in which users hold that."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam.errors import DataError, FormulaError, listing
from bayes_nbgam.smooths.basis import BasisSpec
from bayes_nbgam.smooths.level_matrix import LevelMatrix, level_names, read_matrix
from bayes_nbgam.smooths.outlines import Outlines, has_polygons, read_outlines


def area_levels(spec: BasisSpec, bs: str) -> tuple[str, ...]:
    """Give the levels of a term's one factor."""
    if (levels := spec.levels[0]) is None or len(spec.levels) > 1:
        raise DataError(
            f"{spec.label} needs one factor of areas for bs='{bs}'. "
            f"Write s(factor({spec.covariates[0]}), bs='{bs}', xt=list(nb=neighbours))."
        )
    return levels


def outlines_of(
    spec: BasisSpec, given: Mapping[str, Any], levels: Sequence[str]
) -> Outlines | None:
    """Read the polygons in `xt`, if it has any."""
    polygons = given.get("polys")
    if polygons is None and has_polygons(given.get("nb")):
        polygons = given["nb"]
    if polygons is None:
        return None
    column = re.sub(r"^(?:factor|as\.factor|C)\(([^,]+).*\)$", r"\1", spec.covariates[0])
    outlines = read_outlines(polygons, column.strip("`"), levels, spec.label)
    drawn = set(outlines.names)
    if missing := [level for level in levels if level not in drawn]:
        raise DataError(
            f"{spec.label} has no polygon for {listing(missing)}. The polygons are named "
            f"{listing(outlines.names, 5)}. Name them by a column '{column}', or by their index."
        )
    return outlines


def adjacency_of(
    given: Any, outlines: Outlines | None, levels: Sequence[str], label: str
) -> LevelMatrix:
    """Give the weights between neighbours: the factor's levels first, then areas with no rows."""
    if outlines is not None and (given is None or has_polygons(given)):
        found = outlines.touching()
    else:
        found = _read(given, levels, label)
    fix = "Add each to nb, with an empty list for an island."
    found = found.for_levels(levels, "nb", label, fix)
    weights = sparse.csr_array(found.values - sparse.diags_array(found.values.diagonal()))
    weights.eliminate_zeros()
    if not weights.nnz:
        raise DataError(
            f"In {label}, no area has a neighbour. List the neighbours, or use bs='re'."
        )
    if weights.data.min() < 0:
        raise DataError(
            f"In {label}, nb has negative entries. Give 1 for neighbours and 0 for the rest. A "
            "penalty matrix goes in xt=list(penalty=...), with bs='mrf'."
        )
    links = replace(found, values=sparse.csr_array(weights > 0, dtype=float))
    if (pair := links.asymmetry()) is not None:
        area, other = (found.names[i] for i in pair)
        raise DataError(
            f"In {label}, '{area}' lists '{other}' as a neighbour, but '{other}' does not "
            f"list '{area}'. List each pair both ways."
        )
    counts = np.diff(weights.indptr)
    is_row_standardised = np.allclose(weights.data * np.repeat(counts, counts), 1)
    return links if is_row_standardised else replace(found, values=weights).symmetric("nb", label)


def _read(given: Any, levels: Sequence[str], label: str) -> LevelMatrix:
    if given is None or isinstance(given, str):
        raise FormulaError(
            f"{label} needs its neighbours: xt=list(nb=neighbours), where neighbours is a dict "
            "from each area to a list of the areas next to it, a matrix, or libpysal's weights. "
            "Or give polygons, as xt=list(polys=shapes)."
        )
    if isinstance(given, Mapping | pd.Series):
        return _from_lists(dict(given.items()), levels, label)
    # libpysal's W and Graph.
    for name in ("id_order", "unique_ids"):
        if hasattr(type(given), name) and hasattr(type(given), "sparse"):
            given = given.sparse, list(getattr(given, name))
    return read_matrix(given, levels, "nb", label)


def _from_lists(given: Mapping[Any, Any], levels: Sequence[str], label: str) -> LevelMatrix:
    """Read neighbours as names or, failing that, as R's positions counted from 1."""
    lists = [
        list(near) if isinstance(near, Iterable) and not isinstance(near, str) else [near]
        for near in given.values()
    ]
    names, entries = level_names(given, levels), [other for near in lists for other in near]
    place, others = {name: i for i, name in enumerate(names)}, level_names(entries, names)
    rows = np.repeat(np.arange(len(names)), [len(near) for near in lists]).astype(np.intp)
    if not (unknown := [other for other in others if other not in place]):
        columns = np.array([place[other] for other in others], dtype=np.intp)
    elif all(isinstance(area, str) for area in given) and all(
        other in range(len(names) + 1) for other in entries
    ):
        columns = np.array(entries, dtype=np.intp) - 1
        # R's spdep lists a lone 0 for an island. Any other 0 shows a count that starts there.
        is_lone = np.bincount(rows)[rows] == 1
        if (~is_lone & (columns < 0)).any():
            raise DataError(f"In {label}, positions in nb must be counted from 1, or be names.")
        rows, columns = rows[columns >= 0], columns[columns >= 0]
    else:
        raise DataError(
            f"{label} lists {listing(dict.fromkeys(unknown))} as neighbours, but nb has no "
            "such areas. Give every area an entry of its own."
        )
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(names), len(names)))
    return LevelMatrix(sparse.csr_array(links > 0, dtype=float), names)
