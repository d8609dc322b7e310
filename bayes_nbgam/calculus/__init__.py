"""Row-wise derivatives: PyTensor takes them, NumPy evaluates them."""

from bayes_nbgam.calculus.chain_rule import SLOPE, VALUE, Derivatives, Key, add, compose, keys_to
from bayes_nbgam.calculus.kernel import Kernel, Tensor

__all__ = ["SLOPE", "VALUE", "Derivatives", "Kernel", "Key", "Tensor", "add", "compose", "keys_to"]
