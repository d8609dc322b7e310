"""Fit one formula to many responses."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayes_nbgam import require
from bayes_nbgam.arrays import Data
from bayes_nbgam.errors import DataError, FormulaError, ModelError, ModelWarning, listing, warn
from bayes_nbgam.frame import column_names
from bayes_nbgam.inference.beside import used_positions
from bayes_nbgam.many import records as kept
from bayes_nbgam.many.blocks import Job
from bayes_nbgam.many.fits import Fits
from bayes_nbgam.many.reduced import nested_models
from bayes_nbgam.many.responses import Responses, read_responses
from bayes_nbgam.many.shared import Shared, split_options, stand_in_model


def _report(names: Any, records: kept.Records, is_tested: bool) -> None:
    """Give one warning for all the responses that lack a result, or have a doubtful one."""
    status, parts = records["status"], []
    if (is_few := status == kept.TOO_FEW).any():
        parts.append(f"{is_few.sum():,} with too few counts ({listing(names[is_few], 3)})")
    if (is_failed := status == kept.FAILED).any():
        parts.append(f"{is_failed.sum():,} that failed ({listing(names[is_failed], 3)})")
    if (is_doubtful := records["is_doubtful"]).any():
        parts.append(
            f"{is_doubtful.sum():,} whose fit is in doubt, as where a level or part of a curve "
            f"has only zeros ({listing(names[is_doubtful], 3)})"
        )
    if is_tested and (n := (np.isnan(records["ratio"]) & (status < kept.TOO_FEW)).sum()):
        parts.append(f"{n:,} with a fit but no test against `reduced`")
    if parts:
        first = f" The first failure: {records['reason'][is_failed.argmax()]}" * bool(
            is_failed.any()
        )
        warn(
            f"Of {len(names):,} responses, there are {'; '.join(parts)}. The column `reason` of "
            f"their table explains each.{first}",
            ModelWarning,
        )


@contextmanager
def _telling_of_responses(formula: object, data: Data, found: Responses) -> Iterator[None]:
    """Explain a formula's error if it may come from using a response as a covariate."""
    try:
        yield
    except FormulaError as error:
        quoted = {*re.findall(r"'([^']+)'", str(error))} - {*column_names(data)}
        words = {name for name in quoted if name in str(formula)}
        if both := [name for name in found.names if isinstance(name, str) and name in words]:
            raise FormulaError(
                f"{error} '{both[0]}' is among the responses, which are no covariates. Leave it "
                "out of them, or copy it into the data under another name."
            ) from None
        raise


def fit_many(
    formula: str | Sequence[str],
    data: Data,
    responses: Any,
    *,
    reduced: str | Sequence[str] | None = None,
    cores: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit one formula to each of many responses, such as genes or species.

    The design is built once, and each response gets its own coefficients, theta and smoothness.

    Parameters
    ----------
    formula
        As for `Model`, with no left side: ``"~ s(t) + offset(log(depth))"``.
    data
        The covariates, as a pandas or Polars frame, a dict of arrays or an AnnData.
    responses
        A column for each response and a row for each row of the data: a frame, an array, a SciPy
        sparse matrix or an AnnData. Or a list of the data's columns.
    reduced
        A smaller formula, or a change such as ``"~ . - treatment"``, to test each response against.
    cores
        The number of threads; by default, as many as there are cores, where they help.
    client
        A Dask client, whose workers get blocks of responses. An active one is used by default,
        unless `cores` is given.
    checkpoint
        A folder that keeps each finished block, so that the same call resumes after a kill.
    progress
        Whether to show a bar on standard error. By default it does in a terminal or notebook.
    **options
        Those of `Model`, such as `family`, `offset` and `weights`, and those of `Model.fit` but
        for its starting values and `trace`.

    Examples
    --------
    >>> import bayes_nbgam as bn
    >>> rows = bn.load_dataset("gamsim")
    >>> fits = bn.fit_many("~ s(x2)", rows, {"a": rows["y"], "b": rows["y"].to_numpy()[::-1]})
    >>> (fits.smooth_table()["q_value"] < 0.001).tolist()
    [True, False]
    """
    from bayes_nbgam.many.running import Checkpoint, active_client, run

    of_model, of_fit = split_options(options)
    if client is not None and not hasattr(client, "nthreads"):
        raise ModelError(f"`client` must be a Dask client, not {client!r:.60}.")
    if client is not None and cores is not None:
        raise ModelError("Give `client` or `cores`, not both: the workers take the cores' place.")
    cores = None if cores is None else require.whole("cores", cores, 1)
    data, index, found = read_responses(data, responses)
    has_gaps = bool(np.isnan(found.matrix.data).any())
    if has_gaps and of_model.get("weights") is None:
        # A missing value then leaves its row out by a weight of zero.
        of_model["weights"] = np.ones(len(index))
    with _telling_of_responses(formula, data, found):
        model = stand_in_model(formula, data, len(index), **of_model)
    shared = Shared(spec := model._spec, of_fit)
    shared.information  # noqa: B018  (a bad option is refused here, and not for each response)
    assert spec.source is not None
    if not np.array_equal(rows := used_positions(spec, spec.source), np.arange(len(index))):
        found = Responses(found.matrix[:, rows], found.names)
    if (
        has_gaps
        and of_model.get("missing") == "raise"
        and (gaps := np.isnan(found.matrix.data)).any()
    ):
        first = found.names[np.searchsorted(found.matrix.indptr, gaps.argmax(), "right") - 1]
        raise DataError(f"The response '{first}' has missing values, and missing='raise'.")
    job = Job(shared, None if reduced is None else nested_models(model, shared, reduced, rows))
    folder = None if checkpoint is None else Checkpoint(checkpoint, job)
    client = client or (None if cores else active_client())
    records = run(job, found.matrix, cores, client, folder, progress)
    _report(found.names, records, job.nested is not None)
    return Fits(shared, found, records, job.nested.description if job.nested else None)
