import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, issparse

from bayes_nbgam.errors import DataError
from bayes_nbgam.formula import parse_formula
from bayes_nbgam.frame import RowOptions, code_terms, column_names, prepare_rows

HERE = Path(__file__).parent
CASES = [json.loads(line) for line in (HERE / "model_matrices.jsonl").read_text().splitlines()]
DATA = pd.read_csv(HERE / "model_matrices.csv")
DATA["o"] = pd.Categorical(DATA["o"], ordered=True)


def coded(text, data=DATA, **options):
    formula = parse_formula(text, column_names(data), nonlinear=())
    rows = prepare_rows(formula, data, RowOptions())
    return code_terms(formula.predictors["mean"], rows.frame, **options), rows


def names_of(terms):
    return [name for term in terms for name in term.names]


def matrix(terms, rows):
    blocks = [term.columns(rows.values, rows.n_rows) for term in terms]
    return np.hstack([block.toarray() if issparse(block) else block for block in blocks])


def unbracketed(names):
    return [re.sub(r"[][ ]", "", name).upper() for name in names]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_terms_names_and_columns_match_r(case):
    terms, rows = coded(case["formula"])
    assert [term.label for term in terms if term.variables] == case["terms"]
    expected = [name.replace("(Intercept)", "Intercept") for name in case["names"]]
    assert unbracketed(names_of(terms)) == unbracketed(expected)
    probe = np.cos(np.arange(1, len(DATA) + 1)) @ matrix(terms, rows)
    np.testing.assert_allclose(probe, case["probe"], atol=1e-8)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_a_few_new_rows_get_their_training_columns(case):
    terms, rows = coded(case["formula"])
    labels = {label for term in terms for label in term.variables}
    for chosen in ([17], [40, 3, 8], []):
        new = rows.frame.evaluate(DATA.iloc[chosen, :0:-1], labels)
        np.testing.assert_allclose(matrix(terms, new), matrix(terms, rows)[chosen])


def test_levels_are_bracketed_in_names():
    terms, _ = coded("y ~ b*x + poly(z, 2) + o")
    assert names_of(terms) == [
        *("Intercept", "b[v]", "x", "poly(z, 2)[1]", "poly(z, 2)[2]"),
        *("o[.L]", "o[.Q]", "o[.C]", "o[^4]", "b[v]:x"),
    ]


@pytest.mark.parametrize("text", ["y ~ a", "y ~ 0 + a"])
def test_an_absorbed_intercept_leaves_contrasts_and_no_column(text):
    assert names_of(coded(text, absorbed=True)[0]) == ["a[q]", "a[r]"]


def test_full_coding_gives_every_level_a_column():
    terms, _ = coded("y ~ 0 + a + b + o + a:b", full=True)
    assert [term.width for term in terms] == [3, 2, 5, 6]


def test_wide_factor_terms_are_sparse():
    data = {"y": np.ones(60), "g": np.arange(60) % 30, "x": np.arange(60.0)}
    (_, term), rows = coded("y ~ factor(g):x", data)
    columns = term.columns(rows.values, 60)
    assert isinstance(columns, csr_array)
    np.testing.assert_array_equal(columns.toarray(), np.eye(30)[data["g"]] * data["x"][:, None])


def test_a_factor_with_one_level_is_refused():
    with pytest.raises(DataError, match="'a' has only the level 'p'"):
        coded("y ~ a", DATA[DATA.a == "p"])


def test_an_absurdly_wide_term_is_refused_before_it_is_named():
    data = {name: np.arange(2000) for name in "yabc"}
    with pytest.raises(DataError, match="8,000,000,000 columns"):
        coded("y ~ factor(a):factor(b):factor(c)", data)


def test_a_column_named_intercept_cannot_hide_the_intercept():
    with pytest.raises(DataError, match="Rename"):
        coded("y ~ Intercept", {"y": [1, 2], "Intercept": [1, 3]})


def test_polynomials_stay_orthonormal_far_from_zero():
    _, rows = coded("y ~ poly(x, 8)", {"y": np.ones(200), "x": 1e6 + np.linspace(0, 1, 200)})
    basis = rows.values["poly(x, 8)"]
    np.testing.assert_allclose(basis.T @ basis, np.eye(8), atol=1e-7)
