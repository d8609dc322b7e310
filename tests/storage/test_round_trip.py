"""A loaded result gives exactly what the saved one gave."""

import datetime as dt
import subprocess
import sys
from dataclasses import dataclass

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn
from bayes_nbgam import load
from bayes_nbgam.families import FAMILIES
from bayes_nbgam.smooths import BASES
from bayes_nbgam.storage.tags import TAGS

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")


def simulated(n=160):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n)})
    data["g"], data["h"] = rng.choice(list("abcd"), n), rng.choice(list("abcd"), n)
    mean = np.exp(1 + np.sin(4 * data["x"]) + (data["g"] == "a") * data["z"])
    data["y"] = rng.negative_binomial(3, 3 / (3 + mean))
    return data.assign(
        positive=data["y"] + 1, share=(data["y"] + 1) / (data["y"].max() + 2), hit=data["y"] > 3
    )


DATA = simulated()


def reloaded(result, folder, **options):
    result.save(folder / "model.nc")
    return load(folder / "model.nc", **options)


def assert_same(first, second, new=DATA):
    assert type(first) is type(second)
    assert str(first.summary()) == str(second.summary())
    assert_frame_equal(first.predict(), second.predict(), check_exact=True)
    assert_frame_equal(first.predict(new), second.predict(new), check_exact=True)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", bn.nb(link="sqrt")),
        ("y ~ s(x)", bn.negbin(3)),
        (["y ~ x", "theta ~ z"], "nb"),
        (["y ~ x", "zero ~ z"], "zinb"),
        ("y ~ x", "hurdle_nb"),
        ("positive ~ x", "truncated_nb"),
        ("y ~ x", "poisson"),
        ("y ~ x", "quasipoisson"),
        ("cbind(y, positive) ~ x", "binomial"),
        ("hit ~ x", "quasibinomial"),
        ("share ~ x", "wedderburn"),
        ("y ~ x", "gaussian"),
        ("positive ~ x", "gamma"),
        ("positive ~ g", "inverse_gaussian"),
    ],
    ids=str,
)
def test_every_family_comes_back(formula, family, tmp_path):
    fit = bn.Model(formula, DATA, family=family).fit()
    assert_same(fit, reloaded(fit, tmp_path))


@pytest.mark.parametrize(
    "terms",
    [
        *(f"s(x, bs='{bs}', k=6)" for bs in ("tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs")),
        "s(x, z, k=12)",
        "te(x, z, k=3)",
        "s(x, k=4) + ti(x, z, k=3)",
        "g + s(x, by=g, k=4) + s(z, by=x, k=4)",
        "x + s(g, bs='re') + s(h, z, bs='re')",
        "s(x, g, bs='fs', k=4)",
        "s(g, bs='mrf', xt=list(nb=neighbours))",
        "poly(x, 2) + scale(z) + I(-x^3 * (z + 1)) + relevel(g, 'c') + offset(log(z + 1))",
        "cut(x, c(0, 0.5, Inf)) + ordered(g) + I(h %in% c('a', 'b')) + z + I(2 * z)",
        "g + h + Diag(g, h)",
        "Symm(g, h)",
        "g + Mult(g, z)",
        "Exp(x) - 1",
        "Inv(1 + Const(1) + x) - 1",
        "g + h + MultHomog(g, h)",
        "Dref(g, h) - 1",
    ],
)
def test_every_basis_and_kind_of_term_comes_back(terms, tmp_path):
    neighbours = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"]}
    fit = bn.Model(f"y ~ {terms}", DATA, functions={"neighbours": neighbours}).fit()
    assert_same(fit, reloaded(fit, tmp_path))


def test_options_priors_and_dropped_rows_come_back(tmp_path):
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 9 == 0), w=1 + DATA.index % 2)
    bounded = bn.Prior("Truncated", dist=bn.Prior("Normal", mu=0, sigma=1), lower=-2.0)
    options = {"weights": "w", "offset": "z", "eliminate": "h", "constrain": ["g[b]"]}
    fit = bn.Model("y ~ x + g", data, priors={"x": bounded}, **options).fit()
    again = reloaded(fit, tmp_path)
    assert_same(fit, again, data)
    assert again.residuals("pearson", True).equals(fit.residuals("pearson", True))
    assert_frame_equal(again.draw(100, seed=1).coef_table(), fit.draw(100, seed=1).coef_table())


