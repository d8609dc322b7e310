"""Counts that vary more or less than a Poisson's, and what each family says of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.contracts import Hurdle, ZeroInflated

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(2)
STEADY = {"x": (x := RNG.uniform(size=400)), "y": RNG.binomial(8, 0.4 + 0.2 * x)}


@pytest.mark.parametrize(
    ("family", "advice"),
    [("nb", "'genpois'"), ("nb1", "'genpois'"), ("hurdle_nb", "'hurdle_genpois'")],
)
def test_the_warning_of_no_overdispersion_points_to_genpois(family, advice):
    with pytest.warns(bn.BoundaryWarning, match=f"no overdispersion.*{advice}"):
        fit = bn.Model("y ~ x", STEADY, family=family).fit()
    limit = bn.Model("y ~ x", STEADY, family=family.partition("nb")[0] + "poisson").fit()
    assert_allclose([fit.coef, fit.se], [limit.coef, limit.se], rtol=1e-4)


def test_genpois_finds_the_variance_of_binomial_counts():
    fit = bn.Model("y ~ x", STEADY, family="genpois").fit()
    row = fit.coef_table(dispersion=True).loc["phi"]
    assert row["lower"] < 0.5 < row["upper"] < 1
    assert (
        bn.anova(bn.Model("y ~ x", STEADY, family="poisson").fit(), fit)["p_value"].iloc[1] < 1e-9
    )


def test_genpois_warns_where_its_probabilities_do_not_sum_to_one():
    with pytest.warns(bn.BoundaryWarning, match="do not sum to one"):
        bn.Model("y ~ 1", {"y": [1] * 40 + [0] * 8 + [2]}, family="genpois").fit()


def test_with_no_covariate_nb1_is_nb2():
    first, second = (
        bn.Model("Days ~ 1", bn.load_dataset("quine"), family=x).fit() for x in ("nb1", "nb")
    )
    assert (first.loglik, first.phi) == pytest.approx(
        (second.loglik, second.fitted.iloc[0] / second.theta)
    )


@pytest.mark.parametrize("name", ["poisson", "nb1", "genpois"])
def test_a_hurdle_is_a_logistic_regression_beside_a_truncated_one(name):
    data = bn.load_dataset("biochemists")
    whole = bn.Model("art ~ ment | kid5", data, family=f"hurdle_{name}").fit()
    counts = bn.Model("art ~ ment", data[data["art"] > 0], family=f"truncated_{name}").fit()
    zeros = bn.Model("I(art == 0) ~ kid5", data, family="binomial").fit()
    assert whole.loglik == pytest.approx(counts.loglik + zeros.loglik)
    assert_allclose(whole.coef, [*counts.coef, *zeros.coef], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ZeroInflated(bn.gaussian()), "takes a family of counts"),
        (lambda: Hurdle(bn.zinb()), "changed already"),
        (lambda: bn.Model("y ~ x", STEADY, family="truncated_poisson"), "use hurdle_poisson"),
        (lambda: bn.Model("I(y + 1) ~ x", STEADY, family="zip"), "'truncated_poisson'"),
        (lambda: bn.Model("y ~ x", STEADY, family="genpois", censored=x > 0.5), "genpois"),
        (lambda: bn.Model(["y ~ x", "theta ~ x"], STEADY, family="nb1"), "phi"),
        (lambda: bn.Model("y ~ x", STEADY, family="ocat"), "'binomial' for each threshold"),
        (lambda: bn.Model("y ~ x", STEADY, family="ziP"), "hurdle_poisson"),
    ],
)
def test_what_a_family_cannot_do_is_refused_with_the_fix(make, message):
    with pytest.raises(bn.ModelError, match=message):
        make()


@pytest.mark.parametrize("method", ["GCV.Cp", "perf"])
@pytest.mark.parametrize(
    "family", [bn.nb1(), bn.genpois(), bn.zipoisson(), bn.hurdle_nb(3)], ids=str
)
def test_prediction_error_is_refused_where_it_would_leave_a_parameter_unestimated(family, method):
    with pytest.raises(bn.UnsupportedError, match=f"the {family.name} family. Use 'REML'"):
        bn.Model("y ~ s(x)", STEADY, family=family).fit(method=method)
