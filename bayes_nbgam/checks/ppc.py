"""Posterior predictive checks, with what they mean in plain words."""

import numpy as np
import pandas as pd
from scipy import stats

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.checks.loo import require_draws
from bayes_nbgam.checks.replicates import Units, loo_pit, tallies
from bayes_nbgam.errors import ModelWarning, warn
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
    """Bin the bulk of the responses evenly, between two open bins that hold the tails.

    The even bins of counts hold equally many whole numbers.
    """
    low, high = np.quantile(y, [0.005, 0.99], method="nearest")
    if discrete:
        low = 0 if low < 0.2 * high else low
        width = np.ceil((high - low + 1) / np.clip(len(y) // 6, 12, _MOST_BINS))
        edges = np.arange(low, high + width + 1, width) - 0.5
    else:
        edges = np.linspace(low, high + 1e-9 * (abs(high) + 1), min(len(y) // 8 + 5, 30))
    return np.concatenate([[-np.inf], edges, [np.inf]])


def _rootogram(edges: Vector, seen: Matrix, new: Matrix, alpha: float) -> pd.DataFrame:
    """Tabulate the frequencies in each bin, without an open bin that nothing falls in."""
    lower, upper = np.quantile(new, [alpha / 2, 1 - alpha / 2], axis=0)
    bins = {"left": edges[:-1], "right": edges[1:], "observed": seen.mean(axis=0)}
    bins |= {"expected": new.mean(axis=0), "lower": lower, "upper": upper}
    kept = np.isfinite(np.diff(edges)) | seen.any(axis=0) | new.any(axis=0)
    return pd.DataFrame(bins)[kept].reset_index(drop=True)


def _chosen(spec: Specification, size: Vector) -> list[str]:
    """Name the statistics that can tell something of this family."""
    family = spec.design.family
    if family.has_atom_at_zero:
        return ["share of zeros", "dispersion", "skewness", "maximum"]
    if not family.is_discrete:
        return ["dispersion", "skewness", "minimum", "maximum"]
    if family.has_trials and np.all(size == 1):
        return ["share of zeros"]
    return ["share of zeros"] * bool(family.is_valid(np.zeros(1))[0]) + ["dispersion", "maximum"]


def _compared(name: str, observed: float, new: Vector, alpha: float) -> tuple[object, ...]:
    """Give a statistic's row of the table, with p = 2 (the smaller tail's count + 1) / (n + 1).

    The interval holds just those values whose p would be `alpha` or more, so its ends are
    replicates. They are infinite if the replicates are too few for a smaller p.
    """
    # Sums of the same values in another order must still tie.
    new = np.sort(np.where(np.isclose(new, observed, 1e-12, 0), observed, new))
    p_values = np.minimum(1.0, 2 * np.arange(1, len(new) + 2) / (len(new) + 1))
    tails = np.array([(new <= observed).sum(), (new >= observed).sum()])
    ends, rank = np.concatenate([[-np.inf], new, [np.inf]]), (p_values < alpha).sum()
    reading = f"{_READINGS[name][tails.argmin()]} than the model predicts"
    return observed, ends[rank], ends[-1 - rank], p_values[tails.min()], reading


def _uniformity(
    pit: Vector, weights: Vector, alpha: float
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
    row = (distance, 0.0, law.isf(alpha), p_value, reading)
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
    replicates = pd.DataFrame({name: new[name][valid] for name in names})
    # In floating point 1 - 0.95 is above 0.05, which would flag a p-value of just 0.05.
    alpha = round(1 - level, 15)
    if 2 / (len(replicates) + 1) >= alpha:
        warn(
            f"{len(replicates)} replicates are too few for level={level:g}: no statistic can fall "
            f"outside its interval. Lower the level, or take more draws, of which ppc() uses up to "
            f"{_REPLICATES:,}.",
            ModelWarning,
        )
    rows = {
        name: _compared(name, np.median(seen[name][valid]), new[name][valid], alpha)
        for name in names
    }
    rows["LOO-PIT"], pit = _uniformity(
        *loo_pit(spec, Draws(draws.beta[valid], draws.t[valid]), units, rng), alpha
    )
    columns = ["observed", "lower", "upper", "p_value", "reading"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    table["reading"] = table["reading"].where(table["p_value"] < alpha, _AGREES)
    table.attrs["interval"] = f"{level * 100:g}% predictive interval"
    rootogram = _rootogram(edges, data.bins[valid], replicated.bins[valid], alpha)
    return table, replicates, rootogram, pit
