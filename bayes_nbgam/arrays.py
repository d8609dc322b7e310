"""Names for the kinds of array that the package passes around."""

from typing import Any

from numpy.typing import NDArray
from scipy.sparse import csr_array

type Vector = NDArray[Any]
type Matrix = NDArray[Any]
type Columns = Matrix | csr_array
