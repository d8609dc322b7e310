"""Give a family's shapes a variable of their own, after `smooth_coef` and ahead of `coef`.

Their normal approximation is found as if they were the last of `coef`. The root of that is upper
triangular, so it already takes them first, and the other coefficients given them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.graph.transforms import Conditional, Coordinates
from bayes_nbgam.graph.variables import SHAPE


def with_shapes_in_coef(positions: Mapping[str, Vector]) -> dict[str, Vector]:
    """Put the shapes' positions at the end of those of `coef`."""
    joined = dict(positions)
    if (shapes := joined.pop(SHAPE, None)) is not None:
        joined["coef"] = np.concatenate([joined.get("coef", shapes[:0]), shapes])
    return joined


def with_shapes_apart(found: dict[str, Coordinates], n_shapes: int) -> dict[str, Coordinates]:
    """Undo that in the coordinates, which stay in the order that they are taken."""
    if not n_shapes:
        return found
    both, eliminated = found["coef"], found.get("eliminated_coef")
    assert isinstance(both, Conditional)
    k = len(both.root) - n_shapes
    result = {name: x for name, x in found.items() if name == "smooth_coef"}
    own = both.root[k:, k:]
    result[SHAPE] = Conditional(both.mean[:, k:], tuple(x[k:] for x in both.slopes), own)
    if k:
        follows = both.root[:k, k:] @ np.linalg.inv(own)
        mean = both.mean[:, :k] - both.mean[:, k:] @ follows.T
        slopes = (*(x[:k] - follows @ x[k:] for x in both.slopes), -follows)
        result["coef"] = Conditional(mean, slopes, both.root[:k, :k])
    if isinstance(eliminated, Conditional):
        *earlier, last = eliminated.slopes
        slopes = (*earlier, *(x for x in (last[:, k:], last[:, :k]) if x.size))
        result["eliminated_coef"] = replace(eliminated, slopes=slopes)
    return result
