"""Tensor products of marginal bases (Wood 2006): `te` and `ti`."""

from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np

from bayes_nbgam.arrays import Matrix, dense
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths.bases.random_effect import Interaction
from bayes_nbgam.smooths.basis import (
    BasisSpec,
    Combined,
    Evaluator,
    Penalised,
    Traits,
    combine,
    square,
)
from bayes_nbgam.smooths.diagonal import complement, spectrum
from bayes_nbgam.smooths.options import MAX_DENSE_WIDTH, Margin, Term
from bayes_nbgam.smooths.product import Product
from bayes_nbgam.smooths.registry import train_part


def random_margins(functions: Evaluator) -> list[int]:
    """Give the covariates of a tensor product's `re` margins, if it treats their levels alike.

    A constraint takes functions away from some levels, so a product under one has none.
    """
    if isinstance(functions, Combined) and len(functions.weights) == functions.weights.shape[1]:
        functions = functions.functions
    if not isinstance(functions, Product):
        return []
    return [
        place
        for margin, part in zip(functions.margins, functions.parts, strict=True)
        if isinstance(margin, Combined) and isinstance(margin.functions, Interaction)
        for place in range(*part)
    ]


def train_margins(
    term: Term, x: Matrix, spec: BasisSpec
) -> tuple[list[BasisSpec], list[Penalised]]:
    """Give what each margin is asked, and its basis."""
    specs = [_margin_spec(margin, spec) for margin in term.margins]
    _require_room(term.label, [inner.k or 1 for inner in specs])
    bases = [
        train_part(margin.bs, x[:, margin.part], inner, "Change that margin's bs or m.")
        for margin, inner in zip(term.margins, specs, strict=True)
    ]
    _require_room(term.label, [len(basis.penalties[0]) for basis in bases])
    return specs, bases


def train_tensor(term: Term, x: Matrix, spec: BasisSpec) -> Penalised:
    """Train each margin, and penalise the product once along each that is not fixed."""
    specs, bases = train_margins(term, x, spec)
    bases = [
        _prepare(basis, x[:, margin.part], inner, margin.centred, term.by_values)
        for basis, margin, inner in zip(bases, term.margins, specs, strict=True)
    ]
    spectra = [spectrum(basis, term.label) for basis in bases]
    ones = [np.ones(len(vectors)) for vectors, _ in spectra]
    identities = [np.diag(one) for one in ones]
    penalties, diagonals = [], []
    for i, (basis, (_, (values,))) in enumerate(zip(bases, spectra, strict=True)):
        if not term.margins[i].fx:
            penalty = basis.penalties[0] / values.max()
            penalties.append(reduce(np.kron, [*identities[:i], penalty, *identities[i + 1 :]]))
            diagonals.append(reduce(np.kron, [*ones[:i], values / values.max(), *ones[i + 1 :]]))
    traits = Traits(
        centred=term.kind == "te" and all(basis.traits.centred for basis in bases),
        extrapolates=any(basis.traits.extrapolates for basis in bases),
        eigenvectors=reduce(np.kron, [vectors for vectors, _ in spectra]),
        eigenvalues=np.array(diagonals),
    )
    parts = tuple((margin.part.start, margin.part.stop) for margin in term.margins)
    return Penalised(Product(tuple(b.functions for b in bases), parts), tuple(penalties), traits)


def _margin_spec(margin: Margin, spec: BasisSpec) -> BasisSpec:
    levels = spec.levels[margin.part]
    numeric = margin.bs != "re" and all(level is None for level in levels)
    return replace(
        spec,
        covariates=spec.covariates[margin.part],
        levels=levels,
        knots=spec.knots[margin.part],
        # A random effect has no k, but R's spelling needs an entry for it in k=c(...).
        k=(margin.k or 5 ** len(levels)) if numeric else None if margin.bs == "re" else margin.k,
        m=margin.m,
        xt=margin.xt,
    )


def _require_room(label: str, sizes: list[int]) -> None:
    if prod(sizes) > MAX_DENSE_WIDTH:
        raise UnsupportedError(
            f"{label} has {' x '.join(map(str, sizes))} = {prod(sizes):,} coefficients, but the "
            f"limit is {MAX_DENSE_WIDTH:,}. Lower k."
        )


def _prepare(
    basis: Penalised, x: Matrix, spec: BasisSpec, centred: bool, by_values: bool
) -> Penalised:
    """Centre a margin if asked, and make its coefficients its values at evenly spaced points."""
    penalty = square(basis.penalties[0])
    transform = np.eye(len(penalty))
    null = basis.traits.null_dimension
    if centred and basis.traits.centred:
        transform = complement(spec.mean(dense(basis.columns(x)))[None])
        null = None if null is None else max(null - 1, 0)
    if by_values and x.shape[1] == 1 and spec.levels[0] is None and not basis.traits.interpolates:
        grid = np.linspace(x.min(), x.max(), transform.shape[1])
        values = dense(basis.columns(grid[:, None])) @ transform
        if np.linalg.cond(values) < np.finfo(float).eps ** -0.66:
            transform = transform @ np.linalg.inv(values)
    return Penalised(
        combine(basis.functions, transform),
        (transform.T @ penalty @ transform,),
        Traits(
            centred=basis.traits.centred and not centred,
            extrapolates=basis.traits.extrapolates,
            null_dimension=null,
        ),
    )
