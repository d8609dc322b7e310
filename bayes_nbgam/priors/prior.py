"""A PyMC distribution by name, kept as plain values."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_nbgam.arrays import Vector, as_floats
from bayes_nbgam.calculus import Derivatives, Kernel, Tensor, keys_to
from bayes_nbgam.calculus.linker import Program
from bayes_nbgam.errors import ModelError, UnsupportedError, suggestion

_TRUNCATED = "dist"


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A continuous, univariate PyMC distribution, for the `priors` of a model.

    Parameters
    ----------
    name
        The name of the distribution in PyMC.
    **parameters
        Its parameters as PyMC names them: numbers, or one number for each coefficient of a term.
        A parameter that is itself a `Prior` is sampled too, and is shared by all the coefficients
        of the term. The `dist` of "Truncated" is the `Prior` to truncate.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=5)
    Normal(mu=0, sigma=5)
    >>> Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=1))
    Normal(mu=0, sigma=HalfNormal(sigma=1))
    """

    name: str
    parameters: tuple[tuple[str, Any], ...]

    def __init__(self, name: str, /, **parameters: Any) -> None:
        plain = tuple((key, _plain(name, key, value)) for key, value in parameters.items())
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "parameters", plain)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={_shown(v)}' for k, v in self.parameters)})"

    @cached_property
    def vectors(self) -> dict[str, Vector]:
        """The parameters that differ between coefficients."""
        return {key: np.array(value) for key, value in self.parameters if isinstance(value, tuple)}

    def leaves(self) -> Iterator[tuple[str, Any]]:
        """Go through its parameters, with those of a distribution that it truncates."""
        for key, value in self.parameters:
            yield from value.leaves() if key == _TRUNCATED else [(key, value)]

    def replacing(self, change: Callable[[str, Any], Any]) -> "Prior":
        """Give the prior with `change(key, value)` in place of each of its `leaves`."""
        changed = {
            key: value.replacing(change) if key == _TRUNCATED else change(key, value)
            for key, value in self.parameters
        }
        return Prior(self.name, **changed)

    @property
    def hyperpriors(self) -> list[tuple[str, "Prior"]]:
        """The parameters that are sampled, with their priors."""
        return [(key, value) for key, value in self.leaves() if isinstance(value, Prior)]

    @property
    def size(self) -> int:
        """The length of its longest list of values, at any depth; one if it has none."""
        sizes = (v.size if isinstance(v, Prior) else np.size(v) for _, v in self.parameters)
        return max(sizes, default=1)

    def typical(self) -> "Prior":
        """Give the prior with each sampled parameter held at a central value of its own prior."""
        from pymc.distributions.distribution import support_point

        def central(_: str, value: Any) -> Any:
            if not isinstance(value, Prior):
                return value
            return support_point(value.typical().dist()).eval(mode="FAST_COMPILE")

        return self.replacing(central)

    def arguments(self, convert: Callable[[str, Any], Any]) -> dict[str, Any]:
        """Give PyMC's arguments, with each of its `leaves` as `convert(key, value)`."""
        return {
            key: value.distribution().dist(**value.arguments(convert))
            if key == _TRUNCATED
            else convert(key, value)
            for key, value in self.parameters
        }

    def distribution(self) -> Any:
        """Find PyMC's class."""
        import pymc as pm

        known = {
            name: kind
            for name, kind in vars(pm).items()
            if isinstance(kind, type) and issubclass(kind, pm.Distribution)
        }
        if self.name not in known:
            raise ModelError(
                f"PyMC has no distribution {self.name!r}. {suggestion(self.name, known)}"
            )
        return known[self.name]

    def dist(self, **given: Any) -> Tensor:
        """Make a prior of numbers outside any model, with these arguments added or replaced."""
        return self.distribution().dist(**self.arguments(_as_numbers) | given)

    def variable(self, name: str, **options: Any) -> Tensor:
        """Add a prior of numbers to the PyMC model in context."""
        return self.distribution()(name, **self.arguments(_as_numbers), **options)

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """The ends of the support, read from the transform that PyMC would sample it with."""
        import pymc as pm

        if self.hyperpriors:
            return self.typical().bounds
        slots = inspect.signature(self.distribution().dist).parameters.values()
        known = [x.name for x in slots if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
        # PyMC passes over a keyword that it does not know.
        if key := next((key for key, _ in self.parameters if key not in known), None):
            hint = suggestion(key, known)
            raise ModelError(f"The prior {self.name} does not accept '{key}'. {hint}")
        try:
            with pm.Model(model=None) as graph:
                variable = self.variable("x")
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ModelError(f"PyMC does not accept the prior {self}: {error}") from None
        if variable.dtype != "float64" or getattr(variable.owner.op, "ndim_supp", 0):
            raise UnsupportedError(
                f"{self} is not a continuous distribution of one number. For other priors, "
                "extend the graph from model.to_pymc()."
            )
        transform = graph.rvs_to_transforms[variable]
        if transform is None:
            return np.array([-np.inf]), np.array([np.inf])
        if transform.name == "circular":
            return np.array([-np.pi]), np.array([np.pi])
        ends = [transform.backward(pt.constant(x), *variable.owner.inputs) for x in (-1e4, 1e4)]
        low, high = np.sort(np.broadcast_arrays(*map(np.ravel, Program([], ends)())), axis=0)
        return np.where(low <= -1e4, -np.inf, low), np.where(high >= 1e4, np.inf, high)

    def inside(self) -> Vector:
        """Give a point of the support."""
        low, high = self.bounds
        with np.errstate(invalid="ignore"):
            one_sided = np.where(np.isfinite(low), low + 1, np.minimum(high - 1, 0.5))
            return np.where(np.isfinite(high - low), (low + high) / 2, one_sided)

    def log_density(self, x: Vector, order: int, logged: bool = False) -> Derivatives:
        """Differentiate the log density at x, or if `logged` at exp(x), with no Jacobian."""
        kernel = _kernel(self._without_vectors, tuple(self.vectors), logged)
        return kernel(keys_to(order, (0,)), x, *self.vectors.values())

    @cached_property
    def _without_vectors(self) -> "Prior":
        return Prior(self.name, **{k: v for k, v in self.parameters if k not in self.vectors})

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "parameters": self.parameters}


