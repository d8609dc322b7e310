"""Under a true model, no check alarms in more than about 5% of data sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_nbgam as bn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")


def is_within_chance(alarms):
    """Tell whether a rate of 5% would give this many alarms in one run of a thousand."""
    return stats.binom.sf(np.sum(alarms) - 1, len(alarms), 0.05) > 0.001


def true_models(rng):
    x = rng.normal(size=80)
    mean = np.exp(1.5 + 0.4 * x)
    y, wins = rng.negative_binomial(2, 2 / (2 + mean)), rng.binomial(10, special.expit(x))
    data = {"x": x, "y": y, "wins": wins, "amount": rng.gamma(2, mean), "capped": np.minimum(y, 8)}
    data["inflated"] = y * (rng.random(80) > 0.25)
    return [
        bn.Model("y ~ x", data),
        bn.Model("capped ~ x", data, censored=y >= 8),
        bn.Model("inflated ~ x", data, family="zinb"),
        bn.Model("amount ~ x", data, family=bn.gamma("log")),
        bn.Model("cbind(wins, 10 - wins) ~ x", data, family="binomial"),
    ]


def test_each_predictive_check_keeps_its_rate():
    rng = np.random.default_rng(0)
    models = [model for _ in range(7) for model in true_models(rng)]
    tables = (m.fit().draw(100, seed=i).ppc(seed=i).table for i, m in enumerate(models))
    alarms = pd.concat(tables)["reading"] != "as the model predicts"
    assert is_within_chance(alarms)
    assert alarms.groupby(level=0).apply(is_within_chance).all()


def alarms_of_check(model_of, count):
    models = (model_of(np.random.default_rng(seed)) for seed in range(count))
    return [bool(model.fit().check().readings) for model in models]


def test_a_steep_binary_response_is_not_taken_for_a_small_basis():
    def model_of(rng):
        x = rng.uniform(-4, 4, 5000)
        data = {"x": x, "y": rng.binomial(1, special.expit(x))}
        return bn.Model("y ~ s(x, bs='cr', k=4, fx=TRUE)", data, family="binomial")

    assert is_within_chance(alarms_of_check(model_of, 20))


def test_many_smooths_share_one_chance_of_a_false_alarm():
    def model_of(rng):
        data = pd.DataFrame(rng.normal(size=(300, 9)), columns=[*"abcdefghy"])
        terms = " + ".join(f"s({x}, bs='cr', k=3, fx=TRUE)" for x in "abcdefgh")
        return bn.Model(f"y ~ {terms}", data, family="gaussian")

    assert is_within_chance(alarms_of_check(model_of, 30))


def test_censoring_is_not_taken_for_overdispersion_or_a_pattern():
    def model_of(rng):
        x = rng.random(200)
        y = rng.poisson(np.exp(3 * x))
        data = {"x": x, "y": np.minimum(y, 6)}
        return bn.Model("y ~ s(x, k=4)", data, family="poisson", censored=y >= 6)

    assert is_within_chance(alarms_of_check(model_of, 10))


def test_random_effects_are_not_blamed_for_concurvity(traps):
    model = bn.Model("y ~ s(x) + (1 | site/g)", traps.assign(copy=traps["x"] + traps["z"] / 50))
    found = model.fit().check()
    assert found.concurvity.loc["s(site)", "observed"] > 0.99
    assert not any("mimic" in reading for reading in found.readings)
    assert "mimic most of s(copy)" in repr(model.update("~ . + s(copy)").fit().check())
