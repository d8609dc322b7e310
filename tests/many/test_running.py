"""The forms of responses, bad ones among them, and runs that are saved, killed or shared out."""

import io
import os
import signal
import subprocess
import sys
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from many.many_cases import CURVE, simulated
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import bayes_nbgam as bn
from bayes_nbgam.cli import main
from bayes_nbgam.many import blocks, running

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ExtrapolationWarning")

DATA, COUNTS = simulated()
NUMBERED = DATA.reset_index(drop=True)


@pytest.fixture(scope="module")
def fits():
    return bn.fit_many(CURVE, DATA, COUNTS, reduced="~ t + offset(depth)")


def annotated():
    return anndata.AnnData(
        sparse.csr_matrix(COUNTS.to_numpy("f4")), DATA, pd.DataFrame(index=COUNTS.columns)
    )


FORMS = {
    "array": lambda: (DATA, COUNTS.to_numpy()),
    "sparse": lambda: (DATA, sparse.coo_array(COUNTS.to_numpy())),
    "anndata": lambda: (annotated(), annotated()),
    "shuffled": lambda: (DATA, COUNTS[::-1].astype("Int64")),
    "columns": lambda: (DATA.join(COUNTS), list(COUNTS)),
    "polars": lambda: (pl.from_pandas(DATA), pl.from_pandas(COUNTS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table_in_the_order_of_the_columns(form, fits):
    found = bn.fit_many(CURVE, *FORMS[form]())
    assert_allclose(found.smooth_table(), fits.smooth_table())
    assert list(fits.table().index) == list(fits.smooth_table().index.unique(0)) == list(COUNTS)
    assert found[found.names[1]].theta == pytest.approx(fits.table()["theta"].iloc[1], rel=1e-5)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    matrix = sparse.eye_array(3000, 20_000, format="csc")
    tracemalloc.start()
    with pytest.warns(bn.ModelWarning, match="20,000 with too few counts"):
        bn.fit_many("~ t", {"t": np.arange(3000)}, matrix, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * 20_000 * 2


def test_bad_responses_get_a_status_and_one_warning_and_leave_the_rest_alone(fits):
    y, first = COUNTS.iloc[:, 0], np.arange(len(DATA)) == 0
    bad = {
        "zeros": (0, "too few counts", "0 values above zero"),
        "one": (first * 900, "too few counts", "1 value above zero"),
        "absent": (np.nan, "too few counts", "0 values"),
        "negative": (y - 1, "failed", "must hold counts"),
        "rate": (y / 7, "failed", "must hold counts"),
        "infinite": (np.where(first, np.inf, y), "failed", "cell 0 is not a finite number"),
        "text": ("many", "failed", "not a finite number"),
        "even": (np.rint(9 * np.exp(DATA["depth"])), "no overdispersion", "Poisson"),
    }
    with pytest.warns(bn.ModelWarning, match="3 with too few counts.*4 that failed") as warned:
        found = bn.fit_many(CURVE, DATA, COUNTS.assign(**{k: x[0] for k, x in bad.items()}))
    assert len(warned) == 1
    for name, (_, status, reason) in bad.items():
        assert found.table().loc[name, "status"] == status
        assert reason in found.table().loc[name, "reason"]
    assert_allclose(found.coef_table()["se"][: len(fits)], fits.coef_table()["se"], rtol=1e-5)
    assert found.predict("t", n=3).loc["zeros", "estimate"].isna().all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("y ~ t", DATA, COUNTS), {}, "start the formula with '~'"),
        (("~ t", DATA, COUNTS.to_numpy().T), {}, "Transpose"),
        (("~ t", DATA, COUNTS.rename(index=str.upper)), {}, "different labels"),
        (("~ t", DATA, COUNTS.rename(columns=lambda _: "a")), {}, "Several responses"),
        (("~ t", NUMBERED.sort_values("t"), COUNTS.reset_index(drop=True)), {}, "another order"),
        (("~ t", NUMBERED[:99], COUNTS.reset_index(drop=True)), {}, "150 rows, but the data"),
        (("~ t", DATA, COUNTS["g1"]), {}, "a column for each response"),
        (("~ t", DATA, COUNTS), {"famly": "nb"}, "Did you mean 'family'"),
        (("~ t", DATA, COUNTS), {"method": "reml"}, "REML"),
        (("~ t", DATA, COUNTS), {"family": "quasipoisson", "reduced": "~ 1"}, "quasi family"),
    ],
)
def test_bad_input_is_refused_before_any_fit(arguments, options, message):
    with pytest.raises(bn.ModelError, match=message):
        bn.fit_many(*arguments, **options)


def test_a_level_of_zeros_is_in_doubt_and_the_reduced_test_finds_it():
    marker = COUNTS[["g12"]].mul(DATA["arm"] == "a", axis=0)
    with pytest.warns(bn.ModelWarning, match="1 whose fit is in doubt"):
        found = bn.fit_many("~ arm", DATA, marker, reduced="~ 1")
    assert found.table()["p_value"].item() < 1e-10


def test_a_grid_is_that_of_a_single_fit_and_is_drawn(fits):
    table, best = fits.predict("t", at={"depth": 0}), fits.table()["p_value"].idxmin()
    assert_allclose(table.loc[best], fits[best].effects("t", at={"depth": 0}), rtol=1e-4)
    top, heat = fits.plot("top", top=2, at={"depth": 0}), fits.plot("heatmap")
    assert top.axes[0].get_title().startswith(f"{best} (q = ")
    assert_allclose(top.axes[0].lines[0].get_ydata(), table.loc[best, "estimate"])
    assert (np.diff(heat.axes[0].collections[0].get_array().argmax(axis=1)) >= 0).all()
    with pytest.raises(KeyError, match="Did you mean 'g1'"):
        fits["G1"]


@pytest.mark.parametrize("family", ["nb", "nb1"])
def test_a_file_gives_everything_back(family, tmp_path):
    fits = bn.fit_many(CURVE, DATA, COUNTS.iloc[:, :2], family=family, reduced="~ offset(depth)")
    fits.save(tmp_path / "fits.nc")
    loaded = bn.load(tmp_path / "fits.nc")
    for method in ("table", "coef_table", "smooth_table", "predict"):
        assert_frame_equal(getattr(loaded, method)(), getattr(fits, method)())
    assert repr(loaded) == repr(fits)
    assert loaded["g11"].aic == pytest.approx(fits["g11"].aic)


KILLED = """
import os, signal, sys
import bayes_nbgam as bn
from bayes_nbgam.many import blocks, running
from many.many_cases import CURVE, simulated
blocks._MOST_BATCHED, write, written = 2, running.Checkpoint.write, []
def fatal(*arguments):
    written.append(write(*arguments))
    if len(written) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
running.Checkpoint.write = fatal
bn.fit_many(CURVE, *simulated(), checkpoint=sys.argv[1])
"""


def test_a_killed_run_resumes_with_the_same_result(tmp_path, monkeypatch, capsys):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, "-c", KILLED, tmp_path], env=environment, check=False)
    assert run.returncode == -signal.SIGKILL
    next(tmp_path.iterdir()).write_bytes(b"cut short")
    monkeypatch.setattr(blocks, "_MOST_BATCHED", 2)
    resumed = bn.fit_many(CURVE, DATA, COUNTS, checkpoint=tmp_path, progress=True)
    assert "Responses: 8 of 8" in capsys.readouterr().err
    assert_frame_equal(resumed.table(), bn.fit_many(CURVE, DATA, COUNTS).table(), rtol=1e-9)
    for data, counts in ((DATA.assign(depth=0.0), COUNTS), (DATA, COUNTS + 1)):
        bn.fit_many(CURVE, data, counts, checkpoint=tmp_path, progress=True)
        assert "Responses: 12 of 12" in capsys.readouterr().err


