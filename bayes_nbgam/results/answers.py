"""The questions that a fit and a posterior both answer: averages over rows, and hypotheses."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_nbgam.arrays import Data
from bayes_nbgam.effects import averages
from bayes_nbgam.effects.averages import Names, Options, Variables
from bayes_nbgam.effects.hypotheses import hypothesis_table
from bayes_nbgam.inference.estimands import Summariser
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.specification import ModelBase


class Answers[T: FittedModel](ModelBase):
    """A fit gives these by the delta method, and a posterior from its draws."""

    _fitted: T

    def avg_predictions(
        self,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        new: Data | str | None = None,
        total: bool = False,
        rate: bool = False,
        kind: str = "response",
        random_effects: str | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the mean or the total of the rows' predictions.

        Each row keeps its own offset, and counts as often as its weight and its trials say.

        Parameters
        ----------
        by
            A column, or a list, whose values split the rows into groups. It need not be a term.
        at
            By column, a value or a list of values to give every row. Each combination is reported.
        new
            Rows to use in place of the training rows, also a Dask frame. "balanced" is a grid of
            all the levels with each number at its mean, which gives marginal means.
        total
            Give the sum, and not the mean.
        rate
            Give the sum of the predictions over the sum of the exposures.
        kind
            "response", "link", "count" or "zero", as for `predict`.
        random_effects
            "fitted" (the default, except on a balanced grid), "zero" for a typical group, or
            "integrated" for the mean over all the groups that there might be.
        level
            The probability of the intervals.
        unconditional
            Include the uncertainty of the smoothing parameters, as a posterior always does.

        Returns
        -------
        pandas.DataFrame
            The columns of `at` and `by`, then `estimate`, `se`, `lower` and `upper`. A model with
            unidentified coefficients adds `estimable`, and a mixed one `random_effects`.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("Days ~ Eth + Age", bn.load_dataset("quine"), family="poisson").fit()
        >>> fit.avg_predictions(by="Eth", total=True)["estimate"].round().tolist()
        [1465.0, 938.0]
        """
        rows = {"by": by, "at": at, "new": new, "total": total, "rate": rate, "kind": kind}
        return averages.avg_predictions(
            self._fitted, _options(rows, random_effects, level, unconditional)
        )

    def avg_comparisons(
        self,
        variable: Variables = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        comparison: str = "difference",
        pairs: str = "reference",
        ref: Any = None,
        adjust: str | None = None,
        new: Data | str | None = None,
        total: bool = False,
        rate: bool = False,
        kind: str = "response",
        random_effects: str | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Compare average predictions, with every row given one value of a column and then another.

        Parameters
        ----------
        variable
            A column or a list; by default, all that the terms use. A factor, or a number with two
            values, takes its levels, and any other number goes up by one. In a dict, give a column
            its values, as in ``{"dose": [0, 5, 10]}``, or its step. `at` can give the values too.
        comparison
            "difference", "ratio", "lnratio" (its log) or "lnor" (the log odds ratio).
        pairs
            Compare each value with the "reference", with every other ("pairwise") or with the one
            before ("sequential"). "observed" compares the rows as they are with the reference.
        ref
            The reference value; by default, the first.
        adjust
            Allow for all the rows of the table: "single-step" (Tukey's and Dunnett's method, for
            any layout), "bonferroni", "holm" or "fdr".
        total
            Compare sums, which gives an attributable count.
        by, at, new, rate, kind, random_effects, level, unconditional
            As for `avg_predictions`. `by` groups the rows by their values before any change.

        Returns
        -------
        pandas.DataFrame
            `term` and `contrast`, and the columns of `avg_predictions`. A fit adds `statistic` and
            `p_value`. A posterior adds `p_negative` and `p_positive`, the probabilities of a fall
            and of a rise.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("Days ~ Eth + Age", bn.load_dataset("quine")).fit()
        >>> fit.avg_comparisons("Eth", comparison="ratio").loc[0, "contrast"]
        'N / A'
        """
        rows = {"by": by, "at": at, "new": new, "total": total, "rate": rate, "kind": kind}
        options = _options(rows, random_effects, level, unconditional, adjust)
        return averages.avg_comparisons(self._fitted, variable, comparison, pairs, ref, options)

    def avg_slopes(
        self,
        variable: Names = None,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        slope: str = "dydx",
        adjust: str | None = None,
        new: Data | str | None = None,
        rate: bool = False,
        kind: str = "response",
        random_effects: str | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the mean of the rows' derivatives in a column, through every term that reads it.

        Parameters
        ----------
        variable
            A column of numbers or a list; by default, all that the terms use. A date counts days.
        slope
            "dydx" is the derivative, and "eyex" the elasticity: the relative change in the
            prediction for a relative change in the column. "eydx" and "dyex" are relative on one
            side.
        by, at, adjust, new, rate, kind, random_effects, level, unconditional
            As for `avg_comparisons`, which has the same columns.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("y ~ x1 + s(x2)", bn.load_dataset("gamsim")).fit()
        >>> slope = fit.avg_slopes("x1", slope="eydx").loc[0, "estimate"]
        >>> bool(abs(slope - fit.coef["x1"]) < 1e-8)
        True
        """
        rows = {"by": by, "at": at, "new": new, "rate": rate, "kind": kind}
        options = _options(rows, random_effects, level, unconditional, adjust)
        return averages.avg_slopes(self._fitted, variable, slope, options)

    def hypothesis(
        self,
        text: str | Sequence[str],
        *,
        adjust: str | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Estimate functions of the coefficients, and test them against zero.

        Parameters
        ----------
        text
            Arithmetic on the coefficients' labels, such as ``"exp(x) - z"``, or a list. Backticks
            go around an awkward label. ``"a = b"`` means ``"a - b"``; with ``>`` or ``<``, a fit's
            p-value is small if the data support that side.
        adjust, level, unconditional
            As for `avg_comparisons`.

        Returns
        -------
        pandas.DataFrame
            A row for each function, with `estimate`, `se`, `lower` and `upper`. A fit adds Wald's
            `statistic` and `p_value`, and for a list of equalities the test of them all, as
            `joint_statistic`, `joint_df` and `joint_p_value`. A posterior adds the probability of
            each sign, `p_negative` and `p_positive`.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("Days ~ Eth + Age", bn.load_dataset("quine")).fit()
        >>> int(fit.hypothesis(["Age[F1] = 0", "Age[F2] = Age[F3]"])["joint_df"].iloc[0])
        2
        """
        return hypothesis_table(Summariser(self._fitted, level, unconditional, adjust), text)


def _options(
    rows: Mapping[str, Any],
    random_effects: str | None,
    level: float,
    unconditional: bool,
    adjust: str | None = None,
) -> Options:
    return Options(
        **rows,
        random_effects=random_effects,
        level=level,
        unconditional=unconditional,
        adjust=adjust,
    )
