"""Sandwich covariances, by row or by cluster."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_nbgam.arrays import Columns, Matrix, PerRow, Vector
from bayes_nbgam.design import Chunk, Precision
from bayes_nbgam.errors import DataError, UnsupportedError
from bayes_nbgam.frame import ELIMINATE, prepare_rows
from bayes_nbgam.inference.distributions import NormalApproximation
from bayes_nbgam.laplace.sums import row_scores
from bayes_nbgam.specification import Specification


def _influences(normal: NormalApproximation, rows: Columns, toward: Matrix, chunk: Chunk) -> Matrix:
    """Give how far each row's score moves `rows @ beta`, through the dispersion too."""
    scores, by_t = row_scores(normal.beta, normal.t, chunk)
    along = (scores @ normal.slope + by_t) * normal.t_sd**2
    return scores @ toward + np.outer(along, rows @ normal.slope)


def _squares(normal: NormalApproximation, rows: Columns, toward: Matrix, chunk: Chunk) -> Matrix:
    influences = _influences(normal, rows, toward, chunk)
    return influences.T @ influences


def _clusters(spec: Specification, cluster: PerRow) -> Vector:
    n = len(spec.rows.index)
    if isinstance(cluster, str) and cluster in spec.rows.used:
        return pd.factorize(spec.rows.used[cluster])[0]
    if not isinstance(cluster, pd.Series) and np.shape(cluster) == (n,):
        codes = pd.factorize(pd.Series(cluster))[0]
    elif not isinstance(cluster, str) and np.ndim(cluster) != 1:
        raise DataError(f"`cluster` must be a column's name or {n} values, not {cluster!r}.")
    elif (source := spec.source) is None:
        raise UnsupportedError(
            f"A loaded fit has only the columns that it used. Give `cluster` as {n} values."
        )
    else:
        try:
            options = replace(source.options, eliminate=cluster)
            codes = prepare_rows(source.formula, source.data, options).values[ELIMINATE]
        except DataError as error:
            raise DataError(str(error).replace("eliminate", "cluster")) from None
    if len(codes) != n or codes.min() < 0:
        raise DataError("`cluster` is missing in some of the rows that the model uses.")
    return codes


def sandwich(
    spec: Specification,
    normal: NormalApproximation,
    penalty: Precision,
    rows: Columns,
    cluster: PerRow | None,
) -> Matrix:
    """Give V (sum of score products + S) V for `rows @ beta`; with G clusters, times G / (G - 1).

    The penalty S in the middle keeps the allowance for smoothing bias that V itself has.
    """
    toward = normal.covariance @ sparse.csr_array(rows).toarray().T
    bias = toward.T @ (penalty @ toward)
    if cluster is None:
        return spec.passes.total(partial(_squares, normal, rows, toward)) + bias
    codes = _clusters(spec, cluster)
    if (count := len(np.unique(codes))) < 2:
        raise DataError("`cluster` must have at least two values.")
    totals = np.zeros((codes.max() + 1, toward.shape[1]))
    np.add.at(
        totals, codes, np.vstack(spec.passes.each(partial(_influences, normal, rows, toward)))
    )
    return totals.T @ totals * count / (count - 1) + bias
