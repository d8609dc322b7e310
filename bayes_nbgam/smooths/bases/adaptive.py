"""P-splines whose penalty varies along the covariates (Wood 2011): `ad`."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.errors import FormulaError, UnsupportedError
from bayes_nbgam.smooths.basis import BasisSpec, Penalised, Traits, combine
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH, MAX_K
from bayes_nbgam.smooths.product import Product
from bayes_nbgam.smooths.registry import train_basis

_SPLINES, _CYCLIC = ("ps", "cp", "cr", "cc"), ("cp", "cc")


class Adaptive(Penalised):
    """Squared second differences, whose weights are a spline with `sp` as its coefficients."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Read `m` as the number of weight functions along each covariate."""
        spec.require_numbers()
        name, dimension = _spline_name(spec), x.shape[1]
        if dimension > 2 or len(spec.m) > dimension:
            raise FormulaError(
                f"{spec.label} has {dimension} covariates and m={spec.m}, but bs='ad' takes one "
                "or two, and at most one m for each. For more, use te()."
            )
        k, m = ((40, 5), (15, 3))[dimension - 1]
        counts = [m if n is None else n for n in (spec.orders(MAX_K) * 2 or (m, m))[:dimension]]
        sizes = [spec.k or k, spec.second_k or spec.k or k][:dimension]
        if np.prod(sizes) > MAX_DENSE_WIDTH:
            raise UnsupportedError(
                f"{spec.label} has {np.prod(sizes):,} coefficients, but the limit is "
                f"{MAX_DENSE_WIDTH:,}. Lower k, which is for each covariate."
            )
        margins = [_margin(name, x, spec, i, size) for i, size in enumerate(sizes)]
        widths = [len(margin.penalties[0]) for margin in margins]
        if np.prod(counts) >= max(np.prod([width - 2 for width in widths]), 2):
            raise FormulaError(
                f"{spec.label} has {np.prod(counts)} smoothing parameters, which are too many for "
                f"k={' by '.join(map(str, sizes))}. Raise k, or lower m."
            )
        if counts == [1]:
            return cls(margins[0].functions, margins[0].penalties, margins[0].traits)
        kind = "cp" if name in _CYCLIC else "ps"
        if dimension == 1:
            functions = margins[0].functions
            contrasts, weights = _along_line(widths[0], counts[0], kind)
        else:
            functions = Product(tuple(margin.functions for margin in margins), ((0, 1), (1, 2)))
            contrasts, weights = _over_grid(widths, counts, kind)
        traits = Traits(
            extrapolates=name not in _CYCLIC, null_dimension=dimension + 1, contrasts=contrasts
        )
        return cls(functions, tuple(weights), traits)


def _spline_name(spec: BasisSpec) -> str:
    name = spec.xt if isinstance(spec.xt, str) else spec.extras("bs").get("bs", "ps")
    if not isinstance(name, str) or name not in _SPLINES:
        raise FormulaError(
            f"{spec.label} has bs={name!r} in xt. Give one of 'ps', 'cp', 'cr' and 'cc'."
        )
    return name


def _margin(name: str, x: Matrix, spec: BasisSpec, i: int, k: int) -> Penalised:
    own = slice(i, i + 1)
    inner = replace(spec, covariates=spec.covariates[own], levels=(None,), knots=spec.knots[own])
    basis = train_basis(name, x[:, own], replace(inner, k=k, m=(), xt=None))
    if name != "cp":
        return basis
    # The differences do not wrap, so they must start with the splines that start the cycle.
    return replace(basis, functions=combine(basis.functions, np.roll(np.eye(k), 3, axis=1)))


def _splines(places: Vector, count: int, degree: int, name: str) -> Matrix:
    """Evaluate B-splines that span some places, a row each, of a lower degree if they are few."""
    if count < 2:
        return np.ones((count, len(places)))
    x, degree = places[:, None], min(degree, count - 1)
    m = (degree - 1, 1)
    spec = BasisSpec("", ("",), (None,), (places[[0, -1]],), np.ones(len(x)), count, m)
    values = dense(train_basis(name, x, spec).columns(x)).T
    return np.roll(np.where(values > 1e-14, values, 0.0), degree * (name == "cp"), axis=0)


def _differences(size: int, *stencil: float) -> sparse.csr_array:
    offsets, shape = range(len(stencil)), (size + 1 - len(stencil), size)
    return sparse.csr_array(sparse.diags_array(stencil, offsets=offsets, shape=shape, dtype=float))


def _along_line(size: int, count: int, kind: str) -> tuple[sparse.csr_array, Matrix]:
    """Give second differences, and each penalty's weights. As in mgcv, only the weights wrap."""
    places = np.arange(1, size - 1) / size
    if count == 2:
        weights = np.array([np.ones(len(places)), places])
    else:
        weights = _splines(places, count, 3, kind)
    return _differences(size, 1, -2, 1), weights


def _over_grid(sizes: list[int], counts: list[int], kind: str) -> tuple[sparse.csr_array, Matrix]:
    """Give the differences of a discrete thin plate penalty, each weighted at its centre.

    As in mgcv, the first of `counts` is along the second covariate, which varies slowest in `sp`.
    """
    first, second = (
        _splines(np.arange(float(size)), count, 2, kind)
        for size, count in zip(sizes, counts[::-1], strict=True)
    )
    weights = np.einsum("ai,bj->baij", first, second)
    whole, bend, slope = (
        [_differences(size, *stencil) for size in sizes]
        for stencil in ((1,), (1, -2, 1), (-0.5, 0, 0.5))
    )
    contrasts = [sparse.kron(*pair) for pair in ((bend[0], whole[1]), (whole[0], bend[1]), slope)]
    parts = weights[..., 1:-1, :], weights[..., 1:-1], 2 * weights[..., 1:-1, 1:-1]
    flat = [part.reshape(len(first) * len(second), part.shape[2] * part.shape[3]) for part in parts]
    return sparse.csr_array(sparse.vstack(contrasts)), np.hstack(flat)
