"""Predict for many responses at the same rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.arrays import Data, Matrix, Vector, dense
from bayes_nbgam.design import Chunk
from bayes_nbgam.effects.prediction import excluded_terms, predict, reader_for
from bayes_nbgam.errors import ModelError, kept_warnings
from bayes_nbgam.inference.covariance import infer
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.many.blocks import fit_alone
from bayes_nbgam.many.records import TOO_FEW, Records
from bayes_nbgam.many.responses import Responses
from bayes_nbgam.many.shared import Shared

COLUMNS = ["estimate", "se", "lower", "upper"]
_MOST_CELLS = 50_000_000


def _fit(shared: Shared, responses: Responses, records: Records, i: int) -> LaplaceFit:
    y, estimate = responses.values_of(i), records["estimate"][i]
    with kept_warnings():
        if estimate is None:
            return fit_alone(shared, y)
        return LaplaceFit(
            spec := shared.spec_for(y), estimate, infer(spec, estimate, shared.information)
        )


def _log_linear(
    shared: Shared,
    beta: Matrix,
    covariance: Matrix,
    new: Data | None,
    left_out: frozenset[str],
    level: float,
) -> Matrix:
    """Give the linear predictor's `COLUMNS`, by response and row."""
    spec, design = shared.spec, shared.spec.design
    with kept_warnings():
        rows = spec.rows if new is None else reader_for(design, "link", left_out).read(new)
    chunk = Chunk(design, rows.values, rows.n_rows, left_out)
    columns = dense(chunk.jacobian({(design.nodes[0].leaf,): 1.0}))
    eta = chunk.predictor_values(beta, 0.0)[0]
    se = np.sqrt(np.maximum([np.vecdot(columns @ x, columns) for x in covariance], 0.0))
    reach = special.ndtri((1 + level) / 2) * se
    places = rows.layout.align_frame({"at": np.arange(rows.n_rows) * 1.0})["at"].fillna(-1)
    found = np.stack([eta, se, eta - reach, eta + reach], axis=-1)
    return np.pad(found, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)[:, places.to_numpy(int)]


def predictions(
    shared: Shared,
    responses: Responses,
    records: Records,
    at: Vector,
    new: Data | None,
    kind: str,
    level: float,
    exclude: str | Sequence[str] | None,
) -> tuple[Matrix, pd.DataFrame]:
    """Give the `COLUMNS` of the responses `at` some places, and one fit's table for its labels."""

    def of_one(i: int) -> pd.DataFrame:
        return predict(_fit(shared, responses, records, i), new, kind, level, False, exclude)

    if not len(fitted := np.flatnonzero(records["status"] < TOO_FEW)):
        raise ModelError("No response has a fit to predict from. table() gives the reasons.")
    # That fit also gives the warnings about the rows, once for all.
    first = of_one(fitted[0])
    if not isinstance(first, pd.DataFrame) or len(first) * len(at) > _MOST_CELLS:
        raise ModelError(
            f"A table of predictions has at most {_MOST_CELLS:,} rows, all in memory. Predict on a "
            "grid, as in predict('t'), or name fewer `responses`."
        )
    found, own = np.full((len(at), len(first), 4), np.nan), np.flatnonzero(np.isin(at, fitted))
    if len(own) and records["beta"].size and kind in ("link", "response", "count"):
        parameters = records["beta"][at[own]], records["covariance"][at[own]]
        left_out = excluded_terms(shared.spec.design, exclude)
        found[own] = _log_linear(shared, *parameters, new, left_out, level)
        if kind != "link":
            with np.errstate(over="ignore"):
                found[..., [0, 2, 3]] = np.exp(found[..., [0, 2, 3]])
                found[..., 1] *= found[..., 0]
        return found, first
    with kept_warnings():
        for j in own:
            found[j] = of_one(at[j])[COLUMNS]
    return found, first
