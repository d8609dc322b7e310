import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn


@pytest.fixture(scope="session")
def answers():
    return json.loads(Path(__file__).with_name("answers.json").read_text())


@pytest.fixture(scope="session")
def gamsim():
    """The rows of `record.R`."""
    data = bn.load_dataset("gamsim")
    g = pd.Categorical(np.arange(len(data)) % 2)
    return data.assign(g=g, down=-data["x1"], less=-np.log1p(data["y"]))
