"""Run nutpie on a target."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.passes import serial_blas, thread_count
from bayes_nbgam.graph.likelihood import Likelihood
from bayes_nbgam.graph.machine import Replay
from bayes_nbgam.graph.target import Target
from bayes_nbgam.graph.tracing import Untraceable, record

type Function = Callable[[Vector], Vector]

# Past this many rows, NumPy's vector instructions outrun the tape.
_TAPED_ROWS = 30_000


def _plainly(function: Function, position: Vector) -> Vector:
    with np.errstate(all="ignore"):
        try:
            return function(position)
        except np.linalg.LinAlgError:
            return np.full(len(position) + 1, np.nan)


def evaluators(target: Target) -> tuple[Function, Function]:
    """Give `target.density` and `target.parameters`, recorded on tapes where that pays."""
    rows = target.problem.passes.rows
    if rows.n_rows <= _TAPED_ROWS:
        density = partial(target.density, likelihood=Likelihood(target.problem.design, rows.values))
        try:
            return record(density, target.size), record(target.parameters, target.size)
        except Untraceable:
            pass
    return partial(_plainly, target.density), partial(_plainly, target.parameters)


def _own(function: Function) -> Function:
    return function.copy() if isinstance(function, Replay) else function


def run_nuts(
    target: Target,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    accept: float,
    progress: bool,
) -> Any:
    """Give nutpie's trace, whose one variable holds `target.parameters`."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density, parameters = evaluators(target)
    stopping = threading.Event()

    def make_logp() -> Callable[[Vector], tuple[float, Vector]]:
        evaluate = _own(density)

        def logp(position: Vector) -> tuple[float, Vector]:
            # Once cancelled, nutpie still ends its trajectory and starts its other chains.
            if stopping.is_set():
                return -(position @ position) / 2, -position
            result = evaluate(position)
            # nutpie treats a value or gradient that is not finite as a divergence.
            return result[-1], result[:-1]

        return logp

    def make_expand(*_: int) -> Callable[[Vector], dict[str, Vector]]:
        evaluate = _own(parameters)
        return lambda position: {"parameters": evaluate(position)}

    def initial(seed: int) -> Vector:
        position, evaluate = np.random.default_rng(seed).standard_normal(target.size), _own(density)
        for _ in range(30):
            if np.isfinite(evaluate(position)).all():
                break
            position /= 2
        return position

    described = ([np.dtype(float)], [parameters(np.zeros(target.size)).shape], ["parameters"])
    model = from_pyfunc(
        target.size, make_logp, make_expand, *described, make_initial_point_fn=initial
    )
    with serial_blas(target.problem.design.dense_width):
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            # Off the tape, a pass over the rows has threads of its own, and the rest holds the GIL.
            cores=min(chains, thread_count()) if isinstance(density, Replay) else 1,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            progress_bar=progress,
            blocking=False,
            target_accept=accept,
        )
        try:
            return sampler.wait()
        except BaseException:
            # nutpie's blocking call would swallow Ctrl-C, and return a cut trace as a whole one.
            stopping.set()
            sampler.cancel()
            raise
