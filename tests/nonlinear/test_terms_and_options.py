"""Writing, starting, constraining and refusing nonlinear models."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from reference_cases import load_case, table
from scipy import optimize, special

import bayes_nbgam as bn
from bayes_nbgam.nonlinear.pickling import ByValue
from bayes_nbgam.nonlinear.registry import BUILT_IN

pytestmark = pytest.mark.filterwarnings("error")

BASE = "Freq ~ origin + destination + Diag(origin, destination)"
RC = f"{BASE} + Mult(origin, destination)"
RC_DEVIANCE = load_case("gnm_rc")["expect"]["deviance"]["value"]
ENDS = ["Mult(., destination).origin[1]", "Mult(., destination).origin[8]"]


def mobility(formula=RC, data=None, **options):
    data = table("occupational_status") if data is None else data
    return bn.Model(formula, data, **{"family": "poisson"} | options)


def curve(formula, **functions):
    data = table("puromycin").assign(inverse=lambda d: 1 / d["conc"])
    return bn.Model(formula, data, family="gaussian", functions=functions)


def test_coefficients_are_labelled_as_in_gnm():
    names = curve("rate ~ -1 + Mult(1, Inv(Const(1) + inverse)) + instances(Exp(conc), 2)")
    assert names.coef_names == [
        "Mult(., Inv(Const(1) + inverse)).Intercept",
        "Mult(1, Inv(.)).inverse",
        "Exp(., inst = 1).conc",
        "Exp(., inst = 2).conc",
    ]


@pytest.mark.parametrize(
    "term",
    [
        "Mult(1, Inv(Const(1) + inverse))",
        "Mult(conc, Inv(1 + offset(conc)))",
        "Inv(1 + inverse)",
        "Mult(1, Inv(Const(1) + Mult(Exp(1), offset(inverse))))",
        "saturation(1, 1, offset(conc))",
    ],
)
def test_each_spelling_of_michaelis_menten_gives_the_least_squares_curve(term):
    def saturation(top, half, x):
        return top * x / (pt.exp(half) + x)

    model = curve(f"rate ~ -1 + {term}", saturation=saturation)
    x, y = table("puromycin")[["conc", "rate"]].to_numpy().T
    (top, half), cov = optimize.curve_fit(lambda x, a, b: a * x / (b + x), x, y, [200, 0.1])
    slopes = np.column_stack([x / (half + x), -top * x / (half + x) ** 2])
    got = model.fit().predict()
    assert_allclose(got["estimate"], top * x / (half + x), rtol=1e-4)
    assert_allclose(got["se"], np.sqrt(((slopes @ cov) * slopes).sum(axis=1)), rtol=1e-3)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e5, 1), (1e-4, 1), (1, 1e6), (1, 1e-6)])
@pytest.mark.parametrize("term", ["Mult(1, Inv(Const(1) + I(1/conc)))", "Mult(1, Exp(I(1/conc)))"])
def test_units_do_not_change_a_nonlinear_fit(term, x_unit, y_unit):
    model, data = curve(f"rate ~ -1 + {term}"), table("puromycin")
    scaled = model.update(data=data.assign(conc=data["conc"] * x_unit, rate=data["rate"] * y_unit))
    assert_allclose(scaled.fit().fitted / y_unit, model.fit().fitted, rtol=1e-5)


def test_inst_spells_out_instances():
    term = "Mult(origin, destination"
    spelt = mobility(f"{BASE} + {term}, inst=1) + {term}, inst=2)")
    assert spelt.coef_names == mobility(f"{BASE} + instances({term}), 2)").coef_names


def test_a_start_may_be_partial_a_predictor_or_means():
    model = mobility()
    fit = model.fit()
    open_ended = [None] * (len(model.coef_names) - 8) + list(range(8))
    for options in (
        {"start": fit.coef},
        {"start": {ENDS[0]: -1.0}},
        {"start": open_ended},
        {"start_link": np.log(fit.fitted)},
        {"start_mean": fit.fitted, "startup": 0, "ridge": 1e-6, "starts": 4},
    ):
        assert model.fit(**options).deviance == pytest.approx(RC_DEVIANCE)
    assert len(model.fit(start=fit.coef).convergence.start_deviances) == 1


@pytest.mark.parametrize(
    "options",
    [
        *({"start": x} for x in ([1, 2], {"nothing": 1}, "abc", 3, {"Intercept": np.inf})),
        *({"start_link": x} for x in ([1, 2], "abc")),
        *({"start_mean": [-1] * 64}, {"starts": 0}, {"startup": -1}, {"ridge": 0}),
    ],
)
def test_bad_starts_are_refused(options):
    with pytest.raises(bn.ModelError, match=next(iter(options))):
        mobility().fit(**options)


def test_a_trace_ends_at_the_deviance(capsys):
    fit = mobility().fit(trace=True, starts=1)
    assert fit.convergence.trace[0] > fit.convergence.trace[-1] == pytest.approx(fit.deviance)
    assert "29.149" in "".join(capsys.readouterr())


def test_starts_that_disagree_are_reported():
    model = curve("rate ~ -1 + Mult(Exp(1), Inv(Const(1) + Mult(Exp(1), offset(inverse))))")
    with pytest.warns(bn.ConvergenceWarning, match="starts disagree.*raise `starts`"):
        model.fit(starts=8)


def test_each_form_of_constraint_identifies_the_same_scores():
    names, free = mobility().coef_names, mobility().fit()
    scores = free.coef.filter(like=").origin").to_numpy()
    forms = [ENDS, r"\)\.origin\[[18]\]", [names.index(x) for x in ENDS], np.isin(names, ENDS)]
    for form in forms:
        fit = mobility(constrain=form, constrain_to=[0, 1]).fit()
        got = fit.coef.filter(like=").origin")
        assert_allclose(got, (scores - scores[0]) / (scores[-1] - scores[0]), atol=1e-5)
        assert fit.se[got.index].notna().tolist() == [False, *[True] * 6, False]
        assert fit.df_resid == free.df_resid


def test_of_interest_narrows_the_table_but_not_the_coefficients():
    fit = mobility(of_interest="Diag").fit()
    assert (len(fit.coef_table()), len(fit.coef)) == (8, 39)
    assert "origin[2]" not in str(fit.summary())


def test_subset_update_and_offsets_compose():
    data = table("occupational_status").assign(half=np.log(2) / 2)
    off = data["origin"] != data["destination"]
    small = mobility("Freq ~ origin + destination", data, subset=off)
    fit = small.update("~ . + Mult(origin, destination)").fit()
    assert fit.deviance == pytest.approx(RC_DEVIANCE)
    shifted = small.update("~ . + offset(half)", offset="half").fit()
    assert shifted.coef["Intercept"] == pytest.approx(small.fit().coef["Intercept"] - np.log(2))


def test_a_table_gives_results_in_its_shape():
    counts = table("occupational_status").set_index(["origin", "destination"])["Freq"]
    model = mobility(data=counts.to_xarray())
    fit = model.fit()
    assert fit.deviance == pytest.approx(RC_DEVIANCE)
    for values in (fit.fitted, fit.residuals(), fit.leverage, fit.cooks_distance):
        assert values.dims == ("origin", "destination")
    assert_allclose(fit.fitted + fit.residuals("response"), counts.to_xarray())
    assert model.fit(start_mean=fit.fitted).deviance == pytest.approx(RC_DEVIANCE)


def test_the_local_design_is_the_slope_of_the_predictor():
    model = mobility()
    fit = model.fit()
    design = model.local_design(fit.coef)
    assert np.linalg.matrix_rank(model.local_design()) == fit.rank == 36
    # A product is of degree two in its coefficients, so their columns count it twice.
    product = fit.predict(kind="terms")["estimate"]["Mult(origin, destination)"]
    assert_allclose(design @ fit.coef - product, np.log(fit.fitted))


@pytest.mark.parametrize("family", ["poisson", "nb", "quasipoisson"])
def test_eliminating_a_factor_changes_no_fitted_value(family):
    data = table("mortality")
    formula = "deaths ~ Mult(age, year) + offset(log(exposure))"
    model = bn.Model(formula, data, family=family, eliminate="age")
    fit, want = model.fit(), model.update("~ . + age", eliminate=None).fit()
    assert_allclose(fit.predict(data), want.predict(data), rtol=1e-5)
    assert (fit.df_resid, len(fit.eliminated)) == (want.df_resid, data["age"].nunique())


def test_eliminating_5000_levels_needs_no_square_matrix():
    rng = np.random.default_rng(0)
    unit, item = np.divmod(np.arange(20_000), 4)
    x, slopes = rng.normal(size=20_000), np.array([0.1, 0.2, 0.4, -0.3])
    y = rng.poisson(np.exp(rng.normal(3, 0.3, 5000)[unit] + slopes[item] * (x + 0.5 * x**2)))
    data = {"y": y, "x": x, "unit": unit, "item": item}
    tracemalloc.start()
    model = bn.Model("y ~ Mult(factor(item), offset(x) + I(x^2))", data, eliminate="unit")
    fit = model.update(family="poisson").fit()
    fit.summary(), fit.leverage, fit.predict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (np.abs(fit.coef - [*slopes, 0.5]) < 4 * fit.se).all()
    assert peak < 5000**2 * 8 / 4


def test_a_scaling_of_roll_calls_recovers_the_members_order():
    rng = np.random.default_rng(1)
    member, call = np.divmod(np.arange(60 * 20), 20)
    place, cut, pull = rng.normal(size=60), rng.normal(size=20), rng.normal(0, 2, 20)
    votes = rng.random(1200) < special.expit(cut[call] + pull[call] * place[member])
    data = {"y": 0.03 + 0.94 * votes, "member": member.astype(str), "call": call}
    model = bn.Model(
        "y ~ Mult(factor(call), member)", data, family="quasibinomial", eliminate="call"
    )
    fit = model.fit()
    assert abs(np.corrcoef(fit.coef.filter(like=").member"), place)[0, 1]) > 0.8


def lee_carter(theta=200):
    rng = np.random.default_rng(3)
    age, year = np.divmod(np.arange(40 * 15), 15)
    level = -5 + 0.06 * age + 0.4 * np.sin(age / 6)
    index = np.linspace(1, -1, 15) + rng.normal(0, 0.15, 15)
    truth = level + (0.5 + 0.3 * np.cos(age / 8)) * index[year] + np.log(2e4)
    deaths = rng.negative_binomial(theta, theta / (theta + np.exp(truth)))
    return pd.DataFrame({"deaths": deaths, "age": age, "year": year, "exposure": 2e4}), truth


@pytest.mark.parametrize(
    "product", ["Mult(s(age), factor(year))", "Mult(Exp(s(age)), factor(year))"]
)
def test_smooth_lee_carter_recovers_the_truth_from_any_seed(product):
    data, truth = lee_carter()
    model = bn.Model(f"deaths ~ s(age) + {product} + offset(log(exposure))", data)
    fits = [model.fit(seed=seed) for seed in (0, 2)]
    got = fits[0].predict(kind="link")
    assert np.sqrt(np.mean((got["estimate"] - truth) ** 2)) < 0.03
    assert ((got["lower"] < truth) & (truth < got["upper"])).mean() > 0.85
    assert abs(fits[0].theta - 200) < 3 * fits[0].theta_se
    for fit in fits[1:]:
        assert_allclose(np.log(fit.fitted), got["estimate"], atol=0.02 * got["se"].median())
        assert_allclose(fit.edf, fits[0].edf, atol=0.03)
        assert fit.score == pytest.approx(fits[0].score, abs=0.01)


def test_lee_carter_takes_few_steps():
    rng = np.random.default_rng(0)
    age, year = np.divmod(np.arange(90 * 60), 60)
    index = np.cumsum(rng.normal(-1, 1, 60))
    deaths = rng.poisson(np.exp(3 + 0.07 * age + (0.02 - 0.00018 * age) * index[year]))
    data = {"deaths": deaths, "age": pd.Categorical(age), "year": pd.Categorical(year)}
    fit = bn.Model("deaths ~ age + Mult(age, year)", data, family="poisson").fit(trace=True)
    assert len(fit.convergence.start_deviances) == 3
    assert len(fit.convergence.trace) < 45


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("Mult(origin)", {}, "1 argument.*2 or more"),
        ("Exp(origin, destination)", {}, "2 arguments"),
        ("origin:Exp(destination)", {}, "Exp"),
        ("log(Mult(origin, destination))", {}, "Mult"),
        ("s(Exp(origin))", {}, "Exp"),
        ("MultHomog(Exp(origin), destination)", {}, "one factor"),
        ("MultHomog(origin, other)", {}, "same levels"),
        ("Dref(origin, other)", {}, "same levels"),
        ("Symm(origin, other)", {}, "levels"),
        ("Diag(origin, other)", {}, "no level in common"),
        ("Dref(origin, destination, delt = ~ 1)", {}, "delt"),
        ("Multt(origin, destination)", {}, "Did you mean 'Mult'"),
        ("instances(origin, 2)", {}, "instances"),
        ("Mult(origin, destination)", {"constrain": ["orign[2]"]}, "Did you mean 'origin.2.'"),
        ("Mult(origin, destination)", {"constrain": "nothing"}, "no coefficient matches"),
        ("Mult(origin, destination)", {"constrain": [99]}, "position 99"),
        ("Mult(origin, destination)", {"constrain": [1], "constrain_to": [1, 2]}, "constrain_to"),
        ("Mult(origin, destination)", {"eliminate": "orign"}, "Did you mean 'origin'"),
        ("f(origin)", {"functions": {"f": lambda x: float(x)}}, "pytensor.tensor"),
        ("f(origin)", {"functions": {"f": lambda x: 1 if x > 0 else 0}}, "pytensor.tensor"),
        ("f(origin)", {"functions": {"f": lambda x: pt.stack([x, x])}}, "one value"),
        ("f(origin)", {"functions": {"f": lambda x: x[0]}}, "pytensor.tensor"),
        ("f(origin)", {"functions": {"f": lambda x: None}}, "pytensor.tensor"),
        ("Exp(origin)", {"functions": {"Exp": pt.exp}}, "built-in"),
    ],
)
def test_bad_nonlinear_models_are_refused(term, options, message):
    data = table("occupational_status").assign(other=lambda d: "x" + d["origin"].astype(str))
    with pytest.raises(bn.ModelError, match=message):
        mobility(f"Freq ~ origin + {term}", data, **options)


@pytest.mark.parametrize(
    "function", [pt.tanh, pt.erf, pt.softplus, pt.gammaln, pt.arcsinh, lambda x: pt.maximum(x, 0)]
)
def test_pytensors_own_functions_work_as_terms(function):
    x = np.linspace(0, 1, 50)
    y = function(pt.as_tensor(2.2 - 1.5 * x)).eval(mode="FAST_COMPILE") + 1e-4 * np.cos(90 * x)
    model = bn.Model(
        "y ~ -1 + f(1 + x)", {"x": x, "y": y}, family="gaussian", functions={"f": function}
    )
    assert_allclose(model.fit(start=[2, -1]).coef, [2.2, -1.5], atol=0.01)


def test_a_built_in_function_is_itself_after_pickling_so_workers_reuse_its_derivatives():
    for name, term in BUILT_IN.items():
        assert pickle.loads(pickle.dumps(ByValue(term.expression))) is term.expression, name


@pytest.mark.parametrize(("groups", "rows"), [(60, 6), (400, 1)])
def test_a_random_intercept_does_not_make_a_curve_over_its_groups_unidentified(groups, rows):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), rows)
    z, effect = rng.uniform(0, 2, groups)[g], rng.normal(0, 0.3, groups)[g]
    data = {"g": g.astype(str), "z": z, "y": rng.poisson(np.exp(1 + np.exp(1 - 2 * z) + effect))}
    fit = bn.Model("y ~ Exp(1 + z) + (1 | g)", data, family="poisson").fit()
    assert fit.rank == 3 + groups
    assert (np.abs(fit.coef - [1, 1, -2]) < 3 * fit.se).all()
    assert (fit.se < 0.4).all()


def test_an_intercept_keeps_its_standard_error_beside_a_product_and_a_random_effect():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        f, x, g = rng.choice(list("abc"), 400), 3 * rng.random(400), rng.integers(20, size=400)
        slopes = np.select([f == "a", f == "b"], [0.2, 0.5], -0.3)
        y = rng.poisson(np.exp(1 + x * slopes + rng.normal(0, 0.4, 20)[g]))
        data = {"y": y, "f": f, "x": x, "g": g}
        product, linear = (
            bn.Model(f"y ~ {term} + (1 | g)", data, family="poisson").fit().se["Intercept"]
            for term in ("Mult(f, x)", "f:x")
        )
        assert product == pytest.approx(linear, rel=1e-3)