def test_odd_column_names_survive_in_a_posterior(tmp_path):
    names = {"x": "mg/L", "z": "größe", "g": "trap days", "h": "chain", "y": "theta"}
    data = DATA.rename(columns=names)
    fit = bn.Model("theta ~ s(`mg/L`, k=5) + größe + `trap days` + chain", data).fit()
    posterior = fit.draw(100, seed=1)
    posterior.add_groups(seed=1)
    again = reloaded(posterior, tmp_path)
    assert_same(posterior, again, data)
    xr.testing.assert_identical(again.idata, posterior.idata)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=len(DATA), tz="Europe/Paris"),
        pd.date_range("2020-03-01", periods=len(DATA)),
        pd.period_range("2020-03", periods=len(DATA), freq="M"),
        pd.MultiIndex.from_frame(DATA[["g", "y"]]),
        pd.CategoricalIndex(DATA["g"]),
        pd.Index(DATA["g"] + "/é"),
        pd.Index([1, "a"] * (len(DATA) // 2)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_come_back(index, tmp_path):
    posterior = bn.Model("y ~ x", DATA.set_axis(index)).fit().draw(60, seed=1)
    assert reloaded(posterior, tmp_path).predict().index.equals(index)


@pytest.mark.parametrize(
    "column",
    [
        pd.cut(DATA["x"], 3),
        pd.Categorical([dt.date(2020, 1, 1 + y % 3) for y in DATA.index]),
        pd.Categorical(pd.to_datetime(DATA.index % 3, unit="D", utc=True)),
        pd.to_datetime(DATA.index, unit="D"),
        pd.to_timedelta(DATA.index, unit="h"),
        pd.Categorical(DATA.index % 3),
    ],
    ids=["intervals", "dates", "zoned", "times", "durations", "integers"],
)
def test_levels_and_covariates_of_any_type_come_back(column, tmp_path):
    data = DATA.assign(v=column)
    fit = bn.Model("y ~ v", data).fit()
    assert_same(fit, reloaded(fit, tmp_path), data)


def test_a_table_of_counts_keeps_its_shape(tmp_path):
    table = DATA.groupby(["g", "h"])["y"].sum().to_xarray()
    fit = bn.Model("Freq ~ g + h", table, family="poisson").fit()
    xr.testing.assert_identical(reloaded(fit, tmp_path).fitted, fit.fitted)


def test_arviz_opens_a_sampled_posterior(tmp_path):
    posterior = bn.Model("y ~ s(x, k=5)", DATA).sample(draws=100, tune=100, chains=2, seed=1)
    again = reloaded(posterior, tmp_path)
    assert_same(posterior, again)
    xr.testing.assert_identical(again.idata, posterior.idata)
    with az.from_netcdf(tmp_path / "model.nc") as opened:
        assert_frame_equal(az.summary(opened), az.summary(posterior.idata))


@pytest.mark.parametrize("kind", ["smooths", "effects", "residuals"])
def test_a_loaded_fit_draws_the_same_figure(kind, tmp_path):
    fit = bn.Model("y ~ g + s(log(x), k=5)", DATA).fit()
    assert reloaded(fit, tmp_path).plot(kind)._repr_png_() == fit.plot(kind)._repr_png_()


def test_a_new_process_predicts_the_same(tmp_path):
    fit = bn.Model("y ~ g + te(x, z, k=3)", DATA).fit()
    fit.save(tmp_path / "fit.nc")
    script = "import bayes_nbgam as bn, numpy; numpy.save('out', bn.load('fit.nc').predict())"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), fit.predict(), rtol=1e-13)


def test_a_users_function_is_asked_for_again(tmp_path):
    functions = {"Soft": lambda a: pt.softplus(a)}
    fit = bn.Model("y ~ Soft(1 + x) - 1", DATA, functions=functions).fit()
    with pytest.raises(bn.ModelError, match=r"model.nc.*functions=\{'Soft'"):
        reloaded(fit, tmp_path)
    assert_same(fit, reloaded(fit, tmp_path, functions=functions))


@dataclass(frozen=True)
class Steps:
    edges: np.ndarray
    penalties: tuple[np.ndarray, ...]

    @classmethod
    def train(cls, x, spec):
        jumps = np.diff(np.eye(5), axis=0)
        return cls(np.quantile(x, np.arange(1, 5) / 5), (jumps.T @ jumps,))

    def columns(self, x):
        return np.eye(5)[np.searchsorted(self.edges, x[:, 0])]


def test_a_users_basis_is_asked_for_again_and_not_retrained(tmp_path, monkeypatch):
    monkeypatch.setitem(BASES, "steps", Steps)
    fit = bn.Model("y ~ s(x, bs='steps')", DATA).fit()
    monkeypatch.delattr(Steps, "train")
    assert_same(fit, reloaded(fit, tmp_path))
    monkeypatch.delitem(BASES, "steps")
    with pytest.raises(bn.ModelError, match=r"model.nc.*register_basis\('steps'"):
        load(tmp_path / "model.nc")
    monkeypatch.setitem(BASES, "steps", BASES["tp"])
    with pytest.raises(bn.ModelError, match="saved with the fields"):
        load(tmp_path / "model.nc")


def test_every_family_has_a_tag():
    families = [make(1) if name == "negbin" else make() for name, make in FAMILIES.items()]
    assert {type(family) for family in families} <= TAGS.keys()
