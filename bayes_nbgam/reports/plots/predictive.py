"""Observed data beside their replicates from a posterior."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayes_nbgam.arrays import Vector
from bayes_nbgam.reports.plots.page import BLUE, GREY, RED, Page, guide, name, page


def _open_labels(bins: pd.DataFrame, discrete: bool) -> dict[int, str]:
    """Name the rows of the bins that have no end. The edges of counts lie at the halves."""
    labels, below, above = {}, bins["right"].iloc[0], bins["left"].iloc[-1]
    digits = ",.0f" if discrete else ".4g"
    if np.isinf(bins["left"].iloc[0]):
        labels[0] = f"{below - discrete / 2:{digits}}\nor less"
    if np.isinf(bins["right"].iloc[-1]):
        labels[len(bins) - 1] = f"{above + discrete / 2:{digits}}\nor more"
    return labels


def _rootogram(ax: Axes, bins: pd.DataFrame, response: str) -> None:
    closed = bins[np.isfinite(bins["right"] - bins["left"])]
    low, high = closed["left"].iloc[0], closed["right"].iloc[-1]
    width, discrete = (high - low) / len(closed), bool((closed["left"] % 1 == 0.5).all())
    # An open bin stands a little apart from the rest.
    apart = width / 2 + (high - low) / 30
    middle = ((bins["left"] + bins["right"]) / 2).clip(low - apart, high + apart).to_numpy()
    roots, tails = (
        bins[["observed", "expected", "lower", "upper"]] ** 0.5,
        _open_labels(bins, discrete),
    )
    bars = ax.bar(middle, roots["observed"], 0.9 * width, color=GREY, alpha=0.45)
    for at in tails:
        bars[at].set(hatch="////", edgecolor="white", linewidth=0)
    ax.vlines(middle, roots["lower"], roots["upper"], color=BLUE, linewidth=1)
    (dots,) = ax.plot(middle, roots["expected"], "o", color=BLUE, markersize=2.5)
    ax.set_ylim(0, 1.2 * roots.to_numpy().max())
    ax.legend(
        [bars[len(bars) // 2], dots],
        ["observed", "predicted"],
        ncols=2,
        loc="upper right",
        fontsize=8,
        frameon=False,
    )
    ticks = np.array(ticker.MaxNLocator(5, integer=discrete).tick_values(low, high))
    room = np.abs(ticks[:, None] - middle[list(tails)]) > 0.17 * np.ptp(middle)
    ticks = ticks[(ticks >= low) & (ticks <= high) & room.all(axis=1)]
    labels = [format(tick, ",.0f" if discrete else "g") for tick in ticks]
    ax.set_xticks([*ticks, *middle[list(tails)]], [*labels, *tails.values()])
    ticks = np.unique([float(f"{x**2:.1g}") for x in ax.get_yticks()])
    ticks = ticks[np.sqrt(ticks) <= ax.get_ylim()[1]]
    ax.set_yticks(np.sqrt(ticks), [f"{tick:g}" for tick in ticks])
    name(ax, "Rootogram", response, "frequency (square-root scale)")


def _statistic(ax: Axes, label: str, row: pd.Series, replicates: Vector) -> None:
    # A few wild replicates would squeeze the rest into one bar.
    low, high = np.quantile(replicates, [0.002, 0.99])
    values = np.unique(kept := replicates[(replicates >= low) & (replicates <= high)])
    step = np.diff(values).min() if len(values) > 1 else abs(row["observed"] - low) / 10 or 1.0
    # Bars hold equally many of the values that a discrete statistic can take.
    width = step * np.ceil((high - low + step) / step / 25)
    ax.hist(kept, np.arange(low - step / 2, high + width, width).tolist(), color=BLUE, alpha=0.5)
    ax.axvline(row["observed"], color=RED, linewidth=2)
    ends = np.array([row["lower"], row["upper"]])
    ends = np.where(np.isfinite(ends), ends, ax.get_xlim())
    ax.axvspan(*ends, color=GREY, alpha=0.12, linewidth=0, zorder=0)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    name(ax, f"{row['reading'].capitalize()}\np = {row['p_value']:.3g}", label, "replicates")


def _uniformity(ax: Axes, pit: pd.DataFrame, row: pd.Series) -> None:
    ax.axhspan(-row["upper"], row["upper"], color=GREY, alpha=0.12, linewidth=0)
    guide(ax.axhline, 0)
    # Kolmogorov's distance can be greatest at the foot of a step, so the line has both corners.
    x, share = np.repeat(pit["pit"].to_numpy(), 2), np.repeat(pit["share"].to_numpy(), 2)
    ax.plot(x, np.append(0.0, share[:-1]) - x, color=RED, linewidth=1.2)
    ax.set_xlim(0, 1)
    title = f"{row['reading'].capitalize()}\np = {row['p_value']:.3g}"
    name(ax, title, "randomised LOO-PIT", "cumulative share less uniform")


def draw_predictive_check(
    table: pd.DataFrame,
    replicates: pd.DataFrame,
    bins: pd.DataFrame,
    pit: pd.DataFrame,
    response: str,
    level: float,
) -> Page:
    """Draw a rootogram, each statistic among its replicates, and the LOO-PIT."""
    caption = (
        f"Orange: observed. Blue: replicated. Shading and vertical lines: {level * 100:g}% "
        "equal-tailed predictive intervals.\nThe band for LOO-PIT is simultaneous."
    )
    figure, (first, *middle, last) = page(replicates.shape[1] + 2, caption)
    _rootogram(first, bins, response)
    for ax, label in zip(middle, replicates.columns, strict=True):
        _statistic(ax, label, table.T[label], replicates[label].to_numpy())
    _uniformity(last, pit, table.T["LOO-PIT"])
    return figure
