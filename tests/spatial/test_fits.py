"""Fits with spatial terms: against dense algebra, for areas with no rows, saved, and on Dask."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from spatial.maps import ARCHIPELAGO, MAINLAND, counts, laplacian, squares

import bayes_nbgam as bn
from bayes_nbgam.smooths import precision
from bayes_nbgam.smooths.bases import markov

pytestmark = pytest.mark.filterwarnings("error")

OBJECTS = {
    "near": ARCHIPELAGO,
    "shapes": squares(ARCHIPELAGO),
    "kin": laplacian(ARCHIPELAGO) + 0.5 * np.eye(len(ARCHIPELAGO)),
}
TERMS = {
    "mrf": "s(area, bs='mrf', xt=list(nb=near, polys=shapes))",
    "bym2": "s(area, bs='bym2', xt=list(nb=near, polys=shapes))",
    "re": "s(area, bs='re', xt=list(S=kin))",
}
DATA = counts(ARCHIPELAGO, without=["a02_02"])
EVERY = pd.DataFrame({"area": list(ARCHIPELAGO), "x": 0.0})
each_term = pytest.mark.parametrize("term", TERMS)


@pytest.fixture(autouse=True)
def every_field_is_sparse(monkeypatch):
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)


def model(term, data=DATA, more="", **options):
    return bn.Model(f"y ~ x + {TERMS[term]}{more}", data, functions=OBJECTS, **options)


def dense_bym2(data):
    """Maximise a Poisson model's Laplace REML, with the covariance of the areas written out."""
    field, stems = np.linalg.pinv(laplacian(ARCHIPELAGO)), np.array([x[0] for x in ARCHIPELAGO])
    for stem in "abc":
        at = np.ix_(stems == stem, stems == stem)
        field[at] /= np.exp(np.log(np.diag(field[at])).mean())
    field += np.diag(np.isin(stems, ["i", "j"]))
    areas = data["area"].to_numpy()[:, None] == np.array(list(ARCHIPELAGO))
    x, y = np.column_stack([np.ones(len(data)), data["x"], areas]), data["y"].to_numpy()

    def solve(parameters):
        sd, share = np.exp(parameters[0]), special.expit(parameters[1])
        covariance = sd**2 * (share * field + (1 - share) * np.eye(len(field)))
        penalty, b = np.pad(np.linalg.inv(covariance), (2, 0)), 2 * np.eye(x.shape[1])[0]
        for _ in range(15):
            mu = np.exp(x @ b)
            information = x.T * mu @ x + penalty
            b = b + np.linalg.solve(information, x.T @ (y - mu) - penalty @ b)
        score = np.sum(mu - y * np.log(mu) + special.gammaln(y + 1)) + b @ penalty @ b / 2
        score += sum(np.linalg.slogdet(m)[1] for m in (information, covariance)) / 2
        return score - np.log(2 * np.pi), sd, share, b, np.linalg.inv(information)

    return solve(optimize.minimize(lambda p: solve(p)[0], [0, 0], method="Powell", tol=1e-9).x)


def test_bym2_equals_the_model_with_its_dense_covariance():
    data = DATA[DATA["area"] != "j"]
    data = data.assign(y=data["y"] * (1 + data["area"].str.match("a0[01]")))
    fit, (score, sd, share, b, covariance) = (
        model("bym2", data, family="poisson").fit(),
        dense_bym2(data),
    )
    assert 0.05 < share < 0.95
    assert fit.score == pytest.approx(score, abs=1e-5)
    assert_allclose(fit.variance_components()["estimate"], [sd, share], rtol=2e-3)
    rows = np.column_stack([np.ones(len(EVERY)), np.zeros(len(EVERY)), np.eye(len(EVERY))])
    got = fit.predict(EVERY, kind="link")
    assert_allclose(got["estimate"], rows @ b, atol=2e-4)
    assert_allclose(got["se"], np.sqrt(np.diag(rows @ covariance @ rows.T)), rtol=1e-3)


def test_the_sparse_field_has_the_test_and_reference_df_of_the_dense_one(monkeypatch):
    formula, data = "y ~ x + s(area, bs='mrf', xt=list(nb=near)) + (1 | g)", counts(MAINLAND)
    thin = bn.Model(formula, data, functions={"near": MAINLAND}).fit()
    monkeypatch.setattr(markov, "SPARSE_FROM", 600)
    full = bn.Model(formula, data, functions={"near": MAINLAND}).fit()
    assert_allclose(thin.smooth_table(), full.smooth_table(), rtol=1e-3, atol=1e-3)
    assert thin.rank == full.rank
    assert thin.check().basis["k"].tolist() == full.check().basis["k"].tolist()
    one, other = (fit._fitted.shrinkage.reference_df.sum() for fit in (thin, full))
    assert one == pytest.approx(other, rel=1e-4)


