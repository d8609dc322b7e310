"""Compiled functions, kept in memory and in a file each. Any fault of a file only costs time."""

import pickle
import sys
from contextlib import suppress
from copy import copy
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pytensor
from numba.core.codegen import JITCPUCodegen
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from bayes_nbgam.data.writing import replacing
from bayes_nbgam.graph.ops.base import source_of_ops

_DIGEST = sha256().digest_size
_loaded: dict[str, Any] = {}


@cache
def _tools() -> bytes:
    """Describe all but the form that decides what is compiled."""
    versions = [version(name) for name in ("pytensor", "pymc", "numba", "numpy", "scipy")]
    machine = cpu_target.target_context.codegen().magic_tuple()
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return repr((sys.version, versions, machine, sources, source_of_ops())).encode()


def _path(name: str) -> Path:
    digest = sha256(_tools() + name.encode()).hexdigest()
    return Path(pytensor.config.base_compiledir, "bayes_nbgam", digest[:40])


def _rebuilt(content: bytes) -> Any:
    """Load machine code into a JIT engine of its own.

    Numba's shared engine would swap in copies of its functions that it already has. Those are
    optimised differently, so a seed's draws would depend on what had been compiled before.
    """
    cpu_target.target_context.refresh()
    context = copy(cpu_target.target_context)
    context._internal_codegen = JITCPUCodegen("bayes_nbgam")
    return CompileResult._rebuild(context, *pickle.loads(content))


def find(name: str | None) -> Any:
    """Give Numba's result for a form, or None."""
    # Damage shows as nearly any exception. Damaged machine code would crash, hence the checksum.
    if name and name not in _loaded:
        with suppress(Exception), global_compiler_lock:
            stored = (path := _path(name)).read_bytes()
            if sha256(path.name.encode() + stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                _loaded[name] = _rebuilt(stored[_DIGEST:])
    return _loaded.get(name or "")


def keep(name: str | None, result: Any) -> Any:
    """Keep Numba's result for a form, and give it as `find` will. With no name, keep it alive."""
    _loaded[key := name or str(id(result))] = result
    with suppress(Exception):
        # Code that holds addresses of this process is of no use to another.
        if name and not result.library.has_dynamic_globals:
            path, content = _path(name), dumps(result._reduce())
            _loaded[key] = _rebuilt(content)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(sha256(path.name.encode() + content).digest() + content)
    return _loaded[key]
