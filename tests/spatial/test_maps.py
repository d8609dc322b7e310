"""Maps, in Python and from the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose
from spatial.maps import ARCHIPELAGO, MAINLAND, adjacency, counts, squares

import bayes_nbgam as bn
from bayes_nbgam.cli import main

SHAPES, DATA = squares(MAINLAND), counts(MAINLAND, without=["a02_02"])
MAPPED = "y ~ x + s(area, bs='mrf', xt=list(polys=shapes))"


def test_each_polygon_has_its_areas_estimate_also_after_loading(tmp_path):
    shapes = dict(reversed(SHAPES.items()))
    fit = bn.Model(MAPPED, DATA, functions={"shapes": shapes}).fit()
    table = fit.smooth_estimates().set_index("area").loc[list(shapes)]
    fit.save(tmp_path / "fit.nc")
    for result in (fit, bn.load(tmp_path / "fit.nc")):
        ax = result.plot().axes[0]
        (filled,), (hatched,) = ax.collections, ax.patches
        assert_allclose(filled.get_array(), table["estimate"])
        assert_allclose([x.vertices[:4] for x in filled.get_paths()], list(shapes.values()))
        inside = hatched.get_path().contains_points([x.mean(axis=0) for x in shapes.values()])
        assert inside.tolist() == (table["lower"] * table["upper"] <= 0).tolist()


def test_a_hole_is_left_empty_whichever_way_it_winds():
    gap, outer = np.full((1, 2), np.nan), squares({"a00_00": []})["a00_00"] * 4 + [6, 0]
    shapes = SHAPES | {"a00_05": np.vstack([outer, gap, (outer - [8, 2]) / 2 + [8, 2]])}
    figure = bn.Model(MAPPED, DATA, functions={"shapes": shapes}).fit().plot()
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    hole, land = figure.axes[0].transData.transform([(8, 2), (9.5, 2)]).astype(int)
    assert pixels[hole[1], hole[0]].min() == 255 > pixels[land[1], land[0]].min()


def test_the_bundled_states_have_their_true_borders():
    model = bn.Model(
        "cases ~ s(state, bs='bym2', xt=list(polys=states))",
        bn.load_dataset("pertussis"),
        functions={"states": bn.load_dataset("us_states")},
    )
    links = model._spec.design.smooths[0][1].outlines.touching()
    degrees = pd.Series(links.values.sum(axis=1) - 1, links.names)
    assert degrees[["Maine", "Tennessee", "Missouri", "Florida"]].tolist() == [1, 8, 8, 2]


def write_map(name):
    pairs = [(a, b) for a, near in ARCHIPELAGO.items() for b in near or [None] if not b or a < b]
    gal = [f"{a} {len(near)}\n{' '.join(near)}" for a, near in ARCHIPELAGO.items()]
    shapes = squares(ARCHIPELAGO)
    features = [
        {"id": a, "geometry": {"type": "Polygon", "coordinates": [x.tolist()]}}
        for a, x in shapes.items()
    ]
    corners = [(a, *point) for a, x in shapes.items() for point in x]
    return {
        "pairs.csv": pd.DataFrame(pairs, columns=["area", "neighbour"]).to_csv(index=False),
        "near.gal": "\n".join([str(len(gal)), *gal]),
        "near.json": json.dumps(ARCHIPELAGO),
        "links.csv": adjacency(ARCHIPELAGO).to_csv(),
        "map.geojson": json.dumps({"type": "FeatureCollection", "features": features}),
        "corners.csv": pd.DataFrame(corners, columns=["area", "x", "y"]).to_csv(index=False),
    }[name]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts(ARCHIPELAGO).to_csv("counts.csv", index=False)

    def run(xt, *flags):
        formula = f"y ~ x + s(area, bs='mrf', xt=list({xt}))"
        return main(["fit", "counts.csv", formula, "--json", *flags]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("xt", "flag", "file"),
    [
        ("nb=neighbours", "--neighbours=", "pairs.csv"),
        ("nb=near", "--neighbours=near=", "near.gal"),
        ("nb=neighbours", "--neighbours=", "near.json"),
        ("nb=matrix", "--matrix=", "links.csv"),
        ("polys=polygons", "--polygons=", "map.geojson"),
        ("polys=polygons", "--polygons=", "corners.csv"),
    ],
)
def test_a_file_gives_the_fit_that_python_does(xt, flag, file, run, tmp_path):
    (tmp_path / file).write_text(write_map(file))
    status, out, err = run(xt, flag + file)
    assert status == 0, err
    given = {"polys": squares(ARCHIPELAGO), "nb": ARCHIPELAGO}
    formula = f"y ~ x + s(area, bs='mrf', xt=list({(key := xt.split('=')[0])}=given))"
    fit = bn.Model(formula, counts(ARCHIPELAGO), functions={"given": given[key]}).fit()
    assert json.loads(out)["score"] == pytest.approx(fit.score)


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        (["--neighbours", "near.gal"], "2\na 3\nb", "cut short"),
        (["--neighbours", "near.json"], "{", "not JSON"),
        (["--neighbours", "near.csv"], "a,b,c\n1,2,3\n", "two columns"),
        (["--polygons", "near.json"], "{}", "is not used"),
        (["--neighbours", "near.json", "--save", "near.json"], "{}", "would overwrite"),
    ],
)
def test_a_faulty_file_is_named(flags, text, message, run, tmp_path):
    (tmp_path / flags[1]).write_text(text)
    status, _, err = run("nb=neighbours", *flags)
    assert status == 1
    assert message in err
