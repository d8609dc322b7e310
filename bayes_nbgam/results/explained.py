"""The effects of terms and columns, as tables and figures, for a fit and a posterior alike."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_nbgam import options as check
from bayes_nbgam.errors import ModelError
from bayes_nbgam.results import curves
from bayes_nbgam.results.base import Result
from bayes_nbgam.results.curves import Curve, Terms
from bayes_nbgam.results.dref_weights import dref_weights
from bayes_nbgam.results.effects import Scenario, scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EFFECT_KINDS = ("response", "link", "observation", "count", "zero", "theta")


def grid_size(n: int | None) -> int | None:
    """Check the number of points along a covariate."""
    return None if n is None else check.whole("n", n, 2)


def derivative_order(order: int) -> int:
    """Check the order of a derivative."""
    if check.whole("order", order, 1) > 2:
        raise ModelError(f"order must be 1 or 2, not {order}.")
    return order


class Explained(Result):
    """A result that tabulates and draws its effects."""

    def _is_identified(self, curve: Curve) -> bool:
        known = self._identification
        return not known.moved(curve.rows, known.gauge).any()

    def _curve_table(
        self, found: Iterable[Curve], level: float, simultaneous: bool, unconditional: bool
    ) -> pd.DataFrame:
        level, belief = check.between("level", level, 0, 1), self._belief(unconditional)
        tables, loose = [], []
        for curve in found:
            summary = curve.summarise(belief, level, simultaneous)
            tables.append(curves.joined(curve.grid, summary, reserved=["term"]))
            tables[-1].insert(0, "term", curve.label)
            loose += [curve.label] * (not self._is_identified(curve))
        table = pd.concat(tables, ignore_index=True)
        table = table[[*table.columns.drop(summary.columns), *summary.columns]]
        table.attrs = {"interval": belief.interval(level, simultaneous), "not_identified": loose}
        return table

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
            of ``s(x, by=g)``. A smooth with a numeric `by` is given for one unit of it.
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
        found = curves.estimates(self._spec.design, term, grid_size(n))
        return self._curve_table(found, level, simultaneous, unconditional)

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
        found = curves.derivatives(self._spec.design, term, grid_size(n), derivative_order(order))
        return self._curve_table(found, level, simultaneous, unconditional)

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
        found = curves.differences(self._spec.design, term, grid_size(n), means)
        return self._curve_table(found, level, simultaneous, unconditional)

    def random_effects(
        self, term: Terms = None, *, level: float = 0.95, unconditional: bool = False
    ) -> pd.DataFrame:
        """Give the effect of each `level` of each random `term`; see `smooth_estimates`."""
        found = curves.random_effects(self._spec.design, term)
        return self._curve_table(found, level, False, unconditional)

    def _predict_scenario(
        self, rows: Scenario, kind: str, level: float, unconditional: bool
    ) -> pd.DataFrame:
        check.one_of("kind", kind, _EFFECT_KINDS)
        return self.predict(rows.rows, kind, level, unconditional, exclude=rows.left_out)

    def effects(
        self,
        columns: str | Sequence[str],
        *,
        at: Mapping[str, Any] | None = None,
        kind: str = "response",
        n: int | None = None,
        level: float = 0.95,
        unconditional: bool = False,
    ) -> pd.DataFrame:
        """Predict as one or two columns vary, with the others typical.

        Numbers, exposures included, are held at their median, and factors at their most common
        level. A random effect counts as zero unless its factor is in `columns` or `at`.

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
        rows = scenario(self._spec, columns, at, grid_size(n))
        summary = self._predict_scenario(rows, kind, level, unconditional)
        table = curves.joined(rows.grid, summary)
        table.attrs = {"interval": summary.attrs["interval"], "at": rows.held}
        return table

    def dref_weights(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the weight of each `factor` in each Dref `term`, as gnm's DrefWeights does.

        There is a row for each distinct value of the variables in `delta`. A fit's intervals are
        taken on the logit scale.
        """
        level, belief = check.between("level", level, 0, 1), self._belief()
        table = dref_weights(self._spec, belief, level)
        table.attrs["interval"] = belief.interval(level)
        return table

    def plot(self, kind: str | None = None, *args: Any, **options: Any) -> "Figure":
        """Draw a figure. A notebook shows it; elsewhere, call its ``savefig``.

        Parameters
        ----------
        kind
            "smooths" (the default if there are any), "coefficients" (if not), "contrasts",
            "effects", "derivatives" or "differences". A fit also has "residuals" and "leverage",
            and a posterior "beside", which takes `fit`.
        *args, **options
            Those of the table that is drawn: `smooth_estimates`, `coef_table`, `contrasts` and so
            on. "smooths" also takes `rug`, `residuals` for partial residuals, and `same_scale`.
            "coefficients" takes `intercept`. "effects" with no columns draws each in turn, and
            takes the kind of prediction as `scale`.

        Returns
        -------
        matplotlib.figure.Figure
            It is not registered with pyplot, so it never needs closing.
        """
        from bayes_nbgam.results.figures import draw

        return draw(self, kind, args, options)
