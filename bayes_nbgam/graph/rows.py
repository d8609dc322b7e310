"""The rows of a graph: each predictor's columns and offset, and the response, as `pm.Data`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design import Chunk, Design, Node
from bayes_nbgam.graph.joint import current_graph
from bayes_nbgam.graph.ops import indexed_matvec, matvec, opaque, padded, vecmat
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.response import NO_COUNT
from bayes_nbgam.graph.transforms import selection
from bayes_nbgam.graph.variables import DIMS, PINNED, RESPONSE, ROW
from bayes_nbgam.smooths import Values

OBSERVED = f"{RESPONSE}_values"
EXTRAS = {name: f"{RESPONSE}_{name}" for name in ("size", "weights", "censored")}


@dataclass(frozen=True)
class Column:
    """The value of one `pm.Data`. A matrix has a second dimension, whose columns may multiply only
    some `places` of a variable."""

    value: Matrix
    dim: str | None = None
    places: Vector | None = None


def leaf_names(design: Design) -> dict[int, str]:
    """Name each predictor by its parameter, and number those inside its nonlinear terms.

    The family's shapes are single numbers, and have no rows.
    """
    shapes = [shape.name for shape in design.family.shapes]
    return {
        leaf: f"{name}_argument{i}" if i else name
        for name, node in zip(design.family.parameters, design.predictors, strict=True)
        if node and name not in shapes
        for i, leaf in enumerate(node.leaves())
    }


def _leaf_columns(
    origin: Origin, chunk: Chunk, leaf: int, stem: str
) -> Iterator[tuple[str, Column]]:
    """Give one linear predictor's data: what is known of it, and its columns by variable."""
    parts, fixed = chunk.parts[leaf], origin.model.fixed
    own = chunk.design.leaves[leaf]
    is_free = [origin.variables.free[part.index].any() for part in parts]
    if stem == "mean" or own.offsets or own.constant or not any(is_free):
        yield f"{stem}_offset", Column(np.zeros(chunk.n_rows) + chunk.offsets[leaf])
    if any(fixed[part.index].any() for part in parts):
        known = np.sum([p.matrix @ fixed[p.index] for p in parts], axis=0)
        yield f"{stem}_constrained", Column(known)
    positions = origin.variables.positions
    if origin.variables.gauge is not None:
        positions[PINNED] = np.flatnonzero(origin.variables.pinned)
    for variable, at in positions.items():
        name, place = f"{stem}_{variable}", np.full(len(fixed), -1)
        place[at] = np.arange(len(at))
        thin = sparse.csr_array((chunk.n_rows, len(at)))
        has_thin = False
        for part in parts:
            if not (kept := place[part.index] >= 0).any():
                continue
            places, matrix = place[part.index[kept]], part.matrix[:, kept]
            if not isinstance(matrix, np.ndarray):
                entries = (matrix.data, places[matrix.indices], matrix.indptr)
                thin, has_thin = thin + sparse.csr_array(entries, shape=thin.shape), True
            elif variable in DIMS and np.array_equal(places, np.arange(len(at))):
                yield f"{name}_columns", Column(np.asfortranarray(matrix), DIMS[variable])
            else:
                yield f"{name}_columns", Column(np.asfortranarray(matrix), f"{name}_column", places)
        if has_thin:
            for kind, value in zip(("index", "entries"), padded(thin), strict=True):
                yield f"{name}_{kind}", Column(value.T, f"{name}_entry")


def _response_columns(origin: Origin, values: Values) -> Iterator[tuple[str, Column]]:
    """Give the response and what goes with it. In new rows, the response may be NaN."""
    spec = origin.variables.spec
    response, family = spec.design.response, spec.design.family
    trained, dtype = response.observed(spec.rows.values), origin.variables.response.dtype
    is_unknown = np.isnan([values[label] for label in response.labels]).any(axis=0)
    # Half a success and half a failure make one trial.
    halves = {label: np.where(is_unknown, 0.5, values[label]) for label in response.labels}
    rows = response.observed({**values, **halves})
    y = rows.y * rows.size if family.has_trials else rows.y
    y = np.where(is_unknown, np.nan if dtype.kind == "f" else NO_COUNT, y)
    yield OBSERVED, Column(y if dtype.kind == "f" else np.rint(y).astype(dtype))
    if np.ndim(trained.size):
        yield EXTRAS["size"], Column(rows.size)
    if trained.weight is not None:
        yield EXTRAS["weights"], Column(rows.weights)
    if rows.censored is not None:
        yield EXTRAS["censored"], Column(rows.censored)


def columns_of(origin: Origin, values: Values, n_rows: int) -> dict[str, Column]:
    """Give the value of each `pm.Data` for some rows."""
    design = origin.variables.spec.design
    chunk, found = Chunk(design.unwhitened(), values, n_rows), dict[str, Column]()
    for leaf, stem in leaf_names(design).items():
        found.update(_leaf_columns(origin, chunk, leaf, stem))
    return found | dict(_response_columns(origin, values))


def _with_shapes(origin: Origin, smooth_coef: Tensor) -> Tensor:
    """Turn the parameters of shape-constrained smooths into the coefficients of their columns."""
    if not (positivity := origin.variables.spec.design.positivity):
        return smooth_coef
    at = origin.variables.positions["smooth_coef"]
    pick = selection(positivity.at, at).toarray()
    increments = pt.exp(matvec(opaque(positivity.to_logs @ pick), smooth_coef))
    others = opaque(1 - pick.sum(axis=0)) * smooth_coef
    return others + matvec(opaque(pick.T @ positivity.from_logs), increments)


class Rows:
    """Add the training rows to the PyMC model in context. `data` has them by name."""

    def __init__(self, origin: Origin) -> None:
        spec, graph = origin.variables.spec, current_graph()
        self._origin = origin
        self._names, self.data = leaf_names(spec.design), dict[str, Tensor]()
        self._columns = columns_of(origin, spec.rows.values, spec.rows.n_rows)
        for name, column in self._columns.items():
            if column.dim and column.dim not in graph.coords:
                graph.add_coord(column.dim, range(column.value.shape[1]))
            # pm.Data would do the same, but it cuts integers to 32 bits.
            self.data[name] = pytensor.shared(column.value, name, borrow=column.dim is not None)
            self.data[name].tag.from_formula = True
            graph.register_data_var(self.data[name], (ROW, column.dim) if column.dim else (ROW,))

    def predictor(self, node: Node, coefficients: Mapping[str, Tensor]) -> Tensor:
        """Write a predictor: its linear terms, and then its nonlinear ones."""
        stem, data = self._names[node.leaf], self.data
        terms = [data[name] for name in (f"{stem}_offset", f"{stem}_constrained") if name in data]
        for variable, vector in coefficients.items():
            if variable == "smooth_coef":
                vector = _with_shapes(self._origin, vector)
            if column := self._columns.get(name := f"{stem}_{variable}_columns"):
                used = vector if column.places is None else vector[opaque(column.places)]
                terms.append(vecmat(used, data[name].T))
            if (name := f"{stem}_{variable}_index") in data:
                terms.append(
                    indexed_matvec(data[name].T, data[f"{stem}_{variable}_entries"].T, vector)
                )
        for term in node.terms:
            terms.append(
                term.expression(*(self.predictor(x, coefficients) for x in term.arguments))
            )
        return sum(terms[1:], terms[0])


def own_data(graph: pm.Model) -> dict[str, Tensor]:
    """Find the data that `Rows` made, which leaves out any that `pm.do` has put in their place."""
    return {item.name: item for item in graph.data_vars if hasattr(item.tag, "from_formula")}