def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_BATCHED", 2)
    data, counts = simulated(150, 40)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())

        def kill(*_):
            # The first blocks are in, and others are under way.
            if len(victims) == 2:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(running.Checkpoint, "write", kill)
        with monkeypatch.context() as patch:
            patch.setattr(running, "_on_threads", None)
            found = bn.fit_many(CURVE, data, counts, checkpoint=tmp_path)
    assert len(victims) == 1
    assert_frame_equal(found.smooth_table(), bn.fit_many(CURVE, data, counts).smooth_table())


@pytest.mark.parametrize("source", ["one table", "two tables", "row names", "h5ad", "layer"])
def test_the_command_line_gives_the_same_tests(source, fits, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.join(COUNTS).to_csv("both.csv", index=False)
    DATA.to_csv("rows.csv", index_label="cell")
    COUNTS[::-1].to_csv("counts.csv", index_label="Cell" if source == "two tables" else "")
    (cells := annotated()).layers["raw"] = COUNTS.to_numpy()
    cells.X = cells.X / 3 if source == "layer" else cells.X
    cells.write_h5ad("cells.h5ad")
    path, *flags = {
        "one table": "both.csv --responses g12,g11:g1 --save fits.nc --plots figures",
        "two tables": "rows.csv --counts counts.csv",
        "row names": "rows.csv --counts counts.csv",
        "h5ad": "cells.h5ad",
        "layer": "cells.h5ad --layer raw",
    }[source].split()
    assert main(["many", path, CURVE, "--reduced", "~ t + offset(depth)", *flags]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    assert_allclose(table["p_value"], fits.table()["p_value"], rtol=1e-4)
    assert_allclose(table["s(t) q_value"], fits.smooth_table()["q_value"], rtol=1e-3)
    if source == "one table":
        assert len(bn.load("fits.nc")) == 12
        assert sorted(os.listdir("figures")) == ["heatmap.png", "top.png"]


@pytest.mark.parametrize("flags", ["--month-first", "--skip-rows 2", "--missing n/a", "--sheet X"])
def test_a_flag_for_tables_is_refused_with_an_h5ad_file(flags, tmp_path, capsys):
    annotated().write_h5ad(path := tmp_path / "cells.h5ad")
    assert main(["many", str(path), CURVE, *flags.split()]) != 0
    assert f"{flags.split()[0]} is for reading a table" in capsys.readouterr().err


def test_a_response_that_is_also_a_covariate_is_named():
    with pytest.raises(bn.FormulaError, match="'g1' is among the responses"):
        bn.fit_many("~ t + log1p(g1)", DATA.join(COUNTS), ["g1", "g2"])
    with pytest.raises(bn.FormulaError) as caught:
        bn.fit_many("~ s(t, k=5, bs='zz')", DATA, {"s": COUNTS["g1"], "k": COUNTS["g2"]})
    assert "among the responses" not in str(caught.value)


def test_the_command_line_counts_the_rows_that_it_leaves_out(tmp_path, capsys):
    rows = DATA.assign(t=DATA["t"].where(np.arange(len(DATA)) > 1)).join(COUNTS)
    rows.to_csv(path := tmp_path / "both.csv", index=False)
    assert main(["many", str(path), "~ t", "--responses", "g1,g2"]) == 0
    assert "left out 2 rows with a missing value" in capsys.readouterr().err
