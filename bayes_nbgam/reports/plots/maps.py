"""Estimates for areas, as the colours of their polygons."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import CenteredNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.reports.plots.page import GREY, plain
from bayes_nbgam.smooths.outlines import Outlines


def _path(rings: list[Matrix]) -> Path:
    """Join an area's rings. Matplotlib leaves a hole empty only if it winds the other way."""
    plain_rings = [Path(ring) for ring in rings]
    low, high = (np.array([end(ring, axis=0) for ring in rings]) for end in (np.min, np.max))
    wound = []
    for i, ring in enumerate(rings):
        around = np.flatnonzero(((low <= low[i]) & (high >= high[i])).all(axis=1))
        depth = sum(plain_rings[j].contains_points(ring).mean() > 0.5 for j in around if j != i)
        x, y = (ring - ring[0]).T
        is_anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
        corners = ring if is_anticlockwise != depth % 2 else ring[::-1]
        wound.append(Path(np.vstack([corners, corners[0]]), closed=True))
    return Path.make_compound_path(*wound)


def aspect_of(outlines: Outlines) -> float:
    """Give the length on the page of one unit northwards, against one eastwards."""
    latitudes = outlines.corners[:, 1]
    middle = (latitudes.min() + latitudes.max()) / 2
    return float(1 / np.cos(np.radians(middle))) if outlines.in_degrees else 1.0


def draw_map(
    ax: Axes,
    outlines: Outlines,
    values: dict[str, float],
    unsure: Iterable[str],
    reach: float,
    quantity: str,
) -> None:
    """Colour each area, from -reach to reach, and hatch those that are `unsure`."""
    paths = {area: _path(rings) for area, rings in outlines.rings().items()}
    filled = PathCollection(
        list(paths.values()),
        array=np.array([values.get(area, np.nan) for area in paths]),
        cmap=colormaps["RdBu_r"].with_extremes(bad="#bbbbbb"),
        norm=CenteredNorm(0.0, reach or 1.0),
        edgecolors=GREY,
        linewidths=min(4 / len(paths) ** 0.5, 0.6) * (len(paths) <= 5000),
    )
    ax.add_collection(filled, autolim=False)
    # One path for them all, since a hatch is drawn afresh for each.
    joined = Path.make_compound_path(*(paths[area] for area in unsure if area in paths))
    faint = (0, 0, 0, 0.25)
    ax.add_artist(PathPatch(joined, fill=False, hatch="///", edgecolor=faint, linewidth=0))
    ax.update_datalim(outlines.corners)
    ax.margins(0.01)
    ax.set_aspect(aspect_of(outlines))
    ax.set_axis_off()
    ax.figure.colorbar(filled, ax=ax, label=plain(quantity, 32), shrink=0.75)
