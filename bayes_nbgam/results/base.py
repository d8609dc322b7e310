"""What a fit and a posterior both offer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam import options as check
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.selection import choose
from bayes_nbgam.errors import ModelError
from bayes_nbgam.frame import CodedTerm, is_dask
from bayes_nbgam.results.beliefs import Belief, Summary
from bayes_nbgam.results.contrasts import Contrast
from bayes_nbgam.results.identification import Identification
from bayes_nbgam.results.prediction import KINDS, Predictor, excluded_terms
from bayes_nbgam.specification import Specified


class Result(Specified, ABC):
    """A model with its parameters known, as a normal approximation or as draws. It is immutable."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    @abstractmethod
    def _belief(self, unconditional: bool = False) -> Belief:
        """Give what is known of the parameters."""

    @property
    @abstractmethod
    def _identification(self) -> Identification:
        """The null directions."""

    @property
    @abstractmethod
    def _point(self) -> tuple[Vector, float]:
        """The working coefficients and the log dispersion, at the mode or the posterior mean."""

    @abstractmethod
    def _contrasted(self, contrast: Contrast, rows: Matrix, level: float) -> tuple[Summary, Matrix]:
        """Summarise a contrast of the coefficients `rows @ beta`, and give its covariance."""

    def _require_own_likelihood(self, what: str) -> None:
        """Refuse what rests on the formula's likelihood, if the result has another."""

    @property
    def _largest_count(self) -> int:
        spec = self._spec
        if not spec.in_memory:
            return 20
        return int(min(spec.rows.values[spec.design.response.labels[0]].max(), 200))

    def _predictor(
        self, kind: str, level: float, unconditional: bool, exclude: Any, counts: Any = None
    ) -> Predictor:
        check.one_of("kind", kind, KINDS)
        if counts is not None and kind != "probability":
            raise ModelError("`counts` is for kind='probability'.")
        if kind == "probability":
            counts = range(self._largest_count + 1) if counts is None else counts
            counts = np.array(
                [check.whole("A count", count, 0) for count in np.ravel(counts).tolist()]
            )
        known = self._identification
        null = known.null[:, ~known.gauge] if known.aliased.any() else None
        left_out, level = (
            excluded_terms(self._spec.design, exclude),
            check.between("level", level, 0, 1),
        )
        return Predictor(
            self._spec.design, self._belief(unconditional), kind, level, left_out, counts, null
        )

    def predict(
        self,
        new: Any = None,
        kind: str = "response",
        level: float = 0.95,
        unconditional: bool = False,
        *,
        exclude: str | Sequence[str] | None = None,
        counts: Sequence[int] | None = None,
    ) -> Any:
        """Predict for new rows, or for the training rows.

        Parameters
        ----------
        new
            Rows with the columns that the terms and offsets use. A Dask frame gives a lazy result.
        kind
            "response" is the expected response, and "link" the mean's linear predictor. "terms"
            has a column for each term under each heading. "observation" describes a new response.
            "count", "zero" and "theta" are the parts of a count model: the mean before any change
            to the zeros, the probability of a (structural) zero, and theta. "probability" has a
            column for each of `counts`.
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
            is missing. ``attrs["interval"]`` states the kind of interval.
        """
        predictor, spec = self._predictor(kind, level, unconditional, exclude, counts), self._spec
        if new is None and spec.rows.is_lazy and spec.origin is not None:
            new = spec.origin.data
        if is_dask(new):
            return new.map_partitions(predictor, meta=predictor(new._meta))
        if new is None:
            columns = predictor.on_values(spec.rows.values, spec.rows.n_rows)
            table = spec.rows.layout.align_frame(columns)
        else:
            table = predictor(new)
        observed = f"{level * 100:g}% equal-tailed prediction interval"
        if kind != "probability":
            table.attrs["interval"] = (
                observed if kind == "observation" else predictor.belief.interval(level)
            )
        return table

    def _chosen(self, choice: Any, option: str) -> Vector:
        design = self._spec.design
        at = design.positions("linear")
        if isinstance(choice, str) and choice in [
            b.label for b in design.blocks if b.role == "eliminated"
        ]:
            return design.positions("eliminated")
        return at[choose(design.names[at], choice, option)]

    def pick(self, pattern: str) -> list[str]:
        """List the coefficients that a term's label, a regular expression or plain text matches."""
        return list(self._spec.design.names[self._chosen(pattern, "pick")])

    def _with_reference_level(self, at: Vector) -> tuple[list[str], Matrix]:
        """Give the rows of the chosen coefficients; a whole factor gains its reference level."""
        design = self._spec.design
        names, rows = list(design.names[at]), design.transform[at].toarray()
        for placement in design.placements:
            margins = placement.source.margins if isinstance(placement.source, CodedTerm) else ()
            coded = [margin.coding for margin in margins] == ["treatment"]
            if coded and np.array_equal(design.positions_of(placement), at):
                first = (design.frame.levels(placement.variables[0]) or ("",))[0]
                label = f"{design.blocks[placement.block].label}[{first}]"
                return [label, *names], np.vstack([np.zeros(design.width), rows])
        return names, rows

    def contrasts(
        self,
        pattern_or_names: Any,
        ref: Any = "first",
        *,
        scale: Any = None,
        scale_ref: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare coefficients with a reference, with quasi-standard errors.

        Parameters
        ----------
        pattern_or_names
            A pattern as for `pick`, names, positions or a mask. All the coefficients of a factor
            bring its reference level with them.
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
        names, rows = self._with_reference_level(self._chosen(pattern_or_names, "contrasts"))
        contrast = Contrast.of(names, ref, scale, scale_ref)
        self._identification.require(contrast.jacobian(rows @ self._mode) @ rows, np.array(names))
        table = contrast.table(
            *self._contrasted(contrast, rows, check.between("level", level, 0, 1))
        )
        table.attrs["interval"] = self._belief().interval(level)
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `bayes_nbgam.load` reads. A failure keeps any old file."""
        from bayes_nbgam.storage import save

        save(self, path)

    @property
    def _mode(self) -> Vector:
        """The coefficients at which the null directions were taken."""
        return self._point[0]
