"""Averages with the random effects as fitted, at zero, or integrated over."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_nbgam.BoundaryWarning")


@pytest.fixture(scope="module")
def fit(data):
    return bn.Model("y ~ x + (1 | site) + offset(log(hours))", data).fit()


def test_the_table_says_what_became_of_the_effects(fit, data):
    typical, sd = (
        fit.predict(exclude="(1 | site)")["estimate"].mean(),
        fit.variance_components()["estimate"].item(),
    )
    wanted = {
        "fitted": fit.fitted.mean(),
        "zero": typical,
        "integrated": typical * np.exp(sd**2 / 2),
    }
    for treatment, mean in wanted.items():
        new = data if treatment == "fitted" else data.drop(columns="site")
        table = fit.avg_predictions(new=new, random_effects=treatment)
        assert table.loc[0, "estimate"] == pytest.approx(mean)
        assert table.loc[0, "random_effects"] == treatment
    assert fit.avg_predictions().attrs["random_effects"] == "fitted"
    assert fit.avg_predictions(new="balanced").attrs["random_effects"] == "zero"


@pytest.mark.parametrize("family", ["poisson", "nb", bn.gamma("log")], ids=str)
def test_the_error_of_an_integrated_mean_includes_that_of_the_variance(data, family):
    model = bn.Model("I(y + 1) ~ 1 + (1 | site)", data, family=family)
    fit = model.fit(method="Laplace")
    sd, table = fit.variance_components().iloc[0], fit.avg_predictions(random_effects="integrated")
    # The log mean is the intercept plus sd**2 / 2, and the two estimates are nearly uncorrelated.
    wanted = np.hypot(fit.se["Intercept"], sd["estimate"] * sd["se"])
    assert table.loc[0, "se"] / table.loc[0, "estimate"] == pytest.approx(wanted, rel=0.02)
    assert wanted > 1.03 * fit.se["Intercept"]


def test_a_probability_is_integrated_as_by_quadrature(data):
    fit = bn.Model("cbind(hits, w - hits) ~ z + (1 | site)", data, family="binomial").fit()
    sd, eta = fit.variance_components()["estimate"].item(), fit.coef @ [1, 2]
    wanted = integrate.quad(lambda u: special.expit(eta + sd * u) * stats.norm.pdf(u), -9, 9)[0]
    assert fit.avg_predictions(at={"z": 2}, random_effects="integrated").loc[
        0, "estimate"
    ] == pytest.approx(wanted)


def test_effects_in_both_parts_are_integrated_as_for_a_new_group():
    owls = bn.load_dataset("owls")
    fit = bn.Model(
        "SiblingNegotiation ~ FoodTreatment + (1 | Nest) | (1 | Nest)", owls, family="hurdle_nb"
    ).fit()
    eta, (count_sd, zero_sd) = (
        fit.predict(owls[:1], "link", exclude="(1 | Nest)")["estimate"].item(),
        fit.variance_components()["estimate"],
    )
    u = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    mu = np.exp(eta + count_sd * u)
    wanted = (
        np.mean(mu / (1 - (1 + mu / fit.theta) ** -fit.theta))
        * special.expit(-fit.coef["zero~Intercept"] - zero_sd * u).mean()
    )
    assert fit.avg_predictions(new=owls[:1], random_effects="integrated").loc[
        0, "estimate"
    ] == pytest.approx(wanted, rel=1e-4)


def test_random_slopes_bend_the_integrated_curve(data):
    fit = bn.Model("y ~ x + (x | site)", data, family="poisson").fit()
    a, b, cor = fit.variance_components()["estimate"]
    slopes = fit.avg_slopes(at={"x": [1, 2]}, slope="eydx", random_effects="integrated")
    assert_allclose(
        slopes["estimate"], fit.coef["x"] + cor * a * b + b**2 * np.array([1, 2]), rtol=1e-6
    )


def test_a_posterior_integrates_under_each_draws_variance(fit):
    posterior = fit.draw(400, seed=1)
    drawn = posterior.idata["posterior"]
    means = np.exp(
        drawn["coef"].to_numpy()[0] @ [1, 2] + drawn["smooth_sd"].to_numpy().ravel() ** 2 / 2
    )
    table = posterior.avg_predictions(at={"x": 2, "hours": 1}, random_effects="integrated")
    assert_allclose(table.loc[0, ["estimate", "se"]].astype(float), [means.mean(), means.std()])


def test_a_series_is_kept_or_integrated_but_not_forecast(data):
    fit = bn.Model(
        "y ~ t + ar1(t)", data.assign(t=data.index // 4).sort_values("y"), family="poisson"
    ).fit()
    sd = fit.variance_components()["estimate"].iloc[0]
    zero, whole = (
        fit.avg_slopes("t", random_effects=x).loc[0, "estimate"] for x in ("zero", "integrated")
    )
    assert whole == pytest.approx(zero * np.exp(sd**2 / 2))
    with pytest.raises(bn.UnsupportedError, match="was not fitted"):
        fit.avg_predictions(at={"t": 70})
    with pytest.raises(bn.ModelError, match="time of a series"):
        fit.avg_slopes("t")


def test_no_level_is_chosen_by_accident(fit, data):
    with pytest.warns(bn.DataWarning, match="new levels of 'site' are zero"):
        table = fit.avg_predictions(new=data.assign(site="elsewhere"))
    assert_allclose(table["estimate"], fit.avg_predictions(random_effects="zero")["estimate"])
    with pytest.raises(bn.DataError, match="no level 's1'"):
        fit.avg_predictions(at={"site": "s1"})
    with pytest.raises(bn.ModelError, match="'site' does not act"):
        fit.avg_comparisons("site", random_effects="zero")
    assert list(fit.avg_comparisons()["term"]) == ["x"]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ site + (1 | site)", "nb", "say nothing of the variance"),
        ("hours ~ (1 | site)", "gamma", "is infinite"),
    ],
)
def test_an_integral_that_means_nothing_is_refused(data, formula, family, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(formula, data, family=family).fit().avg_predictions(random_effects="integrated")
