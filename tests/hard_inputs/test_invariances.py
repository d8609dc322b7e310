"""Changes to the data that must leave the answers as they are."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference_cases import table

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

DATA = table("mixed")[:250]
MODELS = [
    ("y ~ x * g + z", "nb"),
    ("y ~ g + s(x) + s(z, bs='ps') + (1 | id)", "nb"),
    ("p ~ g + s(x, by=g, bs='cr', k=5)", "poisson"),
    (["y ~ g + x", "zero ~ z", "theta ~ x"], "hurdle_nb"),
    ("y ~ g + Mult(g, x + I(x^2))", "nb"),
    ("b ~ g + te(x, z, k=3)", "binomial"),
]
each_model = pytest.mark.parametrize(("formula", "family"), MODELS)
seeded = settings(max_examples=3, derandomize=True, deadline=None, database=None)
powers = st.floats(-6, 6).map(lambda power: 10**power)


def assert_same(fit, want, rows=DATA):
    assert_allclose(fit.predict(rows), want.predict(DATA), rtol=1e-4)
    assert_allclose([fit.loglik, fit.theta], [want.loglik, want.theta], rtol=1e-5)


def fit_to(data, formula, family, **options):
    return bn.Model(formula, data, family=family, **options).fit()


@each_model
@seeded
@given(seed=st.integers(0, 10**6))
def test_row_order_does_not_matter(formula, family, seed):
    shuffled = DATA.sample(frac=1, random_state=seed)
    assert_same(fit_to(shuffled, formula, family), fit_to(DATA, formula, family))


@each_model
@seeded
@given(x_unit=powers, z_unit=powers)
def test_column_units_do_not_matter(formula, family, x_unit, z_unit):
    scaled = DATA.assign(x=DATA["x"] * x_unit, z=DATA["z"] * z_unit)
    assert_same(fit_to(scaled, formula, family), fit_to(DATA, formula, family), scaled)


@each_model
@seeded
@given(order=st.permutations("abc"))
def test_level_order_does_not_matter(formula, family, order):
    ordered = DATA.assign(g=DATA["g"].cat.reorder_categories(order))
    assert_same(fit_to(ordered, formula, family), fit_to(DATA, formula, family))


# Thin plate and tensor bases are set up on the rows as given, as in mgcv; these are on the values.
@pytest.mark.parametrize(("formula", "family"), [MODELS[0], *MODELS[2:5], ("y ~ (1 | id)", "nb")])
@seeded
@given(seed=st.integers(0, 10**6))
def test_weights_are_repeated_rows(formula, family, seed):
    weights = np.random.default_rng(seed).integers(1, 4, len(DATA))
    repeated = DATA.loc[DATA.index.repeat(weights)]
    assert_same(fit_to(DATA, formula, family, weights=weights), fit_to(repeated, formula, family))


@pytest.mark.parametrize("family", ["nb", "gaussian", "quasipoisson"])
def test_a_weight_of_zero_is_a_dropped_row(family):
    kept = DATA["z"] > 0.2
    fit = fit_to(DATA, "y ~ x + g", family, weights=kept * 1.0)
    want = fit_to(DATA[kept], "y ~ x + g", family)
    assert_same(fit, want)
    assert fit.df_resid == want.df_resid
    assert_allclose(fit.sandwich("id"), want.sandwich("id"), rtol=1e-5)


@seeded
@given(unit=powers)
def test_the_unit_of_a_measured_response_only_rescales_the_fit(unit):
    for family in ("gaussian", "gamma", "inverse_gaussian"):
        fit, want = (
            fit_to(DATA.assign(v=DATA["v"] * k), "v ~ g + s(x)", family) for k in (unit, 1)
        )
        assert_allclose(
            fit.predict(kind="link")["se"] / fit.predict(kind="link")["estimate"],
            want.predict(kind="link")["se"] / want.predict(kind="link")["estimate"],
            rtol=1e-4,
        )
        assert_allclose(fit.fitted / unit, want.fitted, rtol=1e-4)
