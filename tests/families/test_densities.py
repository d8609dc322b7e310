"""Each family's density against SciPy, its derivatives, and its random draws."""

import itertools
import math
from decimal import MIN_EMIN, Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_nbgam as bn
from bayes_nbgam.calculus import keys_to
from bayes_nbgam.families import Observed, density_of
from bayes_nbgam.families.registry import FAMILIES

pytestmark = pytest.mark.filterwarnings("error")

NAMES = [name for name in FAMILIES if name != "negbin"]
COUNTS = [name for name in NAMES if FAMILIES[name]().is_count]
LINKED = [(name, link) for name in NAMES for link in FAMILIES[name]().links]
DISPERSION, ZERO, SIZE, POWER = 0.7, 0.3, 4.0, 1.4


def point(family):
    """Give responses, their size, the means and the predictors."""
    mu, y, size = np.array([0.4, 2.0, 6.0, 30.0]), np.array([0.0, 1.0, 9.0, 25.0]), np.float64(1)
    if family.has_trials:
        mu, y = np.array([0.05, 0.3, 0.6, 0.9]), np.array([0.0, 0.25, 1.0, 0.75])
    elif family.mean_range[1] == 1:
        mu, y = np.array([0.05, 0.3, 0.6, 0.9]), np.array([0.01, 0.25, 0.99, 0.75])
    if family.has_trials or family.has_precision_weights:
        size = np.full(4, SIZE)
    y = np.where(family.is_valid(y), y, 3.0)
    return y, size, mu, predictors_of(family, mu)


def predictors_of(family, mu, dispersion=DISPERSION):
    others = {family.dispersion: np.log(dispersion), "zero": special.logit(ZERO)}
    others["power"] = np.float64(POWER)
    return [family.link_function.apply(mu), *(others[name] for name in family.parameters[1:])]


def parent_law(name, mu, dispersion):
    if name.endswith("poisson"):
        return stats.poisson(mu)
    theta = mu / dispersion if name.endswith("nb1") else dispersion
    return stats.nbinom(theta, theta / (theta + mu))


def factor_of(name, law):
    """Give the ratio of a positive count's probability to that under the parent."""
    kept = 1 - ZERO if name.startswith(("zi", "hurdle")) else 1.0
    return kept / (law.sf(0) if name.startswith(("hurdle", "truncated")) else 1.0)


def count_pmf(name, y, mu):
    if name == "genpois":
        first = mu / DISPERSION**0.5
        rate = first + (1 - DISPERSION**-0.5) * y
        return np.nan_to_num(stats.poisson.pmf(y, rate) * first / rate)
    factor = factor_of(name, law := parent_law(name, mu, DISPERSION))
    return np.where(y > 0, factor * law.pmf(y), 1 - factor * law.sf(0))


def log_tweedie(y, mu, scale, power, terms=500):
    """Sum a Poisson number of gamma densities. At zero, give the chance of no event."""
    rate, shape = mu ** (2 - power) / (scale * (2 - power)), (2 - power) / (power - 1)
    j, inside = np.arange(1.0, terms)[:, None], np.where(y > 0, y, 1.0)
    logs = stats.gamma.logpdf(inside, j * shape, scale=mu / (rate * shape))
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, rate) + logs, axis=0), -rate)


def scipy_density(name, y, mu):
    shape = SIZE / DISPERSION
    if name in COUNTS:
        return count_pmf(name, y, mu)
    if name in ("tw", "tweedie"):
        return np.exp(log_tweedie(y, mu, DISPERSION, POWER))
    return {
        "betar": lambda: stats.beta.pdf(y, mu * DISPERSION, (1 - mu) * DISPERSION),
        "binomial": lambda: stats.binom.pmf(y * SIZE, SIZE, mu),
        "gaussian": lambda: stats.norm.pdf(y, mu, shape**-0.5),
        "gamma": lambda: stats.gamma.pdf(y, shape, scale=mu / shape),
        "inverse_gaussian": lambda: stats.invgauss.pdf(y, mu / shape, scale=shape),
    }[name]()


@pytest.mark.parametrize(("name", "link"), [x for x in LINKED if FAMILIES[x[0]]().has_likelihood])
def test_density_equals_scipys(name, link):
    family = FAMILIES[name](link=link)
    y, size, mu, predictors = point(family)
    got = density_of(family).log_density(Observed(y, size), predictors, ((),))[()]
    assert_allclose(got, np.log(scipy_density(name, y, mu)), rtol=1e-11)


