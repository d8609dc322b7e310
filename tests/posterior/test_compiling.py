"""What is compiled, when, and what happens when that goes wrong."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core import event

import bayes_nbgam as bn
from bayes_nbgam.sampling import cache, compiling
from bayes_nbgam.sampling.density import LogDensity
from bayes_nbgam.sampling.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

# Prints how many functions Numba compiled, and a draw.
SCRIPT = """
import sys, bayes_nbgam as bn
from numba.core import event
model = bn.Model(sys.argv[1], bn.load_dataset("quine"), family="poisson")
with event.install_recorder("numba:compile") as record:
    posterior = model.sample(draws=300, tune=100, chains=1, seed=1, progress=False)
print(len(record.buffer), posterior.idata["posterior"]["coef"].values[0, -1, 0])
"""


def form_of(model):
    return LogDensity(Space(model.to_pymc()), None).form.name


def in_new_process(folder, formula="Days ~ Eth"):
    # With no PATH, there is no C compiler to find.
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir='{folder}'", "PATH": ""}
    command = [sys.executable, "-c", SCRIPT, formula]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    count, draw = run.stdout.split()
    return int(count), float(draw)


def test_the_form_ignores_the_formulas_size_and_numbers(rows):
    named = [{"s(x)": bn.Prior("HalfStudentT", nu=nu, sigma=1)} for nu in (3, 7)]
    models = [
        bn.Model("y ~ s(x0) + s(x1) + s(x2) + s(x3)", bn.load_dataset("gamsim")),
        bn.Model("y ~ g * z + te(x, z, k=3) + offset(log(w))", rows),
        *(bn.Model("y ~ s(x, bs='cc')", rows.head(50), priors=priors) for priors in named),
    ]
    names = set(map(form_of, models))
    assert len(names) == 1
    assert None not in names
    assert form_of(models[1].update(family=bn.nb(link="sqrt"))) not in names


def test_the_compiled_density_is_numpys_and_serves_a_second_model(rows):
    for i, model in enumerate(
        [bn.Model("y ~ s(x)", rows), bn.Model("y ~ g + s(x) + s(z)", rows[9:])]
    ):
        with event.install_recorder("numba:compile") as record:
            density = LogDensity(Space(model.to_pymc()), contextlib.nullcontext)
        assert not (i and record.buffer)
        for position in (
            np.random.default_rng(0).standard_normal((3, len(density.space.centre))) * 2
        ):
            found, expected = (np.append(*f(position)) for f in (density, density.uncompiled))
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        assert np.isnan(density(position * np.nan)[0])


def test_a_short_job_a_fit_and_the_graph_compile_nothing(rows):
    model = bn.Model("v ~ x", rows, family=bn.inverse_gaussian("identity"))
    with event.install_recorder("numba:compile") as record:
        model.fit().draw(50)
        model.prior_predictive(draws=5)
        model.sample(draws=20, tune=20, chains=1)
    assert not record.buffer


def test_a_cache_saves_compiling_and_its_faults_cost_only_time(tmp_path):
    count, draw = in_new_process(tmp_path)
    assert count > 0
    assert in_new_process(tmp_path, "Days ~ Age * Sex")[0] == 0
    (file,) = (tmp_path / "bayes_nbgam").iterdir()
    damaged = bytearray(file.read_bytes())
    damaged[len(damaged) // 4] ^= 1
    file.write_bytes(damaged)
    assert in_new_process(tmp_path) == (count, draw)
    assert in_new_process(tmp_path) == (0, draw)
    # Nobody can make a folder inside a file, not even root.
    assert in_new_process(file / "cache") == (count, draw)


def test_a_file_that_cannot_be_written_is_passed_over(rows, monkeypatch):
    density = LogDensity(Space(bn.Model("y ~ s(x)", rows).to_pymc()), contextlib.nullcontext)
    result = cache.find(density.form.name)
    monkeypatch.setattr(cache, "_path", lambda _: cache.Path(__file__, "nowhere"))
    cache.keep("another form", result)
    assert cache.find("another form") is result


def test_a_status_line_shows_only_while_compiling(rows, capfd, monkeypatch):
    model = bn.Model("y ~ s(x)", rows)
    name = form_of(model)
    model.sample(draws=200, chains=1, progress=False)
    model.sample(draws=200, chains=1, progress=True)
    assert "Compiling" not in capfd.readouterr().err
    result = cache.find(name)
    monkeypatch.setattr(cache, "find", lambda _: None)
    monkeypatch.setattr(compiling, "_built", lambda *_: result)
    model.sample(draws=200, chains=1, progress=True)
    assert "Compiling" in capfd.readouterr().err


def test_the_draws_do_not_depend_on_the_cores_or_the_name_of_the_seed(rows):
    model = bn.Model("y ~ s(x)", rows)
    first = model.sample(draws=100, seed=3, cores=1).idata["posterior"]
    assert first.equals(model.sample(draws=100, random_seed=3, cores=3).idata["posterior"])
    with pytest.raises(bn.ModelError, match="another name"):
        model.sample(seed=1, random_seed=1)
    with pytest.raises(bn.ModelError, match="cores must be"):
        model.sample(cores=0)


def test_an_operation_of_the_users_compiles_but_is_not_kept(rows):
    @pytensor.wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def stepped(x):
        return np.asarray(np.floor(x) + 10)

    stepped.pullback = lambda inputs, *_: [pt.zeros_like(inputs[0])]
    with bn.Model("y ~ 1", rows, family="poisson").to_pymc() as graph:
        pm.Potential("steps", stepped(graph["coef"][0]))
    with pytest.warns(UserWarning, match="object mode"):
        density = LogDensity(Space(graph), contextlib.nullcontext)
    assert density.form.name is None
    position = np.array([0.3])
    assert density(position)[0] == pytest.approx(density.uncompiled(position)[0], rel=1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no SIGINT to one process")
@pytest.mark.parametrize("stage", ["_built", "_start"])
def test_ctrl_c_raises_while_compiling_and_while_sampling(stage, rows):
    """Neither would ever end by itself."""
    bn.Model("y ~ s(x)", rows).sample(draws=100)
    code = f"""
import signal, threading, bayes_nbgam as bn
from bayes_nbgam.sampling import cache, compiling, nuts
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
start = nuts._start
def announce(*given):
    if threading.current_thread() is not threading.main_thread():
        print("started", flush=True)
    return start(*given) if {stage == "_start"} else threading.Event().wait()
if {stage == "_start"}:
    nuts._start = announce
else:
    compiling._built, cache.find = announce, lambda _: None
try:
    bn.Model("y ~ s(x0)", bn.load_dataset("gamsim")).sample(tune=10**8, progress=False)
except KeyboardInterrupt:
    raise SystemExit(42)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert "started" in child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.wait(120) == 42
        finally:
            child.kill()
