import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.checks.ppc import _compared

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


def test_censored_counts_are_not_taken_at_face_value(data):
    capped = data.assign(y=data["y"].clip(upper=10), more=data["y"] >= 10)
    assert checked("y ~ x", capped, censored="more").table.loc["maximum", "observed"] > 20
    assert checked("y ~ x", capped).table.loc["maximum", "reading"] != AGREES


@given(
    new=st.lists(st.integers(0, 6) | st.floats(0, 6), min_size=1, max_size=250),
    observed=st.integers(-1, 7) | st.floats(-1, 7),
    alpha=st.sampled_from([0.01, 0.05, 0.1, 0.5]) | st.floats(0.001, 0.999),
)
@example(new=list(range(39)), observed=-1, alpha=0.05)
@example(new=list(range(40)), observed=-1, alpha=0.05)
@settings(derandomize=True, database=None, deadline=None, max_examples=200)
def test_a_statistic_is_outside_its_interval_just_when_its_p_value_is_small(new, observed, alpha):
    _, lower, upper, p_value, reading = _compared("maximum", observed, np.array(new, float), alpha)
    assert (lower <= observed <= upper) == (p_value >= alpha)
    assert observed >= lower or "lower" in reading
    assert observed <= upper or "higher" in reading


@pytest.mark.parametrize(
    ("formula", "family"),
    [("inflated ~ x", "nb"), ("y ~ x", "poisson"), ("amount ~ x", "gaussian")],
)
@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_the_interval_the_p_value_and_the_reading_agree_at_every_level(data, formula, family):
    posterior = bn.Model(formula, data[:60], family=family).fit().draw(199, seed=1)
    for alpha in (0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8):
        found = posterior.ppc(seed=1, level=1 - alpha)
        table = found.table
        inside = table["observed"].between(table["lower"], table["upper"])
        assert inside.equals(table["p_value"] >= alpha)
        assert inside.equals(table["reading"] == AGREES)
    distance = np.abs(found.plot().axes[-1].lines[-1].get_ydata()).max()
    assert distance == pytest.approx(table.loc["LOO-PIT", "observed"])


def test_a_level_beyond_the_reach_of_the_replicates_gets_a_warning(gam_draws):
    with pytest.warns(bn.ModelWarning, match="400 replicates are too few"):
        found = gam_draws.ppc(seed=1, level=0.999)
    assert np.isfinite(found.plot().axes[1].get_xlim()).all()


@pytest.mark.parametrize(
    ("formula", "family", "tails"),
    [
        ("I(y ^ 2) ~ x", "nb", ["or more"]),
        ("I(y + 500) ~ x", "poisson", ["or less", "or more"]),
        ("amount ~ x", "gaussian", ["or less", "or more"]),
        ("I(wins > 5) ~ x", "binomial", []),
    ],
)
def test_a_rootogram_holds_every_row_and_names_its_open_bins(data, formula, family, tails):
    found = checked(formula, data, family=family)
    assert_allclose(found.rootogram[["observed", "expected"]].sum(), len(data))
    ax = found.plot().axes[0]
    labels = [x.get_text().split("\n") for x in ax.get_xticklabels()]
    assert [lines[1] for lines in labels if len(lines) > 1] == tails
    assert sum(bar.get_height() ** 2 for bar in ax.patches) == pytest.approx(len(data))
    if family == "nb":
        least = int(labels[-1][0].replace(",", ""))
        assert found.rootogram["observed"].iloc[-1] == (data["y"] ** 2 >= least).sum() > 0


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
