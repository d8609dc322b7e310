"""The weights of diagonal reference terms."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_nbgam import require
from bayes_nbgam.calculus import Tensor, kernel_of
from bayes_nbgam.design import Node, Term, chunk_of, row_slices
from bayes_nbgam.effects.curves import as_shown, joined
from bayes_nbgam.effects.prediction import term_value
from bayes_nbgam.errors import ModelError
from bayes_nbgam.inference.distributions import ParameterDistribution
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.specification import Specification


def _logit(own: Tensor, *others: Tensor) -> Tensor:
    """Give the logit of the weight exp(own) / (exp(own) + sum(exp(others)))."""
    if len(others) == 1:
        return own - others[0]
    return -pt.log(sum(pt.exp(other - own) for other in others))


def _terms(node: Node) -> Iterator[Term]:
    for term in node.terms:
        yield term
        for argument in term.arguments:
            yield from _terms(argument)


def _weights(
    spec: Specification, distribution: ParameterDistribution, term: Term, level: float
) -> Iterator[pd.DataFrame]:
    """Summarise softmax(delta) for each factor, with intervals taken on the logit scale."""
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
        chunk_of(design, values, at, leaves=leaves) for at in row_slices(n, distribution.chunk_rows)
    ]
    for i, node in enumerate(term.arguments[:count]):
        logit = Term(term.label, term.name, _logit, (deltas[i], *deltas[:i], *deltas[i + 1 :]))
        quantity, then = partial(term_value, logit), kernel_of(pt.sigmoid, 1)
        pieces = (
            pd.DataFrame(distribution.rowwise(chunk, quantity, level, then)) for chunk in chunks
        )
        summary = pd.concat(pieces, ignore_index=True)
        table = joined(as_shown(design.frame, values), summary, reserved=("term", "factor"))
        table.insert(0, "factor", design.leaves[node.leaf].placements[0].variables[0])
        table.insert(0, "term", term.label)
        yield table


def dref_weights(fit: FittedModel, level: float) -> pd.DataFrame:
    """Give each factor's weight, at each distinct value of the variables in `delta`."""
    level, distribution = require.level(level), fit.distribution()
    terms = [t for node in fit.spec.design.nodes for t in _terms(node) if t.name == "Dref"]
    if not terms:
        raise ModelError("The model has no Dref term.")
    tables = [table for term in terms for table in _weights(fit.spec, distribution, term, level)]
    table = pd.concat(tables, ignore_index=True)
    table.attrs["interval"] = distribution.interval(level)
    return table
