"""Run nutpie's NUTS on a graph."""

import ctypes
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.passes import serial_blas, thread_count
from bayes_nbgam.errors import ModelError
from bayes_nbgam.progress import status
from bayes_nbgam.sampling.callback import DONE
from bayes_nbgam.sampling.density import LogDensity
from bayes_nbgam.sampling.space import Space

# A job is compiled if it would take NumPy more than a few seconds. An iteration is some seven
# gradients, each of which costs NumPy as much as this many rows do, besides its own rows.
_OVERHEAD_IN_ROWS = 10_000
_MOST_UNCOMPILED_WORK = 300 * _OVERHEAD_IN_ROWS

# With more coordinates, adapting a mass matrix of low rank costs more time than it saves.
_MOST_LOW_RANK = 300

_STATS = {
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}
_KEPT_STATS = ("diverging", "energy", "energy_error", "n_steps", "step_size", *_STATS)


@dataclass(frozen=True)
class Job:
    """What to sample, and how. `cores` is None for as many as there are."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    target_accept: float
    progress: bool

    def is_worth_compiling(self, n_rows: int) -> bool:
        """Choose by the job alone, since the routes round differently and a seed must fix draws."""
        iterations = self.chains * (self.tune + self.draws)
        return iterations * (_OVERHEAD_IN_ROWS + n_rows) > _MOST_UNCOMPILED_WORK


def _start(density: LogDensity, seed: int) -> Vector:
    """Draw standard normal coordinates, and shrink them until the density is finite."""
    centre = density.space.centre
    noise = np.random.default_rng(seed).standard_normal(len(centre))
    for halvings in range(30):
        if np.isfinite(density(position := centre + noise / 2**halvings)[0]):
            break
    return position


def _require_start(density: LogDensity) -> None:
    if np.isnan(density(position := _start(density, 0))[0]):
        what = "gradient" if np.isfinite(density.uncompiled(position)[0]) else "log density"
        raise ModelError(
            f"The {what} is not finite at the start. graph.debug() shows which variable is at "
            "fault. One that you added may need an initval."
        )


@ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * 2, *[ctypes.c_void_p] * 3)  # type: ignore[untyped-decorator]
def _record(size: int, _: int, position: int, target: int, __: int) -> int:
    """Keep a draw as it is. The graph's variables are worked out after the warm-up is dropped."""
    ctypes.memmove(target, position, 8 * size)
    return DONE


def _for_nutpie(density: LogDensity) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    size = len(density.space.centre)
    logp, expand = (
        SimpleNamespace(address=ctypes.cast(function, ctypes.c_void_p).value)
        for function in (density.callback, _record)
    )
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=logp,
        compiled_expand_func=expand,
        initial_point_func=partial(_start, density),
        shared_data={},
        shared_var_keys={},
        user_data=density.table,
        n_expanded=size,
        shape_info=(["position"], [slice(size)], [(size,)]),
        logp_func=density,
        expand_func=None,
        _n_dim=size,
        _shapes={"position": (size,)},
        _coords={},
    )


def run_nuts(
    space: Space, job: Job, n_rows: int, correlated: bool
) -> tuple[Matrix, dict[str, Matrix]]:
    """Give the positions by chain and draw, and the sampler's statistics under ArviZ's names.

    `correlated` says that the coordinates may be, so that the mass matrix is not only diagonal.
    """
    is_compiled = job.is_worth_compiling(n_rows)
    text = "Compiling, once for all models of this form"
    density = LogDensity(space, partial(status, text, job.progress) if is_compiled else None)
    _require_start(density)
    import nutpie

    with serial_blas():
        sampler = nutpie.sample(
            _for_nutpie(density),
            draws=job.draws,
            tune=job.tune,
            chains=job.chains,
            # Uncompiled chains hold the GIL, and would only get in each other's way.
            cores=min(job.chains, job.cores or thread_count()) if is_compiled else 1,
            seed=job.seed,
            save_warmup=False,
            progress_bar=job.progress,
            blocking=False,
            target_accept=job.target_accept,
            adaptation="low_rank" if correlated and len(space.centre) <= _MOST_LOW_RANK else "diag",
        )
        try:
            trace = sampler.wait()
        except BaseException:
            # nutpie's blocking call would swallow Ctrl-C, and return a cut trace as a whole one.
            # Once cancelled, it still ends each trajectory and starts its other chains.
            density.stop()
            sampler.cancel()
            raise
    stats = {_STATS.get(name, name): trace["sample_stats"][name].values for name in _KEPT_STATS}
    return trace["posterior"]["position"].values, stats
