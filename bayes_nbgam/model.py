"""The model: one formula and its data, for either engine."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_nbgam import require
from bayes_nbgam.arrays import Choice, Data, PerRow, Vector
from bayes_nbgam.checks.diagnosis import warn_of_doubts
from bayes_nbgam.checks.exact_data import require_residual_variation
from bayes_nbgam.checks.folds import plan_of
from bayes_nbgam.checks.held_out import held_out
from bayes_nbgam.design.fixed_smoothing import Smoothing, carried
from bayes_nbgam.design.local import local_design
from bayes_nbgam.design.passes import thread_count
from bayes_nbgam.errors import ModelError, UnsupportedError, suggestion
from bayes_nbgam.families import FamilyLike
from bayes_nbgam.formula import update_formula
from bayes_nbgam.frame import RowOptions, column_names
from bayes_nbgam.frame.subset import Subset
from bayes_nbgam.inference.laplace_fit import LaplaceFit, fit_laplace
from bayes_nbgam.options import (
    StartValues,
    information_for,
    settings_for,
    start_for,
    start_predictor,
    target_accept_for,
)
from bayes_nbgam.priors import Prior
from bayes_nbgam.progress import is_watched
from bayes_nbgam.reports.summaries import describe_model, describe_priors
from bayes_nbgam.reports.text import Text
from bayes_nbgam.results.cross_validation import CrossValidation
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior
from bayes_nbgam.specification import ModelBase, ModelOptions, Specification, by_labels, specify

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


class Model(ModelBase):
    """A regression of counts or other responses, with smooth, random and nonlinear terms.

    Parameters
    ----------
    formula
        In R's dialect. In a list, later entries model other parameters, as in
        ``["y ~ s(x)", "theta ~ g", "zero ~ z"]``.
    data
        A pandas, Polars or Dask frame, a dict of arrays, or an xarray table of counts, whose
        response is ``Freq``.
    family
        A family such as ``bn.nb(link="sqrt")``, or its name.
    weights
        Frequencies for counts, trials for proportions, and precisions where there is a scale.
        This and the next three are each a column's name or an array.
    offset
        It is added to any offset in the formula.
    subset
        The rows to use, as a mask or as positions.
    censored
        True where a count means "this or more".
    missing
        Whether to "drop" rows that lack a value in a used column, or to "raise".
    knots
        Knots for smooths, by covariate.
    select
        Penalise the smooths' linear parts too, so that a term can vanish.
    sp
        All the smoothing parameters, on mgcv's scale and in the order of ``Fit.sp``, or a dict of
        some by label. A negative one is estimated.
    priors
        A `Prior` by label: "Intercept", a term, a coefficient, "theta", "phi", "scale", "power",
        or a smooth (for its standard deviation).
    eliminate
        A factor with very many levels, fitted in place of the intercept at a cost linear in them.
    constrain
        Coefficients to fix, by pattern, names, positions or a mask.
    constrain_to
        Their values; by default, zero.
    of_interest
        The coefficients that tables show, chosen in the same ways.
    functions
        By name, your own nonlinear terms as PyTensor functions of predictors, and any other
        objects that the formula mentions.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> model = bn.Model("y ~ s(x0) + s(x1) + s(x2) + s(x3)", bn.load_dataset("gamsim"))
    >>> round(model.fit().theta, 3)
    2.693
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Data,
        *,
        family: FamilyLike = "nb",
        weights: PerRow | None = None,
        offset: PerRow | None = None,
        subset: Subset | None = None,
        censored: PerRow | None = None,
        missing: str = "drop",
        knots: Mapping[str, ArrayLike] | None = None,
        select: bool = False,
        sp: Smoothing | None = None,
        priors: Mapping[str, Prior] | None = None,
        eliminate: PerRow | None = None,
        constrain: Choice | None = None,
        constrain_to: ArrayLike | None = None,
        of_interest: Choice | None = None,
        functions: Mapping[str, object] | None = None,
    ) -> None:
        self._row_options = RowOptions(
            weights=weights,
            offset=offset,
            censored=censored,
            eliminate=eliminate,
            subset=subset,
            missing=missing,
        )
        self._options = ModelOptions(
            family=family,
            knots=knots,
            select=select,
            sp=sp,
            priors=priors,
            constrain=constrain,
            constrain_to=constrain_to,
            of_interest=of_interest,
            functions=functions,
        )
        # Later edits of the user's frame stay theirs. From pandas 3, a shallow copy does that.
        self._data = (
            data.copy(deep=pd.__version__ < "3") if isinstance(data, pd.DataFrame) else data
        )
        self._spec = specify(formula, self._data, self._row_options, self._options)

    @property
    def coef_names(self) -> list[str]:
        """The labels of the coefficients outside smooths, in the order of ``Fit.coef``."""
        design = self._spec.design
        return list(design.names[design.positions("linear")])

    @property
    def frame(self) -> pd.DataFrame:
        """The model frame: the used columns of the used rows."""
        return self._spec.rows.used

    def local_design(self, coef: StartValues | None = None) -> pd.DataFrame:
        """Give the derivative of the predictors in each coefficient, without fitting.

        With no nonlinear terms this is the model matrix. Otherwise it is taken at `coef`, given as
        for ``start``, with seeded random values for any that are left out.
        """
        given = start_for(self._spec, coef)
        drawn = np.random.default_rng(0).uniform(0.1, 0.5, len(given))
        at = np.where(self._spec.free, np.where(np.isnan(given), drawn, given), self._spec.fixed)
        return local_design(self._spec.design, self._spec.rows, at)

    def update(self, formula: str | Sequence[str] | None = None, **options: Any) -> Model:
        """Make a new model with other data, options or formula, as in ``"~ . + Mult(a, b)"``."""
        self._require_data()
        current = vars(self._row_options) | vars(self._options)
        for name in options:
            if name not in (*current, "data"):
                raise ModelError(f"Model has no option '{name}'. {suggestion(name, current)}")
        arguments, changed = {"data": self._data, **current, **options}, list(self.formula)
        if formula is not None:
            changed = update_formula(changed, formula, column_names(arguments["data"]))
            arguments["sp"] = options.get("sp", carried(self._spec.design, self._options.sp))
        return Model(changed, **arguments)

    def fit(
        self,
        *,
        method: str | None = None,
        information: str | None = None,
        gamma: float = 1.0,
        start: StartValues | None = None,
        seed: int | None = 0,
        tolerance: float = 1e-6,
        max_iter: int = 500,
        progress: bool | None = None,
        start_link: ArrayLike | None = None,
        start_mean: ArrayLike | None = None,
        starts: int | None = None,
        startup: int = 2,
        ridge: float = 1e-8,
        trace: bool = False,
        search: str = "global",
    ) -> Fit:
        """Find the mode, and integrate the coefficients out by Laplace's method.

        Priors are flat, except those that the model names.

        Parameters
        ----------
        method
            "REML" (the default with penalties), "ML" (without), "Laplace", "GCV.Cp" or "perf".
            "Laplace" is maximum likelihood as lme4 and glmmTMB define it: the unpenalised
            coefficients too maximise the marginal likelihood, where "ML" takes the joint mode's.
        information
            "observed" or "expected", for the standard errors. By default, the observed information
            with theta included for count models with linear terms only, and else the expected.
        gamma
            Above one, makes smooths smoother, as in mgcv.
        start
            Coefficients to start from: a list in the order of `coef_names`, with None for any to
            leave open, or a dict of some of them.
        seed
            For the random starts of nonlinear terms.
        tolerance
            Converged means that each score is below this times the root of its information.
        max_iter
            The most steps in the coefficients, and in the smoothing parameters and theta.
        progress
            Whether a fit that takes over two seconds reports on standard error. By default it does
            in a terminal or notebook.
        start_link, start_mean
            A linear predictor, or means, to start from, with a value for each row.
        starts, startup, ridge
            For nonlinear terms: the number of random starts (by default, until three agree), the
            rounds of alternating updates that begin each, and the least damping of joint steps.
        trace
            Print the deviance after each step, and keep it in ``convergence.trace``.
        search
            "global" looks past the first minimum of the smoothness criterion for a lower one, and
            ``convergence.minima`` has both if it finds one. "local" stops at the first, like mgcv.
        """
        spec = self._spec
        settings = settings_for(
            spec, method, gamma, start, seed, tolerance, max_iter, starts, startup, ridge, search
        )
        information = information_for(spec, information, settings.method)
        eta = start_predictor(spec, start_link, start_mean)
        fitted = fit_laplace(spec, settings, information, eta, progress, trace)
        warn_of_doubts(fitted)
        return Fit(fitted, self)

    def sample(
        self,
        *,
        draws: int = 1000,
        tune: int = 400,
        chains: int = 4,
        seed: int | None = None,
        target_accept: float | None = None,
        progress: bool | None = None,
        graph: pm.Model | None = None,
        random_seed: int | None = None,
        cores: int | None = None,
    ) -> Posterior:
        """Draw from the exact posterior by NUTS, in coordinates that a Laplace fit makes easy.

        Parameters that `priors` does not name get the weak defaults that printing the model shows.
        It warns about divergences, a high R-hat and a low effective sample size, and refuses data
        that the model fits exactly.

        Parameters
        ----------
        draws, tune
            The kept and the warm-up draws in each chain.
        chains
            The number of chains.
        seed
            The same seed gives the same draws.
        target_accept
            Nearer to one means shorter steps, which cures a few divergences. The default is 0.85,
            or 0.95 with nonlinear terms, modified zeros, censoring, a formula for theta, or a link
            under which the mean can leave its range.
        progress
            Whether to show the default priors, any compiling and a progress bar on standard error.
            By default, they are shown in a terminal or notebook.
        graph
            A graph from `to_pymc` to sample, extended or not. The variables that you added are in
            the posterior's `idata`. A method that your changes would make wrong says so.
        random_seed
            PyMC's name for `seed`.
        cores
            The most chains to run at once; by default, as many as there are cores.
        """
        from bayes_nbgam.inference.nuts_draws import sample
        from bayes_nbgam.sampling.nuts import Job

        if not self._spec.in_memory:
            raise UnsupportedError(
                "sample() reads every row thousands of times, so it does not take a Dask frame. "
                "Use fit().draw(), which is close to exact with this much data."
            )
        if seed is not None and random_seed is not None:
            raise ModelError("`random_seed` is another name for `seed`. Give one of them.")
        job = Job(
            require.whole("draws", draws, 1),
            require.whole("tune", tune, 1),
            require.whole("chains", chains, 1),
            None if cores is None else require.whole("cores", cores, 1),
            int(require.generator(random_seed if seed is None else seed).integers(2**63)),
            target_accept_for(self._spec, target_accept),
            is_watched() if progress is None else progress,
        )
        if graph is None:
            require_residual_variation(self._spec)
        return Posterior(sample(self._spec, graph, job, partial(describe_priors, self._spec)), self)

    def cross_validate(
        self,
        folds: int | PerRow | None = None,
        *,
        groups: PerRow | None = None,
        time: PerRow | None = None,
        seed: int | None = 0,
        level: float = 0.95,
        cores: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> CrossValidation:
        """Fit to some rows and score the predictions of the others, for each fold in turn.

        Bases, transforms and levels are learnt from a fold's training rows alone.

        Parameters
        ----------
        folds
            Their number: by default 10, or 5 with `time`. Or each row's fold, which like the next
            two is a column's name or an array.
        groups
            Keep the rows of each group in one fold. A random effect then meets them as new groups.
        time
            Cut the times into ``folds + 1`` spans, and predict each from all the earlier ones.
        seed
            The same seed deals the same rows into the same folds, as `bn.compare` needs.
        level
            The probability of the intervals whose coverage is measured.
        cores
            The most folds to fit at once; by default, as many as there are cores.
        progress
            Whether to show a bar on standard error. By default it does in a terminal or notebook.
        **options
            Those of `fit`, such as `method`.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> model = bn.Model("Days ~ Eth + Age", bn.load_dataset("quine"))
        >>> scores = [x.cross_validate(5) for x in (model.update(family="poisson"), model)]
        >>> list(bn.compare(*scores).index)
        ['nb', 'poisson']
        """
        spec = self._spec
        shared = [*inspect.signature(self.fit).parameters]
        shared = [x for x in shared if x not in ("seed", "progress", "start_link", "start_mean")]
        for name in (name for name in options if name not in shared):
            raise ModelError(f"cross_validate() has no option '{name}'. {suggestion(name, shared)}")
        self._require_data()
        named = vars(by_labels(spec, self._options))

        def fit_to(positions: Vector) -> LaplaceFit:
            return self.update(**named, subset=positions).fit(progress=False, **options)._fitted

        rng = require.generator(seed)
        plan = plan_of(spec, folds, groups, time, rng)
        threads = thread_count() if cores is None else require.whole("cores", cores, 1)
        return CrossValidation(
            held_out(spec, plan, fit_to, require.level(level), rng, threads, progress)
        )

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Draw parameters and responses from the priors, as a DataTree for ArviZ."""
        from bayes_nbgam.checks.prior_predictive import prior_predictive

        return prior_predictive(
            self._spec, require.whole("draws", draws, 1), require.generator(seed)
        )

    def to_pymc(self, *, flat: bool = False, linear_predictor: bool = False) -> pm.Model:
        """Give the ``pm.Model`` that `sample` runs, to inspect, extend or sample yourself.

        Its free variables, such as `coef`, `smooth_coef`, `smooth_sd` and `theta`, are those of a
        `Posterior`, and the observed variable is `y`. Their transforms come from a Laplace fit.

        Parameters
        ----------
        flat
            Use flat priors, as `fit` does, in place of the defaults of `sample`.
        linear_predictor
            Also record each predictor, with a value for every row.

        Examples
        --------
        >>> import bayes_nbgam as bn
        >>> bn.Model("y ~ s(x2)", bn.load_dataset("gamsim")).to_pymc().free_RVs
        [theta, smooth_sd, smooth_coef, coef]
        """
        from bayes_nbgam.graph.pymc_model import build_graph

        return build_graph(self._spec, flat, linear_predictor)

    def set_data(self, graph: pm.Model, new: Data) -> None:
        """Put new rows into a graph from `to_pymc`, for ``pm.sample_posterior_predictive``.

        Parameters
        ----------
        graph
            The graph, extended or not. It is changed in place.
        new
            Rows with the columns that the terms and offsets use. The response, weights and
            censoring are loaded too if they are there.
        """
        from bayes_nbgam.graph.new_rows import load_rows
        from bayes_nbgam.graph.provenance import origin_of

        load_rows(origin_of(graph, self._spec), graph, new)

    def _require_data(self) -> None:
        if self._spec.source is None:
            raise UnsupportedError("A loaded model lacks its data and options. Make it afresh.")

    def __copy__(self) -> Model:
        return self

    def __repr__(self) -> str:
        return describe_model(self._spec)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


def model_of(spec: Specification) -> Model:
    """Give the model of a specification that is already trained."""
    model = object.__new__(Model)
    model._spec = spec
    if source := spec.source:
        model._data, model._row_options = source.data, source.options
        model._options = source.model_options
    return model
