"""Every way of giving neighbours or a matrix makes the same term, or says what is wrong."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from spatial.maps import (
    ARCHIPELAGO,
    MAINLAND,
    adjacency,
    counts,
    laplacian,
    prior_covariance,
    squares,
)

import bayes_nbgam as bn
from bayes_nbgam.smooths.bases import markov

NAMES, DATA, LINKS = list(ARCHIPELAGO), counts(ARCHIPELAGO), adjacency(ARCHIPELAGO)
SHUFFLED = list(np.random.default_rng(0).permutation(NAMES))
SHAPES = squares(ARCHIPELAGO)
CORNERS = {a: [b for b in NAMES if a != b and abs(SHAPES[a] - SHAPES[b]).max() <= 1] for a in NAMES}
PROPER = laplacian(ARCHIPELAGO) + np.eye(len(NAMES))


def term(xt, given, bs="bym2", data=DATA, area="area", more=""):
    formula = f"y ~ s({area}, bs='{bs}', xt=list({xt}=given){more})"
    return bn.Model(formula, data, functions={"given": given})._spec.design.smooths[0][1]


def assert_same_prior(one, other):
    assert_allclose(prior_covariance(one, [0.0]), prior_covariance(other, [0.0]), atol=1e-10)


def geometry(corners):
    return {"type": "Polygon", "coordinates": [[*corners.tolist(), corners[0].tolist()]]}


FORMS = {
    "array": LINKS.to_numpy(),
    "lists of rows": LINKS.to_numpy().tolist(),
    "truth values": LINKS > 0,
    "with a diagonal": LINKS + np.eye(len(NAMES)),
    "sparse matrix": sparse.coo_matrix(LINKS.to_numpy()),
    "table in two orders": LINKS.loc[SHUFFLED, NAMES[::-1]],
    "table with a header only": LINKS.loc[SHUFFLED, SHUFFLED].reset_index(drop=True),
    "matrix and labels": (sparse.csr_array(LINKS.loc[SHUFFLED, SHUFFLED].to_numpy()), SHUFFLED),
    "rows that sum to one": LINKS.div(np.maximum(LINKS.sum(axis=1), 1), axis=0),
    "series": pd.Series(ARCHIPELAGO)[SHUFFLED],
    "spdep": {a: [NAMES.index(b) + 1 for b in near] or 0 for a, near in ARCHIPELAGO.items()},
    "stray spaces": {f"{a} ": [f" {b}" for b in near] for a, near in ARCHIPELAGO.items()},
}
POLYGONS = {
    "corners": SHAPES,
    "rounded apart": {a: x + 1e-13 * i for i, (a, x) in enumerate(SHAPES.items())},
    "geometries": {a: SimpleNamespace(__geo_interface__=geometry(x)) for a, x in SHAPES.items()},
    "table": pd.DataFrame([(a, *point) for a in SHUFFLED for point in SHAPES[a]]),
    "GeoJSON": {
        "type": "FeatureCollection",
        "features": [
            {"id": i, "properties": {"area": a}, "geometry": geometry(SHAPES[a])}
            for i, a in enumerate(SHUFFLED)
        ],
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_neighbours_equals_the_dict(form):
    assert_same_prior(term("nb", FORMS[form]), term("nb", ARCHIPELAGO))


@pytest.mark.parametrize("form", POLYGONS)
def test_polygons_that_share_a_corner_are_neighbours(form):
    assert_same_prior(term("polys", POLYGONS[form]), term("nb", CORNERS))


def test_geopandas_and_libpysal_objects_are_read():
    geopandas, libpysal, shapely = map(pytest.importorskip, ("geopandas", "libpysal", "shapely"))
    table = geopandas.GeoDataFrame(
        {"area": SHUFFLED}, geometry=[shapely.Polygon(SHAPES[a]) for a in SHUFFLED]
    )
    indexed, corners, sides = table.set_index("area"), term("nb", CORNERS), term("nb", ARCHIPELAGO)
    for given in (table, indexed, indexed.geometry, pd.concat([table, table])):
        assert_same_prior(term("polys", given), corners)
    assert term("nb", table).outlines is not None
    weights = libpysal.weights.Rook.from_dataframe(indexed, use_index=True, silence_warnings=True)
    weights.transform = "r"
    assert_same_prior(term("nb", weights), sides)
    assert_same_prior(term("nb", libpysal.graph.Graph.build_contiguity(indexed)), sides)


def test_numbers_name_areas_whatever_their_type():
    data = DATA.assign(code=DATA["area"].map(lambda a: float(NAMES.index(a))))
    coded = {NAMES.index(a): [float(NAMES.index(b)) for b in ARCHIPELAGO[a]] for a in SHUFFLED}
    assert_same_prior(term("nb", coded, data=data, area="factor(code)"), term("nb", ARCHIPELAGO))


def test_symmetric_weights_weigh_the_differences(monkeypatch):
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)
    weights = LINKS * np.add.outer(*[np.arange(1, len(NAMES) + 1)] * 2)
    one, other = term("nb", weights, "mrf"), term("S", np.diag(weights.sum()) - weights, "mrf")
    assert_same_prior(one, other)


@pytest.mark.parametrize("name", ["S", "penalty", "cov"])
def test_a_known_matrix_is_the_effects_covariance_up_to_one_variance(name):
    covariance = pd.DataFrame(np.linalg.inv(PROPER), NAMES, NAMES)
    given = (covariance if name == "cov" else PROPER).loc[SHUFFLED, SHUFFLED]
    smooth = term(name, given, "re", DATA[DATA["area"] != "b00_01"])
    expected = covariance.loc[list(smooth.areas), list(smooth.areas)] * smooth.variance_scale[0]
    assert_allclose(prior_covariance(smooth), expected, atol=1e-10)
    assert smooth.dependence.precision.nnz == np.count_nonzero(PROPER)


def changed(table, row, column, value):
    table = table.copy()
    table.iloc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("xt", "given", "bs", "message"),
    [
        ("nb", changed(LINKS, 0, 1, 0), "bym2", "'a00_01' lists 'a00_00'"),
        ("nb", changed(LINKS, 0, 1, 2), "bym2", "symmetric, but has 2"),
        ("nb", changed(LINKS, 0, 1, np.nan), "bym2", "missing or infinite"),
        ("nb", laplacian(ARCHIPELAGO), "mrf", "negative entries"),
        ("nb", LINKS.iloc[1:, 1:], "bym2", "no neighbour list for 'a00_00'"),
        ("nb", LINKS.to_numpy()[1:, 1:], "bym2", "34 rows and no labels"),
        ("nb", LINKS.iloc[1:], "bym2", "square matrix"),
        ("nb", LINKS.rename(columns={"i": "k"}), "bym2", "only one of them has 'i', 'k'"),
        ("nb", (LINKS.to_numpy(), ["i"] * 35), "bym2", "'i' more than once"),
        ("nb", (LINKS.to_numpy(), ["i"]), "bym2", "one label for each"),
        ("nb", {a: [NAMES.index(b) for b in x] for a, x in ARCHIPELAGO.items()}, "mrf", "from 1"),
        ("nb", "map.gal", "bym2", "needs its neighbours"),
        ("polys", squares(MAINLAND), "bym2", "no polygon for 'b00_00'"),
        ("polys", SHAPES | {"i": None}, "bym2", "no polygon for 'i'"),
        ("polys", SHAPES | {"i": SHAPES["i"][:2]}, "bym2", "three corners"),
        ("polys", SHAPES | {"i": {"type": "Point"}}, "bym2", "is a Point"),
        ("polys", list(SHAPES.values()), "bym2", "Give a GeoDataFrame"),
        ("S", PROPER, "bym2", "unknown entry 'S'"),
        ("S", PROPER - 1.5 * np.eye(35) * (np.diag(PROPER) > 2), "re", "semi-definite"),
        ("S", changed(PROPER, 0, 1, 0), "re", "must be symmetric"),
        ("S", [PROPER, PROPER], "mrf", "one penalty"),
        ("cov", np.ones((35, 35)), "re", "not positive definite"),
        ("rank", 3, "re", "no matrix"),
        ("rank=3, S", PROPER, "re", "rank found is 35"),
        ("cov=given, S", PROPER, "re", "both S and cov"),
        ("nb=given, S", PROPER, "mrf", "both nb and a matrix"),
    ],
)
def test_a_faulty_map_or_matrix_is_named(xt, given, bs, message):
    with pytest.raises(bn.ModelError, match=message):
        term(xt, given, bs)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(area, bs='bym2', xt=list(nb=near), fx=TRUE)", "cannot be a margin"),
        ("te(area, x, bs=c('bym2', 'cr'), xt=list(list(nb=near), NULL))", "cannot be a margin"),
        ("s(area, bs='bym2', xt=list(nb=near), k=5)", "takes no k"),
        ("te(area, x, bs=c('mrf', 'cr'), xt=list(list(nb=near), NULL))", "needs k"),
        ("s(area, bs='mrf', xt=list(nb=near), sp=0)", "needs k"),
        ("s(area, g, bs='re', xt=list(S=near))", "exactly one factor"),
    ],
)
def test_a_use_that_needs_a_dense_penalty_is_refused_by_name(formula, message, monkeypatch):
    monkeypatch.setattr(markov, "MAX_DENSE_WIDTH", 20)
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(f"y ~ {formula}", DATA, functions={"near": ARCHIPELAGO})


def test_a_field_that_needs_a_dense_penalty_stays_dense(monkeypatch):
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)
    field = "s(area, bs='mrf', xt=list(nb=near))"
    product = "ti(area, x, bs=c('mrf', 'cr'), k=c(4, 3), xt=list(list(nb=near), NULL))"

    def is_sparse(formula, **options):
        model = bn.Model(formula, counts(MAINLAND), functions={"near": MAINLAND}, **options)
        return model._spec.design.smooths[0][1].dependence is not None

    assert is_sparse(f"y ~ {field} + (1 | area)")
    assert not is_sparse(f"y ~ {field} + {product}")
    assert not is_sparse(f"y ~ Exp({field})")
    assert not is_sparse(f"y ~ {field}", eliminate="g")


@pytest.mark.parametrize("xt", ["nb", "polys"])
def test_codes_read_as_numbers_match_a_map_that_pads_them_with_zeros(xt):
    code = {name: f"{i + 990:05d}" for i, name in enumerate(NAMES)}
    near = {code[a]: [code[b] for b in others] for a, others in ARCHIPELAGO.items()}
    given = near if xt == "nb" else {code[a]: shape for a, shape in SHAPES.items()}
    padded = DATA.assign(area=DATA["area"].astype(str).map(code))
    numbers = padded.assign(area=padded["area"].astype(int))
    one, other = (term(xt, given, data=x, area="factor(area)") for x in (padded, numbers))
    assert other.areas == tuple(area.lstrip("0") for area in one.areas)
    assert_same_prior(one, other)
