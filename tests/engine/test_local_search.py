"""`search="local"` and the record of a move. Scores are those of mgcv 1.8-41."""

import json

import pytest

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from benchmarks.random_models import random_model

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.BoundaryWarning")


@pytest.mark.parametrize(
    ("seed", "mgcv"),
    [
        pytest.param(189, 870.960192371, id="REML"),
        pytest.param(330, 3151.70900559, id="ML"),
        pytest.param(73, 0.122492325716, id="UBRE"),
        pytest.param(347, 0.194147772325, id="GCV"),
    ],
)
def test_the_local_search_stops_where_mgcv_does_and_the_global_one_records_both(seed, mgcv):
    case = random_model(seed)
    local, best = case.fit(search="local"), case.fit()
    assert local.score == pytest.approx(mgcv, rel=1e-5)
    assert local.convergence.minima == ()
    assert best.score < local.score
    assert best.convergence.minima == pytest.approx((local.score, best.score), rel=1e-12)


def test_a_move_takes_one_line_of_the_summary_and_survives_saving(tmp_path):
    fit = random_model(189).fit()
    fit.save(tmp_path / "fit.nc")
    loaded = bn.load(tmp_path / "fit.nc")
    assert loaded.convergence.minima == fit.convergence.minima
    (line,) = (line for line in str(loaded.summary()).splitlines() if 'search="local"' in line)
    assert all(f"{score:.7g}" in line for score in fit.convergence.minima)


def test_the_command_line_takes_the_search_and_reports_both_minima(tmp_path, capsys):
    case, records = random_model(189), []
    case.data.to_csv(path := tmp_path / "rows.csv", index=False)
    for flags in ([], ["--search", "local"]):
        assert main(["fit", str(path), case.formula, "--json", *flags]) == 0
        records.append(json.loads(capsys.readouterr().out))
    best, local = records
    assert best["convergence"]["minima"] == pytest.approx([local["score"], best["score"]])


def test_a_search_that_stays_records_no_move():
    model = bn.Model("y ~ s(x2)", bn.load_dataset("gamsim"))
    fit = model.fit()
    assert fit.convergence.minima == ()
    assert "search" not in str(fit.summary())
    assert model.fit(search="local").score == fit.score


@pytest.mark.parametrize("search", ["Local", "best", None, True])
def test_an_unknown_search_is_refused(search):
    with pytest.raises(bn.ModelError, match="search cannot be.*local"):
        bn.Model("y ~ s(x2)", bn.load_dataset("gamsim")).fit(search=search)
