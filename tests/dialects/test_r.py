"""R's habits, against the answers that record.R recorded."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from bayes_nbgam.formula import update_formula
from bayes_nbgam.formula.syntax import Name
from bayes_nbgam.frame.blocks import Block
from bayes_nbgam.frame.statistics import Numbers

ANSWERS = json.loads((Path(__file__).parent / "answers.json").read_text())
NEW = pd.DataFrame(ANSWERS["new"])
CHEMISTS = bn.load_dataset("biochemists").astype({"mar": str})  # As R read it.
beyond_the_range = pytest.mark.filterwarnings("ignore::bayes_nbgam.ExtrapolationWarning")


@beyond_the_range
@pytest.mark.parametrize("text", ANSWERS["columns"])
def test_columns_match_r_on_training_and_new_rows(coded, data, text):
    expected, columns = ANSWERS["columns"][text], coded(text, data)
    probe = np.cos(np.arange(1, len(data) + 1)) @ columns(data)
    assert_allclose(probe, expected["probe"], atol=1e-8)
    assert_allclose(columns(data[7:8]), columns(data)[7:8], atol=1e-12)
    assert columns(data[:0]).shape == (0, len(probe))
    if "new" in expected:
        assert_allclose(columns(NEW), expected["new"], atol=1e-8)
    if text.startswith(("cut", "poly", "ns")):
        ours, theirs = (
            ["".join(filter(lambda c: c not in "[] 0", name)) for name in names[1:]]
            for names in (columns.names, expected["names"])
        )
        assert ours == theirs


@beyond_the_range
@pytest.mark.parametrize("text", ANSWERS["fits"])
def test_fits_with_either_bs_predict_as_r_does(data, text):
    expected, fit = ANSWERS["fits"][text], bn.Model(text, data).fit(information="expected")
    assert_allclose(fit.loglik, expected["loglik"], atol=1e-6)
    link = fit.predict(NEW, kind="link")
    assert_allclose(link["estimate"], expected["link"], rtol=1e-5)
    assert_allclose(link["se"], expected["se"], rtol=1e-4)


@pytest.mark.parametrize("family", ["zinb", "hurdle_nb"])
@pytest.mark.parametrize("text", ANSWERS["zinb"])
def test_two_parts_fit_as_in_pscl(family, text):
    expected = ANSWERS[family][text]
    if family == "hurdle_nb":
        # pscl's hurdle models a positive count, and ours a zero.
        text = text.replace("offset(phd/4)", "offset(-phd/4)")
        text = text.replace("|", "| zero ~").split("|") if "offset" in text else text
    if family == "zinb" and text.endswith("| 1"):
        with pytest.warns(bn.BoundaryWarning):
            fit = bn.Model(text, CHEMISTS, family=family).fit()
    else:
        fit = bn.Model(text, CHEMISTS, family=family).fit()
    assert_allclose(fit.loglik, expected["loglik"], atol=1e-3)
    counts, zeros = np.split(fit.coef.to_numpy(), [len(expected["count"])])
    assert_allclose(counts, expected["count"], atol=1e-3)
    if expected["zero"][0] > -10:  # Further out, the estimate is minus infinity.
        assert_allclose(zeros if family == "zinb" else -zeros, expected["zero"], atol=2e-3)
    assert_allclose(fit.predict(CHEMISTS.iloc[[0, 399, 899]])["estimate"], expected["mean"], 1e-3)


def test_a_hurdle_with_an_offset_after_the_bar_is_told_of_pscls_sign(data):
    with pytest.warns(bn.DataWarning, match=r"offset\(-\(x\)\)"):
        bn.Model("y ~ z | offset(x)", data, family="hurdle_nb")


def test_update_takes_a_parameters_name_for_a_response_if_it_is_a_column(data):
    model = bn.Model("y ~ x", data, family="nb1")
    assert model.update("phi ~ a").formula == ("y ~ x", "phi ~ a")
    assert model.update("phi ~ a", data=data.assign(phi=data.y)).formula == ("phi ~ a",)
    with pytest.raises(bn.FormulaError, match="scale ~"):
        model.update("sigma ~ x", family="gaussian")


def test_the_command_line_fits_two_parts_and_predicts_from_their_file(data, tmp_path):
    text = "y ~ splines::ns(x, 2) + S(a) + bs(z, df=3) | cut(z, 2)"
    table, saved, output = (str(tmp_path / name) for name in ("in.csv", "fit.nc", "out.csv"))
    data.to_csv(table, index=False)
    assert main(["fit", table, text, "--family", "hurdle_nb", "--save", saved]) == 0
    assert main(["predict", saved, table, "--output", output]) == 0
    fit = bn.Model(text.replace("|", "| zero ~").split("|"), data, family="hurdle_nb").fit()
    assert_allclose(pd.read_csv(output)["estimate"], fit.predict(data)["estimate"], rtol=1e-5)


def test_a_spline_varies_by_group_as_in_glmmtmb(data):
    model = bn.Model("y ~ ns(z, 2) + (ns(z, 2) | g)", data, family="poisson")
    fit = model.fit(method="Laplace")
    assert_allclose(fit.marginal_loglik, ANSWERS["mixed"]["loglik"], atol=1e-4)
    assert_allclose(fit.coef, ANSWERS["mixed"]["coef"], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("~ . + a", ["y ~ x + a", "zero ~ z"]),
        (". ~ . | . + a", ["y ~ x", "zero ~ z + a"]),
        ("~ . - x + a | 1", ["y ~ a", "zero ~ 1"]),
        ("zero ~ . + a", ["y ~ x", "zero ~ z + a"]),
        (
            "y['b'] ~ . + {x**2} + splines::bs(z)",
            ['y["b"] ~ x + I(x^2) + splines::bs(z)', "zero ~ z"],
        ),
    ],
)
def test_each_part_is_updated_from_its_own_old_terms(change, expected):
    assert update_formula(["y ~ x | z"], change) == expected


def test_two_parts_are_two_formulas(data):
    model = bn.Model(["y ~ x + (1 | g) | z", "theta ~ a"], data, family="zinb")
    assert model.formula == ("y ~ x + (1 | g)", "zero ~ z", "theta ~ a")
    with pytest.raises(bn.FormulaError, match="no parameter 'zero'"):
        model.update(family="nb")


def test_a_package_prefix_changes_nothing(data):
    prefixed = (
        "y ~ splines:::ns(x, knots=base::c(2)) + mgcv::s(z, k=4) + glmmTMB::ar1(tied + 0 | a)"
    )
    plain = "y ~ ns(x, knots=c(2)) + s(z, k=4) + ar1(tied + 0 | a)"
    ours, theirs = (bn.Model(text, data).local_design() for text in (prefixed, plain))
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize("text", ["bs(x, df=4)", "splines::bs(x, 4)"])
def test_b_splines_warn_beyond_their_range(coded, data, text):
    with pytest.warns(bn.ExtrapolationWarning, match="polynomial in 2 rows"):
        coded(text, data)(NEW)


@pytest.mark.parametrize("text", ["0 + bs(x, df=4)", "a:bs(x, df=4)", "z:bs(x, df=4)"])
def test_a_model_that_depends_on_which_bs_is_meant_gets_a_warning(coded, data, text):
    pytest.importorskip("formulae", "0.8")
    with pytest.warns(bn.DataWarning, match="splines::bs"):
        coded(text, data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text", ["0 + a + bs(x, df=4)", "a/bs(x, df=4)", "0 + bs(x, df=4, intercept=True)"]
)
def test_a_model_that_is_the_same_with_either_bs_gets_none(coded, data, text):
    coded(text, data)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 900), min_size=1, max_size=4), st.booleans())
def test_quantiles_from_blocks_are_those_of_all_the_rows(seed, sizes, tied):
    rng = np.random.default_rng(seed)
    parts = [rng.normal(rng.normal(), size=size).round(1 if tied else 9) for size in sizes]
    blocks = [Block({"x": x}, pd.RangeIndex(len(x))) for x in parts]
    x, shares = np.concatenate(parts), [0, *rng.random(4), 1]
    numbers, low = Numbers("x", Name("x"), lambda f: list(map(f, blocks))), rng.choice(x)
    assert_allclose(numbers.quantiles(shares), np.quantile(x, shares), atol=1e-12)
    assert_allclose(numbers.quantiles(shares, low), np.quantile(x[x >= low], shares), atol=1e-12)


def test_partitions_teach_what_the_whole_frame_does(coded, data):
    text = "ns(x, 4) + cut(x, 3) + bs(z, df=4) + S(a) + B(g) + ns(z, knots=quantile(z, 0.3))"
    lazy = dd.from_pandas(data.sort_values("x", ignore_index=True), npartitions=3)
    assert_allclose(coded(text, lazy)(data), coded(text, data)(data), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ns(x, 0)", "df must be a whole number from 1"),
        ("splines::bs(x, df=2)", "df must be a whole number from 3"),
        ("ns(x, knots=c(3, 9))", "knot 9 lies outside"),
        ("ns(x, 3, Boundary.knots=1)", "two different numbers"),
        ("ns(x, 3, Boundary.knots=c(10, 11))", "no value lies from 10 to 11"),
        ("ns(0 * x, 3)", "constant"),
        ("ns(a, 3)", "needs numbers"),
        ("bs(a, 3)", "column of numbers"),
        ("ns(x, knots=quantile(x, 50))", "from 0 to 1"),
        ("poly(x, 2)[, 3]", "last column is number 2"),
        ("cut(x, 1)", r"cut\(x, 3\)"),
        ("C(a, contr.sum(3))", "for 3 levels"),
        ("T(a, 'z')", "'z' is not among the levels 'p'"),
        ("binary(a, 'z')", "no row has the level 'z'"),
    ],
)
def test_a_bad_option_names_its_term(coded, data, text, message):
    with pytest.raises(bn.DataError, match=f"^'{text.split('(')[0]}.*{message}"):
        coded(text, data)
