"""Imports point one way, and a fit pays for nothing that only sampling or plotting needs."""

import ast
import subprocess
import sys
from pathlib import Path

import bayes_nbgam

PACKAGE = Path(bayes_nbgam.__file__).parent
LAYERS = [
    *(
        "cache_folder",
        "errors",
        "arrays",
        "progress",
        "data",
        "smooths",
        "formula",
        "frame",
        "calculus",
    ),
    *("families", "nonlinear", "design", "priors", "laplace", "specification", "options"),
    *("graph", "sampling", "plots", "results", "storage", "model", "__init__", "cli", "__main__"),
]
# A result's `save` method hands itself to the layer that knows every kind of result.
ALLOWED = {("results/base.py", "storage")}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bayes_nbgam"):
            inner = node.module.split(".")[1:2] or [alias.name for alias in node.names]
            yield from (name if name in LAYERS else "__init__" for name in inner)


def test_imports_point_one_way():
    backward = set()
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE)
        own = LAYERS.index(name.parts[0].removesuffix(".py"))
        backward |= {(name.as_posix(), x) for x in imported_layers(path) if LAYERS.index(x) > own}
    assert backward == ALLOWED


def test_fitting_imports_no_sampler_or_plotting_library():
    code = (
        "import sys, bayes_nbgam as bn;"
        "bn.Model('y ~ s(x0)', bn.load_dataset('gamsim')).fit().summary();"
        "heavy = {'pymc', 'arviz', 'nutpie', 'matplotlib', 'xarray', 'dask', 'numba'};"
        "print(*heavy & {*sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
