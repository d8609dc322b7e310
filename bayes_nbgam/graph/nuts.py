"""Run nutpie on a target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.passes import serial_blas
from bayes_nbgam.graph.target import Target


def run_nuts(
    target: Target,
    draws: int,
    tune: int,
    chains: int,
    rng: np.random.Generator,
    accept: float,
    progress: bool,
) -> Any:
    """Give nutpie's trace of `beta` and `x`."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(position: Vector) -> dict[str, Vector]:
        return dict(zip(("beta", "x"), target.parameters(position), strict=True))

    def make_expand(*_: int) -> Callable[[Vector], dict[str, Vector]]:
        return expand

    def initial(seed: int) -> Vector:
        position = np.random.default_rng(seed).standard_normal(target.size)
        for _ in range(30):
            if np.isfinite(target(position)[0]):
                break
            position /= 2
        return position

    shapes = [value.shape for value in target.parameters(np.zeros(target.size))]
    dtypes = [np.dtype(float)] * 2
    model = from_pyfunc(
        target.size,
        lambda: target,
        make_expand,
        dtypes,
        shapes,
        ["beta", "x"],
        make_initial_point_fn=initial,
    )
    with serial_blas(target.problem.design.dense_width):
        # The density holds the GIL, so chains on several threads would only slow each other down.
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=1,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            progress_bar=progress,
            blocking=False,
            target_accept=accept,
        )
        try:
            return sampler.wait()
        except BaseException:
            # nutpie's blocking call would swallow Ctrl-C, and return a cut trace as if it were whole.
            sampler.cancel()
            raise
