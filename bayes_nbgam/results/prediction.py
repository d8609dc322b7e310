"""Predictions for any rows, from a fit or a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import VALUE, Derivatives, Kernel, compose, keys_to
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.new_rows import RowReader
from bayes_nbgam.design.passes import chunk_of, row_slices
from bayes_nbgam.design.structure import Design, Term
from bayes_nbgam.errors import (
    DataWarning,
    ModelError,
    UnsupportedError,
    suggestion,
    warn,
)
from bayes_nbgam.results import observation
from bayes_nbgam.results.beliefs import Belief, Summary
from bayes_nbgam.smooths import Values

KINDS = ("response", "link", "terms", "observation", "count", "zero", "theta", "probability")
COLUMNS = ("estimate", "se", "lower", "upper")


@cache
def _function(name: str) -> Kernel:
    return Kernel(getattr(pt, name), 1)


def _predictor(index: int, chunk: Chunk, beta: Matrix, t: Any, order: int) -> Derivatives:
    node = chunk.design.predictors[index]
    return (
        chunk.node(node, beta, order) if node else {VALUE: t, (chunk.design.dispersion_input,): 1.0}
    )


def _log_mean(chunk: Chunk, beta: Matrix, t: Any, order: int) -> Derivatives:
    inner = chunk.predictors(beta, t, order, joint=True)
    keys = keys_to(order, tuple(range(len(inner))))
    mean = compose(
        chunk.design.density.mean(keys, *(derivs[VALUE] for derivs in inner)), inner, order
    )
    return compose(_function("log")(keys_to(order, (0,)), mean[VALUE]), [mean], order)


def _nonlinear(term: Term, chunk: Chunk, beta: Matrix, t: Any, order: int) -> Derivatives:
    return chunk.term(term, beta, order)


def term_labels(design: Design) -> list[str]:
    """List what adds up to the predictors: the outermost terms, then the offsets."""
    offsets = [x for node in design.nodes for x in design.leaves[node.leaf].offsets]
    return list(dict.fromkeys([*(block.term for block in design.blocks), *offsets]))


def excluded_terms(design: Design, exclude: str | Sequence[str] | None) -> frozenset[str]:
    """Resolve labels; that of a smooth with a factor `by`, such as s(x):g, means all its levels."""
    labels, found = term_labels(design), set()
    for given in [exclude] if isinstance(exclude, str) else exclude or ():
        name = "".join(str(given).split())
        name = (
            name.removeprefix("offset(").removesuffix(")") if name.startswith("offset(") else name
        )
        name = f"s({name[3:-1]})" if name.startswith("(1|") else name
        squeezed = {label: "".join(label.split()) for label in labels}
        matches = [label for label, x in squeezed.items() if x == name or x.startswith(name + "[")]
        if not matches:
            raise ModelError(f"There is no term '{given}' to exclude. {suggestion(given, labels)}")
        found.update(matches)
    return frozenset(found)


@dataclass(frozen=True)
class Predictor:
    """One kind of prediction. It holds no training rows, so it can travel to Dask's workers."""

    design: Design
    belief: Belief
    kind: str
    level: float
    left_out: frozenset[str] = frozenset()
    counts: Vector | None = None
    null: Matrix | None = None

    def __post_init__(self) -> None:
        family = self.design.family
        if self.kind in ("zero", "theta") and self.kind not in family.parameters:
            raise UnsupportedError(f"The {family.name} family has no '{self.kind}' to predict.")
        if self.kind in ("count", "probability") and not family.can_censor:
            raise UnsupportedError(f"kind='{self.kind}' is for count families, not {family.name}.")

    @property
    def _leaves(self) -> frozenset[int]:
        family, nodes = self.design.family, self.design.predictors
        if self.kind in ("zero", "theta"):
            nodes = (nodes[family.parameters.index(self.kind)],)
        elif self.kind in ("link", "count") or (self.kind == "response" and family.is_exponential):
            nodes = nodes[:1]
        outside = [(node.leaf, node.terms) for node in nodes if node]
        kept = (t for _, terms in outside for t in terms if t.label not in self.left_out)
        inside = (leaf for term in kept for node in term.arguments for leaf in node.leaves())
        return frozenset([*(leaf for leaf, _ in outside), *inside])

    @property
    def _needs(self) -> RowReader:
        return RowReader(self.design, self._leaves, self.left_out)

    def _size(self, values: Values) -> Any:
        size: Any = np.float64(1.0)
        for group in self.design.response.size_labels:
            if group[0] in values:
                size = size * sum(values[label] for label in group)
        return np.where(size > 0, size, np.nan) if np.ndim(size) else size

    def _terms(self, chunk: Chunk) -> dict[Any, Vector]:
        design, found = self.design, {}
        for node in design.nodes:
            leaf = design.leaves[node.leaf]
            for placement in leaf.placements:
                label = design.blocks[placement.block].term
                if label not in self.left_out:
                    columns = design.columns_of(placement, chunk.values, chunk.n_rows)
                    rows = columns @ design.transform[design.positions_of(placement)]
                    found[label] = self.belief.linear(rows, self.level)
            for term in (term for term in node.terms if term.label not in self.left_out):
                found[term.label] = self.belief.rowwise(
                    chunk, partial(_nonlinear, term), self.level, None
                )
            for label in (label for label in leaf.offsets if label not in self.left_out):
                known = chunk.values[label]
                found[label] = dict(zip(COLUMNS, (known, 0 * known, known, known), strict=True))
        return {(column, label): found[label][column] for column in COLUMNS for label in found}

    def _columns(self, chunk: Chunk) -> Summary | dict[Any, Vector]:
        design, belief, kind = self.design, self.belief, self.kind
        if kind == "terms":
            return self._terms(chunk)
        if kind == "observation":
            return observation.interval(
                design, belief.predictors(chunk), self._size(chunk.values), self.level
            )
        if kind == "probability":
            return observation.probabilities(design, belief.plausible(chunk), self.counts)
        if kind == "response" and not design.family.is_exponential:
            return belief.rowwise(chunk, _log_mean, self.level, _function("exp"))
        if kind in ("zero", "theta"):
            quantity = partial(_predictor, design.family.parameters.index(kind))
            return belief.rowwise(
                chunk, quantity, self.level, _function("exp" if kind == "theta" else "sigmoid")
            )
        then = None if kind == "link" else design.density.inverse_link
        return belief.rowwise(chunk, partial(_predictor, 0), self.level, then)

    def _warn_if_aliased(self, chunk: Chunk) -> None:
        if self.null is None or self.left_out or self.kind == "terms":
            return
        linear: Derivatives = {(node.leaf,): 1.0 for node in self.design.nodes}
        rows = chunk.jacobian(linear)
        if (np.abs(rows @ self.null) > 1e-6 * (abs(rows) @ np.abs(self.null)) + 1e-9).any():
            warn(
                "Some new rows break the dependence between columns that made a coefficient "
                "aliased. Their predictions take it as zero, which the data cannot confirm.",
                DataWarning,
            )

    def on_values(self, values: Values, n_rows: int) -> dict[Any, Vector]:
        """Predict, a chunk at a time."""
        pieces = []
        for rows in row_slices(n_rows, self.belief.chunk_rows) if n_rows else [slice(0, 0)]:
            chunk = chunk_of(self.design, values, rows, left_out=self.left_out, leaves=self._leaves)
            self._warn_if_aliased(chunk)
            with np.errstate(over="ignore", invalid="ignore"):
                pieces.append(self._columns(chunk))
        return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}

    def __call__(self, new: Any) -> pd.DataFrame:
        sizes = self.design.response.size_labels if self.kind == "observation" else []
        rows = self._needs.read(new, sizes)
        return rows.layout.align_frame(self.on_values(rows.values, rows.n_rows))
