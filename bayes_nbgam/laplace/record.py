"""What a fit is asked for, and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bayes_nbgam.arrays import Matrix, Vector

LAPLACE = "Laplace"
MARGINAL_METHODS = ("REML", "ML", LAPLACE)
METHODS = (*MARGINAL_METHODS, "GCV.Cp", "perf")
SEARCHES = ("global", "local")


@dataclass(frozen=True)
class Settings:
    """The options of `Model.fit`, checked. `start` is the user's coefficients, NaN if not given.

    With `explore`, a minimum of the smoothness criterion is left for any lower one that is found.
    With `zeros_profiled`, REML maximises over the zero part's unpenalised coefficients.
    With `first_mode`, a mixture's other modes are not looked for.
    """

    method: str
    start: Vector
    gamma: float = 1.0
    tolerance: float = 1e-6
    max_iter: int = 500
    seed: int | None = 0
    starts: int | None = None
    startup: int = 2
    ridge: float = 1e-8
    watch: Callable[[str, Vector, float], None] = field(default=lambda *_: None)
    explore: bool = True
    zeros_profiled: bool = False
    first_mode: bool = False


@dataclass(frozen=True)
class Convergence:
    """The record of an optimisation.

    Attributes
    ----------
    reason
        Why it stopped: "converged", "iteration limit", or what else went wrong.
    gradient
        The largest score left, over the square root of its information.
    iterations
        The steps taken in the smoothing parameters and theta, or else in the coefficients.
    failed
        The parameters whose scores are still above the tolerance.
    start_deviances
        For a nonlinear model, the deviance that each start reached.
    trace
        The deviance after each step, if `fit` was asked for a trace.
    minima
        If the search left the first minimum of the smoothness criterion for a lower one, the scores
        of both: the one that ``fit(search="local")`` gives, and then the one that is kept.
    at_infinity
        If a fit by "Laplace" keeps a finite maximum though the likelihood is higher where some
        coefficients are infinite, the score there.
    """

    reason: str
    gradient: float
    iterations: int
    failed: tuple[str, ...] = ()
    start_deviances: tuple[float, ...] = ()
    trace: tuple[float, ...] = ()
    minima: tuple[float, ...] = ()
    at_infinity: float | None = None


@dataclass(frozen=True)
class Estimate:
    """A solved problem: working coefficients, hyperparameters, and what was held to get them.

    `pinned` coefficients were fixed to identify nonlinear terms. `varied` hyperparameters were
    estimated. `slopes` is d beta / dx. `zeros_profiled` is as in `Settings`. `shape_spread` is a
    root of the covariance that the errors of any estimated shapes bring to the coefficients.
    """

    beta: Vector
    x: Vector
    varied: Vector
    pinned: Vector
    ridge_penalty: Vector = field(metadata={"saved_as": "anchor"})
    centre: Vector
    slopes: Vector
    method: str
    gamma: float
    score: float
    convergence: Convergence
    zeros_profiled: bool = False
    shape_spread: Matrix | None = None

    @property
    def converged(self) -> bool:
        """Whether every score is within the tolerance."""
        return self.convergence.reason == "converged"

    @property
    def is_marginal(self) -> bool:
        """Whether the hyperparameters maximise a marginal likelihood, and so have a variance."""
        return self.method in MARGINAL_METHODS
