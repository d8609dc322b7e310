from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import issparse

from bayes_nbgam.formula import parse_formula
from bayes_nbgam.frame import RowOptions, code_terms, column_names, prepare_rows


class Coded:
    """The linear terms of a right-hand side, trained on some data."""

    def __init__(self, text, data, **objects):
        formula = parse_formula(f"y ~ {text}", column_names(data), nonlinear=(), objects=objects)
        self.frame = prepare_rows(formula, data, RowOptions()).frame
        self.terms = code_terms(formula.predictors["mean"], self.frame)
        self.names = [name for term in self.terms for name in term.names]

    def __call__(self, rows):
        new = self.frame.evaluate(rows, {label for term in self.terms for label in term.variables})
        blocks = [term.columns(new.values, new.n_rows) for term in self.terms]
        return np.hstack([block.toarray() if issparse(block) else block for block in blocks])


@pytest.fixture(scope="session")
def coded():
    return Coded


@pytest.fixture(scope="session")
def data():
    return pd.read_csv(Path(__file__).parent / "rows.csv")
