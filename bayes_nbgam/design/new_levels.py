"""The part of a random term that belongs to levels which the training rows do not have."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design.structure import Block, Design
from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.smooths import Smooth, Values
from bayes_nbgam.smooths.tensor import random_margins


def random_factors(smooth: Smooth | None) -> tuple[str, ...]:
    """Name a smooth's factors whose levels are a sample, so that a new one has a meaning."""
    if smooth is None or smooth.areas is not None:
        return ()
    places = list(range(len(smooth.covariates)))
    if not smooth.random:
        is_penalised = smooth.penalties.any(axis=0).all()
        places = random_margins(smooth.functions) if is_penalised else []
    return tuple(smooth.covariates[i] for i in places if smooth.ranges[i] is None)


@dataclass(frozen=True)
class NewEffects:
    """What one random term adds to a leaf in the rows where its level is new.

    That is `columns` times fresh draws from the prior of the design's coefficients. Levels are
    exchangeable, so a new one borrows the columns of the first.
    """

    leaf: int
    term: str
    factors: tuple[str, ...]
    columns: sparse.csr_array


def new_effects(
    design: Design, leaf: int, block: Block, values: Values, empty: Vector
) -> NewEffects | None:
    """Find a term's rows that have an unseen level, or use a coefficient that is `empty`."""
    smooth = block.smooth
    if smooth is None or not (factors := random_factors(smooth)):
        return None
    is_unseen = np.any([values[label] < 0 for label in factors], axis=0)
    if not (is_unseen.any() or empty[block.positions].any()):
        return None
    borrowed = {label: np.maximum(values[label], 0) for label in factors}
    entries = sparse.coo_array(smooth.columns({**values, **borrowed}))
    kept = (is_unseen[entries.row] | empty[block.positions][entries.col]) & (entries.data != 0)
    if not kept.any():
        return None
    rows, places = entries.row[kept], entries.col[kept]
    acting = smooth.penalties[np.array([sp != 0 for sp in smooth.sp], dtype=bool)]
    if not acting.any(axis=0)[places].all():
        raise UnsupportedError(
            f"{block.label} has no penalty, and so no variance from which to draw the effect of a "
            "new level. Remove its fx or sp=0, or exclude the term."
        )
    shape = (len(is_unseen), design.width)
    columns = sparse.csr_array((entries.data[kept], (rows, block.positions[places])), shape)
    return NewEffects(leaf, block.label, factors, columns)
