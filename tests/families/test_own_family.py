"""A family written against the contracts gives what the equal built-in one gives."""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_nbgam as bn
from bayes_nbgam.contracts import Family
from bayes_nbgam.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DATA = bn.load_dataset("gamsim")


@dataclass(frozen=True, repr=False)
class Geometric(Family):
    name, links, is_discrete = "geometric", ("log",), True

    def kernel(self, y, size, eta):
        return y * eta - (y + 1) * pt.softplus(eta)

    def normaliser(self, y, size, dispersion):
        return 0 * y

    def variance(self, eta):
        return pt.exp(eta) * (1 + pt.exp(eta))


@dataclass(frozen=True, repr=False)
class Unsaturated(Geometric):
    is_exponential = False


def test_the_deviance_needs_no_saturated_model_to_be_written():
    own, built_in = (
        bn.Model("y ~ s(x2)", DATA, family=family).fit()
        for family in (Geometric("log"), bn.negbin(1))
    )
    assert (DATA["y"] == 0).any()
    for name in ("loglik", "deviance", "null_deviance"):
        assert getattr(own, name) == pytest.approx(getattr(built_in, name), rel=1e-6)
    assert_allclose(own.residuals(), built_in.residuals(), atol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "nb", "binomial"])
def test_the_default_saturated_kernel_is_the_closed_form_under_every_link(name):
    y = np.array([0, 0.25, 1]) if name == "binomial" else np.array([0.0, 1, 40])
    for link in FAMILIES[name]().links:
        family = FAMILIES[name](link=link)
        general, closed = Family.saturated(family, y, 4.0, 0.5), family.saturated(y, 4.0, 0.5)
        assert_allclose(general, closed, atol=1e-9, err_msg=link)


def test_a_deviance_that_cannot_be_known_is_nan():
    fit = bn.Model("y ~ x2", DATA, family=Unsaturated("log")).fit()
    assert np.isnan([fit.deviance, fit.null_deviance]).all()
    assert fit.loglik == pytest.approx(bn.Model("y ~ x2", DATA, family=bn.negbin(1)).fit().loglik)


def test_saving_names_the_family_as_the_cause(tmp_path):
    with pytest.raises(bn.UnsupportedError, match="family geometric is your own code"):
        bn.Model("y ~ x2", DATA, family=Geometric("log")).fit().save(tmp_path / "fit.nc")
    assert list(tmp_path.iterdir()) == []


def test_a_family_need_not_be_hashable():
    @dataclass(frozen=True, repr=False)
    class Annotated(Geometric):
        notes: list = field(default_factory=list)

    fits = [bn.Model("y ~ x2", DATA, family=kind("log")).fit() for kind in (Annotated, Geometric)]
    assert fits[0].deviance == fits[1].deviance


@dataclass(frozen=True, repr=False)
class Pascal(Geometric):
    r: float = 1.0
    notes: list = field(default_factory=list)

    def kernel(self, y, size, eta):
        return y * eta - (y + self.r) * pt.softplus(eta - np.log(self.r))

    def variance(self, eta):
        return pt.exp(eta) * (1 + pt.exp(eta) / self.r)

    def law(self, mu, size):
        return stats.nbinom(self.r, self.r / (self.r + mu))


@pytest.mark.parametrize("r", [1.0, 9.0])
def test_each_field_of_a_family_takes_effect(r):
    own, built_in = (bn.Model("y ~ x2", DATA, family=f) for f in (Pascal("log", r), bn.negbin(r)))
    assert_allclose(own.fit().se, built_in.fit(information="expected").se, rtol=1e-6)
    assert own.fit().deviance == pytest.approx(built_in.fit().deviance)
    graph = pm.do(own.to_pymc(), {"coef": np.array([np.log(3), 0.0])})
    counts = pm.draw(graph["y"], 20, mode="FAST_COMPILE", random_seed=1)
    assert counts.var() == pytest.approx(3 + 9 / r, rel=0.15)
