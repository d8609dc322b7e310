"""Let the coordinates of `coef` follow whatever an extension adds to the mean's predictor.

Under-reporting adds log(p) to it, and the intercept must then fall as p rises, along a narrow and
curved ridge. If the predictor at the reference fit moves by d, the mode of the coefficients moves
by -H^-1 X'W d. Adding that to their coordinates straightens the ridge, and has a Jacobian of one.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from bayes_nbgam.calculus import CURVATURE, Tensor
from bayes_nbgam.design import Chunk
from bayes_nbgam.graph.ops import matvec, opaque
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.response import ResponseRV
from bayes_nbgam.graph.transforms import Conditional, Coordinates
from bayes_nbgam.graph.variables import RESPONSE

# X'W is kept as a dense matrix, of at most this many numbers.
_MOST_CELLS = 50_000_000


def shear(graph: pm.Model, origin: Origin) -> dict[Tensor, Tensor]:
    """Give what to put in place of the value of `coef` in the graph's log density, if anything."""
    variables, laplace, spec = origin.variables, origin.approximation, origin.variables.spec
    if not {RESPONSE, "coef"} <= {*graph.named_vars}:
        return {}
    y, coef = graph[RESPONSE], graph["coef"]
    coordinates = graph.rvs_to_transforms.get(coef)
    if laplace is None or not isinstance(coordinates, Coordinates) or y not in graph.observed_RVs:
        return {}
    at, node = variables.positions["coef"], spec.design.predictors[0]
    if not isinstance(y.owner.op, ResponseRV) or len(at) * spec.rows.n_rows > _MOST_CELLS:
        return {}
    if "eliminated_coef" in variables.positions:
        # Those coefficients stand for the intercept, so they and not these would have to move.
        return {}
    mode = spec.design.transform @ laplace.mode
    held = {graph[name]: opaque(mode[own]) for name, own in variables.positions.items()}
    # The first parent of any coordinates of coefficients is the loss of information, f.
    factor = coef.owner.inputs[-coordinates.n_parents]
    # Free variables become their values at once, so that none is copied and loses its value.
    others = [item for item in graph.basic_RVs if item not in held]
    given = held | dict(zip(others, graph.replace_rvs_by_values(others), strict=True))
    predictor, factor = clone_replace([y.owner.inputs[1], factor], given, rebuild_strict=False)
    u, used = graph.rvs_to_values[coef], set(ancestors([predictor]))
    if u in used or used.isdisjoint(graph.value_vars):
        return {}

    chunk = Chunk(spec.design.unwhitened(), spec.rows.values, spec.rows.n_rows)
    normal = laplace.coefficients["coef"]
    assert node is not None
    assert isinstance(normal, Conditional)
    mode = spec.design.positivity.coefficients(mode)
    values, rows = chunk.predictor_values(mode, laplace.loss.t0), chunk.observed
    weights = -spec.design.density.kernel(rows, values, (CURVATURE,))[CURVATURE] * rows.weights
    columns = chunk.jacobian(chunk.node(node, mode, 1))[:, at]
    slopes = np.nan_to_num((columns @ normal.root).T * weights)
    return {u: u - matvec(opaque(slopes), predictor - opaque(values[0])) / pt.sqrt(factor)}
