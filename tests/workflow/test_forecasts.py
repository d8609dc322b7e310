"""New groups and new times of correlated and serial effects, against dense Gaussian formulas."""

from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from bayes_nbgam.inference.effect_variances import fitted_variances

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[1] / "glmmtmb" / "data"
MODELS = {
    "ar1": ("series", "ar1(factor(t) + 0 | g)"),
    "ou": ("visits", "ou(t + 0 | g)"),
    "slopes": ("slopes", "(x | g)"),
}
NEW = pd.DataFrame({"g": ["g01"] * 36 + ["g02"] * 2, "t": [*range(-2, 34), 31, 90], "x": 0.5})


@cache
def table(name):
    rows = pd.read_csv(DATA / f"{MODELS[name][0]}.csv")
    return rows[rows["g"] <= "g12"].reset_index(drop=True)


@cache
def fitted(name):
    return bn.Model(f"v ~ x + {MODELS[name][1]}", table(name), family="gaussian").fit()


def prior_covariance(name, left, right):
    fit = fitted(name)
    (term,), sd = fit._spec.penalties.dependent, fit.variance_components()["estimate"].to_numpy()
    shown = term.dependence.reported(fitted_variances(fit._fitted).psi[term.label][0])
    first = next(iter(shown.values()))[0]
    same = np.equal.outer(left["g"].to_numpy(object), right["g"].to_numpy(object))
    if name == "slopes":
        a, b = (np.column_stack([np.ones(len(x)), x["x"]]) * sd[:2] for x in (left, right))
        return same * (a @ [[1, first], [first, 1]] @ b.T)
    lags = np.abs(np.subtract.outer(left["t"].to_numpy(), right["t"].to_numpy()))
    return same * sd[0] ** 2 * (first**lags if name == "ar1" else np.exp(-lags / first))


def kriged(name, new):
    """Give the mean and covariance of the predictor, by universal kriging."""
    old = table(name)
    inverse = np.linalg.inv(
        prior_covariance(name, old, old) + fitted(name).scale * np.eye(len(old))
    )
    x, x_new = (np.column_stack([np.ones(len(rows)), rows["x"]]) for rows in (old, new))
    cov, cross = np.linalg.inv(x.T @ inverse @ x), prior_covariance(name, new, old)
    beta, rest = cov @ x.T @ inverse @ old["v"], x_new - cross @ inverse @ x
    spread = prior_covariance(name, new, new) - cross @ inverse @ cross.T + rest @ cov @ rest.T
    return x_new @ beta + cross @ inverse @ (old["v"] - x @ beta), spread


@pytest.mark.parametrize("name", ["ar1", "ou"])
def test_forecasts_and_interpolations_are_those_of_kriging(name):
    mean, spread = kriged(name, NEW)
    found = fitted(name).predict(NEW, "link")
    assert_allclose(found["estimate"], mean, rtol=1e-4, atol=1e-6)
    assert_allclose(found["se"], np.sqrt(spread.diagonal()), rtol=1e-4)
    assert (np.diff(found["se"][33:36]) > 0).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_new_response_has_the_variance_of_its_new_effects(name):
    new = pd.DataFrame({"g": ["g01", "new", "new", "new"], "t": 33, "x": [0, -2, 0, 2.0]})
    mean, spread = kriged(name, new)
    found = fitted(name).predict(new, "observation")
    assert_allclose(found["estimate"], mean, atol=0.02)
    assert_allclose(found["se"], np.sqrt(spread.diagonal() + fitted(name).scale), rtol=0.02)


def test_a_new_series_is_at_the_population_level():
    fit, new = fitted("ar1"), NEW.assign(g="new")
    assert_frame_equal(fit.predict(new), fit.predict(new, exclude="ar1(factor(t) + 0 | g)"))


def test_the_terms_of_a_forecast_add_up_and_its_variance_tends_to_the_prior():
    fit = fitted("ar1")
    terms = fit.predict(NEW, "terms")
    assert_allclose(terms["estimate"].sum(axis=1), fit.predict(NEW)["estimate"])
    sd = fit.variance_components()["estimate"].iloc[0]
    assert terms["se", "ar1(t | g)"].iloc[-1] == pytest.approx(sd)


@pytest.mark.parametrize("kind", ["response", "observation"])
def test_a_forecast_does_not_depend_on_the_other_rows(kind):
    fit = fitted("ou")
    assert_frame_equal(fit.predict(NEW.iloc[[34, 3]], kind), fit.predict(NEW, kind).iloc[[34, 3]])


def test_ar1_refuses_a_time_between_its_steps():
    with pytest.raises(bn.DataError, match=r"steps of 1, but some new times lie between"):
        fitted("ar1").predict(NEW.assign(t=30.5))


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: pd.date_range("2000-01-31", periods=100, freq="ME")[t + 2],
        lambda t: [f"week {i + 2}" for i in t],
        lambda t: pd.Categorical.from_codes(t + 2, ["z" * (100 - i) for i in range(100)]),
    ],
)
def test_dates_and_levels_forecast_as_numbers_do(spell):
    old = table("ar1")
    fit = bn.Model("v ~ x + ar1(t + 0 | g)", old.assign(t=spell(old["t"])), family="gaussian").fit()
    assert_frame_equal(fit.predict(NEW.assign(t=spell(NEW["t"]))), fitted("ar1").predict(NEW))


