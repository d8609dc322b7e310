"""How rows and coefficients are laid out changes the cost of a fit, and nothing else."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.design import layout, passes
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.laplace import descent, engine, sums
from bayes_nbgam.laplace.record import Settings
from bayes_nbgam.smooths.piecewise import Piecewise
from benchmarks.simulation import counts, four_smooths


def assert_same(ours, theirs):
    assert ours.convergence.reason == theirs.convergence.reason == "converged"
    assert ours.score == pytest.approx(theirs.score, abs=1e-5)
    assert_allclose(ours.beta, theirs.beta, atol=1e-5)


def solve(spec, method="REML"):
    start = np.full(spec.design.width, np.nan)
    return engine.solve(spec.problem(), spec.fixed, Settings(method, start))


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("term", ["s(many, bs='re')", "s(x, some, bs='fs', k=4)"])
def test_a_tail_gives_the_fit_of_a_dense_layout(rows, term, method):
    spec = bn.Model(f"y ~ g + s(z) + {term}", rows)._spec
    assert spec.design.groups[0] > 0
    dense = replace(spec, design=replace(spec.design, groups=(0, 1)))
    assert_same(solve(spec, method), solve(dense, method))


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ s(z) + (1 | many) + s(x, some, bs='fs', k=4)", "nb", "ML"),
        ("y ~ x + (1 | many) + (1 | some:t)", bn.negbin(4), "GCV.Cp"),
        ("positive ~ s(z) + (1 | many) + ar1(t | some)", bn.gamma("log"), "REML"),
        (["inflated ~ x + ar1(t | some)", "zero ~ (1 | many)"], "hurdle_nb", "Laplace"),
    ],
)
def test_a_sparse_tail_gives_the_fit_of_a_dense_layout(rows, monkeypatch, formula, family, method):
    rows = rows.assign(t=(4 * rows["x"]).astype(int))
    monkeypatch.setattr(layout, "_SPARSE_FROM", 1)
    thin = bn.Model(formula, rows, family=family)
    monkeypatch.setattr(layout, "_tail", lambda blocks: ([], (0, 1)))
    full = bn.Model(formula, rows, family=family)
    assert thin._spec.design.pattern is not full._spec.design.pattern is None
    thin, full = thin.fit(method=method), full.fit(method=method)
    assert thin.loglik == pytest.approx(full.loglik, abs=1e-3)
    # Pairs of levels that no row has need more of the inverse than the fit does.
    new = rows.assign(many=np.roll(rows["many"], 1))[:30]
    assert_allclose(thin.predict(new), full.predict(new), rtol=1e-4)
    assert_allclose(thin.smooth_table(), full.smooth_table(), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("term", ["(x | many)", "ou(x)"])
def test_a_tail_with_too_large_an_edge_is_refused(rows, monkeypatch, term):
    monkeypatch.setattr(layout, "MAX_EDGE_CELLS", 2000)
    with pytest.raises(bn.ModelError, match="10 other coefficients, but their product"):
        bn.Model(f"y ~ s(z) + {term}", rows)


@pytest.mark.parametrize("formula", ["y ~ g + s(x)", "y ~ some + s(x) + s(many, bs='re')"])
def test_chunks_give_the_fit_of_the_whole(rows, monkeypatch, formula):
    spec = bn.Model(formula, rows, weights="w")._spec
    monkeypatch.setattr(passes, "CHUNK_ROWS", 80)
    chunked = replace(spec)
    assert len(list(chunked.passes.chunks())) > len(list(spec.passes.chunks()))
    assert_same(solve(chunked), solve(spec))


def test_tabulated_normalisers_are_those_of_the_rows():
    spec = bn.Model("y ~ x0", four_smooths(5000))._spec
    chunk = Chunk(spec.design, spec.rows.values, 5000)
    expected = spec.design.density.normaliser_total(chunk.observed, 0.7, 2)
    assert_allclose(sums._normaliser(chunk, 0.7, 2), expected, rtol=1e-13)


def test_many_values_find_the_same_pieces_as_few():
    rng = np.random.default_rng(0)
    breaks = np.sort(rng.lognormal(0, 3, 300))
    spline = Piecewise(breaks, rng.normal(size=(301, 2, 1)))
    x = np.concatenate([breaks, np.nextafter(breaks, 0), rng.lognormal(0, 4, 5000), [-1e300]])
    few = np.concatenate([spline.columns(part[:, None]) for part in np.array_split(x, 4)])
    np.testing.assert_array_equal(spline.columns(x[:, None]), few)


@pytest.fixture(scope="module")
def large():
    data = four_smooths(52_000)
    data["rare"] = pd.Categorical(np.arange(len(data)) < 3)
    data["steep"] = counts(np.random.default_rng(0), 0.01 + 20 * data["x0"].to_numpy(), 5.0)
    return data


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ s(x2, k=8) + s(x3, k=5)", "nb", "REML"),
        ("y ~ x0 + x1", "nb", "ML"),
        ("y ~ rare + x1", "nb", "ML"),
        ("steep ~ x0", bn.nb(link="identity"), "ML"),
        ("y ~ s(x2, k=8)", "gaussian", "REML"),
        ("y ~ s(x2, k=8)", bn.negbin(3), "GCV.Cp"),
    ],
)
def test_shortcuts_for_many_rows_give_the_plain_fit(large, monkeypatch, formula, family, method):
    spec = bn.Model(formula, large, family=family)._spec
    assert engine.thinned(spec.problem()) is not None
    quick = solve(spec, method)
    monkeypatch.setattr(engine, "thinned", lambda problem: None)
    monkeypatch.setattr(descent, "_MANY_ROWS", np.inf)
    assert_same(quick, solve(spec, method))
