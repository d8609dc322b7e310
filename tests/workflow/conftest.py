import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn


@pytest.fixture(scope="session")
def gam():
    return bn.Model("y ~ s(x0) + s(x1) + s(x2) + s(x3)", bn.load_dataset("gamsim")).fit()


@pytest.fixture(scope="session")
def gam_draws(gam):
    return gam.draw(400, seed=1)


@pytest.fixture(scope="session")
def quine():
    return bn.Model("Days ~ Eth + Age + Sex", bn.load_dataset("quine"))


@pytest.fixture(scope="session")
def traps():
    """Counts in which only level b has a curve in x, with a site effect and an exposure."""
    rng, n = np.random.default_rng(0), 500
    data = pd.DataFrame(
        {
            "x": rng.random(n),
            "z": rng.random(n),
            "g": rng.choice(["a", "b"], n, p=[0.6, 0.4]),
            "site": rng.integers(0, 12, n),
            "nights": rng.integers(1, 6, n),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
        }
    )
    eta = (data["g"] == "b") * (0.5 + np.sin(5 * data["x"])) + rng.normal(0, 0.4, 12)[data["site"]]
    return data.assign(y=rng.poisson(np.exp(eta) * data["nights"]))


@pytest.fixture(scope="session")
def by_fit(traps):
    formula = "y ~ g + s(x, by=g) + (1 | site) + offset(log(nights))"
    return bn.Model(formula, traps, family="poisson").fit()
