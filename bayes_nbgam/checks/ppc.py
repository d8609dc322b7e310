"""Posterior predictive checks, with what they mean in plain words."""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_nbgam.arrays import Vector
from bayes_nbgam.checks.loo import require_draws
from bayes_nbgam.checks.replicates import Units, loo_pit, tallies
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.specification import Specification

_REPLICATES = 1000
_MOST_BINS = 40
_AGREES = "as the model predicts"
# What it means for a statistic to lie below its replicates, and above them.
_READINGS = {
    "share of zeros": ("fewer zeros", "more zeros"),
    "dispersion": ("less spread", "more spread"),
    "skewness": ("less skew to the right", "more skew to the right"),
    "minimum": ("a lower minimum", "a higher minimum"),
    "maximum": ("a lower maximum", "a higher maximum"),
}


def _edges(y: Vector, discrete: bool) -> Vector:
    """Bin all but the extreme responses. Bins of counts hold equally many whole numbers."""
    low, high = np.quantile(y, [0.005, 0.99], method="nearest")
    if not discrete:
        return np.linspace(low, high + 1e-9 * (abs(high) + 1), min(len(y) // 8 + 5, 30))
    low = 0 if low < 0.2 * high else low
    count = np.clip(len(y) // 6, 12, _MOST_BINS)
    width = np.ceil((high - low + 1) / count)
    return np.arange(low, high + width + 1, width) - 0.5


def _chosen(spec: Specification, size: Vector) -> list[str]:
    """Name the statistics that can tell something of this family."""
    family = spec.design.family
    if not family.is_discrete:
        return ["dispersion", "skewness", "minimum", "maximum"]
    if family.has_trials and np.all(size == 1):
        return ["share of zeros"]
    return ["share of zeros"] * bool(family.is_valid(np.zeros(1))[0]) + ["dispersion", "maximum"]


def _compared(name: str, seen: Vector, new: Vector, level: float) -> tuple[object, ...]:
    """Give a statistic's row of the table, with p = 2 (the smaller tail's count + 1) / (n + 1)."""
    tails = np.array([(new <= seen + 1e-12).sum(), (new >= seen - 1e-12).sum()])
    p_value = min(1.0, 2 * (tails.min() + 1) / (len(new) + 1))
    reading = f"{_READINGS[name][tails.argmin()]} than the model predicts"
    ends = np.quantile(new, [(1 - level) / 2, (1 + level) / 2])
    return np.median(seen), *ends, p_value, reading


def _uniformity(
    pit: Vector, weights: Vector, level: float
) -> tuple[tuple[object, ...], pd.DataFrame]:
    """Test that the PIT is uniform, by Kolmogorov's distance at the effective sample size."""
    order = np.argsort(pit)
    pit, steps = pit[order], weights[order] / weights.sum()
    share, law = np.cumsum(steps), stats.kstwo(max(1, round(1 / np.square(steps).sum())))
    distance = max((share - pit).max(), (pit - share + steps).max())
    p_value, middle = float(law.sf(distance)), steps @ (np.abs(pit - 0.5) < 0.25)
    if abs(middle - 0.5) > distance:
        reading = f"most predictions are too {'wide' if middle > 0.5 else 'narrow'}"
    else:
        reading = "predictions have the wrong shape"
    row = (distance, 0.0, law.ppf(level), p_value, reading)
    return row, pd.DataFrame({"pit": pit, "share": share})


def predictive_tables(
    spec: Specification, draws: Draws, level: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Replicate the data under evenly spaced draws, and give the tables of a `PredictiveCheck`."""
    require_draws(draws, "ppc()")
    design, units, draws = spec.design, Units.of(spec), draws.thinned(_REPLICATES)
    observed, family = design.response.observed(spec.rows.values), design.family
    edges = _edges(observed.outcomes(family)[units.rows], family.is_discrete)
    data, replicated = tallies(spec, draws, units, edges, rng)
    seen, new = (tally.statistics(units.weights.sum()) for tally in (data, replicated))
    # A draw that puts some mean outside its link's range has no replicate.
    valid, names = np.isfinite(new["maximum"]), _chosen(spec, observed.size)
    # Large counts are never zero, in the data or in a replicate, which leaves nothing to check.
    names = [x for x in names if np.ptp(np.append(seen[x], new[x][valid])) > 0]
    rows = {name: _compared(name, seen[name][valid], new[name][valid], level) for name in names}
    rows["LOO-PIT"], pit = _uniformity(
        *loo_pit(spec, Draws(draws.beta[valid], draws.t[valid]), units, rng), level
    )
    columns = ["observed", "lower", "upper", "p_value", "reading"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    table["reading"] = table["reading"].where(table["p_value"] < 1 - level, _AGREES)
    table.attrs["interval"] = f"{level * 100:g}% predictive interval"
    lower, upper = np.quantile(replicated.bins[valid], [(1 - level) / 2, (1 + level) / 2], axis=0)
    bins = {"left": edges[:-1], "right": edges[1:], "observed": data.bins.mean(axis=0)}
    bins |= {"expected": replicated.bins[valid].mean(axis=0), "lower": lower, "upper": upper}
    replicates = pd.DataFrame({name: new[name][valid] for name in names})
    return table, replicates, pd.DataFrame(bins), pit
