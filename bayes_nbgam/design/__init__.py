"""Terms and rows become blocks of columns, penalties and constraints."""

from bayes_nbgam.design.arrow import Arrow, Inverse
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import Passes, chunk_of, row_slices, serial_blas
from bayes_nbgam.design.penalties import Penalties
from bayes_nbgam.design.precision import Precision
from bayes_nbgam.design.response import Response
from bayes_nbgam.design.structure import Block, Design, Leaf, Node, Role, Term

__all__ = [
    "Arrow",
    "Block",
    "Chunk",
    "Design",
    "Inverse",
    "Leaf",
    "Node",
    "Passes",
    "Penalties",
    "Precision",
    "Response",
    "Role",
    "Term",
    "chunk_of",
    "row_slices",
    "serial_blas",
]
