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
from bayes_nbgam.calculus.kernel import Kernel, Tensor
