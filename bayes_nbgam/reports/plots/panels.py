"""Estimates with intervals, as curves, surfaces, points or maps, by what they vary over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from bayes_nbgam.arrays import Vector
from bayes_nbgam.reports.plots.maps import aspect_of, draw_map
from bayes_nbgam.reports.plots.page import COLOURS, GREY, Page, guide, name, page, plain
from bayes_nbgam.smooths.outlines import Outlines

_MOST_LABELS = 60
_MOST_SLICES = 12
_STYLES = ("-", "--", "-.", ":")
_MARKERS = "osD^v<>"


@dataclass(frozen=True)
class Panel:
    """One set of axes.

    Attributes
    ----------
    title, quantity
        The heading, and the name of what is estimated.
    grid
        What the estimates vary over, in columns that are categorical or not.
    values
        `estimate`, `lower` and `upper` for each row of `grid`.
    reference
        The value that means no effect.
    data
        Observed values of the columns of `grid`, for a rug.
    points
        A height for each row of `data`.
    ranked
        Whether levels are sorted by their estimates.
    log
        Whether the estimates are ratios.
    outlines
        The polygons of the grid's one factor, for a map.
    """

    title: str
    quantity: str
    grid: pd.DataFrame
    values: pd.DataFrame
    reference: float | None = None
    data: pd.DataFrame | None = None
    points: Vector | None = None
    ranked: bool = False
    log: bool = False
    outlines: Outlines | None = None

    @property
    def factors(self) -> list[str]:
        """The categorical columns of the grid."""
        return [key for key in self.grid.columns if self.grid[key].dtype == "category"]

    @property
    def measures(self) -> list[str]:
        """The other columns."""
        return [key for key in self.grid.columns if key not in self.factors]


def _groups(panel: Panel, keys: list[str]) -> list[tuple[str, Vector]]:
    if not keys:
        return [("", np.arange(len(panel.grid)))]
    found = panel.grid.groupby(keys, observed=True, sort=False).indices
    ordered = sorted(found.items(), key=lambda item: item[1][0])
    return [(_label(key), np.asarray(at)) for key, at in ordered]


def _label(key: object) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_label, key))
    if isinstance(key, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(key).round("s")).removesuffix(" 00:00:00")
    return f"{key:.4g}" if isinstance(key, float) else str(key)


def _slices(panel: Panel) -> Iterator[Panel]:
    """Cut a grid of more than two measures, or of two and a factor, into surfaces."""
    shown = panel.measures[:2]
    rest = [key for key in panel.grid.columns if key not in shown]
    if len(shown) < 2 or not rest:
        yield panel
        return
    groups = _groups(panel, rest)
    for label, at in groups[:_MOST_SLICES]:
        title = f"{panel.title}\n{', '.join(rest)} = {label}"
        title += f" (of {len(groups)})" * (len(groups) > _MOST_SLICES)
        grid, values = panel.grid.iloc[at][shown], panel.values.iloc[at]
        yield replace(panel, title=title, grid=grid, values=values)


def _numbers(column: pd.Series) -> Vector:
    if column.dtype.kind == "M":
        return dates.date2num(column.to_numpy())
    return (
        column.to_numpy() / np.timedelta64(1, "D")
        if column.dtype.kind == "m"
        else column.to_numpy(float)
    )


def _scale(axis: Axis, column: pd.Series) -> str:
    """Set an axis's ticks for a column, and give its label."""
    if column.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        whole = np.ptp(_numbers(column)) >= 4
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    return f"{column.name}{' (days)' * (column.dtype.kind == 'm')}"


def _legend(
    ax: Axes, handles: Sequence[Artist], labels: list[str], keys: list[str], **place: Any
) -> None:
    if len(labels) > 1:
        title = plain(", ".join(keys).strip()) or None
        texts = [plain(label) for label in labels]
        ax.legend(handles, texts, title=title, fontsize=8, title_fontsize=8, **place)


def _observed(ax: Axes, panel: Panel, x: Vector) -> None:
    if panel.points is None:
        axis = ax.get_xaxis_transform()
        ax.vlines(np.unique(x), 0, 0.025, "black", transform=axis, linewidth=0.5, alpha=0.5)
    else:
        ax.scatter(x, panel.points, s=6, color=GREY, alpha=0.4, linewidths=0, zorder=0)


def _curves(ax: Axes, panel: Panel) -> None:
    column, groups = panel.grid[panel.measures[0]], _groups(panel, panel.factors)
    x, few, handles = _numbers(column), len(groups) <= len(COLOURS), []
    y, lower, upper = (panel.values[key].to_numpy() for key in ("estimate", "lower", "upper"))
    for i, (_, at) in enumerate(groups):
        if few:
            ax.fill_between(x[at], lower[at], upper[at], color=COLOURS[i], alpha=0.2, linewidth=0)
            handles += ax.plot(x[at], y[at], color=COLOURS[i], linestyle=_STYLES[i % 4])
        else:
            ax.plot(x[at], y[at], color=colormaps["viridis"](0.9 * i / len(groups)), linewidth=0.8)
    if few:
        _legend(ax, handles, [label for label, _ in groups], panel.factors)
    if panel.data is not None:
        _observed(ax, panel, _numbers(panel.data[column.name]))
    if panel.reference is not None:
        guide(ax.axhline, panel.reference)
    note = "" if few else f"\n{len(groups):,} levels of {', '.join(panel.factors)}; no intervals"
    name(ax, panel.title + note, _scale(ax.xaxis, column), panel.quantity)


