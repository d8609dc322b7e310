"""Fit one block of responses: together where that is possible, and the rest one by one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.checks.dispersion import LIKE_POISSON
from bayes_nbgam.design import serial_blas
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.errors import ModelError, kept_warnings
from bayes_nbgam.inference.anova import term_tests
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.laplace.batch_search import Solved, solve_batch
from bayes_nbgam.laplace.batch_sums import Batch
from bayes_nbgam.laplace.support import UNSUPPORTED
from bayes_nbgam.many import records as kept
from bayes_nbgam.many.records import Records
from bayes_nbgam.many.reduced import Nested
from bayes_nbgam.many.shared import Shared
from bayes_nbgam.many.together import record_batch
from bayes_nbgam.model import model_of

_BATCH_CELLS, _MOST_BATCHED, _MOST_ALONE = 1_000_000, 1024, 16


def fit_alone(shared: Shared, y: Vector) -> LaplaceFit:
    """Fit one response as `Model.fit` does."""
    return model_of(shared.spec_for(y)).fit(progress=False, **shared.options)._fitted


@contextmanager
def _failing(records: Records, i: int, prefix: str = "") -> Iterator[None]:
    """Turn one response's error into its reason."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:
        text = str(error) if isinstance(error, ModelError) else f"The arithmetic failed: {error}."
        records["reason"][i] = f"{records['reason'][i]} {prefix}{text}".strip()


def _screened(shared: Shared, y: Matrix, records: Records) -> Vector:
    """Give the places of the responses that are worth a fit, and record why the others are not."""
    family, weights, is_missing = shared.spec.design.family, shared.weights_of(y), np.isnan(y)
    used, (low, high) = ~is_missing if weights is None else weights > 0, family.mean_range
    events = np.minimum((used & (y > low)).sum(axis=1), (used & (y < high)).sum(axis=1))
    records["nonzero"][:] = (used & (y != 0)).sum(axis=1)
    with np.errstate(invalid="ignore"):
        is_invalid = (~(family.is_valid(y) & np.isfinite(y)) & ~is_missing).any(axis=1)
    least = shared.least_events
    is_few = ~is_invalid & (events < np.minimum(least, shared.spec.n_rows))
    what = "of the rarer outcome" if np.isfinite(high) else "above zero" if low == 0 else "present"
    records["status"][is_few] = kept.TOO_FEW
    records["reason"][is_few] = [
        f"It has {count} value{'s' * int(count != 1)} {what}, and this model needs {least}."
        for count in events[is_few]
    ]
    for i in np.flatnonzero(~is_few & (is_invalid | is_missing.any(axis=1))).tolist():
        with _failing(records, i), kept_warnings():
            shared.spec_for(y[i])
    return np.flatnonzero(records["reason"] == "")


def _solved(shared: Shared, y: Matrix) -> Solved | None:
    if shared.columns is None or not len(y):
        return None
    batch = Batch(shared.columns, np.rint(np.nan_to_num(y)), shared.weights_of(y))
    try:
        return solve_batch(batch, shared.settings)
    except np.linalg.LinAlgError:
        return None


def _record_alone(shared: Shared, y: Vector, records: Records, i: int) -> None:
    with kept_warnings() as warned:
        fit = fit_alone(shared, y)
    spec, record = fit.spec, fit.estimate.convergence
    if not fit.estimate.converged:
        records["status"][i] = kept.TOO_FEW if record.reason == UNSUPPORTED else kept.FAILED
        records["reason"][i] = f"It did not converge: {record.reason}."
        return
    labels = [x.label for x in (*kept.linear_terms(spec), *(x for x, _ in spec.design.smooths))]
    is_limit = (
        fit.has_dispersion and fit.estimate.varied[DISPERSION] and fit.inference.is_poisson_limit
    )
    table = fit.coef_table()
    found = {
        "dispersion": fit.inference.dispersion,
        "edf": fit.edf.sum(),
        "deviance": fit.inference.deviance,
        "loglik": fit.inference.loglik,
        "test_df": fit.test_df,
        "smooth_edf": fit.smooth_edf.to_numpy(),
        "tests": term_tests(fit).loc[labels, ["df", "statistic", "p_value"]].to_numpy(float),
        "status": kept.NO_OVERDISPERSION if is_limit else kept.CONVERGED,
        "reason": " ".join(map(str, warned)) or f"It took {record.iterations} steps.",
        "is_doubtful": not all(str(item).startswith(LIKE_POISSON) for item in warned),
        "coef": table["estimate"].to_numpy(),
        "se": table["se"].to_numpy(),
    }
    if shared.columns:
        covariance = fit.distribution().joint.between(np.eye(spec.design.width))
        found |= {"beta": fit.estimate.beta, "covariance": covariance}
    else:
        found["estimate"] = fit.estimate
    for name, value in found.items():
        records[name][i] = value


def _greatest_logliks(shared: Shared, y: Matrix, records: Records, places: Vector) -> Vector:
    found, solved = np.full(len(places), np.nan), _solved(shared, y[places])
    if solved:
        found = np.where(solved.is_settled, solved.points.loglik, np.nan)
    for j in np.flatnonzero(np.isnan(found)):
        with _failing(records, places[j], "No test against `reduced`: "), kept_warnings():
            if not (estimate := fit_alone(shared, y[places[j]]).estimate).converged:
                raise ModelError(f"{estimate.convergence.reason}.")
            found[j] = -estimate.score
    return found


@dataclass(frozen=True)
class Job:
    """What is done to each block. It holds no response, so it travels to a worker once."""

    shared: Shared
    nested: Nested | None

    @property
    def block_size(self) -> int:
        """The responses in a block. It depends on the model alone, and so do the results."""
        if self.shared.columns is None:
            return _MOST_ALONE
        return int(np.clip(_BATCH_CELLS // self.shared.spec.rows.n_rows, 2, _MOST_BATCHED))

    def __call__(self, block: sparse.csr_array) -> Records:
        shared, y = self.shared, block.toarray().astype(float)
        records = kept.blank(shared, len(y))
        with serial_blas():
            places = _screened(shared, y, records)
            if (solved := _solved(shared, y[places])) and solved.is_settled.any():
                record_batch(shared, solved, records, places)
            for i in np.flatnonzero(records["reason"] == "").tolist():
                with _failing(records, i):
                    _record_alone(shared, y[i], records, i)
            if self.nested:
                places = np.flatnonzero(records["status"] < kept.TOO_FEW)
                large = _greatest_logliks(self.nested.large, y, records, places)
                places, large = places[~np.isnan(large)], large[~np.isnan(large)]
                small = _greatest_logliks(self.nested.small, y, records, places)
                ratios = np.maximum(2 * (large - small), 0.0)
                records["ratio"][places] = self.nested.corrected(ratios, records["nonzero"][places])
        return records
