"""What a fit and a posterior both offer."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import Choice, Data
from bayes_nbgam.effects import curves
from bayes_nbgam.effects.contrasts import Reference, Scale, chosen_coefficients, contrast_table
from bayes_nbgam.effects.curves import Terms
from bayes_nbgam.effects.dref_weights import dref_weights
from bayes_nbgam.effects.lags import At, lag_contrasts
from bayes_nbgam.effects.prediction import predict
from bayes_nbgam.effects.scenarios import scenario
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.results.answers import Answers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result[T: FittedModel](Answers[T]):
    """A model with its parameters known, as a normal approximation or as draws. It is immutable."""

    def __init__(self, fitted: T, model: Any) -> None:
        vars(self).update(_fitted=fitted, _spec=fitted.spec, _model=model)

    @property
    def model(self) -> Any:
        """The `Model`, to fit or sample again."""
        return vars(self).get("_model")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def predict(
        self,
        new: Data | None = None,
        kind: str = "response",
        level: float = 0.95,
        unconditional: bool = False,
        *,
        exclude: str | Sequence[str] | None = None,
        counts: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Predict for new rows, or for the training rows.

        Parameters
        ----------
        new
            Rows with the columns that the terms and offsets use. A Dask frame gives a lazy result.
        kind
            "response" is the expected response, and "link" the mean's linear predictor. "terms"
            has a column for each term under each heading. "observation" describes a new response.
            "count", "zero" and "theta" are the parts of a count model: the mean before any change
            to the zeros, the probability of a (structural) zero, and theta. "scale" and "phi" are
            other families' dispersions. "probability" has a column for each of `counts`.
        level
            The probability of the intervals.
        unconditional
            Include the uncertainty of the smoothing parameters, as a posterior always does.
        exclude
            Terms to count as zero, such as a random effect. Their columns are not needed.
        counts
            For "probability"; by default, from zero to the largest count seen, up to 200.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper` on the index of the rows, with NaN where a value
            is missing. ``attrs["interval"]`` states the kind of interval. If rows have new levels
            of a random effect, ``attrs["new_levels"]`` states their treatment: "observation" and
            "probability" integrate over their effects, and other kinds take those as zero.
        """
        return predict(self._fitted, new, kind, level, unconditional, exclude, counts)

    def pick(self, pattern: str) -> list[str]:
        """List the coefficients that a term's label, a regular expression or plain text matches."""
        design = self._spec.design
        return list(design.names[chosen_coefficients(design, pattern, "pick")])

    def contrasts(
        self,
        pattern_or_names: Choice,
        ref: Reference = "first",
        *,
        scale: Scale | None = None,
        scale_ref: Reference | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare coefficients with a reference, with quasi-standard errors.

        Parameters
        ----------
        pattern_or_names
            A pattern as for `pick`, names, positions or a mask. All the coefficients of a factor
            stand for its levels, however it is coded.
        ref
            "first", "last", "mean", a level or name, a position from 0, or weights.
        scale
            Divide by the root of a weighted sum of squares, which identifies the scores in a
            product: "unit" (weights of one), "sd" (weights 1/n) or the weights.
        scale_ref
            What those squares are taken about, given as for `ref`; by default the mean.
        level
            The probability of `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `quasi_se`, `quasi_var`, `lower` and `upper`. ``attrs["worst_error"]``
            has the least and greatest relative error of a quasi-SE over all contrasts, and
            ``attrs["worst_pair_error"]`` over differences of two.
        """
        return contrast_table(self._fitted, pattern_or_names, ref, scale, scale_ref, level)

    def smooth_estimates(
        self,
        term: Terms = None,
        *,
        n: int | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Evaluate smooths over the ranges of their covariates, on the predictor's scale.

        Parameters
        ----------
        term
            A smooth's label or a list of them; by default, all. "s(x)" stands for all the levels
            of ``s(x, by=g)``. A smooth with a numeric `by` is given for one unit of it,
            and a smooth of matrices before it is summed over their columns.
        n
            The points along each covariate: by default 100 for a curve and 40 for a surface.
            Covariates after the second get three slices.
        level
            The probability of the intervals.
        simultaneous
            Make each smooth's band hold all of it with that probability, and not each point.
        unconditional
            Include the uncertainty of the smoothing parameters, as a posterior always does.

        Returns
        -------
        pandas.DataFrame
            `term`, the covariates, `estimate`, `se`, `lower` and `upper`. ``attrs["interval"]``
            states the kind of interval. ``attrs["not_identified"]`` lists the smooths that depend
            on the arbitrary constraints which identify a nonlinear term.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("y ~ s(x2)", bn.load_dataset("gamsim")).fit()
        >>> list(fit.smooth_estimates("s(x2)"))
        ['term', 'x2', 'estimate', 'se', 'lower', 'upper']
        """
        found = curves.estimates(self._spec.design, term, n)
        return curves.tabulate(self._fitted, found, level, simultaneous, unconditional)

    def derivatives(
        self,
        term: Terms = None,
        *,
        order: int = 1,
        n: int | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the first or second derivative of smooths of one number; of a date, per day.

        The other arguments and the columns are those of `smooth_estimates`.
        """
        found = curves.derivatives(self._spec.design, term, n, order)
        return curves.tabulate(self._fitted, found, level, simultaneous, unconditional)

    def differences(
        self,
        term: Terms = None,
        *,
        means: bool = True,
        n: int | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the difference between each pair of levels of smooths with a factor `by`.

        With `means`, the factor's main effect is included; without, only shapes are compared.
        The other arguments and the columns are those of `smooth_estimates`.
        """
        found = curves.differences(self._spec.design, term, n, means)
        return curves.tabulate(self._fitted, found, level, simultaneous, unconditional)

    def random_effects(
        self, term: Terms = None, *, level: float = 0.95, unconditional: bool = False
    ) -> pd.DataFrame:
        """Give the effect of each `level` of each random `term`; see `smooth_estimates`.

        A correlated term adds the column `effect`, and a serial one the column `time`.
        """
        found = curves.random_effects(self._spec.design, term)
        return curves.tabulate(self._fitted, found, level, False, unconditional)

    def effects(
        self,
        columns: str | Sequence[str],
        *,
        at: Mapping[str, object] | None = None,
        kind: str = "response",
        n: int | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Predict as one or two columns vary, with the others typical.

        Numbers, exposures included, are held at their median, and factors at their most common
        level. A random effect counts as zero unless its factor is in `columns` or `at`. A matrix
        varies in all its columns at once, and is held at the median of each.

        Parameters
        ----------
        columns
            The name of a column of the data, or a list of two.
        at
            By column, a value to hold it at; for one of `columns`, the values that it takes.
        kind
            As for `predict`, except "terms" and "probability".
        n
            The points along a number: by default 100 for one column and 40 for two.
        level, unconditional
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            The columns, `estimate`, `se`, `lower` and `upper`. ``attrs["at"]`` has the held values,
            and ``attrs["interval"]`` states the kind of interval.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> fit = bn.Model("Days ~ Eth + Age", bn.load_dataset("quine")).fit()
        >>> fit.effects("Eth").attrs["at"]
        {'Age': 'F1'}
        """
        rows = scenario(self._spec, columns, at, n)
        return rows.tabulate(self._fitted, kind, level, unconditional)

    def lag_effects(
        self,
        exposure: str | None = None,
        *,
        at: At = None,
        ref: float | None = None,
        lags: ArrayLike | None = None,
        cumulative: bool = False,
        total: bool = False,
        exponentiate: bool = False,
        parameter: str = "mean",
        level: float = 0.95,
        simultaneous: bool = False,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Give the effect of an exposure at each lag, against a reference value.

        It is the change in the linear predictor when the exposure takes a value at that lag, and
        the reference at all others. Every term that reads the exposure counts.

        Parameters
        ----------
        exposure
            The name of a matrix in the data, or a ``cbind()`` in the formula. It is needed only if
            the model has several.
        at
            The exposure's values: by default 50 over its range, or ``ref + 1`` if the model is
            linear in it. Or a dict, with values also for other columns of the same terms. Of
            those, factors otherwise take each level, and numbers are held as in `effects`.
        ref
            The reference: by default the median, or zero if the model is linear in the exposure.
        lags
            The lags to show and to add up; by default, all.
        cumulative
            Give the effect of having the value at every lag up to each one.
        total
            Give only that for the last lag: the effect of a lasting exposure.
        exponentiate
            Give exp() of the estimate and its limits: rate ratios, under a log link.
        parameter
            Whose predictor is meant, such as "zero".
        level, simultaneous, unconditional
            As for `smooth_estimates`. A simultaneous band holds the whole table.

        Returns
        -------
        pandas.DataFrame
            Any other columns that vary, the exposure, `lag`, `estimate`, `se`, `lower` and `upper`.
            If no smooth of the exposure has a matrix of lag numbers, `column` counts from 1 in
            place of `lag`. ``attrs`` has the "ref", the held values "at", and the "interval".

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> days = bn.add_lags(bn.load_dataset("chicago"), "o3", 5, time="date")
        >>> fit = bn.Model("death ~ s(lag, by=o3_lag, k=4)", days, family="poisson").fit()
        >>> list(fit.lag_effects(at=10, cumulative=True))
        ['o3_lag', 'lag', 'estimate', 'se', 'lower', 'upper']
        """
        found = lag_contrasts(self._fitted, exposure, at, ref, lags, parameter)
        intervals = level, simultaneous, unconditional
        return found.tabulate(total, found.summarise(cumulative, total, exponentiate, *intervals))

    def dref_weights(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the weight of each `factor` in each Dref `term`, as gnm's DrefWeights does.

        There is a row for each distinct value of the variables in `delta`. A fit's intervals are
        taken on the logit scale.
        """
        return dref_weights(self._fitted, level)

    def plot(self, kind: str | None = None, *args: object, **options: object) -> Figure:
        """Draw a figure. A notebook shows it; elsewhere, call its ``savefig``.

        Parameters
        ----------
        kind
            "smooths" (the default if there are any), "coefficients" (if not), "contrasts",
            "effects", "derivatives", "differences", "lags", "avg_predictions", "avg_comparisons",
            "avg_slopes" or "hypothesis". A fit also has "drop1", "residuals" and "leverage", and a
            posterior "beside", which takes `fit`.
        *args, **options
            Those of the table that is drawn: `smooth_estimates`, `coef_table`, `contrasts` and so
            on. "smooths" also takes `rug`, `residuals` for partial residuals, and `same_scale`.
            "coefficients" takes `intercept`. "effects" with no columns draws each in turn, and
            takes the kind of prediction as `scale`. "lags" draws the effect by lag, cumulated and
            in total, or just one of those if given `cumulative` or `total`.

        Returns
        -------
        matplotlib.figure.Figure
            It is not registered with pyplot, so it never needs closing.
        """
        from bayes_nbgam.reports.answers import ANSWERS, draw_answer
        from bayes_nbgam.reports.figures import draw, require_options

        if isinstance(kind, str) and kind in ANSWERS:
            require_options(kind, method := getattr(self, kind), args, options)
            return draw_answer(self._fitted, kind, method(*args, **options))
        # "beside" takes another result.
        options = {name: unwrapped(value) for name, value in options.items()}
        return draw(self._fitted, kind, [unwrapped(value) for value in args], options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `bayes_nbgam.load` reads. A failure keeps any old file."""
        from bayes_nbgam.storage.files import save

        save(self._fitted, path)


def unwrapped(value: object) -> object:
    """Give what a result stands on, for the folders below, and any other value as it is."""
    return value._fitted if isinstance(value, Result) else value
