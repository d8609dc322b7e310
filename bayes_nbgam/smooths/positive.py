"""The coordinates of a basis whose last coefficients are exponentials; see `Traits.positive`."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.errors import ModelError, UnsupportedError
from bayes_nbgam.smooths.basis import Penalised, Traits, square
from bayes_nbgam.smooths.diagonal import spectrum, standardise
from bayes_nbgam.smooths.form import Form
from bayes_nbgam.smooths.smooth import Smooth
from bayes_nbgam.smooths.training import Trained


def positive_form(term: Trained, sums: Vector | None, select: bool) -> Form:
    """Make the penalties on the logs diagonal, and centre by the first function, the constant.

    Any other constraint would mix the positive coefficients with free ones.
    """
    basis, label, width = term.basis, term.term.label, term.columns.shape[1]
    n_free = width - basis.traits.positive
    if not basis.penalties or 0 in term.term.sp:
        raise UnsupportedError(
            f"{label} needs its penalty, or the curve would have no estimate wherever it is flat. "
            "Remove fx or sp=0, and give a small sp."
        )
    penalties = [square(penalty) for penalty in basis.penalties]
    if any(penalty[:n_free].any() for penalty in penalties) or (sums is not None and not n_free):
        raise ModelError(
            f"The basis of {label} has positive coefficients, so it must begin with the constant, "
            "and its penalties must act on the positive ones alone."
        )
    # Positive coefficients ahead of the penalised ones stay apart, since each can vanish alone.
    first = int(np.any(penalties, axis=(0, 1)).argmax())
    inner = Penalised(basis.functions, tuple(x[first:, first:] for x in penalties), Traits())
    to_logs, diagonals = standardise(*spectrum(inner, label))
    # Signs are arbitrary. This choice makes a curve's size rise with its unpenalised parameters.
    to_logs = to_logs * np.where(~diagonals.any(axis=0) & (to_logs.sum(axis=0) < 0), -1, 1)
    transform = block_diag(np.eye(first), to_logs)
    if sums is not None:
        transform = np.vstack([-sums[1:] @ transform[1:, 1:] / sums[0], transform[1:, 1:]])
        n_free -= 1
    diagonals = np.pad(diagonals, ((0, 0), (transform.shape[1] - len(to_logs), 0)))
    # The positive part can vanish by itself, and shrinking its logs would take it towards one.
    if select and n_free:
        diagonals = np.vstack([diagonals, np.arange(diagonals.shape[1]) < n_free])
    return Form(transform, diagonals)


def with_logs(smooth: Smooth, form: Form, n_positive: int) -> Smooth:
    """Keep the map to the logs. The reach of a penalty on them is among the logs, not the rows."""
    if not n_positive:
        return smooth
    to_logs: Matrix = form.matrix()[-n_positive:, -n_positive:]
    squares = np.mean(to_logs**2, axis=0)
    reach = (
        float(np.sqrt(np.sum(squares[row > 0] / row[row > 0]))) if row.any() else own
        for own, row in zip(smooth.reach, smooth.penalties[:, -n_positive:], strict=True)
    )
    return replace(smooth, to_logs=to_logs, reach=tuple(reach), native=None)
