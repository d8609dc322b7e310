"""A term that cannot be built says which term, which value, and what to do."""

import numpy as np
import pytest
from smooths.cases import build, s, tables, te, term

from bayes_nbgam.errors import DataError, FormulaError, ModelError, UnsupportedError
from bayes_nbgam.smooths import register_basis

FRAME = tables()[0]


@pytest.mark.parametrize("bs", ["tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs"])
@pytest.mark.parametrize(
    ("count", "fix"), [(4, "Use k=4"), (2, "No k is valid"), (1, "Drop the term")]
)
def test_few_distinct_values_name_the_term_the_count_and_the_largest_k(bs, count, fix):
    frame = FRAME.assign(dose=np.arange(len(FRAME)) % count)
    with pytest.raises(DataError, match=rf"s\(dose\) asks for k=10.* {count} distinct .*{fix}"):
        build(s("dose", bs=bs), frame=frame)
    if count == 4:
        assert build(s("dose", bs=bs, k=4), frame=frame)


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (s("g"), DataError, "'g' is a factor"),
        (te("x", "g"), DataError, "'g' is a factor"),
        (s("x", bs="crr"), FormulaError, "Did you mean 'cr'"),
        (s("x", "x"), FormulaError, "each only once"),
        (s("x", k=10**9), FormulaError, "from 1 to 2000"),
        (s("x", k=4.5), FormulaError, "k=4.5"),
        (s("x", k=2), FormulaError, "at least k=3"),
        (s("x", k=(4, 5)), FormulaError, "one value"),
        (s("x", fx="yes"), FormulaError, "TRUE or FALSE"),
        (s("x", sp=(1, 2)), FormulaError, "2 values in sp"),
        (s("x", sp=1, fx=True), FormulaError, "Remove sp or fx"),
        (s("x", xt={"maxknots": 9}), FormulaError, "Did you mean 'max"),
        (s("x", bs="cr", m=3), FormulaError, "takes no m"),
        (s("x", "z", bs="cr"), FormulaError, "takes one"),
        (s("x", "z", m=1), FormulaError, "at least m=2"),
        (s("x", bs="bs", m=(2, 3)), FormulaError, "no derivative of order 3"),
        (s("g", bs="re", k=5), FormulaError, "takes no k"),
        (s("x", "z", bs="fs"), FormulaError, "needs one factor"),
        (s("g", bs="mrf"), FormulaError, "needs its neighbours"),
        (s("x", bs="mrf"), DataError, "one factor of areas"),
        (s("g", bs="mrf", xt={"nb": {"a": ["b"], "b": ["a"]}}), DataError, "list for 'c'"),
        (s("g", bs="mrf", xt={"nb": {"a": ["b"], "b": [], "c": []}}), DataError, "both ways"),
        (s("g", bs="mrf", xt={"nb": {"a": ["q"], "b": [], "c": []}}), DataError, "lists 'q'"),
        (s("g", bs="mrf", xt={"nb": {"a": [], "b": [], "c": []}}), DataError, "no area has"),
        (s("x", "z", bs="so"), UnsupportedError, "soap film.*bs='mrf'"),
        (s("x", bs="gp", m=7), FormulaError, "The kind is 1 for spherical"),
        (s("x", bs="ds", m=(1, 0, 2)), FormulaError, "Give m and s"),
        (s("x", bs="sos"), FormulaError, "latitude and then longitude"),
        (s("lon", "lat", bs="sos"), DataError, "Put latitude first"),
        (s("x", "z", bs="sz"), FormulaError, "needs a factor and a number"),
        (s("x", "z", "w", bs="ad"), FormulaError, "For more, use te"),
        (s("x", bs="ad", k=6), FormulaError, "Raise k, or lower m"),
        (s("x", bs="ad", xt={"bs": "tp"}), FormulaError, "Give one of 'ps'"),
        (te("x", "z", bs="ad", k=12), UnsupportedError, "several penalties"),
        (term("t2", "x", "z", ord=5), FormulaError, "ord=5"),
        (te("x", "z", k=100), UnsupportedError, "100 x 100"),
        (te("x", "z", d=(2, 1)), FormulaError, "add up to its 2"),
        (te("x", "z", k=(3, 4, 5)), FormulaError, "each of its 2 margins"),
    ],
)
def test_a_bad_option_is_refused(spec, error, message):
    with pytest.raises(error, match=message) as caught:
        build(spec)
    assert f"{spec.kind}({','.join(spec.covariates)})" in str(caught.value)


@pytest.mark.parametrize(
    ("bs", "knots", "message"),
    [
        ("cr", [0, 0.5, 1], "Give 10 distinct knots"),
        ("tp", [0, 0.5, 1], "3 distinct knots"),
        ("ps", [0.2, 0.8], "Widen the knots"),
        ("cp", [0, 0.5, 1], "or 11 distinct knots"),
        ("cc", [1, 1], "Give 10 distinct knots"),
        ("cc", ["low", "high"], "finite numbers"),
    ],
)
def test_bad_knots_are_refused(bs, knots, message):
    with pytest.raises(ModelError, match=message):
        build(s("x", bs=bs), knots={"x": knots})


def test_terms_with_one_id_cannot_ask_for_different_bases():
    with pytest.raises(FormulaError, match="its own k=5"):
        build(s("x", id=1), s("z", id=1, k=5))
    with pytest.raises(FormulaError, match="cannot share a basis"):
        build(s("x", id=1), s("z", "w", id=1))


def test_collinear_covariates_are_refused():
    with pytest.raises(DataError, match="vary separately"):
        build(s("x", "z"), frame=FRAME.assign(z=2 * FRAME.x))


def test_a_repeated_smooth_is_refused():
    with pytest.raises(FormulaError, match="adds nothing"):
        build(s("x"), s("x"))


def test_a_basis_without_its_methods_is_not_registered():
    with pytest.raises(ModelError, match="no method 'train'"):
        register_basis("empty", object)
