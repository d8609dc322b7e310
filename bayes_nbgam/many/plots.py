"""Figures of many responses' curves."""

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import ModelError
from bayes_nbgam.reports.plots.page import Page, name, page, plain
from bayes_nbgam.reports.plots.panels import Panel, draw_panels
from bayes_nbgam.specification import Specification

_MOST_LABELS = 50


def usual_columns(spec: Specification) -> list[str]:
    """Give a column of the first curve, or else term, and any factor that splits it."""
    design, frame = spec.design, spec.design.frame
    curves = [smooth for _, smooth in design.smooths if not smooth.random]
    first = [
        *frame.columns_of(x for smooth in curves for x in smooth.covariates),
        *design.term_columns,
    ]
    if not first:
        raise ModelError("The formula has no column to draw along.")
    by = frame.columns_of(x.by for x in curves if x.by and frame.levels(x.by))
    return list(dict.fromkeys([first[0], *by[:1]]))


def draw_heat_map(grid: pd.DataFrame, curves: Matrix, names: pd.Index) -> Page:
    """Draw standardised curves in the order of their peaks, with a panel for each level."""
    along, *others = grid.columns
    groups = (
        grid.groupby(others[0], observed=True).indices if others else {"": np.arange(len(grid))}
    )
    if len(groups) > 12:
        raise ModelError(f"A heat map has a panel for each value of '{others[0]}', and at most 12.")
    first, spread = next(iter(groups.values())), curves.std(axis=1, keepdims=True)
    scores = (curves - curves.mean(axis=1, keepdims=True)) / np.where(spread > 1e-6, spread, np.inf)
    order = np.lexsort((scores[:, first] @ np.arange(len(first)), scores[:, first].argmax(axis=1)))
    is_labelled = len(names) <= _MOST_LABELS
    caption = f"{len(names):,} responses, in the order of their peaks."
    figure, axes = page(
        len(groups), caption, max(3.1, 1.2 + 0.13 * len(names)) if is_labelled else 5
    )
    for ax, (level, at) in zip(axes, groups.items(), strict=True):
        x = grid[along].iloc[at]
        places = np.arange(len(x)) if x.dtype == "category" else x.to_numpy()
        cells = scores[order][:, at]
        image = ax.pcolormesh(
            places,
            np.arange(len(names)),
            cells,
            cmap="RdBu_r",
            vmin=-2.5,
            vmax=2.5,
            rasterized=True,
        )
        if x.dtype == "category":
            ax.set_xticks(places, map(plain, x))
        labels = list(map(plain, names[order])) if is_labelled and ax is axes[0] else []
        ax.set_yticks(range(len(labels)), labels, fontsize=7)
        ax.invert_yaxis()
        name(ax, f"{others[0]} = {level}" if others else "", along, "")
    figure.colorbar(image, ax=axes, label="linear predictor, standardised", shrink=0.8)
    return figure


def draw_top(grid: pd.DataFrame, tables: dict[str, pd.DataFrame], interval: str) -> Page:
    """Draw a panel for each response, under its title."""
    panels = [Panel(title, "expected response", grid, table) for title, table in tables.items()]
    caption = f"{interval}s, cut at three times the peak. Other columns are at typical values."
    figure = draw_panels(panels, caption)
    # Over a run of zeros a band can rise without end, and would flatten its curve.
    for ax, table in zip(figure.axes, tables.values(), strict=False):
        top, is_own = 3 * table["estimate"].max(), len(figure.axes) == len(tables)
        if is_own and ax.get_ylabel() == panels[0].quantity and 0 < top < ax.get_ylim()[1]:
            ax.set_ylim(min(table["estimate"].min(), -0.03 * top), top)
    return figure
