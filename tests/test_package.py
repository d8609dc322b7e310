"""What the package exports, and what importing it costs."""

import subprocess
import sys
import tomllib
from pathlib import Path

import bayes_nbgam as bn


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
    assert bn.__version__ == project["project"]["version"]


def test_every_exported_name_exists():
    assert [name for name in bn.__all__ if not hasattr(bn, name)] == []


def test_fitting_imports_no_sampler_or_plotting_library():
    code = (
        "import sys, bayes_nbgam as bn;"
        "bn.Model('y ~ s(x0)', bn.load_dataset('gamsim')).fit().summary();"
        "heavy = {'pymc', 'arviz', 'nutpie', 'matplotlib', 'xarray', 'dask', 'numba'};"
        "print(*heavy & {*sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
