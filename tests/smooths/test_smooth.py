"""What a built smooth promises to the rest of the library."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from smooths.cases import Rows, build, s, solve, tables, te, term

from bayes_nbgam.arrays import dense
from bayes_nbgam.smooths import BASES, build_smooths, register_basis
from bayes_nbgam.smooths.eigen import dominant_eigenpairs

FRAME, NEW = tables()
VALUES = Rows(FRAME).values
SPLINES = ["tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs"]
RING = {area: ["ABCDEFGH"[i - 1], "ABCDEFGH"[(i + 1) % 8]] for i, area in enumerate("ABCDEFGH")}
BY_FACTOR = [
    s("area", bs="re"),
    s("x", "area", bs="fs"),
    s("area", bs="mrf", xt={"nb": RING}),
]
EVERY_KIND = [*(s("x", bs=bs) for bs in SPLINES), s("x", "z"), te("x", "z"), *BY_FACTOR]


def is_plain(value):
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return value.__dataclass_params__.frozen and all(map(is_plain, fields))
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fi"
    return value is None or type(value) in (bool, int, float, str)


@pytest.mark.parametrize("spec", EVERY_KIND)
def test_a_smooth_is_plain_data_and_pickles(spec):
    (smooth,) = build(spec)
    assert is_plain(smooth)
    copy = pickle.loads(pickle.dumps(smooth))
    assert_array_equal(dense(copy.columns(VALUES)), dense(smooth.columns(VALUES)))


@pytest.mark.parametrize("spec", EVERY_KIND)
@pytest.mark.parametrize("count", [0, 1])
def test_columns_do_not_depend_on_the_other_rows(spec, count):
    (smooth,) = build(spec)
    few = dense(smooth.columns(Rows(FRAME[:count]).values))
    assert_allclose(few, dense(smooth.columns(VALUES))[:count], atol=1e-10)


@pytest.mark.parametrize("bs", SPLINES)
@pytest.mark.parametrize("name", ["x", "month"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-3, 0), (1, 1e5), (8.64e15, 1.7e18)])
def test_a_fit_does_not_depend_on_the_unit_or_origin(bs, name, unit, origin):
    def fit(frame):
        return solve(build(s(name, bs=bs), frame=frame), frame, frame, [0.1])

    plain, moved = fit(FRAME), fit(FRAME.assign(**{name: FRAME[name] * unit + origin}))
    assert_allclose(moved.fit, plain.fit, atol=1e-6)
    assert moved.reml == pytest.approx(plain.reml, abs=1e-6)


def test_one_pass_centres_every_smooth_on_all_rows_and_not_just_the_sample():
    source = Rows(FRAME, step=2)
    specs = [s("x"), s("month", bs="cc", k=5), te("z", "w")]
    for smooth in build_smooths(specs, source, knots={}, select=False):
        assert_allclose(smooth.columns(VALUES).mean(axis=0), 0, atol=1e-11)
    assert source.passes == 1


def test_keep_constant_leaves_only_the_first_centred_smooth_uncentred():
    smooths = build(s("g", bs="re"), te("x", "z"), s("x"), keep_constant=True)
    assert [smooth.centred for smooth in smooths] == [False, False, True]
    columns = np.hstack([smooth.columns(VALUES) for smooth in smooths[1:]])
    assert np.linalg.matrix_rank(columns) == columns.shape[1]
    assert_allclose(columns @ np.linalg.lstsq(columns, np.ones(len(columns)))[0], 1)


def test_labels_name_the_by_variable_and_an_ordered_factor_skips_its_first_level():
    smooths = build(s("x", by="rank"), s("x", by="z"), term("ti", "z", "w"))
    assert [(one.label, one.spec_index, one.by_level) for one in smooths] == [
        ("s(x):rank[b]", 0, 1),
        ("s(x):rank[c]", 0, 2),
        ("s(x):z", 1, None),
        ("ti(z,w)", 2, None),
    ]


@pytest.mark.parametrize("spec", [*BY_FACTOR, s("x", by="area"), s("g", bs="re", by="area")])
def test_an_unseen_level_gives_a_row_of_zeros(spec):
    for smooth in build(spec):
        assert not dense(smooth.columns(VALUES | {"area": np.full(len(FRAME), -1)})).any()


def test_many_levels_stay_sparse_with_one_block_in_each_row():
    codes = np.arange(10_000) % 5000
    frame = pd.DataFrame({"g": pd.Categorical(codes.astype(str)), "x": np.sin(np.arange(10_000))})
    effect, curves = build(s("g", bs="re"), s("x", "g", bs="fs", k=4), frame=frame)
    assert (effect.groups, curves.groups) == ((5000, 1), (5000, 4))
    assert effect.column_names == tuple(frame.g.cat.categories)
    for smooth in (effect, curves):
        columns = smooth.columns(Rows(frame).values)
        assert isinstance(columns, csr_array)
        assert_array_equal(
            columns.indices[columns.indptr[:-1]], frame.g.cat.codes * smooth.groups[1]
        )


@pytest.mark.parametrize("spec", [s("x"), s("x", by="w"), te("x", "z"), s("g", "w", bs="re")])
def test_reach_is_the_root_mean_prior_variance(spec):
    (smooth,) = build(spec, select=True)
    columns = dense(smooth.columns(VALUES))
    for penalty, reach in zip(smooth.penalties, smooth.reach, strict=True):
        variances = np.diag(columns @ np.linalg.pinv(np.diag(penalty)) @ columns.T)
        assert reach == pytest.approx(np.sqrt(variances.mean()))


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize("lower", [s("x"), te("x", "z", k=3)])
def test_nested_terms_with_three_penalties_share_no_unpenalised_function(lower, select):
    smooths = build(lower, te("x", "z", "w", k=3), select=select)
    own = [one.penalties[: len(one.covariates)].any(axis=0) for one in smooths]
    flat = np.hstack(
        [one.columns(VALUES)[:, ~used] for one, used in zip(smooths, own, strict=True)]
    )
    assert np.linalg.matrix_rank(flat) == flat.shape[1] == 7


def test_negative_sp_means_estimated():
    assert build(te("x", "z", sp=(-1, 2)), select=True)[0].sp == (None, 2.0, None)


def test_neighbours_may_be_positions_counted_from_one():
    numbered = {area: ["ABCDEFGH".index(one) + 1 for one in near] for area, near in RING.items()}
    named, counted = (build(s("area", bs="mrf", xt={"nb": nb}))[0] for nb in (RING, numbered))
    assert_array_equal(named.columns(VALUES), counted.columns(VALUES))


def test_an_area_without_rows_still_links_its_neighbours():
    frame = FRAME[FRAME.area != "D"]
    specs = s("area", bs="mrf", xt={"nb": RING})
    dropped = frame.assign(area=frame.area.cat.remove_unused_categories())
    one, other = (solve(build(specs, frame=f), f, f, [1.0]) for f in (frame, dropped))
    assert_allclose(one.fit, other.fit)


def test_lanczos_finds_repeated_and_negative_eigenvalues():
    values = np.r_[9.0, 9.0, 5.0, -7.0, -7.0, 1 / np.arange(1, 396) ** 2]
    found, _ = dominant_eigenpairs(lambda block: values[:, None] * block, 400, 5)
    assert_allclose(found, [9, 9, 5, -7, -7])


@dataclasses.dataclass(frozen=True)
class Powers:
    penalties: tuple[np.ndarray, ...]

    @classmethod
    def train(cls, x, spec):
        return cls((np.diag(np.r_[0.0, 0.0, np.ones(spec.k - 2)]),))

    def columns(self, x):
        return x ** np.arange(len(self.penalties[0]))


def test_a_registered_basis_works_alone_and_as_a_margin():
    register_basis("powers", Powers)
    try:
        alone, product = build(s("w", bs="powers", k=4, fx=True), te("x", "z", bs="powers", k=3))
    finally:
        del BASES["powers"]
    expected = np.polyval(np.polyfit(FRAME.w, FRAME.y, 3), NEW.w)
    assert_allclose(solve([alone], FRAME, NEW, []).fit, expected)
    assert product.penalties.shape == (2, 8)
