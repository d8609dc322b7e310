import pytest

from bayes_nbgam.errors import FormulaError
from bayes_nbgam.formula import update_formula


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        (["y ~ a + b"], "~ . + Mult(a, b)", ["y ~ a + b + Mult(a, b)"]),
        (["y ~ a*b + offset(z)"], ". ~ . - a + c", ["y ~ b + c + a:b + offset(z)"]),
        (["y ~ a + b"], "log(.) ~ .^2", ["log(y) ~ a + b + a:b"]),
        (["y ~ a"], "w ~ . - 1", ["w ~ a - 1"]),
        (["y ~ 0 + a"], "~ . + b", ["y ~ a + b - 1"]),
        (["y ~ a"], "~ . - a", ["y ~ 1"]),
        (["y ~ s(x,bs='cr') + (1|g) + `a b`"], '~ . - s(x, bs = "cr") - (1 | g)', ["y ~ `a b`"]),
        (
            ["y ~ instances(Mult(a, b), 2)"],
            "~ . - Mult(a, b, inst=2)",
            ["y ~ Mult(a, b, inst = 1)"],
        ),
        (["y ~ . - id"], "~ . + s(x)", ["y ~ (. - id) + s(x)"]),
        (["y ~ x"], "zero ~ . + z", ["y ~ x", "zero ~ z"]),
        (["y ~ x", "zero ~ w"], "zero ~ . + z", ["y ~ x", "zero ~ w + z"]),
        (["y ~ x", "zero ~ w"], ["~ . + z", "theta ~ g"], ["y ~ x + z", "zero ~ w", "theta ~ g"]),
        (["theta ~ x"], "theta ~ . + z", ["theta ~ x + z"]),
        (["theta ~ x"], ["~ .", "theta ~ z"], ["theta ~ x", "theta ~ z"]),
    ],
)
def test_the_dot_stands_for_the_old_side(old, change, new):
    assert update_formula(old, change) == new


def test_removing_an_absent_term_names_the_nearest():
    with pytest.raises(FormulaError, match=r"Did you mean 's\(x, k = 5\)'"):
        update_formula(["y ~ z + s(x, k=5)"], "~ . - s(x)")
