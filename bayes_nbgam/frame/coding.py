"""Code linear terms as columns, by the rules of R's `model.matrix`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from bayes_nbgam.arrays import Columns, Matrix, Vector
from bayes_nbgam.errors import DataError, DataWarning, warn
from bayes_nbgam.formula import Predictor, Term
from bayes_nbgam.formula.contrasts import contrast_of
from bayes_nbgam.formula.syntax import Transform
from bayes_nbgam.frame.borrowed import is_either_bs
from bayes_nbgam.frame.contrasts import MAX_ORDERED_LEVELS, contrast_matrix
from bayes_nbgam.frame.evaluate import computing
from bayes_nbgam.frame.frame import Frame, Variable
from bayes_nbgam.frame.polynomials import contrast_names, degrees_up_to, polynomial_contrasts
from bayes_nbgam.smooths import Values

MAX_DENSE_WIDTH = 24
MAX_WIDTH = 1_000_000


@dataclass(frozen=True)
class Margin:
    """One variable's part in a term: a suffix for each of its columns.

    `coding` is "number", "indicators", "treatment", "polynomial" or "contrasts". Treatment
    contrasts leave out the level `reference`. The last two have a row of `contrasts` per level.
    """

    variable: str
    coding: str
    suffixes: tuple[str, ...]
    contrasts: Matrix | None = None
    reference: int = 0


@dataclass(frozen=True)
class CodedTerm:
    """A linear term with its coding fixed: the same columns for any rows."""

    label: str
    margins: tuple[Margin, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The labels of the term's variables."""
        return tuple(margin.variable for margin in self.margins)

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod(len(margin.suffixes) for margin in self.margins)

    @property
    def has_factor(self) -> bool:
        """Whether any of the variables is a factor."""
        return any(margin.coding != "number" for margin in self.margins)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, with the first variable varying fastest."""
        parts = [[m.variable + suffix for suffix in m.suffixes] for m in reversed(self.margins)]
        return tuple(":".join(reversed(names)) or self.label for names in product(*parts))

    def columns(self, values: Values, n_rows: int) -> Columns:
        """Give the term's columns, sparse if it is a factor term of more than 24.

        A row with an unseen level, coded -1, is zero.
        """
        entries, first, offsets, live = self._entries(values, n_rows)
        if not self.has_factor:
            return entries
        rows = np.flatnonzero(live)
        places = first[rows, None] + offsets
        if self.width <= MAX_DENSE_WIDTH:
            dense = np.zeros((n_rows, self.width))
            dense[rows[:, None], places] = entries[rows]
            return dense
        pointers = np.concatenate([[0], np.cumsum(live) * len(offsets)])
        return csr_array((entries[rows].ravel(), places.ravel(), pointers), (n_rows, self.width))

    def _entries(self, values: Values, n_rows: int) -> tuple[Matrix, Vector, Vector, Vector]:
        """Describe each live row as `entries` in the columns `first + offsets`."""
        entries = np.ones((n_rows, 1))
        first, offsets = np.zeros(n_rows, dtype=np.intp), np.zeros(1, dtype=np.intp)
        live, stride = np.ones(n_rows, dtype=bool), 1
        for margin in self.margins:
            x, size = values[margin.variable], len(margin.suffixes)
            if margin.coding in ("indicators", "treatment"):
                level = x
                if margin.coding == "treatment":
                    level = np.where(x == margin.reference, -1, x - (x > margin.reference))
                live &= level >= 0
                first += stride * level
            else:
                if margin.contrasts is not None:
                    live &= x >= 0
                    x = margin.contrasts[x]
                offsets = (stride * np.arange(size)[:, None] + offsets).ravel()
                crossed = x.reshape(n_rows, size, 1) * entries[:, None, :]
                entries = crossed.reshape(n_rows, len(offsets))
            stride *= size
        return entries, first, offsets, live


def code_terms(
    predictor: Predictor, frame: Frame, *, absorbed: bool = False, full: bool = False
) -> tuple[CodedTerm, ...]:
    """Choose contrasts or indicators for each factor in each linear term, as R does.

    A factor gets contrasts where the rest of its term lies within an earlier term, and indicators
    elsewhere. Without an intercept the first factor gets indicators, unless an eliminated factor
    has `absorbed` it. With `full` they all do, as in gnm inside a nonlinear term.
    """
    coded = [CodedTerm("Intercept", ())] if predictor.intercept and not absorbed else []
    lacks_constant = not (predictor.intercept or absorbed)
    for term, spanned in zip(predictor.terms, _spanned(predictor.terms), strict=True):
        margins = []
        for label in term.variables:
            contrasted = label in spanned and not full
            if frame.levels(label) is not None and lacks_constant:
                contrasted = lacks_constant = False
            margins.append(_margin(label, frame, contrasted, full))
        coded.append(CodedTerm(term.label, tuple(margins)))
        if coded[-1].width > MAX_WIDTH:
            raise DataError(
                f"'{term.label}' would have {coded[-1].width:,} columns, and the limit is "
                f"{MAX_WIDTH:,}. Use interaction({', '.join(term.variables)}), which has only the "
                "cells that occur, or check that no number is stored as text."
            )
    _warn_of_centring(predictor.terms, frame, predictor.intercept or absorbed)
    labels = [term.label for term in coded]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise DataError(f"The column '{twice}' has the name of another term. Rename it.")
    return tuple(coded)


def _warn_of_centring(terms: Sequence[Term], frame: Frame, has_constant: bool) -> None:
    """Warn where R's `bs` and formulae's would give different models, and the text fits both."""
    present = {frozenset(term.variables) for term in terms}
    for term in terms:
        for label in (x for x in term.variables if is_either_bs(frame.variables[x].expression)):
            rest = frozenset(term.variables) - {label}
            # The two differ by a constant, which does not matter beside the rest of the term.
            is_absorbed = any(
                rest <= other and all(map(frame.levels, other - rest)) for other in present
            )
            if not (is_absorbed or (has_constant and not rest)):
                lacking = f"the term {':'.join(sorted(rest))}" if rest else "an intercept"
                warn(
                    f"'{label}' has formulae's columns, which are centred. Without {lacking}, R's "
                    f"would give another model. Write splines::{label}, or add center=True.",
                    DataWarning,
                )


def _spanned(terms: Sequence[Term]) -> Iterator[set[str]]:
    """For each term, give the variables without which it lies within an earlier term."""
    holders: dict[str, int] = {}
    for number, term in enumerate(terms):
        spanned = set()
        for label in term.variables:
            earlier = -1
            for other in term.variables:
                if other != label:
                    earlier &= holders.get(other, 0)
            if earlier:
                spanned.add(label)
        yield spanned
        for label in term.variables:
            holders[label] = holders.get(label, 0) | 1 << number


def _margin(label: str, frame: Frame, contrasted: bool, full: bool) -> Margin:
    variable = frame.variables[label]
    levels = variable.levels
    if levels is None:
        return Margin(label, "number", _suffixes(variable))
    if len(levels) < 2:
        raise DataError(
            f"'{label}' has only the level '{levels[0]}' in the rows used, so it has no effect "
            "to estimate. Remove it from the formula."
        )
    if (contrast := contrast_of(variable.expression)) and not full:
        with computing(label):
            return _chosen(label, *contrast_matrix(contrast, levels, contrasted))
    if not contrasted:
        return Margin(label, "indicators", _bracketed(levels))
    if not variable.ordered:
        return Margin(label, "treatment", _bracketed(levels[1:]))
    if len(levels) > MAX_ORDERED_LEVELS:
        raise DataError(
            f"'{label}' is ordered with {len(levels)} levels, and polynomial contrasts stop at "
            f"{MAX_ORDERED_LEVELS}. Use factor({label}, ordered=FALSE), or a smooth."
        )
    names = _bracketed(contrast_names(len(levels)))
    return Margin(label, "polynomial", names, polynomial_contrasts(len(levels)))


def _chosen(label: str, matrix: Matrix, names: Sequence[str]) -> Margin:
    """Use a matrix of contrasts. One that only picks levels keeps the columns sparse."""
    picked = matrix.any(axis=1)
    if (~picked).sum() > 1 or not np.array_equal(matrix[picked], np.eye(picked.sum())):
        return Margin(label, "contrasts", _bracketed(names), matrix)
    coding = "indicators" if picked.all() else "treatment"
    return Margin(label, coding, _bracketed(names), reference=int(picked.argmin()))


def _suffixes(variable: Variable) -> tuple[str, ...]:
    node, width = variable.expression, variable.width or 1
    if isinstance(node, Transform) and node.function == "polym":
        degrees = degrees_up_to(node.options["degree"], len(node.arguments))[1:]
        return _bracketed([".".join(map(str, each)) for each in degrees])
    return ("",) if width == 1 else _bracketed(range(1, width + 1))


def _bracketed(items: Sequence[object]) -> tuple[str, ...]:
    return tuple(f"[{item}]" for item in items)
