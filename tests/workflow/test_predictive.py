import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn

AGREES = "as the model predicts"


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    x = rng.normal(size=n)
    mean = np.exp(2 + 0.4 * x)
    y = rng.negative_binomial(4, 4 / (4 + mean))
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "inflated": y * (rng.random(n) > 0.25),
            "amount": rng.gamma(2, mean / 2),
            "wins": (wins := rng.binomial(10, 1 / (1 + np.exp(-x)))),
            "losses": 10 - wins,
        }
    )


def checked(formula, data, **options):
    return bn.Model(formula, data, **options).fit().draw(400, seed=1).ppc(seed=1)


def test_a_poisson_fit_to_nb_data_is_flagged(data):
    readings = checked("y ~ x", data, family="poisson").table["reading"]
    assert readings["dispersion"] == "more spread than the model predicts"
    assert readings["LOO-PIT"] == "most predictions are too narrow"


def test_an_nb_fit_to_zero_inflated_data_is_flagged(data):
    found = checked("inflated ~ x", data)
    assert found.table.loc["share of zeros", "reading"] == "more zeros than the model predicts"
    assert found.table.loc["share of zeros", "observed"] == (data["inflated"] == 0).mean()
    assert "more zeros" in repr(found)
    assert "<img" in found._repr_html_()


def test_a_gaussian_fit_to_skewed_data_is_flagged(data):
    table = checked("amount ~ x", data, family="gaussian").table
    assert table.loc["skewness", "reading"] == "more skew to the right than the model predicts"


def test_the_right_models_pass_but_for_what_chance_explains(data):
    families = {
        "y": "nb",
        "inflated": "zinb",
        "amount": bn.gamma(link="log"),
        "cbind(wins, losses)": "binomial",
    }
    table = pd.concat(checked(f"{y} ~ x", data, family=f).table for y, f in families.items())
    # Each of these 16 checks has up to a 5% chance of a false alarm.
    assert len(table) == 16
    assert (table["reading"] != AGREES).sum() <= 1
    assert set(table["reading"].drop("maximum")) == {AGREES}


def test_censored_counts_are_not_taken_at_face_value(data):
    capped = data.assign(y=data["y"].clip(upper=10), more=data["y"] >= 10)
    assert set(checked("y ~ x", capped, censored="more").table["reading"]) == {AGREES}
    assert checked("y ~ x", capped).table.loc["maximum", "reading"] != AGREES


def test_frequency_weights_give_the_check_of_the_repeated_rows(data):
    counted = data["y"].value_counts().rename("n").reset_index()
    short, long = checked("y ~ 1", counted, weights="n"), checked("y ~ 1", data)
    assert_allclose(short.rootogram["observed"], long.rootogram["observed"])
    columns = ["observed", "lower", "upper"]
    assert_allclose(*(x.table.loc["dispersion", columns].tolist() for x in (short, long)), 0.05)


def test_chunks_add_up_to_the_whole(gam_draws, monkeypatch):
    whole = gam_draws.ppc(seed=1)
    monkeypatch.setattr(type(gam_draws._fitted.draws), "chunk_rows", 64)
    parts = gam_draws.ppc(seed=1)
    assert_allclose(parts.table["observed"][:3], whole.table["observed"][:3])
    assert_allclose(parts.rootogram["observed"], whole.rootogram["observed"])
