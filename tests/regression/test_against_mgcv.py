"""Families, links and inference for smooths, against glm and mgcv."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_cases import answers, table
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.inference.weighted_chi2 import weighted_chi2_sf
from bayes_nbgam.smooths.registry import BASES

pytestmark = pytest.mark.filterwarnings("error")

LINKED = [name.split()[1:] for name in answers() if name.startswith("glm ")]
MODELS = {
    "re": ("y ~ g + s(x) + s(z) + s(id, bs='re')", {}),
    "two_re": ("p ~ s(x) + (1 | g) + (1 | id)", {"family": "poisson"}),
    "select": ("y ~ s(x) + s(z) + s(v)", {"select": True}),
    "f_tests": ("u ~ s(x) + s(z) + s(id, bs='re')", {"family": "gaussian"}),
    "f_gamma": ("v ~ s(x) + s(z)", {"family": bn.gamma("log")}),
    "mrf": ("y ~ s(x) + s(id, bs='mrf', xt=list(nb=chain))", {}),
}
each_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name):
    data, (formula, options) = table("mixed"), MODELS[name]
    ids = list(data["id"].cat.categories)
    chain = {x: ids[max(i - 1, 0) : i] + ids[i + 1 : i + 2] for i, x in enumerate(ids)}
    return bn.Model(formula, data, functions={"chain": chain}, **options).fit(), answers()[name]


@pytest.mark.parametrize(("family", "link"), LINKED)
def test_each_link_matches_glm(family, link):
    want, family = answers()[f"glm {family} {link}"], getattr(bn, family)(link)
    model = bn.Model(f"{want['response']} ~ z + g", table("mixed"), family=family)
    fit = model.fit(information="expected")
    assert_allclose(fit.coef, want["coef"], rtol=1e-4, atol=1e-6)
    assert_allclose(fit.se, want["se"], rtol=1e-4)
    assert_allclose([fit.deviance, fit.aic], [want["deviance"], want["aic"] or np.nan], rtol=1e-7)


@pytest.mark.parametrize(("family", "link"), LINKED)
def test_each_link_matches_gam(family, link):
    want, family = answers()[f"gam {family} {link}"], getattr(bn, family)(link)
    formula = f"{want['response']} ~ g + s(x, bs='cr', k=6)"
    fit = bn.Model(formula, table("mixed"), family=family).fit()
    got = fit.predict(kind="link")[:12]
    assert_allclose(got["estimate"], want["link"], atol=0.02 * np.median(want["se"]))
    assert_allclose(got["se"], want["se"], rtol=0.01)
    assert fit.edf_total == pytest.approx(want["edf"], abs=0.03)
    assert fit.scale == pytest.approx(want["scale"], rel=1e-3)
    assert fit.deviance_explained == pytest.approx(want["explained"], abs=1e-3)


@each_model
def test_smooth_tests_match(name):
    fit, want = fitted(name)
    got, (edf, ref_df, statistic, p_value) = fit.smooth_table(), np.array(want["table"]).T
    assert_allclose(got["edf"], edf, atol=0.03)
    assert_allclose(got["ref_df"], ref_df, atol=0.03)
    # Beside another random effect, mgcv's statistic is another quadratic form with its own law.
    alike = slice(1 if name == "two_re" else None)
    assert_allclose(got["statistic"][alike], statistic[alike], rtol=0.02, atol=0.05)
    assert_allclose(got["p_value"], p_value, atol=0.005)


def test_a_random_effect_beside_another_gets_a_p_value_near_mgcvs():
    fit, want = fitted("two_re")
    assert fit.smooth_table()["p_value"]["s(g)"] == pytest.approx(want["table"][1][3], rel=0.25)


@each_model
def test_deviance_explained_and_aic_match(name):
    fit, want = fitted(name)
    assert fit.deviance_explained == pytest.approx(want["explained"], abs=1e-3)
    assert fit.aic == pytest.approx(want["aic"], abs=0.15)


@each_model
def test_terms_and_exclusion_match(name):
    fit, want = fitted(name)
    terms, slack = fit.predict(kind="terms"), 0.02 * np.median(want["term_se"])
    assert_allclose(terms["estimate"]["s(x)"][:12], want["term"], atol=slack)
    assert_allclose(terms["se"]["s(x)"][:12], want["term_se"], rtol=0.01)
    assert_allclose(terms["estimate"].sum(axis=1), fit.predict(kind="link")["estimate"])
    without = fit.predict(table("mixed")[:12].drop(columns="x"), "link", exclude="s(x)")
    assert_allclose(without["estimate"], want["without"], atol=slack)


@pytest.mark.parametrize(("name", "row"), [("re", 2), ("two_re", 1), ("two_re", 2), ("f_tests", 2)])
def test_random_effect_deviations_match_gam_vcomp(name, row):
    fit, want = fitted(name)
    got = fit.variance_components()[["estimate", "lower", "upper"]].iloc[row]
    assert_allclose(got, want["components"][row], rtol=0.01)


def test_weighted_chi_square_tail_has_relative_accuracy():
    for x in (0.01, 3.0, 40.0, 900.0):
        assert_allclose(weighted_chi2_sf(2 * x, np.full(3, 2.0)), stats.chi2.sf(x, 3), rtol=1e-6)
        assert_allclose(weighted_chi2_sf(x, np.ones(3), 20), stats.f.sf(x / 3, 3, 20), rtol=1e-6)


def test_the_three_forms_of_a_binomial_response_agree():
    data = table("mixed")[:150].assign(n=lambda d: d["y"] + d["p"])
    data = data[data["n"] > 0]
    single = data.loc[data.index.repeat(data["n"])]
    won = single.groupby(level=0).cumcount() < single["y"]
    single = single.assign(result=np.where(won, "won", "lost"))
    terms = " ~ g + s(x, bs='cr', k=5)"
    pair, share, factor = (
        bn.Model(response + terms, rows, family="binomial", weights=weights).fit()
        for response, rows, weights in [
            ("cbind(y, p)", data, None),
            ("I(y / n)", data, "n"),
            ("result", single, None),
        ]
    )
    for other in (share, factor):
        assert_allclose(other.predict(data), pair.predict(data), rtol=1e-5)
    assert (share.loglik, share.deviance) == pytest.approx((pair.loglik, pair.deviance))


@dataclass(frozen=True)
class Steps:
    edges: np.ndarray
    penalties: tuple[np.ndarray, ...]

    @classmethod
    def train(cls, x, spec):
        jumps = np.diff(np.eye(spec.k), axis=0)
        return cls(np.arange(1, spec.k) / spec.k, (jumps.T @ jumps,))

    def columns(self, x):
        return np.eye(len(self.edges) + 1)[np.searchsorted(self.edges, x[:, 0])]


def test_a_registered_basis_of_steps_equals_a_markov_chain_over_its_bins():
    data = table("mixed").assign(bin=lambda d: np.array([*"abcde"])[(d["x"] * 5).astype(int)])
    chain = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c", "e"], "e": ["d"]}
    want = bn.Model("y ~ s(bin, bs='mrf', xt=list(nb=chain))", data, functions={"chain": chain})
    bn.register_basis("steps", Steps)
    try:
        got = bn.Model("y ~ s(x, bs='steps', k=5)", data)
    finally:
        del BASES["steps"]
    assert_allclose(got.fit().predict(data), want.fit().predict(data), rtol=1e-5)
