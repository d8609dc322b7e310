"""The local design: the model matrix, or with nonlinear terms the predictors' Jacobian."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import Passes
from bayes_nbgam.design.structure import Design
from bayes_nbgam.errors import ModelError
from bayes_nbgam.frame import Rows

_MOST_CELLS = 500_000_000


def _jacobian(beta: Vector, at: Vector, chunk: Chunk) -> Matrix:
    each = (chunk.node(node, beta, 1) for node in chunk.design.nodes)
    return dense(chunk.jacobian({key: x for derivs in each for key, x in derivs.items()})[:, at])


def local_design(design: Design, rows: Rows, coef: Vector) -> pd.DataFrame:
    """Differentiate each predictor in the user's coefficients, leaving out eliminated levels."""
    at = np.concatenate([design.positions("linear"), design.positions("smooth")])
    n = len(rows.index)
    if n * len(at) > _MOST_CELLS:
        raise ModelError(f"The design has {n:,} x {len(at):,} cells. Use a subset of the rows.")
    blocks = Passes(design.unwhitened(), rows).each(partial(_jacobian, coef, at))
    return pd.DataFrame(np.vstack(blocks), rows.index, design.names[at])
