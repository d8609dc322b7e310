"""The effect of an exposure by lag and cumulated over lags (Gasparrini et al. 2010).

Each is a contrast of two histories: the exposure at a value for some lags, and at a reference
throughout. So it takes in every term that reads the exposure, and no constraint can alter it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayes_nbgam import require
from bayes_nbgam.arrays import Columns, Matrix, Vector, as_cells, as_floats
from bayes_nbgam.design import Design, row_slices
from bayes_nbgam.design.new_levels import random_factors
from bayes_nbgam.design.structure import Placement
from bayes_nbgam.effects.curves import joined, summary_of
from bayes_nbgam.effects.exposures import Exposure, chosen_exposure
from bayes_nbgam.effects.scenarios import typical
from bayes_nbgam.errors import (
    DataWarning,
    ExtrapolationWarning,
    ModelError,
    UnsupportedError,
    listing,
    suggestion,
    warn,
)
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.tables import exponentiated

type At = ArrayLike | Mapping[str, object] | None

_VALUES = 50
_MOST_ROWS = 200_000
_CELLS = 1_000_000


@dataclass(frozen=True)
class LagContrasts:
    """What to compare: an `exposure` at some `values` against `ref`, in the `counted` columns.

    `lags` has the lag of each of those columns, or its number from 1 if `axis` is "column".
    `strata` has a row for each setting of the other columns that vary, and `held` has the rest.
    """

    fit: FittedModel
    exposure: Exposure
    placements: tuple[Placement, ...]
    is_linear: bool
    values: Vector
    has_own_values: bool
    ref: float
    axis: str
    lags: Vector
    counted: Vector
    strata: pd.DataFrame
    held: dict[str, object]

    def grid(self, total: bool) -> pd.DataFrame:
        """Cross the strata, the values and, unless for a `total`, the lags, which vary fastest."""
        own = pd.DataFrame({self.exposure.name: self.values})
        if not total:
            own = _crossed(own, pd.DataFrame({self.axis: self.lags}))
        return _crossed(self.strata, own)

    def summarise(
        self,
        cumulative: bool,
        total: bool,
        exponentiate: bool,
        level: float,
        simultaneous: bool,
        unconditional: bool,
    ) -> pd.DataFrame:
        """Give `estimate`, `se`, `lower` and `upper` for each row of the grid."""
        level, distribution = require.level(level), self.fit.distribution(unconditional)
        each = np.eye(self.exposure.width, dtype=bool)[self.counted]
        masks = each.cumsum(axis=0, dtype=bool)[-1 if total else 0 :]
        rows = self._rows(masks if cumulative or total else each)
        if self.fit.identification.inestimable(rows).any():
            warn(
                f"The data cannot tell some effects of '{self.exposure.name}' from those of other "
                "terms, so they rest on an aliased coefficient. Drop one of those terms.",
                DataWarning,
            )
        table = summary_of(rows, distribution, level, simultaneous)
        table = exponentiated(table) if exponentiate else table
        table.attrs["interval"] = distribution.interval(level, simultaneous)
        return table

    def tabulate(self, total: bool, summary: pd.DataFrame) -> pd.DataFrame:
        """Put the grid beside its summary."""
        table = joined(self.grid(total), summary)
        table.attrs = {**summary.attrs, "ref": self.ref, "at": self.held}
        return table

    @cached_property
    def _transform(self) -> sparse.csr_array:
        design = self.fit.spec.design
        return design.transform[np.concatenate(list(map(design.positions_of, self.placements)))]

    def _rows(self, masks: Matrix) -> Columns:
        """Give the contrast for each stratum, value and set of lags that have that value."""
        count = len(self.values) * len(masks)
        if count * len(self.strata) > _MOST_ROWS:
            raise ModelError(
                f"The effects of '{self.exposure.name}' would take {count * len(self.strata):,} "
                "rows. Give fewer values in `at`, or fewer `lags`."
            )
        found, baseline = [], np.full(self.exposure.width, self.ref)
        for stratum in self.strata.to_dict("records") if self.strata.shape[1] else [{}]:
            held = self.held | {str(name): value for name, value in stratum.items()}
            for part in row_slices(count, max(1, _CELLS // self.exposure.width)):
                value, mask = np.divmod(np.arange(part.start, part.stop), len(masks))
                histories = np.where(masks[mask], self.values[value, None], self.ref)
                columns = self._columns(np.vstack([baseline, histories]), held)
                change = columns[1:] - columns[np.zeros(len(histories), dtype=int)]
                # Rounding must not give the reference itself an effect.
                found.append(change * (self.values[value, None] != self.ref))
        return sparse.csr_array(sparse.vstack(found) @ self._transform)

    def _columns(self, histories: Matrix, held: Mapping[str, object]) -> sparse.csr_array:
        design, names, n = self.fit.spec.design, self.exposure.columns, len(histories)
        new = design.frame.as_rows(pd.DataFrame(index=pd.RangeIndex(n)), held)
        new |= zip(names, histories.T if len(names) > 1 else [as_cells(histories)], strict=True)
        labels = dict.fromkeys(label for item in self.placements for label in item.variables)
        values = design.frame.evaluate(new, labels).values
        parts = (design.columns_of(item, values, n) for item in self.placements)
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")


def _crossed(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    first, second = np.divmod(np.arange(len(slow) * len(fast)), len(fast))
    return joined(slow.iloc[first].reset_index(drop=True), fast.iloc[second].reset_index(drop=True))


def _placements(
    design: Design, exposure: Exposure, parameter: str, at: Mapping[str, object]
) -> tuple[Placement, ...]:
    """Choose the terms that read an exposure. A random one counts only if `at` names its groups."""
    frame, found = design.frame, []
    for placement in design.placements:
        block = design.blocks[placement.block]
        if block.parameter != parameter or not exposure.variables(frame, placement):
            continue
        if block.nested:
            raise UnsupportedError(
                f"'{exposure.name}' is inside {block.term}, so its effects do not add up over "
                "lags. Compare the predictions for two histories instead."
            )
        groups = frame.columns_of(random_factors(block.smooth))
        found.append((placement, {*groups} <= {*at}))
    # With no curve for the population, those of the groups are all that there is to show.
    return tuple([item for item, counts in found if counts] or [item for item, _ in found])


def _warn_of_other_paths(design: Design, exposure: Exposure, parameter: str) -> None:
    """Warn of offsets that read the exposure, and of the column that its lags were made from."""
    node, frame = design.predictors[design.family.parameters.index(parameter)], design.frame
    leaves = [design.leaves[i] for i in node.leaves()] if node else []
    source, own = exposure.name.rpartition("_")[0], {*exposure.columns}
    offsets = [
        x for leaf in leaves for x in leaf.offsets if {*frame.columns_of([x])} & {*own, source}
    ]
    terms = [
        design.blocks[item.block].term
        for leaf in leaves
        for item in leaf.placements
        if source in (columns := frame.columns_of(item.variables)) and not own & {*columns}
    ]
    if paths := [*(f"offset({x})" for x in offsets), *dict.fromkeys(terms)]:
        warn(
            f"These effects are those of the terms in '{exposure.name}' alone. They leave out "
            f"{listing(paths)}, which may carry the same exposure. To count it, make it a term in "
            "the matrix, with lag 0 among the lags.",
            DataWarning,
        )


def _numbers(option: str, given: object) -> Vector:
    numbers = np.atleast_1d(as_floats(given))
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ModelError(f"`{option}` needs finite numbers, not {given!r:.60}.")
    return pd.unique(numbers)


def _counted(exposure: Exposure, axis: str, every: Vector, lags: ArrayLike | None) -> Vector:
    """Give the columns of the wanted lags, from the shortest lag to the longest."""
    wanted = np.sort(every if lags is None else _numbers("lags", lags))
    distances = np.abs(wanted[:, None] - every)
    if (unknown := distances.min(axis=1) > 1e-9 * np.ptp(every)).any():
        raise ModelError(
            f"'{exposure.name}' has no {axis} {wanted[unknown][0]:g}. `lags` must be among its "
            f"{len(every)}, which run from {every.min():g} to {every.max():g}."
        )
    return distances.argmin(axis=1)


def _others(
    fit: FittedModel, names: list[str], at: Mapping[str, Any]
) -> tuple[pd.DataFrame, dict[str, object]]:
    """Cross the levels of factors and any lists in `at`, and hold the other columns."""
    frame, held = fit.spec.design.frame, {}
    strata = pd.DataFrame(index=pd.RangeIndex(1))
    for name in names:
        given = at.get(name, frame.extent[name] if frame.is_discrete(name) else None)
        if given is None:
            held[name] = typical(fit.spec, name)
        elif np.size(given) == 0 or np.any(pd.isna(np.asarray(given, dtype=object))):
            raise ModelError(f"`at` needs values for '{name}', none of them missing.")
        elif np.ndim(given) == 0 or frame.storage[name].width:
            held[name] = given
        else:
            values = pd.Index(list(given)).unique()
            axis = pd.CategoricalIndex(values, values) if frame.is_discrete(name) else values
            strata = _crossed(strata, pd.DataFrame({name: axis}))
    return strata, held


def lag_contrasts(
    fit: FittedModel,
    name: str | None,
    at: At,
    ref: float | None,
    lags: ArrayLike | None,
    parameter: str,
) -> LagContrasts:
    """Check the arguments of `lag_effects`, and fill in their defaults."""
    design, frame = fit.spec.design, fit.spec.design.frame
    require.one_of("parameter", parameter, ("mean", *design.family.parameters[1:]))
    exposure = chosen_exposure(design, name, parameter)
    others = dict(at) if isinstance(at, Mapping) else {exposure.name: at}
    own = [key for key in others if key in (exposure.name, name)]
    given = [others.pop(key) for key in own]
    placements = _placements(design, exposure, parameter, others)
    _warn_of_other_paths(design, exposure, parameter)
    read = frame.columns_of(label for item in placements for label in item.variables)
    names = [column for column in read if column not in exposure.columns]
    for key in (key for key in others if key not in names or key in frame.repeated):
        valid = [exposure.name, *(column for column in names if column not in frame.repeated)]
        raise ModelError(
            f"`at` names '{key}', which cannot change the effect of '{exposure.name}'. "
            f"{suggestion(key, valid)}"
        )
    is_linear = exposure.is_linear(frame, placements)
    ends = np.array([frame.extent[column] for column in exposure.columns])
    low, high = ends.min(), ends.max()
    if ref is None:
        middles = np.hstack([frame.typical[column] for column in exposure.columns])
        ref = 0.0 if is_linear else float(np.median(middles))
    elif np.ndim(ref):
        raise ModelError(f"`ref` must be one number, not {ref!r:.60}.")
    (ref,) = _numbers("ref", ref).tolist()
    if has_own_values := bool(given) and given[0] is not None:
        values = _numbers("at", given[0])
    else:
        values = np.array([ref + 1.0]) if is_linear else np.linspace(low, high, _VALUES)
    slack = 1e-9 * (high - low)
    outside = [x for x in (ref, *values) if not low - slack <= x <= high + slack]
    if outside and not is_linear:
        warn(
            f"'{exposure.name}' was seen from {low:g} to {high:g}, so its effect at "
            f"{outside[0]:g} is extrapolated.",
            ExtrapolationWarning,
        )
    every, axis = exposure.lags(frame, placements), "lag"
    if every is None:
        every, axis = np.arange(1, exposure.width + 1), "column"
    every = every.astype(int) if (every % 1 == 0).all() else every
    counted = _counted(exposure, axis, every, lags)
    strata, held = _others(fit, names, others)
    return LagContrasts(
        fit=fit,
        exposure=exposure,
        placements=placements,
        is_linear=is_linear,
        values=values,
        has_own_values=has_own_values,
        ref=ref,
        axis=axis,
        lags=every[counted],
        counted=counted,
        strata=strata,
        held=held,
    )
