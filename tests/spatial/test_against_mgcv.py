"""Fields and known penalties, in their dense and sparse forms, against mgcv."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from spatial.maps import ARCHIPELAGO, MAINLAND, WIDE, counts, laplacian, squares

import bayes_nbgam as bn
from bayes_nbgam.smooths.bases import markov

pytestmark = pytest.mark.filterwarnings("error")

ANSWERS = json.loads(Path(__file__).with_name("answers.json").read_text())
OBJECTS = {
    "shapes": squares(MAINLAND),
    "intrinsic": laplacian(MAINLAND),
    "proper": laplacian(MAINLAND) + 0.5 * np.eye(30),
}
OBJECTS["halves"] = [OBJECTS["proper"] * np.outer(x, x) for x in np.repeat([[0, 1], [1, 0]], 15, 1)]
PLAIN = "y ~ x + s(area, bs='mrf', xt=list(nb=near))"
FIELDS = {
    "mainland": PLAIN,
    "mainland_ml": PLAIN,
    "archipelago": PLAIN,
    "archipelago_ml": PLAIN,
    "holes": PLAIN,
    "by_factor": "y ~ x + g + s(area, bs='mrf', xt=list(nb=near), by=g)",
    "by_number": "y ~ s(area, bs='mrf', xt=list(nb=near), by=x)",
    "polygons": "y ~ x + s(area, bs='mrf', xt=list(polys=shapes))",
    "penalty": "y ~ x + s(area, bs='mrf', xt=list(penalty=proper))",
}
EFFECTS = {
    "related": "y ~ x + s(area, bs='re', xt=list(S=list(proper), rank=30))",
    "related_slopes": "y ~ x + s(area, x, bs='re', xt=list(S=proper))",
    "singular": "y ~ 0 + x + s(area, bs='re', xt=list(S=list(intrinsic), rank=29))",
    "two_penalties": "y ~ x + s(area, bs='re', xt=list(S=halves, rank=c(15, 15)))",
}


def compare(name, formula):
    near = {"archipelago": ARCHIPELAGO, "wide": WIDE}.get(name.split("_")[0], MAINLAND)
    data, want = counts(near, 2000 if near is WIDE else 300), ANSWERS[name]
    if name == "holes":
        data = data[~data["area"].isin(["a01_01", "a04_05"])]
    model = bn.Model(formula, data, functions=OBJECTS | {"near": near})
    fit = model.fit(method="ML" if name.endswith("_ml") else "REML")
    got = fit.predict(data.iloc[[0] * 30].assign(area=list(near)[:30]), kind="link")
    assert_allclose(got["estimate"], want["link"], atol=5e-4)
    assert_allclose(got["se"], want["se"], rtol=2e-3)
    assert_allclose(fit.sp, want["sp"], rtol=5e-3)
    assert fit.coef.iloc[0] == pytest.approx(want["intercept"], abs=2e-4)
    assert fit.theta == pytest.approx(want["theta"], rel=2e-3)
    assert fit.edf_total == pytest.approx(want["edf"], rel=1e-3)
    assert fit.score == pytest.approx(want["score"], abs=1e-3)
    return model._spec.design.smooths[0][1]


@pytest.mark.parametrize("name", FIELDS)
def test_a_dense_field_matches(name):
    assert compare(name, FIELDS[name]).dependence is None


@pytest.mark.parametrize("name", FIELDS)
def test_a_sparse_field_matches(name, monkeypatch):
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)
    assert compare(name, FIELDS[name]).dependence is not None


def test_a_wide_field_is_sparse_and_matches():
    assert compare("wide", PLAIN).dependence is not None


@pytest.mark.parametrize("name", EFFECTS)
def test_related_effects_match(name):
    compare(name, EFFECTS[name])


def test_bym2_matches_a_scaled_field_plus_independent_effects():
    data, want = counts(MAINLAND, 300), ANSWERS["bym2"]
    data["y"] *= 2 - data["area"].map(list(MAINLAND).index).astype(int) % 2
    formula = "y ~ x + s(area, bs='bym2', xt=list(nb=near))"
    fit = bn.Model(formula, data, functions={"near": MAINLAND}).fit()
    got = fit.predict(data.iloc[[0] * 30].assign(area=list(MAINLAND)), kind="link")
    assert_allclose(got["estimate"], want["link"], atol=5e-4)
    assert_allclose(got["se"], want["se"], rtol=2e-3)
    variances = np.array(want["variances"])
    expected = [np.sqrt(variances.sum()), variances[0] / variances.sum()]
    assert_allclose(fit.variance_components()["estimate"], expected, rtol=5e-3)
    assert fit.theta == pytest.approx(want["theta"], rel=2e-3)
    assert fit.score == pytest.approx(want["score"], abs=1e-3)
