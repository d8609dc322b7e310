"""Programs that leave out untaken branches, against those that evaluate them all."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from bayes_nbgam.calculus.branches import Branching
from bayes_nbgam.families.special import log_rising_ratio, log_rising_ratio_of_count, log_softplus

COUNTS = np.array([0.0, 1.0, 2.0, 17.0, 4000.0])


def mixed(y, t):
    return log_softplus(t - y) + pt.switch(t > 0, y, 0.0) * pt.switch(y > t, t, y) ** 2


@pytest.mark.parametrize("function", [log_rising_ratio, log_rising_ratio_of_count, mixed])
def test_settling_the_shared_switches_changes_no_derivative(function):
    y, t = pt.dscalars("y", "t")
    slope = pytensor.grad(value := function(y, t), t)
    program = Branching([y, t], [value, slope, pytensor.grad(slope, t)])
    values = np.array([-30.0, -1.0, 0.0, 2.9, 3.0, 3.1, 25.0, 90.0, 1.0, np.nan])
    for given in [*((COUNTS, x) for x in values), (np.float64(3.0), values), (2.0, values[3])]:
        for found, wanted in zip(program(*given), program.whole(*given), strict=True):
            assert_allclose(np.broadcast_to(found, np.shape(wanted)), wanted, rtol=1e-13)
    assert len(program._pruned) > 1
