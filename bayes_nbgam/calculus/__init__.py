"""Row-wise derivatives: PyTensor takes them, NumPy evaluates them."""

from bayes_nbgam.calculus.chain_rule import (
    CURVATURE,
    SLOPE,
    VALUE,
    Derivatives,
    Key,
    add,
    compose,
    keys_to,
)
from bayes_nbgam.calculus.kernel import Kernel, Tensor, kernel_of

__all__ = [
    "CURVATURE",
    "SLOPE",
    "VALUE",
    "Derivatives",
    "Kernel",
    "Key",
    "Tensor",
    "add",
    "compose",
    "kernel_of",
    "keys_to",
]
