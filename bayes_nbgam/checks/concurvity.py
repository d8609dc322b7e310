"""Concurvity: how far the other terms can mimic a smooth."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Passes
from bayes_nbgam.design.conditioning import local_gram
from bayes_nbgam.specification import Specification

_MOST_WIDTH = 1500
_HIGH = 0.8


def _whitener(gram: Matrix) -> Matrix:
    """Give W with W' gram W = I, over the directions that are not null."""
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-11 * values.max(initial=0.0)
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def concurvity_table(spec: Specification, beta: Vector, effects: bool = True) -> pd.DataFrame:
    """Project each smooth on the other terms of its predictor, with or without random `effects`.

    Nonlinear terms and a block-diagonal tail take no part, and very wide models are passed over.
    """
    design, rows, width = spec.design, {}, spec.design.dense_width
    blocks = [b for b in design.blocks if effects or not (b.smooth and b.smooth.random)]
    smooths = [(b, b.smooth) for b in blocks if b.smooth and not b.nested and b.start < width]
    if smooths and width <= _MOST_WIDTH:
        gram = Passes(design.unwhitened(), spec.rows).total(partial(local_gram, None)).corner
        for block, smooth in smooths:
            peers = [b for b in blocks if b.parameter == block.parameter and not b.nested]
            at, others = block.positions, np.zeros(design.width, dtype=bool)
            for peer in peers:
                others[peer.positions] = peer is not block
            rest, own = np.flatnonzero(others[:width]), gram[np.ix_(at, at)]
            shared = _whitener(gram[np.ix_(rest, rest)]).T @ gram[np.ix_(rest, at)]
            shared, unit, b = shared.T @ shared, _whitener(own), (design.transform @ beta)[at]
            # The last measure depends on the coordinates, which are those of the published basis.
            basis = np.eye(len(at)) if smooth.native is None else np.linalg.pinv(smooth.native)
            rows[block.label] = (
                np.linalg.eigvalsh(unit.T @ shared @ unit).max(initial=0.0),
                b @ shared @ b / max(b @ own @ b, 1e-300),
                np.trace(basis.T @ shared @ basis) / np.trace(basis.T @ own @ basis),
            )
    table = pd.DataFrame.from_dict(rows, "index", float, ["worst", "observed", "estimate"])
    return table.clip(0, 1)


def concurvity_readings(spec: Specification, beta: Vector, table: pd.DataFrame) -> list[str]:
    """Say what that table means for the curves.

    Random effects mimic whatever is constant within their groups by design, and do no harm.
    """
    if (table["observed"] > _HIGH).any() and any(s.random for _, s in spec.design.smooths):
        table = concurvity_table(spec, beta, effects=False)
    return [
        f"The other terms can mimic most of {label}, so its shape and p-value are unstable."
        for label in table.index[table["observed"] > _HIGH]
    ]
