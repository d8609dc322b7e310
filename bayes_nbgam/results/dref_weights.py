"""The weights of diagonal reference terms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.calculus import Derivatives, Tensor
from bayes_nbgam.design.chunk import Chunk
from bayes_nbgam.design.passes import chunk_of, row_slices
from bayes_nbgam.design.structure import Node, Term
from bayes_nbgam.errors import ModelError
from bayes_nbgam.nonlinear import kernel_of
from bayes_nbgam.results.beliefs import Belief
from bayes_nbgam.results.curves import as_shown, joined
from bayes_nbgam.specification import Specification


def _logit(own: Tensor, *others: Tensor) -> Tensor:
    if len(others) == 1:
        return own - others[0]
    return -pt.log(sum(pt.exp(other - own) for other in others))


def _value(term: Term, chunk: Chunk, beta: Matrix, t: Any, order: int) -> Derivatives:
    return chunk.term(term, beta, order)


def _terms(node: Node) -> Iterator[Term]:
    for term in node.terms:
        yield term
        for argument in term.arguments:
            yield from _terms(argument)


def _weights(spec: Specification, belief: Belief, term: Term, level: float) -> Iterator[Any]:
    design, count = spec.design, len(term.arguments) // 2
    deltas = term.arguments[count:]
    leaves = frozenset(leaf for node in deltas for leaf in node.leaves())
    labels = [x for i in sorted(leaves) for p in design.leaves[i].placements for x in p.variables]
    labels += [label for i in leaves for label in design.leaves[i].offsets]
    values, n = {label: spec.rows.values[label] for label in labels}, 1
    if values:
        first = np.unique(np.column_stack(list(values.values())), axis=0, return_index=True)[1]
        values, n = {label: x[first] for label, x in values.items()}, len(first)
    chunks = [
        chunk_of(design, values, at, leaves=leaves) for at in row_slices(n, belief.chunk_rows)
    ]
    for i, node in enumerate(term.arguments[:count]):
        logit = Term(term.label, term.name, _logit, (deltas[i], *deltas[:i], *deltas[i + 1 :]))
        quantity, then = partial(_value, logit), kernel_of(pt.sigmoid, 1)
        pieces = (pd.DataFrame(belief.rowwise(chunk, quantity, level, then)) for chunk in chunks)
        summary = pd.concat(pieces, ignore_index=True)
        table = joined(as_shown(design.frame, values), summary, reserved=("term", "factor"))
        table.insert(0, "factor", design.leaves[node.leaf].placements[0].variables[0])
        table.insert(0, "term", term.label)
        yield table


def dref_weights(spec: Specification, belief: Belief, level: float) -> pd.DataFrame:
    """Give each factor's weight, at each distinct value of the variables in `delta`."""
    terms = [t for node in spec.design.nodes for t in _terms(node) if t.name == "Dref"]
    if not terms:
        raise ModelError("The model has no Dref term.")
    tables = [table for term in terms for table in _weights(spec, belief, term, level)]
    return pd.concat(tables, ignore_index=True)
