"""Thin plate regression splines (Wood 2003): `tp`, and `ts` with shrinkage."""

from math import comb
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import FormulaError
from bayes_nbgam.smooths.bases.knots import choose_knots, require_spread
from bayes_nbgam.smooths.bases.radial import (
    Radial,
    kernel,
    line_functions,
    line_taylor,
    polynomials,
)
from bayes_nbgam.smooths.basis import BasisSpec, Evaluator, Penalised, Traits, combine
from bayes_nbgam.smooths.eigen import dominant_eigenpairs
from bayes_nbgam.smooths.options import MAX_K


class ThinPlate(Penalised):
    """The best low-rank approximation to a thin plate spline of any dimension."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Keep the dominant eigenvectors of the kernel between the knots."""
        spec.require_numbers()
        dimension = x.shape[1]
        order, keep_null = _order(spec)
        null = comb(order + dimension - 1, dimension)
        if null >= MAX_K:
            raise FormulaError(
                f"{spec.label} has {null} unpenalised functions, but k is limited to {MAX_K}. "
                "Use fewer covariates, or a lower m."
            )
        k = spec.size(null + (8, 27, 100)[min(dimension, 3) - 1], null + 1, None)
        centre = spec.mean(x)
        knots = choose_knots(x, spec, k, centre)
        spec.size(k, null + 1, len(knots))
        shifted = knots - centre
        flat = polynomials(shifted, order)
        require_spread(flat, spec)
        vectors, reduced = _truncate(shifted, order, k)
        free = _side_conditions(vectors.T @ flat)
        weights = vectors @ free
        functions: Evaluator
        if dimension == 1:
            functions = line_functions(knots[:, 0], centre[0], weights, order)
        else:
            functions = Radial(centre, shifted, order, block_diag(weights, np.eye(null)))
        columns = dense(functions.columns(x))
        scale = 1 / np.sqrt(spec.mean(columns**2))
        penalty = np.zeros((k, k))
        penalty[:-null, :-null] = free.T @ reduced @ free
        penalty *= np.outer(scale, scale)
        if keep_null:
            return cls(combine(functions, np.diag(scale)), (penalty,), Traits(null_dimension=null))
        transform = np.diag(scale)[:, :-null]
        transform[-null] = -spec.mean(columns) @ transform
        traits = Traits(centred=False, null_dimension=0)
        return cls(combine(functions, transform), (penalty[:-null, :-null],), traits)


class ShrunkThinPlate(Penalised):
    """A thin plate spline whose penalty can shrink it to zero (Marra and Wood 2011)."""

    @classmethod
    def train(cls, x: Matrix, spec: BasisSpec) -> Self:
        """Give the null space a tenth of the penalty's smallest positive eigenvalue."""
        plain = ThinPlate.train(x, spec)
        penalty = plain.penalties[0].copy()
        rank = len(penalty) - (plain.traits.null_dimension or 0)
        null = np.arange(rank, len(penalty))
        penalty[null, null] = 0.1 * np.linalg.eigvalsh(penalty[:rank, :rank])[0]
        traits = Traits(centred=plain.traits.centred, null_dimension=0)
        return cls(plain.functions, (penalty,), traits)


def _order(spec: BasisSpec) -> tuple[int, bool]:
    """Give the order of the penalty, and whether its null space stays in the basis."""
    dimension, m = len(spec.covariates), spec.orders()
    if m[1:] not in ((), (0,), (None,)):
        raise FormulaError(
            f"{spec.label} has m={spec.m}. Give one order, or c(order, 0) to drop the null space."
        )
    order = (m[0] if m else None) or (dimension + 1) // 2 + 1
    if 2 * order <= dimension:
        raise FormulaError(
            f"{spec.label} has m={order}, but {dimension} covariates need at least "
            f"m={dimension // 2 + 1}. Raise m, or leave it out."
        )
    return order, m[1:] != (0,)


def _side_conditions(overlaps: Matrix) -> Matrix:
    """Give orthonormal combinations of eigenvectors that are orthogonal to the polynomials.

    Any such basis gives the same fit, but the penalty's scale, and so the meaning of `sp`,
    depends on which. Reflecting from the last row gives mgcv's.
    """
    # Symmetric knots give exact zeros, and rounding must not choose a reflection's sign.
    overlaps = np.where(np.abs(overlaps) < 1e-9 * np.abs(overlaps).max(axis=0), 0.0, overlaps)
    reflections = np.linalg.qr(overlaps[::-1], mode="complete")[0]
    return reflections[::-1, ::-1][:, : -overlaps.shape[1]]


def _truncate(knots: Matrix, order: int, k: int) -> tuple[Matrix, Matrix]:
    """Give `k` orthonormal combinations of the knots' kernels, and the kernel between them."""
    if k == len(knots):
        return np.eye(k), kernel(knots, knots, order)
    if knots.shape[1] == 1:
        expand = line_taylor(knots[:, 0], order, 1)
        values, vectors = dominant_eigenpairs(lambda block: expand(block)[0], len(knots), k)
    else:
        values, vectors = dominant_eigenpairs(kernel(knots, knots, order).dot, len(knots), k)
    return vectors * np.where(vectors[0] < 0, -1.0, 1.0), np.diag(values)
