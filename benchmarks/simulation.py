"""Seeded data for the benchmarks and studies."""

import numpy as np
import pandas as pd
from scipy import fft

FOUR_SMOOTHS = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"


def counts(rng: np.random.Generator, mean: np.ndarray, theta: float) -> np.ndarray:
    """Draw NB2 counts."""
    return rng.negative_binomial(theta, theta / (theta + mean))


def bumps(x: np.ndarray) -> np.ndarray:
    """Give the third test function of Gu and Wahba (1991)."""
    return 0.2 * x**11 * (10 * (1 - x)) ** 6 + 10 * (10 * x) ** 3 * (1 - x) ** 10


def four_smooths(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate the example in mgcv's manual: theta is 3, and x3 has no effect on the truth, eta."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(4, n))
    eta = (2 * np.sin(np.pi * x[0]) + np.exp(2 * x[1]) + bumps(x[2])) / 5
    columns = {f"x{j}": column for j, column in enumerate(x)}
    return pd.DataFrame({"y": counts(rng, np.exp(eta), 3.0), **columns, "eta": eta})


def regression(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate an NB2 regression on four covariates, with a theta of 2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, n))
    mean = np.exp(1 + np.array([0.5, -0.3, 0.2, 0.0]) @ x)
    return pd.DataFrame({"y": counts(rng, mean, 2.0), **{f"x{j}": c for j, c in enumerate(x)}})


def mortality(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate deaths by a Lee-Carter model, for 60 years and n / 60 ages."""
    rng = np.random.default_rng(seed)
    age, year = (grid.ravel() for grid in np.indices((n // 60, 60)))
    old = age / age.max()
    trend = np.cumsum(rng.normal(-0.02, 0.02, 60))
    rate = np.exp(-8 + 6.5 * old + (1.5 - old) * (trend - trend.mean())[year])
    exposure = np.round(1e5 * (1.05 - old) * rng.uniform(0.9, 1.1, len(age)))
    deaths = rng.poisson(exposure * rate)
    return pd.DataFrame({"y": deaths, "age": age, "year": year, "exposure": exposure})


def grouped(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate counts with a curve in x, and a random effect with a level for every 20 rows."""
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(size=n), rng.permutation(n) % (n // 20)
    mean = np.exp(bumps(x) / 5 + rng.normal(0, 0.5, n // 20)[g])
    return pd.DataFrame({"y": counts(rng, mean, 3.0), "x": x, "g": g})


def crossed(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate counts with two crossed effects: of 3,000 and 1,000 levels, at 20,000 rows."""
    rng = np.random.default_rng(seed)
    sizes = 3 * n // 20, n // 20
    x, (a, b) = rng.normal(size=n), (rng.permutation(n) % size for size in sizes)
    eta = 1 + 0.3 * x + rng.normal(0, 0.5, sizes[0])[a] + rng.normal(0, 0.4, sizes[1])[b]
    return pd.DataFrame({"y": counts(rng, np.exp(eta), 3.0), "x": x, "a": a, "b": b})


def slopes(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate counts with an intercept and a slope, correlated by 0.5, for every 20 rows."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.permutation(n) % (n // 20)
    first, second = rng.normal(size=(2, n // 20))[:, g]
    eta = 1 + 0.5 * first + (0.3 + 0.3 * (0.5 * first + np.sqrt(0.75) * second)) * x
    return pd.DataFrame({"y": counts(rng, np.exp(eta), 3.0), "x": x, "g": g})


def autoregressive(rng: np.random.Generator, n_series: int, n_steps: int, cor: float) -> np.ndarray:
    """Draw stationary AR(1) series of variance one, a row each."""
    effect = rng.normal(size=(n_series, n_steps))
    for step in range(1, n_steps):
        effect[:, step] = cor * effect[:, step - 1] + np.sqrt(1 - cor**2) * effect[:, step]
    return effect


def series(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate series of 200 counts, with an AR(1) effect of sd 0.6 and correlation 0.8."""
    rng = np.random.default_rng(seed)
    effect = 0.6 * autoregressive(rng, n // 200, 200, 0.8)
    (g, t), x = np.indices(effect.shape).reshape(2, -1), rng.normal(size=effect.size)
    mean = np.exp(1 + 0.3 * x + effect.ravel())
    return pd.DataFrame({"y": counts(rng, mean, 3.0), "x": x, "g": g, "t": t})


ROWS_PER_AREA = 4


def grid_neighbours(n_areas: int) -> dict[int, list[int]]:
    """Lay areas out in rows, in a nearly square grid, and link those that share a side."""
    width = int(n_areas**0.5)
    return {
        i: [
            j
            for j in (i - width, i - 1, i + 1, i + width)
            if 0 <= j < n_areas and (abs(i - j) == width or i // width == j // width)
        ]
        for i in range(n_areas)
    }


def _on_grid(rng: np.random.Generator, n_areas: int) -> np.ndarray:
    """Draw an intrinsic field for `grid_neighbours`, from its spectrum, with an sd of one."""
    width = int(n_areas**0.5)
    shape = (-(-n_areas // width), width)
    values = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(k) / k) for k in shape))
    values[0, 0] = np.inf
    field = fft.idctn(rng.normal(size=shape) / np.sqrt(values), norm="ortho").ravel()[:n_areas]
    return field / field.std()


def mapped(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate counts with a spatial field, and four rows for each area of a grid."""
    rng, n_areas = np.random.default_rng(seed), n // ROWS_PER_AREA
    x, area = rng.normal(size=n), np.arange(n) % n_areas
    mean = np.exp(1.5 + 0.3 * x + 0.6 * _on_grid(rng, n_areas)[area])
    return pd.DataFrame({"y": counts(rng, mean, 3.0), "x": x, "area": area})


def disease_map(n: int, seed: int = 0) -> pd.DataFrame:
    """Simulate one Poisson count for each area of a grid. Its effects are 70% spatial."""
    rng = np.random.default_rng(seed)
    x, expected = rng.normal(size=n), rng.gamma(4, 2.5, n)
    effects = 0.5 * (0.7**0.5 * _on_grid(rng, n) + 0.3**0.5 * rng.normal(size=n))
    y = rng.poisson(expected * np.exp(0.3 * x + effects))
    return pd.DataFrame({"y": y, "x": x, "expected": expected, "area": np.arange(n)})
