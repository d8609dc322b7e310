"""What the tests ask of a posterior's chains."""

import arviz as az
import numpy as np


def assert_healthy(posterior, share=0.1):
    table, diverging = posterior.diagnostics(), posterior.idata["sample_stats"]["diverging"]
    assert diverging.sum() == 0
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() > share * diverging.size


def assert_agrees(draws, grid, weights):
    """The mean and three quantiles are within four Monte Carlo errors of the exact ones."""
    assert abs(draws.mean() - grid @ weights) < 4 * az.mcse(draws)
    for share in (0.05, 0.5, 0.95):
        exact = np.interp(share, np.cumsum(weights) - weights / 2, grid)
        assert abs(np.quantile(draws, share) - exact) < 4 * az.mcse(
            draws, method="quantile", prob=share
        )