def assert_derivatives_match_differences(family, rows, predictors, order):
    density, inputs = density_of(family), tuple(range(len(predictors)))
    keys = keys_to(order, inputs)
    derivs = density.log_density(rows, predictors, keys)
    for i in inputs:
        step = 1e-5 * (np.abs(predictors[i]) if i == 0 and family.link != "logit" else 1.0)
        up, down = (
            density.log_density(rows, [x + h * (j == i) for j, x in enumerate(predictors)], keys)
            for h in (step, -step)
        )
        for key in keys_to(order - 1, inputs):
            slope = (up.get(key, 0.0) - down.get(key, 0.0)) / (2 * step)
            assert_allclose(derivs.get(tuple(sorted((*key, i))), 0.0), slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "link"), [x for x in LINKED if x[1] == FAMILIES[x[0]]().link])
def test_three_derivatives_match_finite_differences(name, link):
    family = FAMILIES[name](link=link)
    y, size, _, predictors = point(family)
    assert_derivatives_match_differences(family, Observed(y, size), predictors, 3)


@pytest.mark.parametrize("name", [name for name in COUNTS if FAMILIES[name]().can_censor])
def test_a_censored_row_has_the_probability_of_its_count_or_more(name):
    family = FAMILIES[name]()
    y, mu = (x.ravel() for x in np.meshgrid([1.0, 2, 7, 60, 400], [0.01, 1, 7, 55, 390, 3000]))
    for theta in (0.05, 2.0, 500.0):
        predictors = predictors_of(family, mu, theta)
        rows = Observed(y, censored=y > 0)
        got = density_of(family).log_density(rows, predictors, ((),))[()]
        law = parent_law(name, mu, theta)
        want = law.sf(y - 1) * factor_of(name, law)
        seen = want > 1e-250
        assert_allclose(got[seen], np.log(want[seen]), rtol=1e-8, atol=1e-8)
        assert np.isfinite(got).all()


@pytest.mark.parametrize("name", ["poisson", "nb", "nb1"])
def test_censored_derivatives_match_finite_differences(name):
    family = FAMILIES[name]()
    y, _, _, predictors = point(family)
    assert_derivatives_match_differences(family, Observed(y, censored=y >= 0), predictors, 3)


def exact_nb(y, eta, theta):
    """Give the log density and its slopes in eta and log theta, in 400-digit arithmetic."""
    with localcontext(prec=400):
        mu, theta = Decimal(eta).exp(), Decimal(theta)
        rate, share = (1 + mu / theta).ln(), mu / (mu + theta)
        rising = Decimal(1)
        for i in range(y):
            rising *= (1 + i / theta) / (i + 1)
        value = rising.ln() + y * Decimal(eta) - (y + theta) * rate
        by_theta = (y + theta) * share - theta * rate - sum(i / (theta + i) for i in range(y))
        return float(value), float(y - (y + theta) * share), float(by_theta)


ETAS = (-700.0, -40.0, -1.0, 3.0, 40.0, 700.0)
THETAS = (1e-3, 1.0, 20.0, 20.1, 1e4, 1e8, 1e12, 1e16)


@pytest.mark.parametrize("theta", THETAS)
def test_nb_is_accurate_at_extreme_parameters(theta):
    for y in (0, 1, 50):
        predictors, keys = [np.array(ETAS), np.log(theta)], ((), (0,), (1,))
        derivs = density_of(bn.nb()).log_density(Observed(np.full(6, float(y))), predictors, keys)
        want = np.array([exact_nb(y, eta, theta) for eta in ETAS]).T
        assert_allclose([derivs[key] for key in keys], want, rtol=1e-10, atol=1e-11)


def exact_parent(name, y, mu, phi):
    """Give a log probability from its textbook form, in the current decimal arithmetic."""
    if name.endswith("nb1"):
        rising = math.prod((mu / phi + i for i in range(y)), start=Decimal(1))
        value = rising.ln() + y * phi.ln() - (y + mu / phi) * (1 + phi).ln()
    elif name.endswith("genpois"):
        a, b = mu / phi.sqrt(), 1 - 1 / phi.sqrt()
        value = a.ln() + (y - 1) * (a + b * y).ln() - a - b * y
    else:
        value = y * mu.ln() - mu
    return value - Decimal(math.factorial(y)).ln()


def exact_count(name, y, eta, phi, zero):
    with localcontext(prec=400, Emin=MIN_EMIN):
        mu, share = Decimal(eta).exp(), 1 / (1 + Decimal(-zero).exp())
        value, at_zero = (exact_parent(name, count, mu, Decimal(phi)) for count in (y, 0))
        if name.startswith(("zi", "hurdle")) and y == 0:
            return float((share + name.startswith("zi") * (1 - share) * at_zero.exp()).ln())
        if name.startswith(("zi", "hurdle")):
            value += (1 - share).ln()
        if name.startswith(("hurdle", "truncated")):
            value -= (1 - at_zero.exp()).ln()
        return float(value)


