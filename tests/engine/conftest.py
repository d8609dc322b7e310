import numpy as np
import pandas as pd
import pytest

from benchmarks.simulation import counts


@pytest.fixture(scope="session")
def rows() -> pd.DataFrame:
    rng, n = np.random.default_rng(1), 720
    x, z = rng.uniform(size=(2, n))
    many, some = rng.permutation(n) % 120, rng.permutation(n) % 30
    eta = 1.5 + np.sin(5 * x) / 2 + z**2 + rng.normal(0, 0.3, 120)[many]
    eta += rng.normal(0, 0.3, 30)[some] * np.cos(4 * x)
    y = counts(rng, np.exp(eta), 4.0)
    columns = {
        "x": x,
        "z": z,
        "g": pd.Categorical(np.arange(n) % 3),
        "many": pd.Categorical(many),
        "some": pd.Categorical(some),
        "w": rng.integers(1, 4, n),
        "y": y,
        "inflated": y * (rng.uniform(size=n) > 0.1 + 0.3 * z),
        "positive": rng.gamma(5, np.exp(eta) / 5),
        "binary": (y > 6).astype(int),
    }
    return pd.DataFrame(columns)