@lru_cache(maxsize=512)
def _kernel(prior: Prior, vectors: tuple[str, ...], logged: bool) -> Kernel:
    """Give PyMC's log density as a function of x, and then of the parameters in `vectors`."""
    import pymc as pm

    def expression(x: Tensor, *values: Tensor) -> Tensor:
        dist = prior.dist(**dict(zip(vectors, values, strict=True)))
        return pm.logp(dist, pt.exp(x) if logged else x)

    return Kernel(expression, 1 + len(vectors))


def _as_numbers(_: str, value: Any) -> Any:
    return np.array(value) if isinstance(value, tuple) else value


def _plain(name: str, key: str, value: Any) -> Any:
    if isinstance(value, Prior):
        return value
    if key == _TRUNCATED:
        raise ModelError(f"The prior {name} needs another Prior for {key}, not {value!r}.")
    numbers = as_floats(value)
    if np.isnan(numbers).any() or numbers.ndim > 1:
        raise ModelError(
            f"The prior {name} needs a number, a list of numbers or a Prior for {key}, not "
            f"{value!r}."
        )
    return tuple(numbers.tolist()) if numbers.size > 1 else numbers.item()


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        if len(set(value)) == 1:
            return _shown(value[0])
        if len(value) > 4:
            return f"{min(value):.3g} to {max(value):.3g}"
        return f"[{', '.join(map(_shown, value))}]"
    return repr(value) if isinstance(value, Prior) else f"{value:.3g}"