def test_a_product_that_spans_the_levels_of_a_maps_parts_is_identified(monkeypatch):
    data = DATA.assign(part=DATA["area"].str[0] == "a", f=np.arange(len(DATA)) % 3)
    thin = model("mrf", data, " + Mult(part, factor(f))").fit()
    monkeypatch.setattr(markov, "SPARSE_FROM", 600)
    full = model("mrf", data, " + Mult(part, factor(f))").fit()
    assert thin.converged
    assert thin.rank == full.rank
    assert_allclose(thin.fitted, full.fitted, rtol=1e-3)


def test_a_diagonalised_matrix_gives_the_effects_of_a_sparse_one(monkeypatch):
    thin = model("re").fit()
    monkeypatch.setattr(precision, "_MOST_ENTRIES", 0)
    full = model("re").fit()
    assert not full._spec.penalties.dependent
    for table in (bn.Fit.variance_components, bn.Fit.random_effects):
        pd.testing.assert_frame_equal(table(thin), table(full), rtol=1e-3, atol=1e-5)


def test_an_area_without_rows_gets_the_mean_of_its_neighbours():
    table = model("mrf").fit().smooth_estimates().set_index("area")["estimate"]
    assert table["a02_02"] == pytest.approx(table[ARCHIPELAGO["a02_02"]].mean())


def test_to_another_term_an_area_without_rows_is_a_new_level():
    fit = model("mrf", more=" + (1 | area)").fit()
    assert len(fit.random_effects()) == len(EVERY) - 1
    link = fit.predict(EVERY, kind="link")["estimate"].set_axis(EVERY["area"])
    field = fit.smooth_estimates("s(area)").set_index("area")["estimate"]
    assert link["a02_02"] == pytest.approx(fit.coef["Intercept"] + field["a02_02"])


@pytest.mark.parametrize("term", ["bym2", "re"])
def test_random_effects_list_each_area_once(term):
    fit = model(term).fit()
    effects = fit.random_effects().set_index("level")["estimate"][EVERY["area"]]
    assert_allclose(effects + fit.coef["Intercept"], fit.predict(EVERY, kind="link")["estimate"])


@each_term
def test_an_area_that_is_not_on_the_map_is_refused(term):
    with pytest.raises(bn.DataError, match="'atlantis'"):
        model(term).fit().predict(EVERY.assign(area="atlantis"))


@each_term
def test_a_saved_fit_predicts_every_area_as_before(term, tmp_path):
    fit = model(term).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(EVERY), fit.predict(EVERY))
    assert str(loaded.summary()) == str(fit.summary())


@each_term
def test_a_dask_frame_gives_the_fit_in_memory(term):
    lazy, eager = (
        model(term, data, " + (0 + x | area)").fit() for data in (dd.from_pandas(DATA, 3), DATA)
    )
    assert lazy.score == pytest.approx(eager.score)
    assert_allclose(lazy.predict(EVERY), eager.predict(EVERY), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ConvergenceWarning")
@pytest.mark.parametrize("term", ["mrf", "bym2"])
def test_a_loaded_posterior_maps_the_mean_of_its_draws(term, tmp_path):
    fit = model(term).fit()
    fit.draw(400, seed=1).save(tmp_path / "posterior.nc")
    loaded = bn.load(tmp_path / "posterior.nc")
    drawn, mode = (x.smooth_estimates().set_index("area") for x in (loaded, fit))
    assert_allclose(
        loaded.plot().axes[0].collections[0].get_array(), drawn["estimate"][EVERY["area"]]
    )
    assert (abs(drawn["estimate"] - mode["estimate"]) < 0.5 * mode["se"]).all()


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
def test_the_level_of_a_part_gives_way_to_a_term_for_it(monkeypatch):
    data = DATA.assign(offshore=1.0 * ~DATA["area"].isin(MAINLAND))
    thin = model("mrf", data, more=" + offshore").fit()
    monkeypatch.setattr(markov, "SPARSE_FROM", 600)
    full = model("mrf", data, more=" + offshore").fit()
    assert thin._spec.design.pattern is not full._spec.design.pattern is None
    assert thin.coef.notna().all()
    assert_allclose(thin.predict(data), full.predict(data), rtol=1e-3)
