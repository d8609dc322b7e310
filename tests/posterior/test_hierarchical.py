"""Priors whose parameters have priors."""

import numpy as np
import pytest
from scipy import stats

import bayes_nbgam as bn

SPREAD = bn.Prior("HalfNormal", sigma=2)
POOLED = bn.Prior("Normal", mu=0, sigma=SPREAD)


def test_a_hierarchical_prior_has_the_posterior_of_the_same_random_effect():
    """The funnel of the quadrature test, with the random effect's answer as the truth."""
    groups = np.repeat(list("abcde"), 2)
    y = np.random.default_rng(3).normal(size=5).repeat(2) * 0.5
    data = {"y": y + np.random.default_rng(4).normal(size=10), "g": groups}
    drawn = []
    for formula, priors in (("y ~ 0 + g", {"g": POOLED}), ("y ~ 0 + (1 | g)", {"(1 | g)": SPREAD})):
        priors["scale"] = bn.Prior("LogNormal", mu=0, sigma=1)
        posterior = bn.Model(formula, data, family="gaussian", priors=priors).sample(
            draws=4000, seed=2
        )
        assert not posterior.idata["sample_stats"]["diverging"].any()
        assert posterior.diagnostics()["ess_bulk"].min() > 3000
        drawn.append(posterior.idata["posterior"])
    for ours, theirs in (("g_sigma", "smooth_sd"), ("coef", "smooth_coef"), ("scale", "scale")):
        quantiles = (
            x.quantile([0.1, 0.5, 0.9], ("chain", "draw")).values.ravel()
            for x in (drawn[0][ours], drawn[1][theirs])
        )
        np.testing.assert_allclose(*quantiles, rtol=0.05, atol=0.04)


def test_prior_draws_share_a_sampled_parameter_at_any_depth(rows):
    centre = bn.Prior("Normal", mu=bn.Prior("Uniform", lower=[0, 5], upper=[1, 6]), sigma=0.01)
    priors = {"block": POOLED, "g": centre, "s(x)": bn.Prior("Exponential", lam=SPREAD)}
    prior = bn.Model("y ~ block + g + s(x, k=4)", rows, priors=priors).prior_predictive(seed=1)[
        "prior"
    ]
    assert list(prior["g_mu_name"].values) == ["g[b]", "g[c]"]
    np.testing.assert_allclose(prior["coef"][..., -2:], prior["g_mu"], atol=0.06)
    for values, law in (
        (prior["block_sigma"], stats.halfnorm(scale=2)),
        (prior["coef"][..., 1:-2] / prior["block_sigma"], stats.norm()),
        (prior["smooth_sd"] * prior["s_x_lam"], stats.expon()),
    ):
        assert stats.kstest(values.values.ravel(), law.cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "label"),
    [("y ~ g", "g"), ("y ~ g", "theta"), ("y ~ g + h + Mult(g, h)", "Mult(g, h)")],
)
def test_a_hierarchical_posterior_reports_and_saves(formula, label, rows, tmp_path):
    prior = bn.Prior("Truncated", dist=POOLED, lower=0) if label == "theta" else POOLED
    model = bn.Model(formula, rows, priors={label: prior})
    posterior = model.sample(draws=20, tune=20, chains=1, seed=1)
    name = list(posterior.idata["posterior"].data_vars)[-1]
    assert name.endswith("_sigma")
    assert name in posterior.diagnostics().index
    assert "sigma=HalfNormal(sigma=2)" in repr(model)
    found = posterior.add_groups("log_prior")["log_prior"][name]
    np.testing.assert_allclose(
        found, stats.halfnorm.logpdf(posterior.idata["posterior"][name], scale=2)
    )
    posterior.save(tmp_path / "pooled.nc")
    assert bn.load(tmp_path / "pooled.nc").summary() == posterior.summary()
    assert f"\n{name} " in posterior.summary()


def test_fit_explains_why_it_cannot_use_a_hierarchical_prior(rows):
    with pytest.raises(bn.UnsupportedError, match=r"joint mode of a hierarchy.*sample\(\)"):
        bn.Model("y ~ g", rows, priors={"g": POOLED}).fit()


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (bn.Prior("Normal", mu=1), "sigma must be positive"),
        (bn.Prior("HalfNorml"), "Did you mean 'HalfNormal'"),
        (bn.Prior("HalfNormal", sigma=-1), "invalid parameter"),
        (bn.Prior("HalfNormal", sigma=[1, 2, 3]), "3 values of sigma, not 2"),
        (bn.Prior("Poisson", mu=3), "not a continuous"),
    ],
)
def test_a_bad_prior_of_a_parameter_names_its_fault(sigma, message, rows):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model("y ~ g", rows, priors={"g": bn.Prior("Normal", mu=0, sigma=sigma)})
