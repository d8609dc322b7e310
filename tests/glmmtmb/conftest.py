import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import bayes_nbgam as bn

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())


@cache
def _table(name):
    shared = HERE.parent / "reference" / "data" / f"{name}.csv"
    return pd.read_csv(shared if name in ("owls", "seatbelts") else HERE / "data" / f"{name}.csv")


def _model(name):
    case = ANSWERS[name]
    return bn.Model(case["formula"], _table(case["data"]), family=case["family"])


def pytest_generate_tests(metafunc):
    if "any_case" in metafunc.fixturenames:
        metafunc.parametrize("any_case", ANSWERS)


@pytest.fixture(scope="session")
def answers():
    return ANSWERS


@pytest.fixture(scope="session")
def table():
    return _table


@pytest.fixture(scope="session")
def model():
    return _model
