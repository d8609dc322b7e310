import pickle
import time

import pytest

from bayes_nbgam.errors import DataWarning, FormulaError, UnsupportedError
from bayes_nbgam.formula import Term, parse_formula
from bayes_nbgam.smooths import SmoothSpec

COLUMNS = ["y", "x", "z", "a", "b", "g", "kms"]
NONLINEAR = ("Mult", "Exp", "Inv", "MultHomog", "Dref")


def parse(text, columns=COLUMNS, **objects):
    return parse_formula(text, columns, nonlinear=NONLINEAR, objects=objects)


def mean(text, columns=COLUMNS, **objects):
    return parse(text, columns, **objects).predictors["mean"]


def effect(*covariates):
    return SmoothSpec("s", covariates, None, {"bs": "re"})


def test_a_formula_is_sorted_into_kinds_of_term():
    formula = parse(["cbind(y,z) ~ a:b+x+s(log(x),by=g)+offset( log(kms) )", "theta~0+g"])
    predictor = formula.predictors["mean"]
    assert formula.response == ("y", "z")
    assert predictor.text == "a:b + x + s(log(x), by = g) + offset(log(kms))"
    assert predictor.terms == (Term("x", ("x",)), Term("a:b", ("a", "b")))
    assert predictor.smooths == (SmoothSpec("s", ("log(x)",), "g", {}),)
    assert predictor.offsets == ("log(kms)",)
    assert not formula.predictors["theta"].intercept
    assert set(formula.variables) == {"y", "z", "a", "b", "x", "g", "log(x)", "log(kms)"}
    assert pickle.loads(pickle.dumps(formula)) == formula


@pytest.mark.parametrize(
    "options",
    [
        'k = c(5L, 6), bs = rep("cr", 2), fx = TRUE, sp = NULL, m = -1',
        "k=[5, 6], bs=('cr', 'cr'), fx=True, sp=None, m=-1, by=None",
        "k=5:6, bs=c('cr', 'cr'), fx=T, sp=NA, m=1 - 2,",
    ],
)
def test_r_and_python_spell_the_same_options(options):
    expected = {"k": (5, 6), "bs": ("cr", "cr"), "fx": True, "sp": None, "m": -1}
    assert mean(f"y ~ te(x, z, {options})").smooths == (
        SmoothSpec("te", ("x", "z"), None, expected),
    )


def test_options_take_copies_of_the_callers_objects():
    (smooth,) = mean("y ~ s(g, xt=list(nb=near), k=K)", near={"a": ["b"]}, K=4).smooths
    assert smooth.options == {"xt": {"nb": {"a": ("b",)}}, "k": 4}


def test_columns_and_functions_have_separate_names():
    columns = ["y", "C", "s", "offset", "theta", "class", "trap days", "dose.mg", "mg/L", "größe"]
    predictor = mean("y ~ . + s(s) + C(C) + offset(offset) + log(`mg/L`) + T", [*columns, "T"])
    assert [term.label for term in predictor.terms] == [*columns[1:], "T", "C(C)", "log(`mg/L`)"]
    assert predictor.smooths[0].covariates == ("s",)
    assert predictor.offsets == ("offset",)


def test_the_dot_leaves_out_the_columns_of_the_response():
    assert [t.label for t in mean("log(y/z) ~ .", ["x", "y", "z"]).terms] == ["x"]
    assert mean("y ~ .", ["y"]).terms == ()


def test_the_response_is_dropped_from_its_own_predictor():
    with pytest.warns(DataWarning, match="response"):
        assert [term.label for term in mean("y ~ x + y").terms] == ["x"]


def test_nonlinear_terms_nest_without_intercepts():
    (call,) = mean("y ~ Mult(1, Inv(Const(1) + I(1/x) + Const(-.25)), s(x) + offset(z))").nonlinear
    one, inverse, smooth = call.arguments
    assert (one.text, one.intercept, inverse.intercept) == ("1", True, False)
    inner = inverse.nonlinear[0].arguments[0]
    assert (inner.constant, inner.terms[0].label) == (0.75, "I(1/x)")
    assert (len(smooth.smooths), smooth.offsets) == (1, ("z",))


def test_a_one_sided_option_is_a_predictor_with_an_intercept():
    (call,) = mean("y ~ Dref(a, b, delta = ~ x, inst = 2)").nonlinear
    assert (call.options["delta"].intercept, call.options["delta"].text) == (True, "x")
    assert (call.instance, list(call.options)) == (2, ["delta"])


def test_instances_are_numbered_from_one():
    assert mean("y ~ instances(Mult(a, b), 2)").nonlinear == (
        mean("y ~ Mult(a, b, inst=1) + Mult(a, b, inst=2)").nonlinear
    )


@pytest.mark.parametrize(
    ("bar", "expected"),
    [
        ("(1 | g)", [("g",)]),
        ("(0 + x | g)", [("g", "x")]),
        ("(1 | a/b)", [("a",), ("a", "b")]),
        ("(1 | a:b)", [("a", "b")]),
        ("(1 + x || g) + (1 | g)", [("g",), ("g", "x")]),
        ("z + (1 | z)", [("factor(z)",)]),
    ],
)
def test_bars_expand_to_independent_random_effects(bar, expected):
    assert mean(f"y ~ {bar}").smooths == tuple(effect(*labels) for labels in expected)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("(x | g) + (1 + x | g) + us(x | g)", ["(x | g)"]),
        ("(x + z - 1 | g)", ["(0 + x + z | g)"]),
        ("(x | a/b)", ["(x | a)", "(x | a:b)"]),
        ("ar1(factor(x) + 0 | g) + ar1(0 + x | g) + ar1(x | g)", ["ar1(x | g)"]),
        ("ar1(x) + ar1(x + 0 | 1)", ["ar1(x)"]),
        ("ou(numFactor(x) + 0 | a:b)", ["ou(x | a:b)"]),
    ],
)
def test_spellings_of_a_dependent_term_share_one_label(text, labels):
    assert [spec.bar.label for spec in mean(f"y ~ {text}").smooths] == labels


