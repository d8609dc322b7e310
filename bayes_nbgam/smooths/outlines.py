"""The polygons of areas: reading them, and finding which touch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from bayes_nbgam.arrays import Matrix, Vector, as_floats
from bayes_nbgam.errors import DataError, FormulaError, listing
from bayes_nbgam.saved import saved_as
from bayes_nbgam.smooths.level_matrix import LevelMatrix, level_names

# Corners this near, as a share of the map's width, differ only by rounding.
_SAME_CORNER = 1e-9


@saved_as("outlines")
@dataclass(frozen=True, eq=False)
class Outlines:
    """Closed rings, end to end in `corners`. Ring i has `sizes[i]` of them, for `owners[i]`.

    A ring inside another of the same area is a hole. Corners `in_degrees` are longitudes and
    latitudes.
    """

    names: tuple[str, ...]
    corners: Matrix
    sizes: Vector
    owners: Vector
    in_degrees: bool

    def rings(self) -> dict[str, list[Matrix]]:
        """Give each area's rings."""
        found: dict[str, list[Matrix]] = {name: [] for name in self.names}
        pieces = np.split(self.corners, np.cumsum(self.sizes)[:-1])
        for owner, ring in zip(self.owners, pieces, strict=True):
            found[self.names[owner]].append(ring)
        return found

    def touching(self) -> LevelMatrix:
        """Give the adjacency of areas that share a corner."""
        distinct, corner = np.unique(self.corners @ np.array([1, 1j]), return_inverse=True)
        points, n = np.column_stack([distinct.real, distinct.imag]), len(distinct)
        reach = _SAME_CORNER * np.ptp(points, axis=0).max()
        first, second = KDTree(points).query_pairs(reach, output_type="ndarray").T
        near = sparse.csr_array((np.ones(len(first)), (first, second)), (n, n))
        places = np.repeat(self.owners, self.sizes), corner
        has = sparse.csr_array((np.ones(len(corner)), places), (len(self.names), n))
        shared = has @ (near + near.T + sparse.eye_array(n)) @ has.T
        return LevelMatrix(sparse.csr_array(shared > 0, dtype=float), self.names)


def has_polygons(given: Any) -> bool:
    """Tell whether something is a GeoDataFrame, a GeoSeries or a GeoJSON collection."""
    is_table = isinstance(given, pd.DataFrame | pd.Series)
    return hasattr(type(given), "geometry") if is_table else _is_geojson(given)


def _is_geojson(given: Any) -> bool:
    return isinstance(given, Mapping) and str(given.get("type")) == "FeatureCollection"


def read_outlines(given: Any, column: str, levels: Sequence[str], label: str) -> Outlines:
    """Read polygons. Those of a table or of GeoJSON are named by `column`, if they have it."""
    labels, shapes = _named_shapes(given, column, label)
    owners = level_names(labels, levels)
    names = tuple(dict.fromkeys(owners))
    place = {name: i for i, name in enumerate(names)}
    # A table with a row for each area and year repeats its polygons.
    rings = {
        (place[owner], ring.tobytes()): ring
        for owner, shape in zip(owners, shapes, strict=True)
        for ring in _rings(shape, f"In {label}, the polygon of '{owner}'")
    }
    drawn = {owner for owner, _ in rings}
    if not rings or len(drawn) < len(names):
        empty = [name for name in names if place[name] not in drawn]
        raise DataError(f"{label} has no polygon for {listing(empty) or 'any area'}.")
    sizes, at = np.array([len(ring) for ring in rings.values()]), np.array([i for i, _ in rings])
    corners = np.concatenate(list(rings.values()))
    in_degrees = _claims_degrees(given) and bool(abs(corners[:, 1]).max() <= 90)
    return Outlines(names, corners, sizes, at, in_degrees)


def _claims_degrees(given: Any) -> bool:
    """GeoJSON is in degrees by its standard, though some files do not follow that."""
    if isinstance(given, pd.DataFrame) and not has_polygons(given):
        return str(given.columns[2]).lower() in ("lat", "latitude")
    return bool(getattr(getattr(given, "crs", None), "is_geographic", _is_geojson(given)))


def _named_shapes(given: Any, column: str, label: str) -> tuple[list[Any], list[Any]]:
    if isinstance(given, pd.DataFrame) and has_polygons(given):
        return list(given.get(column, given.index)), list(given.geometry)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 3:
        groups = list(given.groupby(given.columns[0], observed=True, sort=False))
        return [area for area, _ in groups], [part.iloc[:, 1:].to_numpy() for _, part in groups]
    if _is_geojson(given):
        features = given.get("features") or ()
        labels = [(item.get("properties") or {}).get(column, item.get("id")) for item in features]
        if any(name is None for name in labels):
            raise DataError(
                f"In {label}, each feature needs its area's name, as the property '{column}' or "
                "as its id."
            )
        return labels, [item.get("geometry") for item in features]
    if isinstance(given, Mapping | pd.Series):
        return list(given.keys()), [shape for _, shape in given.items()]
    raise FormulaError(
        f"In {label}, polys is a {type(given).__name__}. Give a GeoDataFrame, GeoJSON, a table "
        "with the three columns area, x and y, or a dict from each area to a matrix of its corners."
    )


def _rings(shape: Any, place: str) -> Iterator[Matrix]:
    """Read a geometry, or a matrix of corners in which a ring ends where it began or at NaN."""
    shape = getattr(shape, "__geo_interface__", shape)
    if shape is None:
        return
    if not isinstance(shape, Mapping):
        corners = _corners(shape, place, (2,))
        pieces = np.split(corners, np.flatnonzero(np.isnan(corners).any(axis=1)))
        rings = [x for piece in pieces for x in _closed(piece[~np.isnan(piece).any(axis=1)])]
    elif (kind := shape.get("type")) in ("Polygon", "MultiPolygon"):
        given = shape.get("coordinates") or ()
        polygons = [given] if kind == "Polygon" else given
        rings = [_corners(ring, place, (2, 3)) for polygon in polygons for ring in polygon]
    else:
        raise DataError(f"{place} is a {kind}, which has no outline. For points, use s(x, y).")
    for ring in (ring for ring in rings if len(ring)):
        if len(ring) < 3 or not np.isfinite(ring).all():
            raise DataError(f"{place} needs at least three corners, all finite.")
        yield ring


def _closed(corners: Matrix) -> Iterator[Matrix]:
    while len(corners):
        back = np.flatnonzero((corners[3:] == corners[0]).all(axis=1)) + 4
        end = back[0] if len(back) and len(corners) - back[0] >= 3 else len(corners)
        yield corners[:end]
        corners = corners[end:]


def _corners(given: Any, place: str, widths: tuple[int, ...]) -> Matrix:
    corners = as_floats(given)
    if corners.ndim != 2 or corners.shape[1] not in widths:
        raise DataError(f"{place} must be a matrix with a row for each corner, and two columns.")
    return np.array(corners[:, :2])
