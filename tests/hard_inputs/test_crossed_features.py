"""Each family with each kind of term, and each kind of result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_nbgam as bn
from bayes_nbgam.effects.prediction import KINDS, PARAMETERS
from bayes_nbgam.families.registry import FAMILIES

pytestmark = pytest.mark.filterwarnings("error")

TERMS = {
    "linear": ("g * x + offset(z / 100)", {"weights": "w"}),
    "smooth": ("g + s(x, k=5) + s(z, by=w, bs='cr', k=4)", {"select": True}),
    "tensor": ("g + te(x, z, k=3)", {}),
    "random": ("x + (1 | g) + s(z, g, bs='fs', k=4)", {}),
    "product": ("Mult(g, x + z)", {"eliminate": "g"}),
    "smooth_in_product": ("g + Mult(g, s(x, k=4))", {}),
}


def simulate(name, n=400):
    rng = np.random.default_rng(0)
    x, z, g = rng.random(n), rng.random(n), rng.integers(0, 4, n)
    eta = 0.2 * g + (0.6 + 0.2 * g) * (x + 0.3 * np.sin(5 * x) - 0.7 * z)
    family = FAMILIES[name]()
    y = rng.negative_binomial(4, 4 / (4 + np.exp(1.5 + eta))).astype(float)
    if "zero" in family.parameters:
        y *= rng.random(n) > 0.25
    elif family.mean_range[1] == 1:
        y = rng.random(n) < special.expit(2 * eta - 1)
        y = y * 1.0 if family.is_discrete else rng.beta(1 + 2 * y, 3 - 2 * y)
    elif not family.is_valid(y).all():
        y = y + 1 if family.is_count else rng.gamma(20, np.exp(eta / 3) / 20)
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "g": np.array([*"abcd"])[g], "w": 1 + (x * 99 // 1) % 2}
    )


def has_kind(family, kind):
    return {
        "observation": family.has_likelihood,
        "count": family.is_count,
        "probability": family.is_count,
        **{name: name in family.parameters for name in PARAMETERS},
    }.get(kind, True)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "negbin"])
def test_every_pair_works_or_refuses_clearly(name, terms):
    data, (formula, options) = simulate(name), TERMS[terms]
    fit = bn.Model(f"y ~ {formula}", data, family=name, **options).fit()
    assert fit.converged
    assert fit.fitted.mean() == pytest.approx(data["y"].mean(), rel=0.05)
    assert 0 < fit.deviance_explained < 1
    assert "nan" not in str(fit.summary()).lower()
    assert_allclose(fit.predict(data[:6])["estimate"], fit.fitted[:6])
    for kind in KINDS:
        if not has_kind(fit.family, kind):
            with pytest.raises(bn.UnsupportedError, match=name):
                fit.predict(data[:6], kind)
            continue
        got = fit.predict(data[:6], kind)
        assert np.isfinite(got).all(axis=None), kind
        if kind != "probability":
            assert (got["lower"] <= got["upper"]).all(axis=None), kind
    for kind in ("deviance", "pearson", "working", *["quantile"] * fit.family.has_likelihood):
        assert np.isfinite(fit.residuals(kind)).all(), kind
    assert np.isfinite(fit.cooks_distance).all()
    assert (fit.coef_table(robust=True)["se"] / fit.se).dropna().between(0.4, 2.5).all()
    if fit.family.is_exponential and fit.family.is_linear_in_response:
        assert fit.leverage.sum() == pytest.approx(fit.edf_total, rel=0.02)