@pytest.mark.parametrize("name", [name for name in COUNTS if not name.endswith("nb")])
def test_other_counts_are_accurate_at_extreme_parameters(name):
    family = FAMILIES[name]()
    phis = {"nb1": (1e-14, 1e-4, 3.0, 1e6), "genpois": (1.0, 1.001, 1e6)}
    choices = {"mean": ETAS, "phi": phis.get(name.removeprefix("zi")), "zero": (-300.0, 300.0)}
    for y in filter(family.is_valid, (0.0, 1.0, 50.0)):
        for values in itertools.product(*(choices[part] for part in family.parameters)):
            given = dict(zip(family.parameters, values, strict=True))
            predictors = [
                np.log([x]) if part == "phi" else np.array([x]) for part, x in given.items()
            ]
            got = density_of(family).log_density(Observed(np.array([y])), predictors, ((),))[()]
            want = exact_count(name, int(y), values[0], given.get("phi", 1), given.get("zero", 0))
            assert got == pytest.approx(want, rel=1e-10, abs=1e-10), (y, given)


@pytest.mark.parametrize("phi", [0.05, 0.5])
def test_an_underdispersed_count_is_impossible_past_its_bound(phi):
    y, mu = np.arange(60.0), 12.3
    got = density_of(bn.genpois()).log_density(Observed(y), [np.log(mu), np.log(phi)], ((),))[()]
    possible = y < mu / (1 - np.sqrt(phi))
    assert_allclose(
        got[possible],
        [exact_count("genpois", int(k), np.log(mu), phi, 0) for k in y[possible]],
        rtol=1e-10,
    )
    assert (got[~possible] == -np.inf).all()


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
def test_tweedie_is_accurate_at_extreme_parameters(power):
    grid = np.meshgrid([0.0, 1e-30, 0.7, 300.0], [1e-40, 0.5, 1e4], [0.02, 1.0, 1e8])
    y, mu, scale = (x.ravel() for x in grid)
    predictors = [np.log(mu), np.log(scale), np.float64(power)]
    derivs = density_of(bn.tw()).log_density(Observed(y), predictors, keys_to(3, (0, 1, 2)))
    assert_allclose(derivs[()], log_tweedie(y, mu, scale, power, 20_000), rtol=1e-9, atol=1e-9)
    assert [key for key, value in derivs.items() if not np.isfinite(value).all()] == []


@pytest.mark.parametrize("link", bn.betar().links)
def test_beta_is_accurate_at_extreme_parameters(link):
    grid = np.meshgrid([1e-13, 0.3, 1 - 1e-9], [1e-6, 0.4, 1 - 1e-6], [1e-4, 3.0, 1e7])
    (y, mu, theta), family = (x.ravel() for x in grid), bn.betar(link=link)
    predictors = [family.link_function.apply(mu), np.log(theta)]
    got = density_of(family).log_density(Observed(y), predictors, ((),))[()]
    assert_allclose(got, stats.beta.logpdf(y, mu * theta, (1 - mu) * theta), rtol=1e-8)
    y, *far = (x.ravel() for x in np.meshgrid([0.0, 0.3, 1.0], [-700, -40.0, 5], [-7.0, 30.0]))
    derivs = density_of(family).log_density(Observed(y), far, keys_to(3, (0, 1)))
    assert [key for key, value in derivs.items() if not np.isfinite(value).all()] == []


@pytest.mark.parametrize("name", [name for name in COUNTS if name != "genpois"])
def test_derivatives_are_finite_at_extreme_parameters(name):
    family = FAMILIES[name]()
    counts = [1.0, 5000.0] + [0.0] * (not name.startswith("truncated"))
    choices = {
        "mean": ETAS,
        "theta": np.log(THETAS),
        "phi": -np.log(THETAS),
        "zero": [-700.0, 0, 700],
    }
    grid = np.meshgrid(counts, *(choices[part] for part in family.parameters))
    y, *predictors = (x.ravel() for x in grid)
    keys = keys_to(3, tuple(range(len(predictors))))
    derivs = density_of(family).log_density(Observed(y), predictors, keys)
    assert [key for key, value in derivs.items() if not np.isfinite(value).all()] == []
    assert (derivs[()] < 1e-9).all()


