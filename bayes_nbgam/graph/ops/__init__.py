"""PyTensor operations of our own, each of which makes graphs quicker to compile or to run."""

from bayes_nbgam.graph.ops.blocks import normal_from_blocks
from bayes_nbgam.graph.ops.constants import Opaque, opaque
from bayes_nbgam.graph.ops.normal import normal_from_precision, positive_inverse, widening
from bayes_nbgam.graph.ops.products import (
    indexed_matvec,
    matmul,
    matvec,
    padded,
    sparse_matvec,
    vecmat,
)
from bayes_nbgam.graph.ops.softplus import with_quick_softplus
from bayes_nbgam.graph.ops.sparse import (
    add_columns,
    lower_solve,
    quadratic_form,
    sparse_cholesky,
    upper_solve,
)
from bayes_nbgam.graph.ops.tweedie import with_quick_series
from bayes_nbgam.graph.ops.warp import unwarp, warp

__all__ = [
    "Opaque",
    "add_columns",
    "indexed_matvec",
    "lower_solve",
    "matmul",
    "matvec",
    "normal_from_blocks",
    "normal_from_precision",
    "opaque",
    "padded",
    "positive_inverse",
    "quadratic_form",
    "sparse_cholesky",
    "sparse_matvec",
    "unwarp",
    "upper_solve",
    "vecmat",
    "warp",
    "widening",
    "with_quick_series",
    "with_quick_softplus",
]
