"""Tensor products with a ridge penalty on each component (Wood, Scheipl and Faraway 2013): `t2`."""

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector, dense
from bayes_nbgam.errors import FormulaError
from bayes_nbgam.smooths.basis import BasisSpec, Evaluator, Penalised, Traits, combine
from bayes_nbgam.smooths.diagonal import spectrum
from bayes_nbgam.smooths.options import Term
from bayes_nbgam.smooths.product import Product
from bayes_nbgam.smooths.tensor import train_margins


def train_anova(term: Term, x: Matrix, spec: BasisSpec) -> Penalised:
    """Split each margin into penalised and unpenalised functions, and take all their products.

    A component's order is its number of penalised factors. Those of order 0 have no penalty.
    """
    specs, bases = train_margins(term, x, spec)
    margins, components = [], [(0, np.zeros(1, dtype=int))]
    for margin, inner, basis in zip(term.margins, specs, bases, strict=True):
        functions, rank = _split(basis, x[:, margin.part], inner)
        width = len(basis.penalties[0])
        flat = np.arange(rank, width)
        nulls = list(flat[:, None]) if term.full else [flat] * bool(len(flat))
        components = [
            *((order + 1, _crossed(at, np.arange(rank), width)) for order, at in components),
            *((order, _crossed(at, null, width)) for order, at in components for null in nulls),
        ]
        margins.append(functions)
    components = [item for item in components if term.orders is None or item[0] in term.orders]
    if not components:
        raise FormulaError(
            f"{term.label} has ord={term.orders}, but no component of that order. Remove ord."
        )
    owners = np.repeat(np.arange(len(components)), [len(at) for _, at in components])
    penalties = np.array([owners == j for j, (order, _) in enumerate(components) if order], float)
    centred = len(penalties) < len(components) and all(basis.traits.centred for basis in bases)
    traits = Traits(
        centred=centred,
        extrapolates=any(basis.traits.extrapolates for basis in bases),
        eigenvectors=np.eye(len(owners)),
        eigenvalues=penalties,
        constant=int(np.argmin(penalties.any(axis=0))) if centred and len(penalties) else None,
    )
    parts = tuple((margin.part.start, margin.part.stop) for margin in term.margins)
    kept = np.concatenate([at for _, at in components])
    return Penalised(Product(tuple(margins), parts, kept), tuple(penalties), traits)


def _crossed(earlier: Vector, own: Vector, width: int) -> Vector:
    """Give the places, in a product, of some earlier columns times some of the next margin's."""
    return np.add.outer(earlier * width, own).ravel()


def _split(basis: Penalised, x: Matrix, spec: BasisSpec) -> tuple[Evaluator, int]:
    """Give functions whose penalty is a ridge on the first few, and their number.

    Both kinds have a mean square of one over the rows. The unpenalised ones are the principal
    axes of their covariance, which puts the constant first.
    """
    vectors, (values,) = spectrum(basis, spec.label)
    columns = dense(basis.columns(x))
    wiggly = vectors[:, values > 0] / np.sqrt(values[values > 0])
    wiggly /= np.sqrt(spec.mean((columns @ wiggly) ** 2).mean())
    flat = _in_echelon(vectors[:, values == 0])
    flat /= np.sqrt(spec.mean((columns @ flat) ** 2))
    away = (columns - spec.mean(columns)) @ flat
    flat = flat @ np.linalg.eigh((away.T * spec.counts) @ away)[1]
    return combine(basis.functions, np.hstack([wiggly, flat])), wiggly.shape[1]


def _in_echelon(null: Matrix) -> Matrix:
    """Rotate a null space so that each vector starts with more zeros than the one before.

    The fit depends a little on this rotation. It is the one that mgcv's eigenvectors mostly have.
    """
    used = null[np.linalg.norm(null, axis=1) > 1e-6]
    return np.asarray(null @ np.linalg.qr(used.T)[0]) if null.size else null
