"""Whatever the text, the only failure is a `ModelError`."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_nbgam.errors import ModelError
from bayes_nbgam.formula import parse_formula, update_formula
from bayes_nbgam.formula.faults import Fault
from bayes_nbgam.formula.parser import parse_expression
from bayes_nbgam.formula.syntax import deparse
from bayes_nbgam.formula.variables import SIGNATURES
from bayes_nbgam.frame import RowOptions, code_terms, prepare_rows

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.errors.ModelWarning")
seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)

DATA = pd.DataFrame(
    {"y": range(6), "x": [1.5, 2, 3, 4, 5, 9], "g": list("abcabc"), "t f": [True, False] * 3}
)
ATOMS = ["x", "x", "g", "`t f`", "y", ".", "0", "1", "2", "2.5", "'a'", "TRUE", "NA", "c(1, 3, 9)"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", "|", "||", "&", "==", "<"]
FUNCTIONS = [*SIGNATURES, "s", "te", "Mult", "offset", "Const", "instances", "c", "seq", "rep", ""]
KEYWORDS = ["", "", "", "k=", "by=", "inst=", "ref=", "levels=", "labels=", "spec=", "delta=~"]


def compound(inner):
    pick = st.sampled_from
    return st.one_of(
        st.builds("{} {} {}".format, inner, pick(OPERATORS), inner),
        st.builds("{}{}".format, pick("-!"), inner),
        st.builds("{}({})".format, pick(FUNCTIONS), inner),
        st.builds("{}({}, {}{})".format, pick(FUNCTIONS), inner, pick(KEYWORDS), inner),
    )


expressions = st.recursive(st.sampled_from(ATOMS), compound, max_leaves=6)
scraps = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *"()[]{},=~`'\" s"])).map("".join)


def build(text):
    with suppress(ModelError):
        update_formula(["y ~ x"], text)
    with suppress(ModelError):
        formula = parse_formula(text, list(DATA), nonlinear=["Mult"])
        rows = prepare_rows(formula, DATA, RowOptions())
        for term in code_terms(formula.predictors["mean"], rows.frame):
            assert term.columns(rows.values, 6).shape == (6, len(term.names))
        assert all(np.isfinite(values).all() for values in rows.values.values())


@seeded
@given(st.one_of(st.text(), st.text().map("y ~ {}".format), scraps.map("y ~ {}".format)))
def test_any_text_parses_or_raises_a_model_error(text):
    build(text)


@seeded
@given(expressions)
def test_generated_formulas_give_finite_columns_or_raise_a_model_error(text):
    build(f"y ~ {text}")
    build(f"y ~ I({text})")


@seeded
@given(expressions)
def test_normalised_text_is_its_own_normal_form(text):
    try:
        normal = deparse(parse_expression(text))
    except Fault:
        return
    assert deparse(parse_expression(normal)) == normal
