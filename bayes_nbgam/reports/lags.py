"""The panels that show an exposure's effect by lag, cumulated over lags, and in total."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector
from bayes_nbgam.effects.lags import LagContrasts
from bayes_nbgam.reports.plots.page import COLOURS
from bayes_nbgam.reports.plots.panels import Panel

_RATIOS = {"log": "rate ratio", "logit": "odds ratio"}
_TAILS = (0.01, 0.99)


def _quantity(contrasts: LagContrasts, exponentiate: bool) -> str:
    design = contrasts.fit.spec.design
    parameter, link = design.blocks[contrasts.placements[0].block].parameter, design.family.link
    if parameter != "mean":
        return f"exp(effect on {parameter})" if exponentiate else f"effect on {parameter}"
    return _RATIOS.get(link, "exp(effect)") if exponentiate else f"effect ({link} scale)"


def _telling_values(contrasts: LagContrasts) -> Vector:
    """Choose a low and a high exposure, in round numbers."""
    spec, seen = contrasts.fit.spec, contrasts.values
    if spec.in_memory and (name := contrasts.exposure.columns[0]) in (used := spec.rows.used):
        seen = np.hstack(used[name].tolist())
    low, high = np.quantile(seen, _TAILS)
    if low == high:
        low, high = contrasts.values[[0, -1]]
    unit = 10.0 ** np.floor(np.log10((high - low) / 10)) if high > low else 1.0
    return np.unique([np.ceil(low / unit) * unit, np.floor(high / unit) * unit])


def _panel(
    contrasts: LagContrasts, kind: str, exponentiate: bool, intervals: tuple[float, bool, bool]
) -> Panel:
    total, name = kind == "total", contrasts.exposure.name
    values = contrasts.summarise(kind == "cumulative", total, exponentiate, *intervals)
    grid = contrasts.grid(total)
    # The axes come first: the exposure for a total, and otherwise the lag.
    grid = grid[grid.columns[::-1]]
    for key in grid.columns[0 if total else 1 :]:
        if grid[key].dtype != "category" and grid[key].nunique() <= len(COLOURS):
            labels = grid[key].map("{:.6g}".format if grid[key].dtype.kind == "f" else str)
            grid = grid.assign(**{key: pd.Categorical(labels, labels.unique())})
    if total and grid.dtypes.iloc[0] != "category":
        grid = grid.sort_values(name, kind="stable")
    axis, first, last = contrasts.axis, contrasts.lags[0], contrasts.lags[-1]
    title = {
        "each": f"At each {axis}",
        "cumulative": f"Cumulated from {axis} {first:g}",
        "total": f"Total of {axis}s {first:g} to {last:g}",
    }[kind]
    only = f" = {contrasts.values[0]:g}" * (len(contrasts.values) == 1)
    title += f"\n{name}{only} against {contrasts.ref:.4g}"
    values, quantity = values.loc[grid.index], _quantity(contrasts, exponentiate)
    return Panel(title, quantity, grid, values, float(exponentiate), log=exponentiate)


def lag_panels(
    contrasts: LagContrasts,
    kinds: tuple[str, ...],
    exponentiate: bool,
    intervals: tuple[float, bool, bool],
) -> list[Panel]:
    """Draw each kind. Unless the user chose the values, the curves over lags are for two."""
    few = contrasts
    if not (contrasts.has_own_values or contrasts.is_linear):
        few = replace(contrasts, values=_telling_values(contrasts))
    if len(kinds) > 1 and len(contrasts.values) == 1:
        # The total is then the end of the cumulated curve.
        kinds = kinds[:-1]
    # With more curves than colours a panel has no legend, so each value gets its own.
    apart = [few]
    if len(few.values) <= len(COLOURS) < len(few.values) * len(few.strata):
        apart = [replace(few, values=value) for value in few.values[:, None]]
    return [
        _panel(shown, kind, exponentiate, intervals)
        for kind in kinds
        for shown in ([contrasts] if kind == "total" else apart)
    ]