def test_a_censored_row_is_finite_at_extreme_parameters():
    y, *predictors = (x.ravel() for x in np.meshgrid([1.0, 5000.0], ETAS, np.log(THETAS)))
    rows = Observed(y, censored=y > 0)
    derivs = density_of(bn.nb()).log_density(rows, predictors, keys_to(3, (0, 1)))
    assert [key for key, value in derivs.items() if not np.isfinite(value).all()] == []


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_binomial_links_are_finite_far_into_the_tails(link):
    y, eta = (x.ravel() for x in np.meshgrid([0.0, 1.0], ETAS))
    derivs = density_of(bn.binomial(link)).log_density(Observed(y), [eta], keys_to(3, (0,)))
    assert [key for key, value in derivs.items() if not np.isfinite(value).all()] == []


def test_nb_reaches_the_poisson_limit_without_a_jump():
    log_theta = np.linspace(2, 37, 701)
    rows = Observed(np.full(701, 12.0))
    got = density_of(bn.nb()).log_density(rows, [np.log(4.0), log_theta], ((),))[()]
    assert (np.diff(got) < 1e-13).all()
    assert got[-1] == pytest.approx(stats.poisson.logpmf(12, 4), abs=1e-12)


@pytest.mark.parametrize("name", [name for name in NAMES if FAMILIES[name]().has_likelihood])
def test_random_draws_follow_the_density(name):
    family, n = FAMILIES[name](), 20_000
    _, size, mu, predictors = point(family)
    size, density = np.ravel(size)[-1], density_of(family)
    at = [np.full(n, np.ravel(x)[1 if np.ndim(x) else 0]) for x in predictors]
    draws = density.law(size, at).rvs(random_state=np.random.default_rng(1))
    y = draws / size if family.has_trials else draws
    variance = np.ravel(density.variance.value(*at))[0] / size
    assert y.mean() == pytest.approx(density.mean.value(*at)[0], abs=4 * np.sqrt(variance / n))
    assert y.var() == pytest.approx(variance, rel=0.1)
    if family.is_discrete:
        counts = np.arange(5.0)
        want = scipy_density(name, counts / size, mu[1])
        seen = (draws[:, None] == counts).mean(axis=0)
        assert (np.abs(seen - want) <= 4 * np.sqrt(want / n)).all()
    else:
        grid = np.linspace(*np.quantile(y, [0.4, 0.7]), 2000)
        assert np.trapezoid(scipy_density(name, grid, mu[1]), grid) == pytest.approx(0.3, abs=0.013)


@pytest.mark.parametrize("name", COUNTS)
def test_quantiles_invert_the_distribution_function(name):
    family = FAMILIES[name]()
    law = density_of(family).law(1.0, predictors_of(family, np.array([3.0])))
    counts, levels = np.arange(200.0), np.linspace(0.011, 0.991, 50)
    cdf = np.cumsum(count_pmf(name, counts, 3.0))
    assert_allclose(law.cdf(counts), cdf, atol=1e-12)
    assert_allclose(law.ppf(levels), np.searchsorted(cdf, levels))


@pytest.mark.parametrize(("mu", "phi"), [(3.0, 0.3), (400.0, 0.1), (2.0, 30.0), (2e4, 5.0)])
def test_the_generalized_poisson_law_is_its_probabilities_rescaled(mu, phi):
    counts, first = np.arange(30_000.0), mu / phi**0.5
    rate = np.maximum(first + (1 - phi**-0.5) * counts, 1e-300)
    pmf = np.exp(stats.poisson.logpmf(counts, rate) + np.log(first / rate))
    cdf = np.cumsum(pmf) / pmf.sum()
    law, levels = bn.genpois().law(np.array([mu]), 1.0, np.log([phi])), np.linspace(0.013, 0.997, 9)
    at = np.searchsorted(cdf, levels)
    assert_allclose(law.ppf(levels), at)
    assert_allclose([law.cdf(at), law.sf(at)], [cdf[at], 1 - cdf[at]], atol=1e-8)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
def test_the_tweedie_law_integrates_the_density(power):
    law = bn.tw().law(np.array([3.0]), 1.0, np.log([2.0]), np.array([power]))
    levels = law.pmf(0.0) + (1 - law.pmf(0.0)) * np.array([0.1, 0.5, 0.99])
    grid = np.linspace(*law.ppf(levels)[[0, -1]], 4000)
    area = integrate.simpson(np.exp(log_tweedie(grid, 3.0, 2.0, power)), x=grid)
    assert area == pytest.approx(levels[-1] - levels[0], abs=1e-6)
    assert_allclose(law.sf(law.ppf(levels)), 1 - levels, atol=1e-9)
