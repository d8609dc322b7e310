import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def rows():
    """Small data with something for every family and kind of term."""
    rng, n = np.random.default_rng(4), 240
    frame = pd.DataFrame(
        {
            "x": rng.random(n),
            "z": rng.random(n),
            "g": rng.choice(list("abc"), n),
            "h": rng.choice(list("abc"), n),
            "site": [f"s{i:03d}" for i in np.arange(n) % 120],
            "block": [f"b{i:02d}" for i in np.arange(n) % 24],
            "w": rng.integers(1, 4, n),
        }
    )
    scores = frame["g"].map({"a": -1.0, "b": 0.2, "c": 1.0})
    eta = (
        1.5 + 0.7 * np.sin(5 * frame["x"]) + scores * frame["h"].map({"a": -0.8, "b": 0, "c": 0.9})
    )
    y = rng.negative_binomial(5, 5 / (5 + np.exp(eta)))
    return frame.assign(
        y=y,
        inflated=y * (rng.random(n) > 0.3),
        positive=y + 1,
        flag=(rng.random(n) < 0.1) * 1,
        successes=rng.binomial(10, 1 / (1 + np.exp(1.5 - eta))),
        trials=10,
        u=eta + rng.normal(0, 0.4, n),
        v=rng.gamma(5, np.exp(eta) / 5),
        rising=rng.poisson(6 * frame["x"] ** 2),
        ripple=rng.normal(0.85 * np.sin(50 * frame["x"])),
    )
