"""The result of `Model.cross_validate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayes_nbgam.checks.held_out import HeldOut
from bayes_nbgam.checks.ranking import by_held_out, require_comparable
from bayes_nbgam.errors import ModelError
from bayes_nbgam.frame.layout import Aligned
from bayes_nbgam.reports.summaries import held_out_summary
from bayes_nbgam.reports.text import Text
from bayes_nbgam.specification import ModelBase

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def names_of(results: Sequence[ModelBase]) -> list[str]:
    """Name models by what tells them apart: their formulas, their families, or else numbers."""
    formulas = ["; ".join(result.formula) for result in results]
    families = [result.family.name for result in results]
    if len(set(families)) == 1:
        names = formulas
    elif len(set(formulas)) == 1:
        names = families
    else:
        names = [f"{family}: {text}" for family, text in zip(families, formulas, strict=True)]
    unique = len(set(names)) == len(names)
    return names if unique else [f"{i + 1}. {name}" for i, name in enumerate(names)]


class CrossValidation(ModelBase):
    """How well a model predicts rows that it was not fitted to. `bn.compare` ranks several."""

    def __init__(self, scores: HeldOut) -> None:
        self._scores, self._spec = scores, scores.spec

    @property
    def elpd(self) -> float:
        """The sum of the held-out rows' log predictive densities. Higher is better."""
        return self._scores.total(self._scores.rows["log_score"])[0]

    @property
    def elpd_se(self) -> float:
        """The standard error of `elpd`. The rows of one group or time count as one unit."""
        return self._scores.total(self._scores.rows["log_score"])[1]

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the response's unit. Lower is better."""
        return self._scores.mean(self._scores.rows["crps"])[0]

    @property
    def coverage(self) -> float:
        """The share of the held-out responses that lie in their prediction intervals."""
        return self._scores.mean(self._scores.rows["covered"])[0]

    @property
    def pointwise(self) -> Aligned:
        """Each row's part of `elpd`, on the input's index; NaN if it was not scored."""
        scores = self._scores
        return self._spec.rows.layout.align(scores.weighted(scores.rows["log_score"]), "elpd")

    @property
    def rows(self) -> pd.DataFrame:
        """Each row's `fold`, `log_score`, `crps`, `pit` and `median`, and its interval."""
        scores = self._scores
        columns = {str(name): x.to_numpy() for name, x in scores.rows.items()}
        return self._spec.rows.layout.align_frame({"fold": scores.plan.labels_by_row} | columns)

    @property
    def folds(self) -> pd.DataFrame:
        """Each fold's rows, scores and `status`, and a `note` of any fault or warning."""
        return self._scores.folds.copy()

    def plot(self, *others: CrossValidation) -> Figure:
        """Draw the folds' scores and the calibration; or, given other results, the differences."""
        from bayes_nbgam.reports.answers import draw_held_out, draw_ranking

        if not others:
            return draw_held_out(self._scores)
        if not all(isinstance(other, CrossValidation) for other in others):
            raise ModelError("plot() takes other results of cross_validate(), in turn.")
        each = dict(zip(names_of([self, *others]), [self, *others], strict=True))
        require_comparable({name: x._spec for name, x in each.items()})
        return draw_ranking(by_held_out({name: x._scores for name, x in each.items()}))

    def __repr__(self) -> str:
        return held_out_summary(self._scores)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