@pytest.mark.parametrize("name", ["cs", "toep", "exp", "diag"])
def test_other_covariance_structures_are_refused_by_name(name):
    with pytest.raises(UnsupportedError, match=rf"structure {name}\(\) is not supported"):
        parse(f"y ~ {name}(x + 0 | g)")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y ~ ar1(1 + x | g)", ["one time and no intercept"]),
        ("y ~ ar1(x + z + 0 | g)", ["one time and no intercept"]),
        ("y ~ ar1(x, step=0)", ["positive number"]),
        ("y ~ ou(x, step=1)", ["no option 'step'"]),
        ("y ~ us(x || g)", ["Write | for ||"]),
        ("y ~ us(x)", ["needs a bar"]),
        ("y ~ ar1()", ["takes one argument"]),
        ("y ~ a:ar1(x)", ["cannot be part of an interaction"]),
        ("y ~ s(kmss)", ["position 7", "Did you mean 'kms'"]),
        ("y ~ . - kmss", ["Did you mean 'kms'"]),
        ("y ~ lgo(x)", ["position 5", "Did you mean 'log'"]),
        ("y ~ mult(a, b)", ["Did you mean 'Mult'"]),
        ("y ~ s(x, bss='cr')", ["Did you mean 'bs'"]),
        ("y ~ s(x, bs=cr)", ["quotes"]),
        ("y ~ s(x, 5)", ["k=5"]),
        ("y ~ poly(x, degre=2)", ["Did you mean 'degree'"]),
        ("y ~ s(x)*g", ["g + s(x, by=g)"]),
        ("y ~ g:s(x, k=5)", ["g + s(x, k = 5, by=g)"]),
        ("y ~ s(x):s(z)", ["te(x, z)"]),
        ("y ~ Exp(a):b", ["Mult(b, Exp(a))"]),
        ("y ~ log(Mult(a, b))", ["term of its own"]),
        ("y ~ s(s(x))", ["term of its own"]),
        ("y ~ a:offset(x)", ["interaction"]),
        ("y ~ Mult(2, x)", ["Const(2)"]),
        ("y ~ Mult(0, x)", ["no terms"]),
        ("y ~ x | z | a", ["only one", "(1 | g)"]),
        (["y ~ x", "theta ~ 1 | g"], ["first formula", "(1 | g)"]),
        (["y ~ x | z", "zero ~ a"], ["already"]),
        ("y ~ a::b", ["one colon"]),
        ("y ~ a['p']", ["binary(g, 'b')"]),
        ("y ~ x[1, ]", ["one level", "X[, 1]"]),
        ("y ~ x[, 0]", ["from 1"]),
        ("y ~ prop(x, z)", ["only be a response"]),
        ("y ~ C(a, Summ)", ["Did you mean 'Sum'"]),
        ("y ~ C(a, Treatment(ref='p'))", ["'reference'"]),
        ("y ~ relevel(S(a), 'p')", ["outermost"]),
        ("y ~ bs(x, df=4, degre=2)", ["Did you mean 'degree'"]),
        ("y ~ bs(x, knots=z)", ["constant is needed"]),
        ("y ~ (ns(x, knots=quantile(x, 0.5)) | g)", ["needs its df"]),
        ("y ~ x > 2", ["I(x > 2)"]),
        ("y ~ x^0.5", ["I(...)"]),
        ("y ~ 1/x", ["I(...)"]),
        ("y ~ x z", ["position 7", "backticks"]),
        ("y ~ s(x", ["position 8", "')'"]),
        ("y ~ x +", ["Expected a term"]),
        ("y ~ `x", ["never closed"]),
        ("y ~ d$x", ["name alone"]),
        ("y ~ x ~ z", ["list"]),
        ("y", ["'~'"]),
        ("~ x", ["response"]),
        ("y ~ __import__('os')", ["no function"]),
        (["y ~ x", "zero ~ x", "zero ~ z"], ["already"]),
        (["y ~ x", "~ z"], ["theta ~ g"]),
        ([], ["string"]),
        (None, ["string"]),
    ],
)
def test_a_mistake_is_placed_and_explained(text, words):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert all(word in str(caught.value) for word in words), caught.value


WIDE = ["y", *(f"x{i}" for i in range(3000))]


@pytest.mark.parametrize(
    "text",
    [
        "y ~ " + "x1 + " * 30_000 + "x1",
        "y ~ " + "(" * 5000 + "x1" + ")" * 5000,
        "y ~ " + "-" * 5000 + "x1",
        "y ~ " + "x1^" * 5000 + "2",
        "y ~ .^3",
        "y ~ " + "*".join(WIDE[1:60]),
        "y ~ instances(Mult(instances(Exp(x1), 999), x2), 999)",
        "y ~ s(x1, k=1:1e12)",
        "y ~ s(x1, k=9^9^9^9)",
        "y ~ s(x1, k=rep(1, 1e5) * rep(1, 1e5))",
    ],
    ids=range(10),
)
def test_an_oversized_formula_is_refused_at_once(text):
    start = time.process_time()
    with pytest.raises(FormulaError):
        parse(text, WIDE)
    assert time.process_time() - start < 2


def test_a_sum_of_thousands_of_columns_parses():
    assert len(mean("y ~ " + " + ".join(WIDE[1:]), WIDE).terms) == 3000
