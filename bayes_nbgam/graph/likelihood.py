"""The log likelihood of all rows with its gradient, in a form that can be recorded on a tape."""

from typing import Any

import numpy as np

from bayes_nbgam.calculus import Jet, add, compose, keys_to
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.structure import Design
from bayes_nbgam.families import Observed
from bayes_nbgam.smooths import Values


class Likelihood:
    """Censored rows form a chunk of their own, so that each chunk has one kernel."""

    def __init__(self, design: Design, values: Values) -> None:
        self._design, rows = design, design.response.observed(values)
        flags = np.zeros(len(rows.y), dtype=bool) if rows.censored is None else rows.censored
        self._chunks = [
            (Chunk(design, {label: x[at] for label, x in values.items()}, int(at.sum())), censored)
            for at, censored in ((~flags, False), (flags, True))
            if at.any()
        ]

    def _density(self, rows: Observed, censored: bool, values: list[Any]) -> tuple[Jet, Jet]:
        """Give the row-wise terms, and the sums of those that only the dispersion moves."""
        density, keys = self._design.density, keys_to(1, tuple(range(len(values))))
        kernel = (
            density.tail(keys, *values, rows.y) if censored else density.kernel(rows, values, keys)
        )
        if len(values) > 1 and not self._design.shares_dispersion:
            return add([kernel, density.normaliser(rows.y, rows.size, values[1], keys)]), {}
        y, size, weight = rows.distinct
        constant = density.normaliser(y, size, values[1] if len(values) > 1 else 0.0, keys)
        return kernel, {key: (term * weight).sum() for key, term in constant.items()}

    def __call__(self, beta: Any, t: Any) -> tuple[Any, Any, Any]:
        """Give the value, and its derivatives in the coefficients and in a shared t."""
        design, shared = self._design, len(self._design.leaves)
        value, score, score_t = 0.0, np.zeros_like(beta), 0.0
        for chunk, censored in self._chunks:
            rows = chunk.observed
            inner = [
                chunk.node(node, beta, 1) if node else {(): t, (shared,): 1.0}
                for node in design.predictors
            ]
            outer, constant = self._density(rows, censored, [jet[()] for jet in inner])
            jet = compose(outer, inner, 1)
            value = value + jet.pop(()) @ rows.weights + constant.get((), 0.0)
            if (shared,) in jet:
                score_t = score_t + jet.pop((shared,)) @ rows.weights + constant.get((1,), 0.0)
            for (leaf,), slope in jet.items():
                weighted = slope if rows.weight is None else slope * rows.weight
                for part in chunk.parts[leaf]:
                    is_dense = isinstance(part.matrix, np.ndarray)
                    score[part.index] += (
                        part.transposed @ weighted if is_dense else weighted @ part.matrix
                    )
        return value, score, score_t
