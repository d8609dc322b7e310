"""PyTensor operations of our own, each of which makes graphs quicker to compile or to run."""

from bayes_nbgam.graph.ops.blocks import normal_from_blocks
from bayes_nbgam.graph.ops.constants import Opaque, opaque
from bayes_nbgam.graph.ops.normal import normal_from_precision, widening
from bayes_nbgam.graph.ops.products import (
    indexed_matvec,
    matmul,
    matvec,
    padded,
    sparse_matvec,
    vecmat,
)
from bayes_nbgam.graph.ops.softplus import with_quick_softplus
from bayes_nbgam.graph.ops.warp import unwarp, warp

__all__ = [
    "Opaque",
    "indexed_matvec",
    "matmul",
    "matvec",
    "normal_from_blocks",
    "normal_from_precision",
    "opaque",
    "padded",
    "sparse_matvec",
    "unwarp",
    "vecmat",
    "warp",
    "widening",
    "with_quick_softplus",
]
