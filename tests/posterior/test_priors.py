import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import bayes_nbgam as bn


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (bn.Prior("Normal", mu=1, sigma=0.2), stats.norm(1, 0.2)),
        (bn.Prior("StudentT", nu=3, mu=1, sigma=0.2), stats.t(3, 1, 0.2)),
        (bn.Prior("Cauchy", alpha=0, beta=0.5), stats.cauchy(0, 0.5)),
        (bn.Prior("Logistic", mu=0, s=0.1), stats.logistic(0, 0.1)),
        (bn.Prior("Laplace", mu=0, b=1), stats.laplace(0, 1)),
        (bn.Prior("Laplace", mu=0, b=0.01), stats.laplace(0, 0.01)),
        (bn.Prior("SkewNormal", mu=0, sigma=1, alpha=3), stats.skewnorm(3)),
        (bn.Prior("Gamma", alpha=3, beta=2), stats.gamma(3, scale=0.5)),
        (bn.Prior("Beta", alpha=2, beta=3), stats.beta(2, 3)),
        (bn.Prior("HalfNormal", sigma=1), stats.halfnorm()),
        (bn.Prior("Uniform", lower=-0.3, upper=2), stats.uniform(-0.3, 2.3)),
        (bn.Prior("TruncatedNormal", mu=0, sigma=1, upper=-1), stats.truncnorm(-np.inf, -1)),
        (
            bn.Prior("Truncated", dist=bn.Prior("Normal", mu=0, sigma=1), lower=-0.2),
            stats.truncnorm(-0.2, np.inf),
        ),
    ],
    ids=lambda item: repr(item) if isinstance(item, bn.Prior) else "",
)
def test_a_named_prior_gives_the_map_under_it(prior, law, rows):
    fit = bn.Model("y ~ x", rows, family=bn.nb(2), priors={"x": prior}).fit()
    x, y = rows["x"].to_numpy(), rows["y"].to_numpy()

    def profile(slope):
        def cost(level):
            return -stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(level + slope * x))).sum()

        return optimize.minimize_scalar(cost, (1, 2), tol=1e-12).fun - law.logpdf(slope)

    low, high = np.clip(law.support(), -3, 3)
    best = optimize.minimize_scalar(profile, bounds=(low, high), options={"xatol": 1e-7}).x
    assert fit.converged
    assert fit.coef["x"] == pytest.approx(best, abs=1e-4)


def test_a_prior_on_theta_gives_the_mode_on_thetas_own_scale(rows):
    y = rows["y"].to_numpy()
    fit = bn.Model("y ~ 1", rows, priors={"theta": bn.Prior("Gamma", alpha=200, beta=50)}).fit()

    def cost(theta):
        loglik = stats.nbinom.logpmf(y, theta, theta / (theta + y.mean())).sum()
        return -loglik - stats.gamma.logpdf(theta, 200, scale=0.02)

    assert fit.theta == pytest.approx(optimize.minimize_scalar(cost, bounds=(1, 9)).x, rel=1e-5)


def test_a_prior_on_a_smooth_acts_on_its_standard_deviation(rows):
    priors = {"s(x)": bn.Prior("LogNormal", mu=np.log(0.05), sigma=0.001)}
    fit = bn.Model("y ~ s(x)", rows, priors=priors).fit()
    assert fit.variance_components()["estimate"].iloc[0] == pytest.approx(0.05, rel=1e-3)


def test_prior_draws_follow_the_named_priors(rows):
    priors = {
        "Intercept": bn.Prior("Normal", mu=2, sigma=0.1),
        "g": bn.Prior("Normal", mu=[1, -1], sigma=0.3),
        "g[c]": bn.Prior("Exponential", lam=2),
        "(1 | block)": bn.Prior("HalfNormal", sigma=0.5),
    }
    prior = bn.Model("y ~ g + (1 | block)", rows, priors=priors).prior_predictive(
        draws=2000, seed=1
    )["prior"]
    drawn = [*prior["coef"].values[0].T, prior["smooth_sd"].values[0, :, 0]]
    drawn.append(prior["smooth_coef"].values[0, :, 3] / drawn[-1])
    laws = [
        stats.norm(2, 0.1),
        stats.norm(1, 0.3),
        stats.expon(scale=0.5),
        stats.halfnorm(scale=0.5),
        stats.norm(),
    ]
    assert (
        min(stats.kstest(values, law.cdf).pvalue for values, law in zip(drawn, laws, strict=True))
        > 0.001
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["nb", "poisson", "zinb", "hurdle_nb", "gaussian"])
def test_prior_predictive_does_not_overflow(family, rows):
    data = rows.assign(x=rows["x"] + 2000)
    model = bn.Model("inflated ~ x * g + I(x^2) + s(z)", data, family=family)
    assert np.isfinite(model.prior_predictive(draws=100, seed=0)["prior_predictive"]["y"]).all()


def test_printing_a_model_shows_its_priors(rows):
    text = repr(bn.Model("y ~ z + s(x)", rows, priors={"z": bn.Prior("Normal", mu=0, sigma=5)}))
    assert "z ~ Normal(mu=0, sigma=5)\n" in text
    assert "sd of s(x) ~ HalfStudentT" in text
    assert "theta ~ InverseGamma" in text


def test_a_model_with_priors_pickles_after_use(rows):
    model = bn.Model("y ~ z", rows, priors={"z": bn.Prior("Normal", mu=0, sigma=0.1)})
    before = model.fit().coef
    assert pickle.loads(pickle.dumps(model)).fit().coef.equals(before)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"thetta": bn.Prior("Exponential", lam=1)}, "Did you mean 'theta'"),
        ({"z": bn.Prior("Norml")}, "Did you mean 'Normal'"),
        ({"z": bn.Prior("Normal", sd=1)}, "does not accept"),
        ({"z": bn.Prior("Normal", sigma=-1)}, "invalid parameter"),
        ({"z": bn.Prior("Poisson", mu=1)}, "not a continuous"),
        ({"g": bn.Prior("Normal", mu=[1, 2, 3])}, "3 values of mu, not 2"),
        ({"theta": bn.Prior("Normal")}, "allows negative"),
        ({"s(x)": bn.Prior("Normal")}, "standard deviation"),
        ({"z": "Normal"}, "must be a bn.Prior"),
    ],
)
def test_a_bad_prior_names_its_fault(priors, message, rows):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model("y ~ z + g + s(x)", rows, priors=priors)


def test_an_improper_prior_cannot_be_drawn_from(rows):
    with pytest.raises(bn.UnsupportedError, match="improper"):
        bn.Model("y ~ z", rows, priors={"z": bn.Prior("Flat")}).prior_predictive()


def test_printing_a_nonlinear_model_shows_its_priors(rows):
    assert "Mult(., h).g ~ Normal" in repr(bn.Model("y ~ g + h + Mult(g, h)", rows))