def _surface(ax: Axes, panel: Panel) -> None:
    first, second = (panel.grid[key] for key in panel.measures)
    x, column = np.unique(_numbers(first), return_inverse=True)
    y, row = np.unique(_numbers(second), return_inverse=True)
    z = np.full((len(y), len(x)), np.nan)
    z[row, column] = panel.values["estimate"]
    colours: dict[str, Any] = {"cmap": "viridis"}
    if panel.reference is not None:
        reach = np.nanmax(np.abs(z - panel.reference)) or 1.0
        ends = {"vmin": panel.reference - reach, "vmax": panel.reference + reach}
        colours = {"cmap": "RdBu_r", **ends}
    filled = ax.contourf(x, y, z, levels=12, **colours)
    ax.contour(filled, colors="black", linewidths=0.3, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax, label=plain(panel.quantity, 32))
    note = "no intervals"
    if panel.reference is not None:
        note, inside = f"hatched where the interval holds {panel.reference:g}", z * 0
        ends = panel.values[["lower", "upper"]].to_numpy() - panel.reference
        inside[row, column] += ends.prod(axis=1) <= 0
        hatched = ax.contourf(x, y, inside, [0.5, 1.5], colors="none", hatches=["///"])
        hatched.set(edgecolor=(0, 0, 0, 0.25), linewidth=0)
    if panel.data is not None:
        across, up = (_numbers(panel.data[key]) for key in panel.measures)
        ax.scatter(across, up, s=2, color="black", alpha=0.3, linewidths=0)
    name(ax, f"{panel.title}\n{note}", _scale(ax.xaxis, first), _scale(ax.yaxis, second))


def _points(ax: Axes, panel: Panel) -> None:
    keys = panel.factors
    dodged = len(keys) == 2 and not panel.ranked and panel.grid[keys[1]].nunique() <= len(COLOURS)
    along, across = (keys[:1], keys[1:]) if dodged else (keys, [])
    levels, groups = _groups(panel, along), _groups(panel, across)
    y, lower, upper = (panel.values[key].to_numpy() for key in ("estimate", "lower", "upper"))
    if panel.ranked:
        levels.sort(key=lambda level: -y[level[1][0]])
    place, handles, many = np.zeros(len(y)), [], len(levels) > _MOST_LABELS
    for i, (_, at) in enumerate(levels):
        place[at] = i
    for i, (_, at) in enumerate(groups):
        height = place[at] + (i - (len(groups) - 1) / 2) * 0.6 / len(groups)
        width, alpha = (0.5, 0.4) if many else (1.5, None)
        ax.hlines(height, lower[at], upper[at], color=COLOURS[i], linewidth=width, alpha=alpha)
        handles += ax.plot(y[at], height, _MARKERS[i], color=COLOURS[i], markersize=4 - 3 * many)
    _legend(ax, handles, [label for label, _ in groups], across, loc="upper right", ncols=4)
    labels = [] if many else [plain(label, 36) for label, _ in levels]
    ax.set_yticks(range(len(labels)), labels, fontsize=9 if len(labels) <= 15 else 7)
    ax.set_ylim(len(levels) - 0.5, -0.5 - 0.2 * len(levels) * (len(groups) > 1))
    if panel.log:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        ticks = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 2.5 else (1,)
        plain_ticks = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(plain_ticks if decades < 0.4 else ticker.LogLocator(subs=ticks))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if panel.reference is not None:
        guide(ax.axvline, panel.reference)
    name(ax, panel.title, panel.quantity, ", ".join(along) + f" ({len(levels):,} levels)" * many)


def _map(ax: Axes, panel: Panel, outlines: Outlines, alike: Sequence[Panel]) -> None:
    """Draw a map whose colours also cover the estimates of the panels that are `alike`."""
    reach = max(item.values["estimate"].abs().max() for item in alike)
    areas = panel.grid[panel.factors[0]].to_numpy()
    values = dict(zip(areas, panel.values["estimate"], strict=True))
    unsure = areas[panel.values["lower"] * panel.values["upper"] <= 0]
    draw_map(ax, outlines, values, unsure, reach, panel.quantity)
    name(ax, f"{panel.title}\nhatched where the interval holds 0", "", "")


def _height(panel: Panel) -> float:
    if panel.outlines is not None:
        wide, high = np.ptp(panel.outlines.corners, axis=0)
        return float(np.clip(1 + 3 * aspect_of(panel.outlines) * high / (wide or 1), 3.1, 5.5))
    count = 0 if panel.measures else len(panel.grid)
    return float(np.clip(1 + 0.14 * count * (count <= 2 * _MOST_LABELS), 3.1, 8))


def draw_panels(panels: Sequence[Panel], caption: str, same_scale: bool = False) -> Page:
    """Draw panels on one page. With `same_scale`, curves or maps of one quantity share limits."""
    shown = [piece for panel in panels for piece in _slices(panel)]
    figure, axes = page(len(shown), caption, max(map(_height, shown)))
    for ax, panel in zip(axes, shown, strict=True):
        if panel.outlines is None:
            (_points, _curves, _surface)[len(panel.measures)](ax, panel)
        else:
            maps = [item for item in shown if item.outlines and item.quantity == panel.quantity]
            _map(ax, panel, panel.outlines, maps if same_scale else [panel])
    alike: dict[str, list[Axes]] = {}
    for ax, panel in zip(axes, shown, strict=True):
        if same_scale and len(panel.measures) == 1:
            alike.setdefault(panel.quantity, []).append(ax)
    for group in alike.values():
        ends = [ax.get_ylim() for ax in group]
        for ax in group:
            ax.set_ylim(np.min(ends), np.max(ends))
    return figure
