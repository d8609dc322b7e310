"""Functions of the parameters, held as a value with its derivatives or as a value for each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse, special

from bayes_nbgam import require
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import SLOPE, VALUE, Tensor, kernel_of
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.inference.distributions import Draws, NormalApproximation, summarise_draws
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.multiplicity import ADJUSTMENTS, adjusted_p, single_step

_MOST_JOINED = 2000


def logit(p: Tensor) -> Tensor:
    """Give the log odds."""
    return pt.log(p) - pt.log1p(-p)


# The scales on which a fit's interval may be symmetric: a function, its inverse, and their range.
_SCALES: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Vector], Vector], float]] = {
    "log": (pt.log, np.exp, np.inf),
    "logit": (logit, special.expit, 1.0),
}


@dataclass(frozen=True)
class Point:
    """Where to evaluate: at one value of the parameters, with derivatives, or at every draw.

    Derivatives are in the working coefficients, the shared log dispersion, and then the `n_hyper`
    hyperparameters, as far as those act through the variances of random effects.
    """

    beta: Matrix
    t: float | Matrix
    n_hyper: int

    @property
    def order(self) -> int:
        """The order of the derivatives."""
        return int(self.beta.ndim == 1)

    @property
    def n_draws(self) -> int:
        """The number of values."""
        return 1 if self.order else len(self.beta)

    @property
    def n_slopes(self) -> int:
        """The number of derivatives."""
        return self.order * (len(self.beta) + 1 + self.n_hyper)


@dataclass(frozen=True)
class Estimands:
    """A row for each quantity: its `values` at a `Point`, and its `slopes` there."""

    values: Matrix
    slopes: sparse.csr_array

    def __add__(self, other: "Estimands") -> "Estimands":
        return Estimands(self.values + other.values, self.slopes + other.slopes)

    def __sub__(self, other: "Estimands") -> "Estimands":
        return Estimands(self.values - other.values, self.slopes - other.slopes)

    def combined(self, weights: sparse.csr_array) -> "Estimands":
        """Take linear combinations, one for each row of the weights."""
        return Estimands(weights @ self.values, weights @ self.slopes)

    def scaled(self, factors: Vector) -> "Estimands":
        """Multiply each by a number."""
        return self.combined(sparse.diags_array(factors, format="csr"))

    @np.errstate(all="ignore")
    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Estimands":
        """Apply a function to each."""
        derivs = kernel_of(function, 1)((VALUE, SLOPE), self.values)
        return Estimands(derivs[VALUE], self.scaled(derivs[SLOPE][:, 0]).slopes)

    @np.errstate(all="ignore")
    def divided(self, other: "Estimands") -> "Estimands":
        """Take ratios."""
        ratios, inverse = self.values / other.values, 1 / other.values[:, 0]
        return Estimands(
            ratios, self.scaled(inverse).slopes - other.scaled(ratios[:, 0] * inverse).slopes
        )

    def take(self, at: Vector) -> "Estimands":
        """Keep some, in this order."""
        return Estimands(self.values[at], self.slopes[at])


def stacked(parts: Sequence[Estimands]) -> Estimands:
    """Put quantities end to end."""
    slopes = sparse.vstack([part.slopes for part in parts], format="csr")
    return Estimands(np.vstack([part.values for part in parts]), slopes)


@dataclass(frozen=True)
class Summariser:
    """Turns estimands into a table: by the delta method for a fit, and from a posterior's draws."""

    fit: FittedModel
    level: float
    unconditional: bool = False
    adjust: str | None = None

    def __post_init__(self) -> None:
        require.level(self.level)
        if self.adjust is not None:
            require.one_of("adjust", self.adjust, ADJUSTMENTS)
        if self.adjust in ("holm", "fdr") and not isinstance(self.fit, LaplaceFit):
            raise UnsupportedError(
                f"adjust={self.adjust!r} acts on p-values, and a posterior has none. For intervals "
                "that hold together, use adjust='single-step'."
            )

    @property
    def point(self) -> Point:
        """Where the estimands are to be evaluated."""
        known, n_hyper = self.fit.distribution(self.unconditional), self._n_hyper
        if isinstance(known, Draws):
            return Point(known.beta, known.t[:, None], n_hyper)
        assert isinstance(known, NormalApproximation)
        return Point(known.beta, known.t, n_hyper)

    @property
    def mode(self) -> Point:
        """One value of the parameters, for a posterior too."""
        beta = self.fit.spec.design.positivity.coefficients(self.fit.mode)
        return Point(beta, self.fit.point[1], self._n_hyper)

    @property
    def _n_hyper(self) -> int:
        return self.fit.spec.penalties.n_free + 1

    def inestimable(
        self, found: Estimands, evaluate: Callable[[Point], Estimands]
    ) -> Vector | None:
        """Mark what the data cannot determine, or give None if the model has nothing of the kind.

        Draws have no derivatives, so those of a posterior are taken afresh, at its mode.
        """
        known, design = self.fit.identification, self.fit.spec.design
        if not known.null.size:
            return None
        if not found.slopes.shape[1]:
            found = evaluate(self.mode)
        return known.inestimable(found.slopes[:, : design.width])

    def covariance(self, found: Estimands, diagonal: bool = False) -> Matrix:
        """Give a fit's covariance of the estimands, or only their variances."""
        fit, width = self.fit, self.fit.spec.design.width
        assert isinstance(fit, LaplaceFit)
        normal, rows = fit.distribution(self.unconditional), found.slopes[:, :width]
        by_t, by_hyper = np.split(found.slopes[:, width:].toarray(), [1], axis=1)
        along = (rows @ normal.slope + by_t[:, 0])[:, None] * normal.t_sd

        def product(left: Matrix, right: Matrix) -> Matrix:
            return np.einsum("ij,ij->i", left, right) if diagonal else left @ right.T

        own = normal.covariance.variances(rows) if diagonal else normal.covariance.between(rows)
        result = own + product(along, along)
        if not (self.unconditional and fit.estimate.is_marginal):
            return result
        # The coefficients' covariance now has the hyperparameters' share. This adds their own.
        slopes, hyper = fit.correction.slopes, fit.correction.hyper_covariance
        through = rows @ (fit.estimate.slopes if slopes is None else slopes)
        (through if normal.t_sd else by_hyper)[:, DISPERSION] += by_t[:, 0]
        pull = by_hyper @ hyper
        return result + product(pull, by_hyper + through) + product(through, pull)

    def _interval(self, scale: str | None) -> str:
        is_joint = self.adjust in ("single-step", "bonferroni", "holm")
        text = self.fit.distribution(self.unconditional).interval(self.level, is_joint)
        return text + f", on the {scale} scale" * bool(scale and isinstance(self.fit, LaplaceFit))

    def table(self, found: Estimands, null: float | None, scale: str | None = None) -> pd.DataFrame:
        """Summarise, and test against any `null`. NaN values stay out of an adjustment.

        A fit's tests and intervals are taken on `scale`, if all the values lie in its range.
        """
        if scale and ((found.values <= 0) | (found.values >= _SCALES[scale][2])).any():
            scale = None
        with np.errstate(all="ignore"):
            if isinstance(self.fit, LaplaceFit):
                columns = self._by_delta_method(self.fit.test_df, found, null, scale)
            else:
                columns = self._by_draws(found.values.T, null)
        table = pd.DataFrame(columns)
        table.attrs["interval"] = self._interval(scale)
        if self.adjust:
            table.attrs["adjust"] = self.adjust
        return table

    def _standard_errors(self, found: Estimands) -> Vector:
        variances = np.maximum(self.covariance(found, diagonal=True), 0.0)
        return np.where(np.isnan(found.values[:, 0]), np.nan, np.sqrt(variances))

    def _by_delta_method(
        self, df: float, found: Estimands, null: float | None, scale: str | None
    ) -> dict[str, Vector]:
        columns = {"estimate": found.values[:, 0], "se": (se := self._standard_errors(found))}
        back: Callable[[Vector], Vector] = np.asarray
        if scale:
            forward, back, _ = _SCALES[scale]
            found, null = found.mapped(forward), null and kernel_of(forward, 1).value(null)
            se = self._standard_errors(found)
        centre = found.values[:, 0]
        statistic = np.where(se > 0, (centre - (null or 0.0)) / se, np.nan)
        p, tested = 2 * special.stdtr(df, -np.abs(statistic)), np.flatnonzero(se > 0)
        shares = max(len(tested), 1) if self.adjust in ("bonferroni", "holm") else 1
        width = special.stdtrit(df, 1 - (1 - self.level) / (2 * shares))
        if self.adjust == "single-step" and len(tested):
            _require_few(len(tested))
            correlation = self.covariance(found.take(tested)) / np.outer(se[tested], se[tested])
            p[tested], width = single_step(statistic[tested], correlation, df, self.level)
        elif self.adjust:
            p = adjusted_p(p, self.adjust)
        if null is not None:
            columns |= {"statistic": statistic, "p_value": p}
        return columns | {"lower": back(centre - width * se), "upper": back(centre + width * se)}

    def _by_draws(self, values: Matrix, null: float | None) -> dict[str, Vector]:
        level, varies = self.level, np.ptp(values, axis=0) > 0
        if self.adjust == "bonferroni" and varies.any():
            level = 1 - (1 - level) / varies.sum()
        elif self.adjust and varies.any():
            # Each draw's most extreme rank says how far out the intervals must go to hold it.
            ranks = np.argsort(np.argsort(values[:, varies], axis=0), axis=0) / (len(values) - 1)
            level = float(np.quantile(np.abs(2 * ranks - 1).max(axis=1), level))
        columns = summarise_draws(values, level)
        if null is not None:
            unknown = 0 * columns["estimate"]
            columns["p_negative"] = (values < null).mean(axis=0) + unknown
            columns["p_positive"] = (values > null).mean(axis=0) + unknown
        return columns


def _require_few(count: int) -> None:
    if count > _MOST_JOINED:
        raise ModelError(
            f"adjust='single-step' takes up to {_MOST_JOINED:,} rows, but the table has {count:,}. "
            "Use adjust='holm'."
        )
