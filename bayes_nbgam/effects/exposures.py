"""The exposures of a model: what its matrices are made of, and the terms that they reach."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.design import Design
from bayes_nbgam.design.selection import without_spaces
from bayes_nbgam.design.structure import Placement
from bayes_nbgam.errors import ModelError, listing, suggestion
from bayes_nbgam.formula.syntax import Expression, Name, Transform, names_in, walk
from bayes_nbgam.frame import Frame
from bayes_nbgam.smooths import Smooth


@dataclass(frozen=True)
class Exposure:
    """A quantity with a value at each of `width` lags.

    `columns` are the raw columns that hold it: one matrix, or those that cbind() joins.
    """

    name: str
    columns: tuple[str, ...]
    width: int

    def variables(self, frame: Frame, placement: Placement) -> list[str]:
        """List the variables of a term that change with it."""
        return [
            label
            for label in placement.variables
            if frame.variables[label].row is None
            if {*frame.columns_of([label])} & {*self.columns}
        ]

    def is_linear(self, frame: Frame, placements: Iterable[Placement]) -> bool:
        """Tell whether these terms are sure to be proportional to it."""
        for placement in placements:
            smooth = placement.source if isinstance(placement.source, Smooth) else None
            first, *others = self.variables(frame, placement)
            if others or (smooth and first != smooth.by):
                return False
            if not all(map(_keeps_values, walk(frame.variables[first].expression))):
                return False
        return True

    def lags(self, frame: Frame, placements: Iterable[Placement]) -> Vector | None:
        """Find the lag of each column, in a matrix that these terms smooth and all rows share."""
        smooths = [item.source for item in placements if isinstance(item.source, Smooth)]
        found = []
        for label in (label for smooth in smooths for label in smooth.covariates):
            if row := frame.variables[label].row:
                # In s(log(lag + 1), by=x) the user thinks of the lag, and not of its log.
                raw = [name for name in frame.columns_of([label]) if name in frame.repeated]
                found.append(frame.typical[raw[0]] if len(raw) == 1 else row)
        found = [row for row in found if len(row) == len(set(row)) == self.width]
        return np.array(found[0]) if found else None


def _keeps_values(node: Expression) -> bool:
    return isinstance(node, Name) or (
        isinstance(node, Transform) and node.function in ("cbind", "I")
    )


def _within(frame: Frame, label: str) -> Iterator[Exposure]:
    """Find the raw matrices in a variable, and the calls of cbind() on separate columns."""
    for node in walk(frame.variables[label].expression):
        if isinstance(node, Name) and node.name not in frame.repeated:
            if width := frame.storage[node.name].width:
                yield Exposure(node.name, (node.name,), width)
        elif isinstance(node, Transform) and node.function == "cbind":
            parts = [names_in(argument) for argument in node.arguments]
            columns = names_in(node)
            stored = (frame.storage[name] for name in columns)
            is_plain = all(item.kind == "number" and not item.width for item in stored)
            if is_plain and len(columns) > 1 and parts == [(name,) for name in columns]:
                yield Exposure(f"cbind({', '.join(columns)})", columns, len(columns))


def exposures_of(design: Design, parameter: str | None = None) -> list[Exposure]:
    """List the exposures of one parameter's predictor, or of any, in formula order."""
    frame = design.frame
    found = (
        exposure
        for placement in design.placements
        if parameter in (None, design.blocks[placement.block].parameter)
        for label in placement.variables
        if frame.variables[label].row is None
        for exposure in _within(frame, label)
    )
    return list(dict.fromkeys(found))


def chosen_exposure(design: Design, given: str | None, parameter: str) -> Exposure:
    """Find an exposure by its name, by that of its first column, or as the only one."""
    known = exposures_of(design, parameter)
    if not known:
        owners = [name for name in design.family.parameters if exposures_of(design, name)]
        raise ModelError(
            f"No matrix is in the formula of '{parameter}'. Give parameter='{owners[0]}'."
            if owners
            else "The model has no matrix of exposures. Make one with add_lags(), and use it as in "
            "s(lag, by=x_lag) or te(x_lag, lag)."
        )
    names = [exposure.name for exposure in known]
    if given is None:
        if len(known) > 1:
            raise ModelError(f"The model has the exposures {listing(names)}. Name one.")
        return known[0]
    spelt = without_spaces(given)
    for matches in (
        [x for x in known if without_spaces(x.name) == spelt],
        [x for x in known if x.columns[0] in (given, f"{given}_lag")],
    ):
        if len(matches) == 1:
            return matches[0]
    raise ModelError(f"'{given}' is not an exposure of the model. {suggestion(given, names)}")
