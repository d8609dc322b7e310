"""Bambi's dialect, against its formula library."""

import pickle
import sys

import dask.dataframe as dd
import formulae
import numpy as np
import pandas as pd
import pytest
from formulae.categorical import ENCODINGS, ContrastMatrix, Sum
from formulae.transforms import TRANSFORMS, register_stateful_transform
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayes_nbgam as bn
from bayes_nbgam.formula import parse_variable
from bayes_nbgam.formula.widths import promised_width
from bayes_nbgam.frame import learn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ExtrapolationWarning")
pick = st.sampled_from
KNOTS = np.array([0.4, 0.7])
SPLINES = ["bs(#, df=4)", "bs(#, 5, degree=2)", "bs(#, knots=KNOTS, lower_bound=-1, upper_bound=2)"]
if "cr" in TRANSFORMS:
    SPLINES += ["cr(#, df=3)", "cr(#, knots=KNOTS, center=False)", "cr(#)", "tp(#, df=4)"]
    SPLINES += ["cc(#, period=1, df=4)", "cc(#, 1, knots=KNOTS)", "tp(#, 3, max_knots=20, seed=2)"]
NUMBERS = ["#", "center(#)", "{# ** 2}", "I(# / 2 + 1)", "np.exp(#)", "poly(#, 3)", *SPLINES]
FACTORS = [
    "#",
    "C(#)",
    "T(#)",
    "T(#, 'q')",
    "S(#)",
    "S(#, omit='p')",
    "C(#, Sum)",
    "C(#, Sum('q'))",
]
FACTORS += ["C(#, Treatment)", "C(#, Treatment(reference='r'))", "C(#, contrast=Sum, levels=ORDER)"]
ORDER = ["r", "p", "q"]


def rows(seed, n, reach=0.0):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.uniform(-reach, 1 + reach, n) for name in "xz"}
    factors = {name: rng.permutation(np.resize(ORDER, n)) for name in "ab"}
    return pd.DataFrame({"y": rng.poisson(3, n), **numbers, **factors})


@st.composite
def formulas(draw):
    """Draw main effects and perhaps an interaction, in the order in which R would put them."""
    choices = {"x": NUMBERS, "z": NUMBERS, "a": FACTORS, "b": [*FACTORS, "B(#)", "binary(#, 'q')"]}
    names = draw(st.lists(pick("xzab"), min_size=1, max_size=4, unique=True))
    terms = [draw(pick(choices[name])).replace("#", name) for name in names]
    # formulae refuses a spline in an interaction.
    plain = [term for term in terms if not term.startswith(("bs(", "cr(", "cc(", "tp("))]
    if len(plain) > 1 and draw(st.booleans()):
        terms.append(":".join(plain[:2]))
    return draw(pick(["", "1 + ", "0 + "])) + " + ".join(terms)


@pytest.mark.filterwarnings("ignore:.*splines..bs:bayes_nbgam.DataWarning")
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(formulas(), st.integers(0, 99))
def test_columns_equal_those_of_formulae(coded, text, seed):
    training, new = rows(seed, 60), rows(seed + 1, 9, reach=0.3)
    ours = coded(text, training, KNOTS=KNOTS, ORDER=ORDER)
    theirs = formulae.design_matrices(f"y ~ {text}", training).common
    # In an interaction R varies the first variable fastest, and formulae the last.
    order, start = [], 0
    for term in ours.terms:
        shape = [len(margin.suffixes) for margin in term.margins]
        order += list(start + np.arange(term.width).reshape(shape, order="F").ravel())
        start += term.width
    assert_allclose(ours(training)[:, order], theirs.design_matrix, atol=1e-9)
    assert_allclose(ours(new)[:, order], theirs.evaluate_new_data(new).design_matrix, atol=1e-9)


def test_standardize_keeps_the_standard_deviation_of_r(coded, data):
    theirs = formulae.design_matrices("0 + standardize(x)", data).common.design_matrix
    assert_allclose(coded("0 + standardize(x)", data)(data), theirs * np.sqrt(239 / 240))


def test_binary_remembers_its_level_in_rows_that_lack_it(coded, data):
    assert_array_equal(coded("0 + B(a) + B(z, 4)", data)({"a": ["q"], "z": [4]}), [[0, 1]])


