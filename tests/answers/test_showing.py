"""The figures of the answers, and the same questions on the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_nbgam as bn
from bayes_nbgam.cli import main

TABLE, FORMULA = str(Path(__file__).with_name("data.csv")), "y ~ g * h + x + offset(log(hours))"


@pytest.fixture(scope="module")
def model(data):
    return bn.Model(FORMULA, data)


@pytest.mark.parametrize(
    ("kind", "options", "axis"),
    [
        ("avg_predictions", {}, 0),
        ("avg_predictions", {"at": {"x": np.linspace(1, 2, 9)}, "rate": True}, 1),
        ("avg_comparisons", {"variable": "g", "comparison": "ratio"}, 0),
        ("avg_slopes", {"by": "g"}, 0),
        ("hypothesis", {"text": ["x", "g[b] - g[c]"]}, 0),
    ],
)
def test_a_figure_draws_its_table(model, kind, options, axis):
    fit = model.fit()
    figure = fit.plot(kind, **options)
    figure.savefig(io.BytesIO(), dpi=20)
    assert_allclose(
        figure.axes[0].lines[0].get_data()[axis], getattr(fit, kind)(**options)["estimate"]
    )


def test_profiles_over_lags_are_drawn_as_levels():
    days = bn.add_lags(bn.load_dataset("chicago")[:300], "o3", 3, time="date")
    fit = bn.Model("death ~ s(lag, by=o3_lag, k=4)", days, family="poisson").fit()
    figure = fit.plot("avg_predictions", at={"o3_lag": [np.arange(4), np.arange(4) + 1]})
    assert "1, 2, 3, 4" in [x.get_text() for x in figure.axes[0].get_yticklabels()]


def test_one_number_on_the_command_line_is_a_step(capsys):
    assert main(["fit", TABLE, FORMULA, "--compare", "x=0.5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["comparisons"]["rows"][0]["contrast"] == "+0.5"


def test_dropped_terms_and_held_out_scores_are_drawn(model):
    fit, scores = model.fit(), [x.cross_validate(3) for x in (model, model.update("~ . - x"))]
    aic = fit.drop1()["aic"]
    assert_allclose(fit.plot("drop1").axes[0].lines[0].get_xdata(), aic[1:] - fit.aic)
    assert_allclose(scores[0].plot().axes[0].lines[0].get_ydata(), scores[0].folds["elpd"] / 80)
    assert_allclose(
        scores[0].plot(scores[1]).axes[0].lines[0].get_xdata(), -bn.compare(*scores)["delta"]
    )


def test_the_command_line_compares_cross_validates_and_reports(model, tmp_path, capsys):
    flags = (
        "--compare g=c,a --by h --at x=1,2 --rate --adjust holm --folds 3 --cv-groups site --json"
    )
    files = ["--report", str(tmp_path / "report.html"), "--plots", str(tmp_path)]
    assert main(["fit", TABLE, FORMULA, *flags.split(), *files]) == 0
    found = json.loads(capsys.readouterr().out)
    wanted = model.fit().avg_comparisons(
        {"g": ["c", "a"]}, by="h", at={"x": [1, 2]}, rate=True, adjust="holm"
    )
    assert_allclose([row["p_value"] for row in found["comparisons"]["rows"]], wanted["p_value"])
    assert found["cross_validation"]["elpd"] == pytest.approx(
        model.cross_validate(3, groups="site").elpd
    )
    report = (tmp_path / "report.html").read_text()
    assert "g: a - c, x = 2, h = v" in report
    assert "3 folds of whole groups" in report
    assert {"comparisons.png", "cross-validation.png"} <= {x.name for x in tmp_path.iterdir()}


def test_a_question_that_fails_does_not_cost_the_fit(tmp_path, capsys):
    assert (
        main(["fit", TABLE, FORMULA, "--compare", "g=a,d", "--save", str(tmp_path / "fit.nc")]) == 1
    )
    said = capsys.readouterr()
    assert "no level 'd'" in said.err
    assert str(bn.load(tmp_path / "fit.nc").summary()) in said.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--total", "Add --compare"),
        ("--compare gg", "Did you mean 'g'"),
        ("--compare g --at x", "needs values"),
    ],
)
def test_a_bad_flag_is_refused_before_the_fit(flags, message, capsys):
    assert main(["fit", TABLE, FORMULA, *flags.split()]) == 1
    said = capsys.readouterr()
    assert (said.out, message in said.err) == ("", True)
