"""Symmetric matrices that are block diagonal or sparse, with their factors and inverses."""

from bayes_nbgam.linalg.block_diagonal import BlockDiagonal
from bayes_nbgam.linalg.elimination import Elimination
from bayes_nbgam.linalg.pattern import Pattern
from bayes_nbgam.linalg.sparse_symmetric import SparseInverse, SparseSymmetric, factorise

__all__ = [
    "BlockDiagonal",
    "Elimination",
    "Pattern",
    "SparseInverse",
    "SparseSymmetric",
    "factorise",
]
