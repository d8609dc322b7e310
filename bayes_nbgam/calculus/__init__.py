"""Row-wise derivatives: PyTensor takes them, NumPy evaluates them."""

from bayes_nbgam.calculus.jets import Jet, Key, add, compose, keys_to
from bayes_nbgam.calculus.kernel import Kernel, Tensor

__all__ = ["Jet", "Kernel", "Key", "Tensor", "add", "compose", "keys_to"]