@pytest.mark.parametrize(
    ("bambi", "r"),
    [
        ("prop(z, tied + 5)", "cbind(z, tied + 5 - z)"),
        ("p(z, 10)", "cbind(z, 10 - z)"),
        ("proportion(trials=12, successes=z + 1)", "cbind(z + 1, 11 - z)"),
        ("a['q']", "I(a == 'q')"),
        ("a[q]", "I(a == 'q')"),
    ],
)
def test_responses_mean_what_they_do_in_bambi(data, bambi, r):
    ours, theirs = (bn.Model(f"{y} ~ x", data, family="binomial").fit() for y in (bambi, r))
    assert_allclose(ours.coef, theirs.coef)


def test_contrasts_put_the_reference_level_in_its_place(data):
    plain, moved = (bn.Model(f"y ~ {a}", data).fit().contrasts(a[0]) for a in ("a", "T(a, 'r')"))
    assert [name[-2] for name in moved.index] == list("pqrs")
    assert_allclose(moved, plain, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        *(text.replace("#", "x / 6").replace("KNOTS", "[0.4, 0.7]") for text in SPLINES),
        *("ns(x)", "ns(x, knots=3, intercept=TRUE)", "bs(x, degree=2)", "cbind(x, ns(z, 2))"),
        *("bs(x, knots=3, intercept=TRUE)", "poly(x, z, degree=2)", "ns(x, 2, median(x))"),
    ],
)
def test_a_random_effect_can_count_a_basis_from_its_text(coded, data, text):
    assert promised_width(parse_variable(text, list(data))) == coded(text, data).terms[1].width


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("y ~ hsgp(x, m=10, c=2)", "bs='gp'"),
        ("censored(y, a) ~ x", "censored="),
        ("truncated(y, lb=1) ~ x", "truncated_nb"),
        ("weighted(y, z) ~ x", "weights="),
        ("c(y, z) ~ x", "expand_categorical"),
        ("y | trials(z) ~ x", "prop"),
        ("y ~ ifelse(is.na(x), 0, x)", "dropped before"),
        ("y ~ cr(x, df=6, by=a, shared=False)", r"a \+ s\(x, by=a, bs='cr'\)"),
        ("y ~ a + Error(g)", "random effects"),
        ("y ~ (S(a) || g)", "would do nothing"),
        ("y ~ (ns(x, 30) | g)", "bs='fs'"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_nearest_thing(data, text, advice):
    with pytest.raises(bn.UnsupportedError, match=advice):
        bn.Model(text, data)


@pytest.fixture
def registry():
    before = dict(TRANSFORMS)
    yield TRANSFORMS
    TRANSFORMS.clear()
    TRANSFORMS.update(before)


def register_within():
    @register_stateful_transform
    class Within:
        __transform_name__ = "within"
        means = None

        def __call__(self, x, by, times=1):
            if self.means is None:
                self.means = x.groupby(by).mean()
            return times * (x - by.map(self.means))

    return Within


def test_a_registered_transform_learns_once_from_all_partitions(coded, data, registry):
    register_within()
    expected = 2 * (data.x - data.groupby("a").x.transform("mean"))
    columns = coded("0 + within(x, by=a, times=2)", dd.from_pandas(data, npartitions=3))
    assert_allclose(columns(data[5:7])[:, 0], expected[5:7])


def test_too_many_rows_are_not_gathered(coded, data, monkeypatch):
    monkeypatch.setattr(learn, "MAX_GATHERED_ROWS", 100)
    coded("bs(x, df=4)", data)
    with pytest.raises(bn.DataError, match="Use ns()"):
        coded("bs(x, df=4)", dd.from_pandas(data, npartitions=2))


def test_a_registered_transform_may_give_levels(coded, data, registry):
    registry["side"] = lambda x, at: pd.Categorical(
        np.where(x < at, "low", "high"), ["low", "high"]
    )
    columns = coded("side(x, median(x))", data)
    assert columns.names[1] == "side(x, median(x))[high]"
    assert_array_equal(columns({"x": [9.0]}), [[1, 1]])


def test_a_transform_that_forgets_is_refused(coded, data, registry):
    registry["demean"] = lambda x: x - x.mean()
    with pytest.raises(bn.DataError, match="could not predict"):
        coded("demean(x)", data)


def test_a_registered_name_replaces_a_rare_function_but_not_a_common_one(coded, data, registry):
    registry["square"] = registry["sqrt"] = lambda x: -x
    assert_allclose(coded("0 + square(x)", data)(data)[:, 0], -data.x)
    with pytest.warns(bn.DataWarning, match="another name"):
        assert_allclose(coded("0 + sqrt(x)", data)(data)[:, 0], np.sqrt(data.x))


def test_what_importing_bambi_registers_is_passed_over(coded, data, registry):
    expected = coded("bs(x, df=4)", data)(data)
    registry["bs"] = registry["hsgp"] = type("Term", (), {"__module__": "bambi.transformations"})
    assert_array_equal(coded("bs(x, df=4)", data)(data), expected)
    with pytest.raises(bn.UnsupportedError, match="bs='gp'"):
        coded("hsgp(x, m=10, c=2)", data)


@pytest.mark.parametrize("call", ["np.save('f', x)", "os.getcwd()", "eval('x')", "own(x)"])
def test_a_formula_calls_nothing_but_the_listed_and_the_registered(coded, data, call):
    with pytest.raises(bn.FormulaError, match="There is no function"):
        coded(call, data, own=pytest.fail)


def test_state_that_is_code_is_named_when_it_cannot_be_saved(data, registry, tmp_path):
    class Closure:
        shift = None

        def __call__(self, x):
            mean = x.mean()
            self.shift = self.shift or (lambda rows: rows - mean)
            return self.shift(x)

    registry["closure"] = Closure
    with pytest.raises(bn.UnsupportedError, match="'closure.x.' cannot be saved.*'shift'"):
        bn.Model("y ~ closure(x)", data).fit().save(tmp_path / "fit.nc")


def test_a_term_can_be_named_as_it_was_pasted(data):
    terms = ["C(a, Treatment('q'))", "{z**2}", "splines::ns(x,df=2)"]
    text, tight = "y ~ " + " + ".join(terms), bn.Prior("Normal", mu=0, sigma=1e-7)
    held = bn.Model(text, data, priors=dict.fromkeys(terms, tight)).fit()
    assert_allclose(held.coef.iloc[1:], 0, atol=1e-6)
    fit = bn.Model(text, data).fit()
    assert_allclose(fit.contrasts(terms[0]), fit.contrasts("Treatment"))
    assert_allclose(fit.predict(data[:2], exclude=terms)["estimate"], np.exp(fit.coef.iloc[0]))


def test_reading_rs_dialect_does_not_import_formulae(monkeypatch, data):
    for name in [name for name in sys.modules if name.partition(".")[0] == "formulae"]:
        monkeypatch.delitem(sys.modules, name)
    bn.Model("y ~ ns(x, 2) + log(z + 1) + C(a)", data)
    assert "formulae" not in sys.modules


def test_a_registered_encoding_is_used(coded, data, monkeypatch):
    class Halves(Sum):
        def code_without_intercept(self, levels):
            whole = super().code_without_intercept(levels)
            return ContrastMatrix(whole.matrix / 2, whole.labels)

    monkeypatch.setitem(ENCODINGS, "Halves", Halves)
    assert_allclose(2 * coded("C(a, Halves)", data)(data)[:, 1:], coded("S(a)", data)(data)[:, 1:])


def test_learnt_state_is_saved_as_values(data, registry, tmp_path):
    within = register_within()
    bases = "cr(z, df=3) + cc(tied, 13, df=3) + tp(x, 3)" if "cr" in registry else "bs(x, df=4)"
    text = f"y ~ {bases} + ns(x * z, 2) + bs(x + z, df=4) + T(a, 'q') + within(z * tied, g)"
    fit = bn.Model(text, data).fit()
    fit.save(tmp_path / "fit.nc")
    expected, pickled = fit.predict(data[:3]), pickle.dumps(fit)
    pd.testing.assert_frame_equal(bn.load(tmp_path / "fit.nc").predict(data[:3]), expected)

    del registry["within"]
    pd.testing.assert_frame_equal(pickle.loads(pickled).predict(data[:3]), expected)
    with pytest.raises(bn.UnsupportedError, match="not registered"):
        bn.load(tmp_path / "fit.nc").predict(data[:3])
    registry["within"] = type("Other", (within,), {"__call__": lambda self, x, by: x})
    with pytest.raises(bn.UnsupportedError, match="other values"):
        bn.load(tmp_path / "fit.nc").predict(data[:3])


@pytest.mark.parametrize("term", ["C(Age, Sum)", "0 + S(Age)", "ordered(Age)", "T(Age, 'F2')"])
def test_the_contrasts_of_a_factors_levels_do_not_depend_on_its_coding(term):
    model = bn.Model("Days ~ Age", bn.load_dataset("quine"))
    found, wanted = (x.fit().contrasts("Age") for x in (model.update(f"~ {term}"), model))
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    assert [name[-3:-1] for name in found.index] == ["F0", "F1", "F2", "F3"]
