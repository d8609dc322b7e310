from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def data():
    return pd.read_csv(Path(__file__).with_name("data.csv"))
