"""Import PyTensor, even where it cannot write to its cache, as in a read-only container.

PyTensor refuses to start there. It then gets a temporary folder, which costs only compiling again.
"""

import atexit
import importlib
import os
import shutil
import sys
import tempfile


def _import_pytensor() -> None:
    config = importlib.import_module("pytensor").config
    # Its Numba back end makes this folder when it is first imported.
    (config.base_compiledir / "numba").mkdir(parents=True, exist_ok=True)


def _import_with_temporary_cache() -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] == "pytensor"]:
        del sys.modules[name]
    folder = tempfile.mkdtemp(prefix="bayes_nbgam_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Of two settings the later counts. Child processes need it too, so it stays.
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    ours = f"base_compiledir='{folder}',compiledir='{os.path.join(folder, 'compiledir')}'"
    os.environ["PYTENSOR_FLAGS"] = f"{flags},{ours}"
    _import_pytensor()


if "pytensor" not in sys.modules:
    try:
        _import_pytensor()
    except (OSError, ValueError):
        _import_with_temporary_cache()
