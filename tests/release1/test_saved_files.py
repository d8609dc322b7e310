"""Fits and posteriors that release 1 saved still load, and give the answers that they gave."""

import json

import numpy as np
import pandas as pd
import pytest
from release1 import saved

import bayes_nbgam as bn
from bayes_nbgam.smooths import BASES

FILES = sorted(saved.FOLDER.glob("*.nc"))


@pytest.fixture
def load(monkeypatch):
    monkeypatch.setitem(BASES, "steps", saved.Steps)
    return lambda path: bn.load(path, functions=saved.FUNCTIONS)


def assert_answers(result, path):
    tables = saved.answers(result, saved.rows().head(4))
    recorded = json.loads(path.with_suffix(".json").read_text())
    for name, expected in recorded.items():
        table = tables[name][expected["columns"]]
        assert [*map(str, table.index)] == expected["index"], name
        numbers = np.array(expected["data"], dtype=float)
        np.testing.assert_allclose(table.to_numpy(float), numbers, 1e-7, 1e-10, err_msg=name)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_file_gives_its_old_answers_and_saves_again(path, load, tmp_path):
    result = load(path)
    assert_answers(result, path)
    assert result.formula[0] in result.summary()
    result.save(tmp_path / "again.nc")
    assert_answers(load(tmp_path / "again.nc"), path)


@pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")
@pytest.mark.parametrize("name", ["nb", "zinb", "dref"])
def test_an_old_fit_draws_and_an_old_posterior_gains_groups(name, load):
    fit, posterior = (load(saved.FOLDER / f"{name}_{kind}.nc") for kind in ("fit", "posterior"))
    assert list(fit.draw(50, seed=1).coef_table().index) == list(fit.coef.index)
    groups = posterior.add_groups(seed=1)
    assert np.isfinite(groups["log_likelihood"]["y"]).all()
    assert np.isfinite(groups["log_prior"]["coef"]).all()


def test_quick_draws_have_the_distribution_that_release_1_gave():
    # Release 1's means and standard deviations of 20,000 draws: the intercept, theta, alpha, sds.
    means = np.array([1.60058, 2.61757, 0.38688, 0.40008, 2.17369])
    sds = np.array([0.03981, 0.29544, 0.04352, 0.2736, 0.65519])
    drawn = bn.Model("y ~ s(x1) + s(x2)", bn.load_dataset("gamsim")).fit().draw(4000, seed=2)
    table = pd.concat([drawn.coef_table(dispersion=True), drawn.variance_components()])
    error = sds * np.sqrt(1 / 4000 + 1 / 20_000)
    assert (np.abs(table["estimate"] - means) < 4 * error).all()
    np.testing.assert_allclose(table["se"], sds, rtol=0.12)


def test_every_model_has_its_files(monkeypatch):
    monkeypatch.setitem(BASES, "steps", saved.Steps)
    models = saved.models(saved.rows())
    expected = {f"{name}_fit" for name in models}
    expected |= {f"{name}_posterior" for name, x in models.items() if x.family.has_likelihood}
    assert expected <= {path.stem for path in FILES}
