"""Awkward columns, rows, names and mistakes, in fitting and in prediction."""

import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from reference_cases import table

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("error")

FORMULA = "y ~ g + s(x, bs='cr') + poly(z, 2) + (1 | id) + offset(log(v))"


@pytest.fixture
def data():
    return table("mixed")[:300]


@pytest.fixture(scope="module", params=["fit", "posterior"])
def result(request):
    fit = bn.Model(FORMULA, table("mixed")[:300]).fit()
    return fit if request.param == "fit" else fit.draw(1000, seed=1)


@pytest.mark.parametrize("value", [2.6, -1, np.inf, -np.inf])
@pytest.mark.parametrize("family", ["nb", "poisson", "zinb"])
def test_a_response_that_is_no_count_is_named_with_its_row(data, value, family):
    data["y"] = [value if i == 17 else y for i, y in enumerate(data["y"])]
    with pytest.raises(bn.DataError, match="'y'.*17"):
        bn.Model("y ~ x", data, family=family)


def test_a_stray_word_in_the_response_is_named_with_its_row(data):
    data["y"] = ["many" if i == 17 else y for i, y in enumerate(data["y"])]
    with pytest.raises(bn.DataError, match="'y'.*'many'.*row 17"):
        bn.Model("y ~ x", data)


def test_a_response_of_zeros_text_or_no_rows_is_refused(data):
    for rows, message in [
        (data.assign(y=0), "'y' is zero in every row"),
        (data.assign(y=data["g"]), "'y' must hold counts"),
        (data[:0], "no rows"),
        (data.assign(y=np.nan), "'y'"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            bn.Model("y ~ x", rows)


def test_whole_floats_are_counts(data):
    fit, want = (bn.Model("y ~ x", rows).fit() for rows in (data.astype({"y": float}), data))
    assert fit.loglik == want.loglik


@pytest.mark.parametrize("exposure", [0.0, -2.0])
def test_an_exposure_with_no_log_is_named_with_its_row(data, exposure):
    data.loc[23, "v"] = exposure
    for formula, offset in [("y ~ offset(log(v))", None), ("y ~ 1", "log(v)")]:
        with pytest.raises(bn.DataError, match=r"(log\(v\)|offset).*row 23"):
            bn.Model(formula, data, offset=offset)


def test_the_unit_of_exposure_moves_only_the_intercept(data):
    formula = "y ~ x + g + offset(log(v))"
    fit, other = (bn.Model(formula, data.assign(v=data["v"] * k)).fit() for k in (1, 1000))
    assert_allclose(fit.coef - other.coef, [np.log(1000), 0, 0, 0], atol=1e-7)
    assert_allclose([fit.loglik, fit.aic], [other.loglik, other.aic])
    assert_allclose(fit.residuals(), other.residuals(), atol=1e-6)
    # The same draws serve both, with the intercept moved: seeded ones need not be equal.
    first, second = (x.draw(500, seed=1) for x in (fit, other))
    for name, drawn in first.idata["posterior"].data_vars.items():
        second.idata["posterior"][name].values[:] = drawn.values
    second.idata["posterior"]["coef"].values[..., 0] -= np.log(1000)
    assert first.loo().elpd == pytest.approx(second.loo().elpd, abs=1e-6)


def test_offsets_in_the_formula_and_by_keyword_are_summed(data):
    new = data[:5].assign(z=[0.0, 1, 2, 3, 4], v=9.0)
    want = bn.Model("y ~ x + offset(z + log(v))", data).fit()
    for formula, offset in [("y ~ x", "z + log(v)"), ("y ~ x + offset(log(v))", "z")]:
        assert_allclose(
            bn.Model(formula, data, offset=offset).fit().predict(new), want.predict(new)
        )
    link = want.coef["Intercept"] + want.coef["x"] * new["x"] + new["z"] + np.log(9)
    assert_allclose(want.predict(new, "link")["estimate"], link)


def test_any_arrangement_of_rows_gets_their_fitted_values(data, result):
    want, shuffled = result.predict(), data.sample(frac=1, random_state=0)
    for new in (data[7:8], shuffled, data[data.columns[::-1]], data.drop(columns="y")):
        pd.testing.assert_frame_equal(result.predict(new), want.loc[new.index])


@pytest.mark.parametrize("basis", ["tp", "cr", "ps", "bs"])
def test_a_smooth_continues_past_its_range_with_a_warning(data, basis):
    fit = bn.Model(f"y ~ s(x, bs='{basis}')", data).fit()
    edge = data["x"].max()
    with pytest.warns(bn.ExtrapolationWarning, match="'x' lies outside"):
        got = fit.predict({"x": edge + np.array([0, 1e-7, 1, 2, 3])}, "link")["estimate"]
    assert got[1] == pytest.approx(got[0], abs=1e-5)
    assert got[4] - got[3] == pytest.approx(got[3] - got[2])


def test_an_unseen_level_is_refused_unless_it_is_random(data, result):
    with pytest.raises(bn.DataError, match="'new'.*'a', 'b', 'c'"):
        result.predict(data[:3].assign(g="new"))
    got = result.predict(data[:3].assign(id="new"))["estimate"]
    assert_allclose(got, result.predict(data[:3], exclude="s(id)")["estimate"])


def test_missing_values_make_one_mask_and_results_stay_aligned(data):
    data = data.assign(unused=np.nan, w=data["w"].astype(float))
    for row, column in enumerate(["y", "x", "g", "id", "v", "w"]):
        data[column] = data[column].mask(data.index == 10 * row)
    data.index = np.random.default_rng(0).integers(0, 40, 300)
    fit = bn.Model(FORMULA, data, weights="w").fit()
    complete = data.drop(columns="unused").notna().all(axis=1).to_numpy()
    want = bn.Model(FORMULA, data[complete], weights="w").fit()
    assert (fit.n_dropped, fit.n_rows) == (6, 294)
    assert "6 dropped" in str(fit.summary())
    for name in ("fitted", "leverage", "cooks_distance"):
        got = getattr(fit, name)
        assert got.index.equals(data.index)
        assert got[~complete].isna().all()
        assert_allclose(got[complete], getattr(want, name))
    with pytest.raises(bn.DataError, match="missing"):
        bn.Model(FORMULA, data, missing="raise")


@pytest.mark.parametrize(("distinct", "fix"), [(4, "k=4"), (2, "linear|factor"), (1, "")])
def test_too_few_distinct_values_for_a_smooth_are_counted(data, distinct, fix):
    with pytest.raises(bn.ModelError, match=rf"s\(dose\).*{distinct} distinct.*({fix})"):
        bn.Model("y ~ s(dose)", data.assign(dose=np.arange(300) % distinct))


@pytest.mark.parametrize("terms", ["h + s(x, by=h, k=5)", "x + (1 | h)"])
def test_the_storage_of_a_group_does_not_change_the_fit(data, terms):
    flag = data["z"] > 0.5
    text = flag.map({False: "no", True: "yes"})
    unused = pd.Categorical(text, ["never", "no", "yes"])
    kinds = [text.astype(object), text.astype("string"), unused, flag, flag.astype("boolean")]
    fits = [bn.Model(f"y ~ {terms}", data.assign(h=h)).fit() for h in kinds]
    coded = f"y ~ {terms}".replace("h +", "factor(h) +").replace("by=h", "by=factor(h)")
    fits.append(bn.Model(coded, data.assign(h=flag.astype("Int64"))).fit())
    assert_allclose([fit.fitted for fit in fits], [fits[0].fitted] * 6)


def test_level_order_is_kept_and_the_reference_can_be_set(data):
    ordered = data.assign(g=data["g"].cat.reorder_categories(["c", "a", "b"]))
    assert bn.Model("y ~ g", ordered).coef_names == ["Intercept", "g[a]", "g[b]"]
    assert [x[-3:] for x in bn.Model("y ~ relevel(g, 'b')", data).coef_names[1:]] == ["[a]", "[c]"]


def test_misused_by_factors_show_the_corrected_formula(data):
    with pytest.warns(bn.DataWarning, match=r"g \+ s\(x, by=g\)"):
        bn.Model("y ~ s(x, by=g)", data)
    with pytest.raises(bn.FormulaError, match=r"by ?= ?g"):
        bn.Model("y ~ s(x) * g", data)
    bn.Model("y ~ g + s(x, by=factor(g))", data)


NAMES = ["C", "s", "offset", "theta", "chain", "class", "trap days", "dose.mg", "mg/L", "größe"]


def test_awkward_column_names_fit_and_draw(data):
    rng = np.random.default_rng(0)
    columns = dict(zip(NAMES, rng.random((10, 300)), strict=True))
    formula = "y ~ s(s, k=4) + " + " + ".join(f"`{name}`" for name in NAMES if name != "s")
    fit = bn.Model(formula, {"y": data["y"], **columns}).fit()
    plain = {f"c{i}": column for i, column in enumerate(columns.values())}
    want = bn.Model("y ~ . - c1 + s(c1, k=4)", {"y": data["y"], **plain}).fit()
    assert_allclose(fit.predict(columns), want.predict())
    assert_allclose(fit.draw(seed=1).predict(columns)["estimate"], fit.fitted, rtol=0.1)


def test_a_column_cannot_take_the_label_of_another_coefficient(data):
    with pytest.raises(bn.DataError, match="'Intercept'.*Rename"):
        bn.Model("y ~ Intercept", data.assign(Intercept=data["x"]))


def test_a_column_named_theta_stays_apart_from_the_dispersion(data):
    fit = bn.Model("y ~ theta + alpha", data.assign(theta=data["x"], alpha=data["z"])).fit()
    assert fit.coef_table(dispersion=True).index.is_unique


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + idd", "position 9.*Did you mean 'id'"),
        ("y ~ lgo(v)", "position 5.*Did you mean 'log'"),
        ("y ~ s(x, kk=5)", "position 13.*Did you mean 'k'"),
        ("y ~ s(x, bs='crr')", "Did you mean 'cr'"),
        ("y ~ (x + z", "position 11.*Expected"),
        ("y ~ x +", "position 8.*Expected a term"),
        (["y ~ x", "thta ~ g"], "Did you mean 'theta'"),
        ("y ~ s(x, k=400)", "k=400.*300 distinct"),
    ],
)
def test_a_mistake_in_a_formula_is_shown_with_its_fix(data, formula, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.Model(formula, data)


def test_a_misspelt_option_gets_the_nearest_name(data):
    model = bn.Model("y ~ s(x)", data)
    for call, nearest in [
        (lambda: model.fit(method="RMEL"), "REML"),
        (lambda: model.update(weight="w"), "weights"),
        (lambda: model.update(missing="dorp"), "drop"),
        (lambda: model.update(knots={"xx": [0, 1]}), "x"),
        (lambda: model.fit().residuals("pearsons"), "pearson"),
        (lambda: model.fit().predict(kind="respons"), "response"),
    ]:
        with pytest.raises(bn.ModelError, match=f"Did you mean '{nearest}'"):
            call()


def test_a_model_built_in_a_function_predicts_in_another_process(data):
    def bend(x):
        return pt.tanh(x)

    model = bn.Model("y ~ s(x) + (1 | id) + bend(z)", data, functions={"bend": bend})
    fit = model.fit()
    program = (
        "import pickle, sys; model, fit, new = pickle.load(sys.stdin.buffer); "
        "pickle.dump([x.predict(new) for x in (fit, model.update().fit())], sys.stdout.buffer)"
    )
    sent = pickle.dumps((model, fit, data[:5]))
    done = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for got in pickle.loads(done.stdout):
        assert_allclose(got, fit.predict(data[:5]), rtol=1e-6)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_many_rows_groups_and_draws_need_no_dense_product():
    rng = np.random.default_rng(0)
    g, x = rng.integers(0, 2000, 40_000), rng.random(40_000)
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + x + rng.normal(0, 0.5, 2000)[g])))

    def analyse():
        warnings.simplefilter("ignore", bn.ConvergenceWarning)  # Only the memory is at stake.
        fit = bn.Model("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}).fit()
        fit.summary(), fit.predict(), fit.leverage
        fit.draw(1000, seed=0).predict()

    assert peak_bytes(analyse) < 40_000 * 1000 * 8 / 2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("factor(a):factor(b)", "limit"),
        ("factor(a) + Mult(factor(a), factor(b), factor(b), factor(a))", "limit is 10,000"),
        ("instances(Mult(x, x), 1000000)", "instances"),
        ("s(x, k=1000000)", "k"),
        ("te(x, a, b, k=200)", "limit|most"),
        ("+".join(f"s(I(x + {i}), k=1500, bs='cr')" for i in range(8)), "limit is 10,000"),
        ("(" * 5000 + "x" + ")" * 5000, "nest"),
        ("x + " * 30_000 + "x", "100,000"),
    ],
    ids=range(8),
)
def test_a_model_past_a_limit_is_refused_before_it_is_built(terms, message):
    a = np.arange(3000)
    rows = {"y": a % 5, "x": np.sqrt(a), "a": a, "b": a[::-1]}

    def build():
        with pytest.raises(bn.ModelError, match=message):
            bn.Model(f"y ~ {terms}", rows)

    assert peak_bytes(build) < 30e6
