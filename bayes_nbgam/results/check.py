"""Checks of a fit: its convergence, the size of its bases, and concurvity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import spatial

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.conditioning import local_gram
from bayes_nbgam.design.passes import Passes
from bayes_nbgam.results import text
from bayes_nbgam.smooths import Smooth
from bayes_nbgam.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 5000
_SHUFFLES = 400
_NEIGHBOURS = 3
_MOST_WIDTH = 1500
_HIGH_CONCURVITY = 0.8
_NEARLY_FULL = 0.7


@dataclass(frozen=True, repr=False, eq=False)
class FitCheck:
    """What `Fit.check` found. Printing it shows everything.

    Attributes
    ----------
    convergence
        How the optimisation ended, in words.
    basis
        For each smooth `k` (its coefficients, mgcv's k'), `edf`, `k_index` and `p_value`. An index
        well below one means that neighbouring residuals are alike (Wood 2017, section 5.9).
    concurvity
        For each smooth, the share of it that the other terms can mimic: for the `worst`
        coefficients, for the `observed` ones, and an `estimate` from the whole basis.
    readings
        What deserves attention, in plain words. It is empty if nothing does.
    """

    convergence: str
    basis: pd.DataFrame
    concurvity: pd.DataFrame
    readings: tuple[str, ...]
    _draw: Callable[[], "Figure"] = field(kw_only=True)

    def plot(self) -> "Figure":
        """Draw the four-panel check of the residuals."""
        return self._draw()

    def __repr__(self) -> str:
        parts = [self.convergence]
        if len(self.basis):
            headings = {"k": "k'", "k_index": "k-index"}
            parts.append(f"Basis size:\n{text.render(self.basis, headings)}")
        if len(self.concurvity):
            shares = self.concurvity.map("{:.3f}".format)
            parts.append(f"Concurvity, from 0 to 1:\n{text.render(shares)}")
        found = "\n".join(f"- {reading}" for reading in self.readings)
        return "\n\n".join([*parts, found or "These checks found no problem."])

    def _repr_html_(self) -> str:
        return text.Text(repr(self))._repr_html_()


def _neighbours(x: Matrix) -> tuple[Vector, Vector]:
    """Pair rows that are next to each other in the covariates."""
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        return order[:-1], order[1:]
    unit = x / np.where((spread := x.std(axis=0)) > 0, spread, 1.0)
    right = spatial.KDTree(unit).query(unit, _NEIGHBOURS + 1)[1].ravel()
    left = np.repeat(np.arange(len(x)), _NEIGHBOURS + 1)
    return left[left != right], right[left != right]


def _k_index(
    spec: Specification, smooth: Smooth, residuals: Vector, rng: np.random.Generator
) -> tuple[float, float]:
    values = spec.rows.values
    used = spec.design.response.observed(values).weights > 0
    if smooth.by_level is not None:
        used = used & (values[str(smooth.by)] == smooth.by_level)
    at = np.flatnonzero(used)
    if None in smooth.ranges or smooth.random or len(at) < 10 or not residuals[at].any():
        return np.nan, np.nan
    # Shuffling breaks ties at random, so that the order of the rows cannot pass for a pattern.
    at = rng.permutation(at)[:_MOST_ROWS]
    left, right = _neighbours(np.column_stack([values[name][at] for name in smooth.covariates]))
    orders = [residuals[at], *(rng.permutation(residuals[at]) for _ in range(_SHUFFLES))]
    variances = np.array([np.square(r[left] - r[right]).mean() / 2 for r in orders])
    return variances[0] / np.square(residuals[at]).mean(), (variances <= variances[0]).mean()


def basis_table(
    spec: Specification, edf: pd.Series, residuals: Vector, rng: np.random.Generator
) -> pd.DataFrame:
    """Compare the variance between neighbouring residuals with that between shuffled ones."""
    rows = {
        block.label: (smooth.width, edf[block.label], *_k_index(spec, smooth, residuals, rng))
        for block, smooth in spec.design.smooths
    }
    table = pd.DataFrame.from_dict(rows, "index", float, ["k", "edf", "k_index", "p_value"])
    return table.astype({"k": int})


def _whitener(gram: Matrix) -> Matrix:
    """Give W with W' gram W = I, over the directions that are not null."""
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-11 * values.max(initial=0.0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def concurvity_table(spec: Specification, beta: Vector) -> pd.DataFrame:
    """Project each smooth on the other terms of its predictor.

    Nonlinear terms and a block-diagonal tail take no part, and very wide models are passed over.
    """
    design, rows, width = spec.design, {}, spec.design.dense_width
    smooths = [(b, s) for b, s in design.smooths if not b.nested and b.start < width]
    if smooths and width <= _MOST_WIDTH:
        gram = Passes(design.unwhitened(), spec.rows).total(partial(local_gram, None)).corner
        for block, smooth in smooths:
            peers = [b for b in design.blocks if b.parameter == block.parameter and not b.nested]
            at, others = block.positions, np.zeros(design.width, dtype=bool)
            for peer in peers:
                others[peer.positions] = peer is not block
            rest, own = np.flatnonzero(others[:width]), gram[np.ix_(at, at)]
            shared = _whitener(gram[np.ix_(rest, rest)]).T @ gram[np.ix_(rest, at)]
            shared, unit, b = shared.T @ shared, _whitener(own), (design.transform @ beta)[at]
            # The last measure depends on the coordinates, which are those of the published basis.
            basis = np.eye(len(at)) if smooth.native is None else np.linalg.pinv(smooth.native)
            rows[block.label] = (
                np.linalg.eigvalsh(unit.T @ shared @ unit).max(initial=0.0),
                b @ shared @ b / max(b @ own @ b, 1e-300),
                np.trace(basis.T @ shared @ basis) / np.trace(basis.T @ own @ basis),
            )
    table = pd.DataFrame.from_dict(rows, "index", float, ["worst", "observed", "estimate"])
    return table.clip(0, 1)


def smooth_readings(basis: pd.DataFrame, concurvity: pd.DataFrame) -> list[str]:
    """Say what the tables mean."""
    found = []
    for label, row in basis[basis["p_value"] < 0.05].iterrows():
        full = row["edf"] > _NEARLY_FULL * row["k"]
        found.append(
            f"{label} leaves a pattern in the residuals, and uses most of its basis. Double its k."
            if full
            else f"{label} leaves a pattern in the residuals, though its basis has room. Double "
            "its k; if edf barely moves, look for a missing term or correlated rows."
        )
    for label in concurvity.index[concurvity["observed"] > _HIGH_CONCURVITY]:
        found.append(
            f"The other terms can mimic most of {label}, so its shape and p-value are unstable."
        )
    return found


def dispersion_readings(name: str, pearson: float, df: float) -> list[str]:
    """Point out overdispersion in a family that has no parameter for it."""
    if df < 1 or pearson / df < max(1.2, 1 + 3 * np.sqrt(2 / df)):
        return []
    cure = "family='nb'" if name == "poisson" else "family='quasibinomial', or a random effect"
    return [
        f"Pearson's statistic is {pearson / df:.3g} times its degrees of freedom: the data vary "
        f"more than a {name} model allows, so the standard errors are too small. Try {cure}."
    ]
