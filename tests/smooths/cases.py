"""In-memory training rows, and a penalised least-squares fit to compare with mgcv's."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_nbgam.arrays import dense
from bayes_nbgam.smooths import SmoothSpec, build_smooths

FIXTURES = Path(__file__).parent / "fixtures"


class Rows:
    """A `Source` over a data frame. Its sample keeps every `step`-th row."""

    def __init__(self, frame, step=1):
        self.frame, self.step = frame, step
        self.n_rows = len(frame)
        self.passes = 0
        self.values = {
            name: column.to_numpy(float) if self.levels(name) is None else column.cat.codes.values
            for name, column in frame.items()
        }

    def levels(self, name):
        column = self.frame[name]
        return tuple(column.cat.categories) if column.dtype == "category" else None

    def width(self, name):
        return 1

    def is_ordered(self, name):
        return self.frame[name].cat.ordered

    def sample(self, names):
        x = np.column_stack([self.values[name][:: self.step] for name in names]).astype(float)
        return x, np.full(len(x), self.step)

    def total(self, function):
        self.passes += 1
        return sum(
            function({name: column[start : start + 16384] for name, column in self.values.items()})
            for start in range(0, self.n_rows, 16384)
        )


@cache
def tables(name="rows"):
    """Give the training rows and the new rows that `fixtures/make.R` used."""
    if name == "many":
        i = np.arange(1, 2601)
        x, z = i * np.sqrt(2) % 1 * 30 - 10, i * np.sqrt(3) % 1 * 20
        frame = pd.DataFrame({"x": x, "z": z, "y": np.sin(i) + np.sin(x / 2) + z / 10})
        return frame, frame[:6]
    types = {"g": pd.CategoricalDtype(list("abc")), "area": pd.CategoricalDtype(list("ABCDEFGH"))}
    frames = [pd.read_csv(FIXTURES / file, dtype=types) for file in ("rows.csv", "new.csv")]
    derived = {
        "rank": lambda rows: rows.g.cat.as_ordered(),
        "lat": lambda rows: 120 * rows.x - 65,
        "lon": lambda rows: 400 * rows.z - 180,
        "half": lambda rows: pd.Categorical.from_codes(1 * (rows.month > 6), ["FALSE", "TRUE"]),
    }
    return tuple(frame.assign(**derived) for frame in frames)


def term(kind, *covariates, by=None, **options):
    return SmoothSpec(kind, covariates, by, options)


def s(*covariates, **options):
    return term("s", *covariates, **options)


def te(*covariates, **options):
    return term("te", *covariates, **options)


def build(*specs, frame=None, knots=None, select=False, **options):
    source = Rows(tables()[0] if frame is None else frame)
    return build_smooths(specs, source, knots=knots or {}, select=select, **options)


@dataclass
class Solution:
    fit: np.ndarray
    se: np.ndarray
    edf: list[float]
    reml: float
    ml: float


def solve(smooths, frame, new, sp, linear=(), response="y"):
    """Fit a Gaussian model of unit scale, taking free smoothing parameters from `sp` in order."""

    def design(rows):
        plain = [pd.get_dummies(rows[[name]], drop_first=True).to_numpy(float) for name in linear]
        values = Rows(rows).values
        return np.hstack(
            [np.ones((len(rows), 1)), *plain, *(dense(one.columns(values)) for one in smooths)]
        )

    supply, shared, blocks = iter(sp), {}, []
    for index, smooth in enumerate(smooths):
        weights = []
        for position, fixed in enumerate(smooth.sp):
            key = (smooth.id or index, position)
            if key not in shared:
                shared[key] = next(supply) if fixed is None else fixed
            weights.append(shared[key])
        if overlap := smooth.overlap:
            blocks.append(overlap.matrix(np.array(weights) @ overlap.weights))
        else:
            blocks.append(np.diag(np.array(weights) @ smooth.penalties))
    x, y, x_new = design(frame), frame[response].to_numpy(float), design(new)
    edges = x.shape[1] - np.cumsum([0, *(one.width for one in smooths[::-1])])[::-1]
    penalty = block_diag(np.zeros((edges[0], edges[0])), *blocks)
    precision = x.T @ x + penalty
    covariance = np.linalg.inv(precision)
    coef = np.linalg.solve(precision, x.T @ y)
    edf = 1 - np.diag(covariance @ penalty)
    penalised = penalty.diagonal() > 0
    common = np.sum((y - x @ coef) ** 2) + coef @ penalty @ coef + len(y) * np.log(2 * np.pi)
    common -= np.linalg.slogdet(penalty[np.ix_(penalised, penalised)])[1]
    return Solution(
        fit=x_new @ coef,
        se=np.sqrt(np.sum(x_new @ covariance * x_new, axis=1)),
        edf=[part.sum() for part in np.split(edf, edges[:-1])[1:]],
        reml=(common + np.linalg.slogdet(precision)[1] - np.sum(~penalised) * np.log(2 * np.pi))
        / 2,
        ml=(common + np.linalg.slogdet(precision[np.ix_(penalised, penalised)])[1]) / 2,
    )


def replay(case, frame, new):
    """Build and fit a recorded case."""
    specs = [
        term(one["kind"], *one["covariates"], by=one["by"], **(one["options"] or {}))
        for one in case["terms"]
    ]
    smooths = build(*specs, frame=frame, knots=case["knots"], select=case["select"])
    return smooths, solve(smooths, frame, new, case["sp"], case["linear"], case["response"])