def test_a_new_pair_of_known_levels_is_a_new_group():
    old = table("slopes").query("g != 'g01' or plot != 'p1'")
    fit = bn.Model("v ~ x + (x | g:plot)", old, family="gaussian").fit()
    found = fit.predict({"g": ["g01", "new"], "plot": ["p1"] * 2, "x": [1, 1]}, "observation")
    assert_allclose(found.iloc[0], found.iloc[1])


def test_an_effect_that_a_group_lacks_is_inferred_from_its_others():
    old = table("slopes").query("g != 'g01' or f != 'b'")
    fit = bn.Model("by_level ~ f + (0 + f | g)", old, family="poisson").fit()
    row = {"g": ["g01"], "f": ["b"]}
    link = fit.predict(row, "link").iloc[0]
    assert abs(link["estimate"] - fit.predict(row, "link", exclude="(0 + f | g)").iloc[0, 0]) > 0.02
    mean = np.exp(link["estimate"] + link["se"] ** 2 / 2)
    assert fit.predict(row, "observation").iloc[0, 0] == pytest.approx(mean, rel=0.01)
    with pytest.raises(bn.DataError, match="has not seen"):
        fit.predict({"g": ["g01"], "f": ["new"]})


def test_serial_effects_forecast_the_zeros_and_theta():
    rng = np.random.default_rng(0)
    t = np.repeat(np.arange(30), 40)
    wave = np.sin(t / 4)
    y = rng.negative_binomial(theta := np.exp(1 + np.cos(t / 3)), theta / (theta + 12))
    data = {"t": t, "y": y * (rng.random(1200) > 1 / (1 + np.exp(1 - wave)))}
    fit = bn.Model(["y ~ 1", "zero ~ ar1(t)", "theta ~ ou(t)"], data, family="zinb").fit()
    for kind in ("zero", "theta"):
        found = fit.predict({"t": [29, 30, 33, 60]}, kind)
        assert (np.diff(np.log(found["upper"] / found["lower"])) > 0).all()
    flat = fit.predict({"t": [3, 40]}, "zero", exclude="zero ~ ar1(t)")
    assert_allclose(flat.iloc[0], flat.iloc[1])


@pytest.mark.parametrize("name", MODELS)
def test_tables_hold_what_predictions_use(name):
    fit, old = fitted(name), table(name)
    effects, part = fit.random_effects(), fit.predict(kind="terms")["estimate"].iloc[:, -1]
    wide = effects.set_index(["level", "effect" if name == "slopes" else "time"])["estimate"]
    if name == "slopes":
        own = wide.unstack().loc[old["g"]]
        assert_allclose(own["Intercept"] + own["x"] * old["x"].to_numpy(), part)
    else:
        assert_allclose(wide.loc[list(zip(old["g"], old["t"], strict=True))], part)
    assert_allclose(np.sort(fit.smooth_estimates()["se"]), np.sort(effects["se"]))
    assert len(fit.plot().axes) == 1 + (name == "slopes")


def test_effects_follow_one_series_on_its_steps():
    fit = fitted("ar1")
    found = fit.effects("t", at={"g": "g03", "x": 0})
    assert found["t"].tolist() == list(range(1, 31))
    assert_allclose(found["se"], fit.predict(found.assign(g="g03", x=0))["se"])
    assert "t" not in fit.effects("x").attrs["at"]


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_forecasts_alike_also_from_the_command_line(name, tmp_path):
    fit, new = fitted(name), pd.concat([NEW[-5:], NEW[:1].assign(g="new")], ignore_index=True)
    fit.save(model := tmp_path / "fit.nc")
    loaded = bn.load(model)
    assert_frame_equal(loaded.predict(new, "observation"), fit.predict(new, "observation"))
    assert_frame_equal(loaded.random_effects(), fit.random_effects())
    new.to_csv(rows := tmp_path / "new.csv", index=False)
    out = tmp_path / "out.csv"
    assert main(["predict", str(model), str(rows), "--output", str(out)]) == 0
    assert_allclose(pd.read_csv(out), fit.predict(new))


@pytest.mark.parametrize("name", MODELS)
def test_partitions_fit_and_forecast_alike(name):
    lazy = dd.from_pandas(table(name), npartitions=3)
    fit = bn.Model(fitted(name).formula, lazy, family="gaussian").fit()
    found = fit.predict(dd.from_pandas(NEW, npartitions=2), "observation").compute()
    assert_allclose(found, fitted(name).predict(NEW, "observation"), rtol=1e-5)


def test_a_term_inside_a_nonlinear_one_forecasts_as_under_the_link():
    old, rows = table("ar1"), NEW[-6:]
    plain = bn.Model("p ~ ar1(t + 0 | g)", old, family="poisson").fit()
    nested = bn.Model("p ~ 0 + Exp(1 + ar1(t + 0 | g))", old, family=bn.poisson("identity")).fit()
    columns = ["estimate", "se"]
    assert_allclose(nested.predict(rows)[columns], plain.predict(rows)[columns], rtol=0.02)


def test_a_term_works_beside_an_eliminated_factor():
    plain = bn.Model("v ~ f + x + (x | g)", table("slopes"), family="gaussian").fit()
    other = bn.Model("v ~ x + (x | g)", table("slopes"), family="gaussian", eliminate="f").fit()
    assert_allclose(other.random_effects()["estimate"], plain.random_effects()["estimate"], 1e-4)
