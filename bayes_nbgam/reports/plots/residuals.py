"""Residuals of a fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from bayes_nbgam.arrays import Vector
from bayes_nbgam.reports.plots.page import BLUE, GREY, RED, Page, guide, name, page, plain

_MOST_POINTS = 5000
_MOST_NAMED = 3


def _thinned(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Keep a random sample of a long table, and the rows in which a column is extreme."""
    if len(table) <= _MOST_POINTS:
        return table
    chosen = np.random.default_rng(0).choice(len(table), _MOST_POINTS, replace=False)
    return table.iloc[np.union1d(chosen, np.argsort(-table[column].abs().to_numpy())[:50])]


def _scatter(ax: Axes, x: Vector | pd.Series, y: Vector | pd.Series) -> None:
    many = len(x) > 200
    ax.scatter(x, y, s=7 if many else 18, color=BLUE, alpha=0.4 if many else 0.8, linewidths=0)


def _normal_plot(ax: Axes, residuals: pd.Series, level: float, banded: bool) -> None:
    ordered, n = np.sort(residuals), len(residuals)
    # Ranks that are even on the normal scale keep every point of the tails.
    ranks = np.unique(np.rint(special.ndtr(np.linspace(-6, 6, 4000)) * (n - 1)).astype(int))
    expected = special.ndtri((ranks + 0.5) / n)
    if banded:
        ends = [special.betaincinv(ranks + 1, n - ranks, (1 + s * level) / 2) for s in (-1, 1)]
        ax.fill_between(expected, *special.ndtri(ends), color=GREY, alpha=0.2, linewidth=0)
    ax.axline((0, 0), slope=1, color=RED, linewidth=1)
    _scatter(ax, expected, ordered[ranks])


def draw_residuals(table: pd.DataFrame, response: str, kind: str, level: float) -> Page:
    """Draw four checks of the columns `residual`, `link`, `fitted` and `response`."""
    table = table.dropna()
    exact, shown = kind == "quantile", _thinned(table, "residual")
    caption = (
        "Randomised quantile residuals are standard normal if the model is right.\n"
        f"Band: {level * 100:g}% pointwise interval for such residuals."
        if exact
        else "Deviance residuals over the root of the scale, as a quasi family has no quantiles."
    )
    caption += f" Scatter plots show {len(shown):,} of {len(table):,} rows." * (shown is not table)
    figure, (normal, trend, histogram, fitted) = page(4, caption)
    label = f"{kind} residual"
    _normal_plot(normal, table["residual"], level, exact)
    name(normal, "Normal quantiles", "expected", label)
    _scatter(trend, shown["link"], shown["residual"])
    guide(trend.axhline, 0)
    name(trend, "Residuals against the predictor", "linear predictor", label)
    bins = int(np.clip(np.sqrt(len(table)), 5, 40))
    edges = histogram.hist(table["residual"], bins, density=True, color=BLUE, alpha=0.6)[1]
    x = np.linspace(min(edges[0], -3), max(edges[-1], 3), 200)
    histogram.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=RED, linewidth=1)
    name(histogram, "Residuals and the normal density", label, "density")
    _scatter(fitted, shown["fitted"], shown["response"])
    fitted.axline((float(shown["fitted"].mean()),) * 2, slope=1, color=RED, linewidth=1)
    name(fitted, "Observed against fitted", "fitted", response)
    return figure


def draw_leverage(table: pd.DataFrame) -> Page:
    """Draw `residual` against `leverage`, and name the rows that lie furthest beyond two."""
    shown = _thinned(table.dropna(), "residual")
    figure, (ax,) = page(1, "Dashed lines are at ±2. A row with a leverage of one has no residual.")
    _scatter(ax, shown["leverage"], shown["residual"])
    guide(ax.axhline, 0)
    for at in (-2, 2):
        ax.axhline(at, color=RED, linewidth=1, linestyle="--")
    worst = shown.iloc[np.argsort(-shown["residual"].abs().to_numpy())[:_MOST_NAMED]]
    for label, row in worst[worst["residual"].abs() > 2].iterrows():
        where = (row["leverage"], row["residual"])
        ax.annotate(plain(label), where, (4, 2), textcoords="offset points", fontsize=8)
    name(ax, "Residuals against leverage", "leverage", "standardised deviance residual")
    return figure
