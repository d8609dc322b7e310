"""A thinned copy of a large problem, whose fit is a cheap start for the whole."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_nbgam.design import Passes
from bayes_nbgam.frame import Layout, MemoryRows
from bayes_nbgam.laplace.problem import Problem
from bayes_nbgam.smooths import Values

_FEWEST, _MOST, _SHARE = 5000, 200_000, 0.03
_ROWS_PER_COEFFICIENT = 50


def _thin(share: float, values: Values) -> Values:
    # One row at random from each run, because a fixed stride could keep step with a pattern.
    n = len(next(iter(values.values())))
    ends = np.linspace(0, n, round(n * share) + 1).astype(np.intp)
    at = np.random.default_rng(0).integers(ends[:-1], ends[1:])
    return {label: column[at] for label, column in values.items()}


def thinned(problem: Problem, most_share: float = 0.1) -> Problem | None:
    """Pose the problem on a small share of its rows, if it has enough to gain by that."""
    rows = problem.passes.rows
    wanted = max(
        _FEWEST, min(_SHARE * rows.n_rows, _MOST), _ROWS_PER_COEFFICIENT * problem.design.width
    )
    if (share := wanted / rows.n_rows) > most_share:
        return None
    parts = rows.map(partial(_thin, share))
    values = {label: np.concatenate([part[label] for part in parts]) for label in parts[0]}
    sample = MemoryRows(rows.frame, values, Layout((), None))
    n_rows = max(round(share * problem.n_rows), 1)
    return replace(problem, passes=Passes(problem.design, sample), n_rows=n_rows)
