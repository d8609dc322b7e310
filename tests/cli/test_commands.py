"""Each command gives the library's answers."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_nbgam as bn
from bayes_nbgam import load

PNG = b"\x89PNG"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_fit_prints_the_librarys_summary(run):
    summary = bn.Model("Days ~ Eth + Age", bn.read_table("quine.csv")).fit().summary()
    assert run("fit", "quine.csv", "Days ~ Eth + Age") == (0, f"{summary}\n", "")


def test_model_flags_reach_the_model(run):
    data = bn.load_dataset("seatbelts").assign(w=lambda d: 1 + d["law"], o=lambda d: d["kms"] / 1e4)
    data.to_csv("roads.csv", index=False)
    formula = "DriversKilled ~ law + s(month, bs='cc', k=6)"
    flags = "--theta 50 --link sqrt --weights w --offset o --knots month=0.5,12.5 --method ML"
    prior = "law ~ Normal(mu=-1, sigma=0.1)"
    record = strict(
        run("fit", "roads.csv", formula, *flags.split(), "--prior", prior, "--json").out
    )
    fit = bn.Model(
        formula,
        data,
        family=bn.nb(50, "sqrt"),
        weights="w",
        offset="o",
        knots={"month": [0.5, 12.5]},
        priors={"law": bn.Prior("Normal", mu=-1, sigma=0.1)},
    ).fit(method="ML")
    assert record["score"] == pytest.approx(fit.score)
    assert {row["name"]: row["se"] for row in record["coefficients"]} == pytest.approx(dict(fit.se))
    assert record["smooths"][0]["edf"] == pytest.approx(fit.edf.iloc[0])
    assert record["theta_se"] is None


def test_later_formulas_model_other_parameters(run):
    out = run("fit", "quine.csv", "Days ~ Eth", "zero ~ Sex", "--family", "zinb", "--json").out
    assert len(strict(out)["coefficients"]) == 4
    assert [row["name"] for row in strict(out)["dispersion"]] == ["theta", "alpha"]


def test_a_fit_that_does_not_converge_warns_and_has_its_own_status(run):
    status, out, err = run("fit", "quine.csv", "Days ~ Eth * Age", "--max-iter", "1", "--json")
    assert (status, strict(out)["converged"]) == (3, False)
    assert "--max-iter" in err
    assert strict(out)["warnings"][0] in err


def test_sample_prints_only_json_and_saves_the_draws(run):
    flags = "--draws 100 --tune 100 --chains 2 --seed 1 --json --exponentiate --save draws.nc"
    status, out, err = run("sample", "quine.csv", "Days ~ Eth", *flags.split())
    record, posterior = strict(out), load("draws.nc")
    assert (status, record["chains"], record["draws"]) == (0, 2, 100)
    assert record["exponentiated"][1]["upper"] == posterior.coef_table(True)["upper"].iloc[1]
    assert "sampling" in err


def test_sample_takes_cores_and_a_hierarchical_prior(run):
    flags = ("--draws", "10", "--tune", "10", "--chains", "1", "--cores", "1", "--seed", "1")
    prior = "Age ~ Normal(mu=0, sigma=HalfNormal(sigma=1))"
    assert "Age_sigma" in run("sample", "quine.csv", "Days ~ Age", *flags, "--prior", prior).out


def test_predict_writes_the_saved_models_predictions(run):
    run("fit", "quine.csv", "Days ~ Eth + Age", "--save", "fit.nc")
    Path("new.csv").write_text("Age;Eth;estimate\nF1;N;1\nF3;;2\n")
    expected = load("fit.nc").predict(bn.read_table("new.csv"), level=0.8)
    arguments = ("predict", "fit.nc", "new.csv", "--level", "0.8", "--keep", "estimate")
    out = run(*arguments).out
    table = pd.read_csv(io.StringIO(out))
    assert list(table) == ["estimate (input)", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(table[list(expected)], expected)
    assert run(*arguments, "--output", "out.csv") == (0, "", "")
    assert Path("out.csv").read_text() == out
    assert strict(run(*arguments, "--json").out)["predictions"][1]["se"] is None
    header = run("predict", "fit.nc", "new.csv", "--kind", "terms").out.split("\n")[0]
    assert "Age estimate" in header.split(",")


@pytest.mark.parametrize("label", ["007", "NA"])
def test_predict_reads_labels_as_the_fit_did(run, label):
    Path("sites.csv").write_text("y,site\n" + f"2,{label}\n9,EU\n4,{label}\n30,EU\n" * 5)
    run("fit", "sites.csv", "y ~ site", "--factor", "site", "--save", "fit.nc")
    Path("new.csv").write_text(f"site,day\n{label},1\n")
    record = strict(run("predict", "fit.nc", "new.csv", "--json").out)
    assert record["predictions"][0]["estimate"] == pytest.approx(3)
    assert record["warnings"] == []


def test_a_report_is_one_page_and_plots_are_pngs(run):
    flags = ["--report", "out/page.html", "--plots", "out", "--quiet"]
    assert run("fit", "quine.csv", "Days ~ Eth + (1 | Age)", *flags).err == ""
    plots = {path.stem for path in Path("out").iterdir() if path.read_bytes().startswith(PNG)}
    assert plots == {"smooths", "coefficients", "effects", "residuals"}
    page = Path("out/page.html").read_text()
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 4
    assert "Eth[N]" in page
    assert "<h2>Checks</h2>" in page


def test_the_demo_finds_the_effect_of_the_law(run):
    status, out, err = run("demo")
    assert (status, "warning" in err) == (0, False)
    ratios = re.findall(r"(?:REML|posterior) +(\d\.\d+) +\(", out)
    assert list(map(float, ratios)) == pytest.approx([0.806, 0.81], abs=0.015)
    for name in ("smooths", "predictive-check"):
        assert Path(f"demo-output/{name}.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize("command", [[], ["fit"], ["sample"], ["predict"], ["demo"]])
def test_help_has_examples(run, command):
    status, out, _ = run(*command, "--help")
    assert status == 0
    assert " ".join(["bayes-nbgam", *command]) in out.partition("examples:")[2]


def test_predict_reports_a_new_level(run):
    run("fit", "quine.csv", "Days ~ Eth + (1 | Age)", "--save", "fit.nc")
    Path("new.csv").write_text("Age,Eth\nF9,N\n")
    assert "new levels of 'Age' are zero" in run("predict", "fit.nc", "new.csv").err
