import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn


def test_concurvity_matches_mgcv(gam):
    expected = [
        [0.14397129, 0.15313757, 0.13432301, 0.13380112],
        [0.04283636, 0.07530767, 0.08402628, 0.08013449],
        [0.06615528, 0.06930278, 0.09571413, 0.07892189],
    ]
    assert_allclose(gam.check().concurvity.T, expected, atol=2e-4)


def test_the_k_index_matches_mgcv_and_a_good_fit_has_no_readings(gam):
    found = gam.check()
    assert_allclose(found.basis["k_index"], [0.971384, 1.003067, 0.914278, 1.005827], atol=1e-4)
    assert found.basis["k"].tolist() == [9] * 4
    assert found.readings == ()
    assert repr(found) == repr(gam.check()) != repr(gam.check(seed=1))


@pytest.mark.parametrize("term", ["s(x, k=4)", "te(x, z, k=3)"])
def test_too_small_a_basis_is_pointed_out(traps, term):
    y = np.random.default_rng(0).poisson(np.exp(2 + traps["z"] + np.sin(14 * traps["x"])))
    (reading,) = bn.Model(f"y ~ {term}", traps.assign(y=y)).fit().check().readings
    assert "Double its k" in reading


def test_a_smooth_of_a_near_copy_is_pointed_out(traps):
    fit = bn.Model("y ~ s(x) + s(copy)", traps.assign(copy=traps["x"] ** 2 + traps["z"] / 50)).fit()
    assert any("mimic most of s(copy)" in reading for reading in fit.check().readings)


def test_overdispersion_is_pointed_out_for_poisson_alone(quine):
    assert "family='nb'" in repr(quine.update(family="poisson").fit().check())
    assert quine.fit().check().readings == ()
