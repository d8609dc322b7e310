"""Variances at or near zero, and theta near infinity. The limits from R are from profiles.R."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.design import Passes

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")

# Ten sites that differ, each with four plots that do not.
SITES = pd.read_csv(Path(__file__).with_name("sites.csv"), dtype={"site": str, "plot": str})
RISE = stats.chi2.ppf(0.95, 1) / 2


def nested(response="p", family="poisson", **options):
    return bn.Model(f"{response} ~ x + (1 | site/plot)", SITES, family=family, **options)


@pytest.mark.parametrize(
    ("response", "family", "method", "level", "upper"),
    [
        ("p", "poisson", "REML", 0.95, 0.1298089),
        ("p", "poisson", "REML", 0.8, 0.0892253),
        ("u", "gaussian", "REML", 0.95, 0.2515117),
        ("u", "gaussian", "ML", 0.95, 0.2509343),
    ],
)
def test_a_variance_of_zero_has_glmmtmbs_profile_limit(response, family, method, level, upper):
    table = nested(response, family).fit(method=method).variance_components(level)
    plots = table.loc["s(site,plot)"]
    assert (plots["lower"], plots["upper"]) == pytest.approx((0, upper), rel=2e-3)
    assert table["se"].isna().tolist() == [False, True]
    assert "profile" in table.attrs["interval"]


def test_a_straight_smooth_has_the_limit_of_mgcvs_profile():
    fit = bn.Model("y ~ s(x) + s(z) + (1 | site)", SITES).fit()
    row = fit.variance_components().loc["s(z)"]
    sp = fit.sp["s(z)"] * (row["estimate"] / row["upper"]) ** 2
    assert np.log(sp) == pytest.approx(-1.540884, abs=0.01)


@pytest.mark.parametrize(
    ("formulas", "family", "options", "label"),
    [
        (["y ~ s(x, site, bs='fs', k=4, sp=c({}, -1, -1))"], "nb", {}, "s(x,site)[1]"),
        (["y ~ te(x, z, k=3, sp=c(-1, {})) + (1 | site)"], "nb", {"method": "ML"}, "te(x,z)[2]"),
        (["zi ~ (1 | site)", "theta ~ s(z, k=4, sp={})"], "zinb", {}, "theta~s(z)"),
        (["p ~ (1 | site) + s(plot, bs='re', sp={})"], "poisson", {"gamma": 1.4}, "s(plot)"),
        (["y ~ x + (1 | site) + s(row, bs='re', sp={})"], "nb", {}, "s(row)"),
    ],
)
def test_a_refit_at_the_upper_limit_is_worse_by_the_cutoff(formulas, family, options, label):
    def fit_at(sp):
        data = SITES.astype({"row": str})
        return bn.Model([x.format(sp) for x in formulas], data, family=family).fit(**options)

    fit = fit_at(-1)
    row = fit.variance_components().loc[label]
    held = fit_at(fit.sp[label] * (row["estimate"] / row["upper"]) ** 2)
    assert held.score - fit.score == pytest.approx(RISE, abs=0.02)


def test_theta_near_the_poisson_limit_has_the_lower_limit_of_mgcvs_profile():
    table = nested(family="nb").fit().coef_table(dispersion=True)[["lower", "upper"]]
    assert table.loc["theta"].tolist() == pytest.approx([24.71458, np.inf], rel=2e-3)
    assert table.loc["alpha"].tolist() == pytest.approx([0, 1 / 24.71458], rel=2e-3)


def test_an_infinite_theta_has_an_infinite_se_and_the_likelihoods_lower_limit():
    fit, y = bn.Model("b ~ 1", SITES).fit(), SITES["b"]
    theta = fit.coef_table(dispersion=True).loc["theta"]
    assert theta["se"] == fit.theta_se == np.inf
    at_limit = stats.nbinom.logpmf(y, theta["lower"], theta["lower"] / (theta["lower"] + y.mean()))
    assert fit.loglik - at_limit.sum() == pytest.approx(RISE, abs=0.01)


def test_a_variance_that_the_data_cannot_tell_from_the_scale_gets_no_narrow_interval():
    fit = bn.Model("u ~ (1 | row)", SITES, family="gaussian").fit()
    row = fit.variance_components().iloc[0]
    assert row["lower"] == 0
    assert row["upper"] == pytest.approx(SITES["u"].std(), rel=0.15)


def test_an_effect_that_fixed_terms_absorb_has_no_upper_limit():
    fit = bn.Model("y ~ site + (1 | site)", SITES).fit()
    assert fit.variance_components()[["lower", "upper"]].iloc[0].tolist() == [0, np.inf]


def test_a_limit_stays_inside_the_support_of_a_prior():
    fit = nested(priors={"s(site,plot)": bn.Prior("Uniform", lower=0, upper=0.05)}).fit()
    assert fit.variance_components().loc["s(site,plot)", "upper"] == pytest.approx(0.05, rel=0.02)


def test_a_saved_or_pickled_fit_gives_the_same_limits_at_any_level(tmp_path):
    fit = nested(family="nb").fit()
    fit.summary()
    fit.save(tmp_path / "fit.nc")
    for again in (bn.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        assert_frame_equal(again.variance_components(0.9), fit.variance_components(0.9))


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize("seed", [0, 2])
def test_a_profile_in_a_zero_part_that_vanishes_ends_soon(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    x = rng.random(200)
    data = {
        "x": x,
        "g": np.arange(200) % 10,
        "y": rng.negative_binomial(3, 3 / (3 + np.exp(1 + x))),
    }
    fit = bn.Model(["y ~ x", "zero ~ (1 | g)"], data, family="zinb").fit()
    passes, total = [], Passes.total
    monkeypatch.setattr(Passes, "total", lambda *given: passes.append(1) or total(*given))
    fit.summary()
    assert len(passes) < 3000


def test_the_interval_of_an_absent_effect_nearly_always_starts_at_zero():
    rng, g = np.random.default_rng(0), np.arange(300) % 30
    models = (
        bn.Model("y ~ (1 | g)", {"y": rng.normal(size=300), "g": g}, family="gaussian")
        for _ in range(40)
    )
    assert sum(model.fit().variance_components()["lower"].item() == 0 for model in models) >= 37


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_two_events_get_no_profile():
    rng, y = np.random.default_rng(0), np.r_[3, 2, np.zeros(1998)]
    data = {"x": rng.random(2000), "g": rng.choice([*"abcdef"], 2000), "y": y}
    table = bn.Model("y ~ s(x, g, bs='fs', k=5)", data).fit().variance_components()
    assert table["upper"][table["se"].isna()].isna().all()
    assert table["se"].isna().any()
