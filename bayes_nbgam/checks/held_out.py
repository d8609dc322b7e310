"""Fit and score the folds of a cross-validation, and add their scores up."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_nbgam.arrays import Vector
from bayes_nbgam.checks.folds import Plan
from bayes_nbgam.checks.scoring import SCORES, Scorer
from bayes_nbgam.design import row_slices, serial_blas
from bayes_nbgam.effects.prediction import predictor_of
from bayes_nbgam.errors import (
    ExtrapolationWarning,
    ModelError,
    ModelWarning,
    kept_warnings,
    listing,
    warn,
)
from bayes_nbgam.frame import CENSORED, WEIGHTS
from bayes_nbgam.inference.beside import used_positions
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.progress import counting
from bayes_nbgam.specification import Specification

# One less than a round number, so that the usual intervals have their level exactly.
_DRAWS, _FEW_DRAWS, _FEW_FROM = 1999, 399, 10_000
_BLOCK_ROWS = 512


@dataclass(frozen=True)
class HeldOut:
    """The `SCORES` of each of a model's rows, and what became of each fold."""

    spec: Specification
    plan: Plan
    level: float
    rows: pd.DataFrame
    folds: pd.DataFrame

    @property
    def is_scored(self) -> Vector:
        """The mask of the rows that have a log score."""
        return self.rows["log_score"].notna().to_numpy()

    @property
    def weights(self) -> Vector:
        """The number of times that each row occurred."""
        return self.spec.design.response.observed(self.spec.rows.values).weights

    def weighted(self, scores: ArrayLike) -> Vector:
        """Multiply each row's score by that number."""
        weights, scores = self.weights, np.asarray(scores)
        return weights * np.where((weights == 0) & ~np.isnan(scores), 0.0, scores)

    @np.errstate(invalid="ignore", divide="ignore")
    def total(self, scores: ArrayLike, chosen: Vector | None = None) -> tuple[float, float]:
        """Give the weighted sum of the scores that there are, with its standard error."""
        x, weights, kept = self._kept(scores, chosen)
        total = weights @ x
        gaps = x - total / weights.sum()
        n, squares = weights.sum(), weights @ gaps**2
        if self.plan.units is not None:
            sums = np.bincount(
                np.unique(self.plan.units[kept], return_inverse=True)[1], weights * gaps
            )
            n, squares = np.float64(len(sums)), sums @ sums
        return float(total), float(np.sqrt(squares * n / (n - 1))) if n > 1 else np.nan

    def mean(self, scores: ArrayLike, chosen: Vector | None = None) -> tuple[float, float]:
        """Give their mean, with its standard error."""
        (total, se), count = self.total(scores, chosen), self._kept(scores, chosen)[1].sum()
        return (total / count, se / count) if count else (np.nan, np.nan)

    def _kept(self, scores: ArrayLike, chosen: Vector | None) -> tuple[Vector, Vector, Vector]:
        x, weights = np.asarray(scores, dtype=float), self.weights
        kept = ~np.isnan(x) & (weights > 0) & (True if chosen is None else chosen)
        return x[kept], weights[kept], kept


@dataclass(frozen=True)
class _Outcome:
    """The scores of the rows `at`, with the fold's status and what there is to say of it."""

    at: Vector
    scores: Vector
    status: str
    note: str


def _scored(
    spec: Specification,
    fit: LaplaceFit,
    held: pd.DataFrame,
    at: Vector,
    level: float,
    rng: np.random.Generator,
) -> _Outcome:
    """Score the rows that the fit can predict: those whose fixed levels it has seen."""
    n_draws = _DRAWS if spec.n_rows < _FEW_FROM else _FEW_DRAWS
    scorer = predictor_of(Scorer, fit, "observation", level, False, rng=rng, n_draws=n_draws)
    reader, frame, response = scorer.reader, fit.spec.design.frame, spec.design.response
    values = dict(frame.evaluate(held, reader.labels, lenient=reader.labels).values)
    strict = (x for x in reader.labels if frame.levels(x) and x not in reader.lenient)
    unseen = {label: lost for label in strict if (lost := values[label] < 0).any()}
    kept = ~np.any([np.zeros(len(at), dtype=bool), *unseen.values()], axis=0)
    # The response is read as the whole model reads it, so that all folds score the same thing.
    own = (*response.labels, WEIGHTS, CENSORED)
    values |= {label: x[at] for label, x in spec.rows.values.items() if label in own}
    values, at = {label: x[kept] for label, x in values.items()}, at[kept]
    scorer = replace(scorer, design=replace(scorer.design, response=response))
    scores = np.empty((len(at), len(SCORES)))
    for rows in row_slices(len(at), _BLOCK_ROWS):
        found = scorer.on_values({k: x[rows] for k, x in values.items()}, rows.stop - rows.start)
        scores[rows] = np.column_stack([found[name] for name in SCORES])
    if unseen:
        note = f"{(~kept).sum():,} rows have levels of {listing(unseen)} that no training row has."
        return _Outcome(at, scores, "partly scored" if len(at) else "failed", note)
    if n_lost := int(np.isnan(scores[:, 0]).sum()):
        note = f"{n_lost:,} rows are predicted outside the range of the mean."
        return _Outcome(at, scores, "partly scored", note)
    return _Outcome(at, scores, "ok" if fit.estimate.converged else "not converged", "")


