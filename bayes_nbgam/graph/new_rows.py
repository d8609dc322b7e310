"""Put new rows into a graph."""

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable

from bayes_nbgam.arrays import Data, Vector
from bayes_nbgam.design import Design
from bayes_nbgam.design.new_rows import RowReader
from bayes_nbgam.design.response import check_new_response
from bayes_nbgam.errors import DataError, DataWarning, UnsupportedError, listing, warn
from bayes_nbgam.frame import CENSORED, WEIGHTS, NewRows, column_names
from bayes_nbgam.graph.boundary import Folded
from bayes_nbgam.graph.new_levels import draw_new_levels
from bayes_nbgam.graph.parameters import Origin
from bayes_nbgam.graph.rows import OBSERVED, columns_of, own_data
from bayes_nbgam.graph.variables import RESPONSE, ROW, labels_of_rows


def _read(reader: RowReader, new: Data) -> NewRows:
    response = reader.design.response
    rows = reader.read(
        new, [(WEIGHTS,)] * response.is_weighted + [(CENSORED,)] * response.is_censored
    )
    if not rows.n_rows:
        raise DataError("None of the new rows has a value in every column that the model uses.")
    if n_dropped := rows.layout.n_dropped:
        warn(f"{n_dropped:,} of the new rows lack a value, and are left out.", DataWarning)
    return rows


def _with_response(design: Design, new: Data, rows: NewRows) -> dict[str, Vector]:
    """Add the response, as NaN where it is absent: rows to predict need none."""
    response, n = design.response, rows.n_rows
    values = {WEIGHTS: np.ones(n), CENSORED: np.zeros(n), **rows.values}
    if not {*design.frame.columns_of(response.labels)} <= {*column_names(new)}:
        return values | {label: np.full(n, np.nan) for label in response.labels}
    given, at = design.frame.evaluate(new, response.labels), rows.layout.positions
    for label, column in given.layout.align_frame(given.values).items():
        values[str(label)] = column.to_numpy(float)[slice(None) if at is None else at]
    known = ~np.isnan(values[response.labels[0]])
    index = rows.layout.used_index()[known]
    check_new_response(response, design.family, {k: x[known] for k, x in values.items()}, index)
    return values


def _warn_of_what_stays(graph: pm.Model, origin: Origin) -> None:
    own, dims = own_data(graph), graph.named_vars_to_dims
    stale = [name for name in origin.data if name not in own]
    stale += [
        x.name for x in graph.data_vars if ROW in dims.get(x.name, ()) and x.name not in origin.data
    ]
    if (y := graph[RESPONSE]) in graph.observed_RVs and graph.rvs_to_values[y] is not own.get(
        OBSERVED
    ):
        stale.append(RESPONSE)
    if stale:
        warn(
            f"You added or replaced {listing(stale)}, which set_data() leaves as it was. Make it "
            "fit the new rows, by pm.set_data for data and otherwise by pm.do or pm.observe.",
            DataWarning,
        )


def load_rows(origin: Origin, graph: pm.Model, new: Data) -> None:
    """Replace the rows of a graph. Nothing changes unless they can all be read."""
    if not isinstance(graph.dim_lengths[ROW], SharedVariable):
        raise UnsupportedError("This graph's rows are frozen. Use one from to_pymc().")
    design = origin.variables.spec.design
    reader = RowReader(design, frozenset(range(len(design.leaves))))
    rows = _read(reader, new)
    columns = columns_of(origin, _with_response(design, new, rows), rows.n_rows)
    _warn_of_what_stays(graph, origin)
    draw_new_levels(origin, graph, reader.new_effects(rows.values), {**rows.values, **rows.unseen})
    for variable, coordinates in graph.rvs_to_transforms.items():
        if isinstance(coordinates, Folded):
            # The edge of the training rows would cut off the posterior of others.
            graph.rvs_to_transforms[variable] = coordinates.inner
    for name, data in own_data(graph).items():
        data.set_value((column := columns[name]).value)
        if column.dim and len(graph.coords[column.dim] or ()) != (width := column.value.shape[1]):
            graph.set_dim(column.dim, width, range(width))
    graph.set_dim(ROW, rows.n_rows, list(labels_of_rows(rows.layout.used_index())))
