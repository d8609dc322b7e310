"""The less usual families and bases go through the whole workflow, from a fit to a saved file."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from benchmarks.simulation import counts

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::bayes_nbgam.ModelWarning")

CURVE = " ~ s(x, k=5)"
FAMILIES = {
    "zipoisson": ["inflated" + CURVE, "zero ~ z"],
    "hurdle_poisson": ["inflated ~ s(x, k=5) | z"],
    "truncated_poisson": ["I(steady + 1)" + CURVE],
    "nb1": ["y" + CURVE],
    "zinb1": ["inflated" + CURVE, "phi ~ z"],
    "genpois": ["steady" + CURVE],
    "hurdle_genpois": ["I(steady * (inflated > 0))" + CURVE],
    "tw": ["catch" + CURVE],
    "betar": ["cover" + CURVE],
    "gaussian": ["height" + CURVE, "scale ~ z"],
}
TERMS = (
    "t2(x, z, k=3)",
    "s(x, k=5) + s(g, x, bs='sz', k=4)",
    "s(x, bs='gp') + s(z, bs='ds', k=5)",
    "s(lat, lon, bs='sos', k=12)",
    "s(x, bs='ad', k=12, m=3)",
    "s(x, bs='cv', k=6) + s(z, bs='mpi', k=5)",
)
MODELS = [
    *((formulas, family) for family, formulas in FAMILIES.items()),
    *(([f"y ~ {terms}"], "nb") for terms in TERMS),
]


def simulated(n=200):
    rng = np.random.default_rng(6)
    x, z = rng.uniform(size=(2, n))
    mu = np.exp(0.5 + np.sin(3 * x) + z)
    y = counts(rng, mu, 4.0)
    columns = {
        "x": x,
        "z": z,
        "lat": 160 * x - 80,
        "lon": 360 * z - 180,
        "g": rng.choice(list("abc"), n),
        "y": y,
        "inflated": y * (rng.uniform(size=n) > 0.3),
        "steady": rng.binomial(20, np.exp(np.sin(3 * x)) / 5),
        "catch": rng.gamma(rng.poisson(np.sqrt(mu) / 2), 2 * np.sqrt(mu)),
        "cover": rng.beta(mu, 6),
        "height": rng.normal(np.sin(3 * x), np.exp(z - 1)),
    }
    return pd.DataFrame(columns)


DATA = simulated()


@pytest.fixture(scope="module", params=MODELS, ids=lambda case: f"{case[1]} {case[0][0]}")
def fitted(request):
    model = bn.Model(request.param[0], DATA, family=request.param[1])
    return model, model.fit()


def test_a_saved_fit_predicts_checks_and_plots_as_before(fitted, tmp_path):
    fit = fitted[1]
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert fit.converged
    assert str(loaded.summary()) == str(fit.summary())
    assert str(loaded.check(seed=1)) == str(fit.check(seed=1))
    assert_frame_equal(loaded.predict(DATA[:20]), fit.predict()[:20], rtol=1e-10)
    figure = loaded.plot()
    figure.savefig(io.BytesIO(), dpi=20)
    assert len(figure.axes) >= len(fit.edf)


def test_nuts_finds_the_curve_of_the_fit(fitted, tmp_path):
    model, fit = fitted
    posterior = model.sample(draws=100, tune=60, chains=1, seed=1, progress=False)
    drawn, found = (result.predict(kind="link") for result in (posterior, fit))
    assert ((drawn["estimate"] - found["estimate"]) / found["se"]).abs().mean() < 0.5
    assert (drawn["se"] / found["se"]).mean() == pytest.approx(1.1, abs=0.3)
    assert posterior.loo().elpd == pytest.approx(-fit.aic / 2, abs=5)
    assert posterior.ppc(seed=1).table["p_value"].notna().all()
    posterior.save(tmp_path / "posterior.nc")
    assert_frame_equal(bn.load(tmp_path / "posterior.nc").predict(kind="link"), drawn)


@pytest.mark.parametrize("name", ["genpois", "zinb1", "tw", "betar", "gaussian"])
def test_the_right_family_has_normal_quantile_residuals_and_intervals_that_cover(name):
    fit = bn.Model(FAMILIES[name], DATA, family=name).fit()
    assert fit.residuals("quantile", seed=1).std() == pytest.approx(1, abs=0.1)
    new = fit.predict(kind="observation", level=0.8)
    inside = DATA[FAMILIES[name][0].split()[0]].between(new["lower"], new["upper"]).mean()
    assert 0.74 < inside < (0.95 if fit.family.is_discrete or name == "tw" else 0.86)


@pytest.mark.parametrize(
    ("flags", "family", "response"),
    [
        ("--family zip", bn.zipoisson(), "inflated"),
        ("--family nbinom1 --link sqrt", bn.nb1("sqrt"), "y"),
        ("--family tweedie --power 1.3", bn.tweedie(1.3), "catch"),
        ("--family tw --power 1.2,1.8", bn.tw(a=1.2, b=1.8), "catch"),
        ("--family betar --eps 0.2", bn.betar(eps=0.2), "cover"),
    ],
)
def test_the_command_line_fits_the_same_family(flags, family, response, tmp_path, capsys):
    DATA.to_csv(table := tmp_path / "in.csv", index=False)
    assert main(["fit", str(table), f"{response} ~ x", *flags.split(), "--json"]) == 0
    found, fit = (
        json.loads(capsys.readouterr().out),
        bn.Model(f"{response} ~ x", DATA, family=family).fit(),
    )
    for name in ("loglik", "theta", "phi", "scale", "power"):
        assert np.float64(found[name]) == pytest.approx(getattr(fit, name), nan_ok=True)