def _fold(
    spec: Specification,
    used: pd.DataFrame,
    fit_to: Callable[[Vector], LaplaceFit],
    level: float,
    training: Vector,
    at: Vector,
    rng: np.random.Generator,
) -> _Outcome:
    with kept_warnings() as warned:
        try:
            found = _scored(spec, fit_to(training), used.take(at), at, level, rng)
        except (ModelError, np.linalg.LinAlgError) as error:
            return _Outcome(at[:0], np.zeros((0, len(SCORES))), "failed", str(error))
    # Some held-out rows are bound to lie beyond the others.
    texts = (str(x) for x in warned if not isinstance(x, ExtrapolationWarning))
    return replace(found, note=" ".join(dict.fromkeys([found.note, *texts])).strip())


def _table(scores: HeldOut, outcomes: list[_Outcome]) -> pd.DataFrame:
    plan, rows = scores.plan, []
    for fold, outcome in enumerate(outcomes):
        own = plan.folds == fold
        n_scored = int((own & scores.is_scored).sum())
        rows.append(
            {
                "n_training": int(plan.training(fold).sum()),
                "n_held_out": int(own.sum()),
                "n_scored": n_scored,
                "elpd": scores.total(scores.rows["log_score"], own)[0] if n_scored else np.nan,
                "crps": scores.mean(scores.rows["crps"], own)[0],
                "coverage": scores.mean(scores.rows["covered"], own)[0],
                "status": outcome.status,
                "note": outcome.note,
            }
        )
    return pd.DataFrame(rows, plan.labels.rename("fold"))


def _report(scores: HeldOut) -> None:
    faults = scores.folds[scores.folds["status"] != "ok"]
    if not scores.is_scored.any():
        raise ModelError(f"No fold could be scored. In the first: {faults['note'].iloc[0]}")
    if len(faults):
        label, first = faults.index[0], faults.iloc[0]
        warn(
            f"{len(faults)} of {len(scores.folds)} folds did not go well, and the scores are of "
            f"{scores.is_scored.sum():,} of the {(scores.plan.folds >= 0).sum():,} held-out rows. "
            f"`folds` lists them. Fold {label}, {first['status']}: {first['note']}",
            ModelWarning,
        )
    if n_impossible := int(np.isneginf(scores.weighted(scores.rows["log_score"])).sum()):
        warn(
            f"{n_impossible:,} held-out responses are impossible under their predictions, so elpd "
            "is minus infinity. `pointwise` shows which.",
            ModelWarning,
        )


def held_out(
    spec: Specification,
    plan: Plan,
    fit_to: Callable[[Vector], LaplaceFit],
    level: float,
    rng: np.random.Generator,
    threads: int,
    progress: bool | None,
) -> HeldOut:
    """Run the folds on threads. `fit_to` fits the model to these positions of the user's data."""
    assert spec.source is not None
    positions, n = used_positions(spec, spec.source), len(plan.labels)
    run, generators = partial(_fold, spec, spec.rows.used, fit_to, level), rng.spawn(n)

    def one(fold: int) -> _Outcome:
        at = np.flatnonzero(plan.folds == fold)
        return run(positions[plan.training(fold)], at, generators[fold])

    # The limit on BLAS is shared by all threads, so it must outlast each fold's own.
    with (
        serial_blas(),
        counting("Folds", n, progress) as advance,
        ThreadPoolExecutor(threads) as pool,
    ):
        jobs = [pool.submit(one, fold) for fold in range(n)]
        try:
            for _ in as_completed(jobs):
                advance()
        finally:
            pool.shutdown(cancel_futures=True)
    outcomes, rows = [job.result() for job in jobs], np.full((len(positions), len(SCORES)), np.nan)
    for outcome in outcomes:
        rows[outcome.at] = outcome.scores
    table = pd.DataFrame(rows, columns=list(SCORES))
    if CENSORED in spec.rows.values and spec.rows.values[CENSORED].any():
        # A censored row has no value to measure from, and the other rows are the small ones.
        table[["crps", "covered"]] = np.nan
    scores = HeldOut(spec, plan, level, table, pd.DataFrame())
    _report(scores := replace(scores, folds=_table(scores, outcomes)))
    return scores
