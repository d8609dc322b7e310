"""Deal a model's rows into folds: at random, by group, forward in time, or as the user says."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_nbgam import require
from bayes_nbgam.arrays import PerRow, Vector
from bayes_nbgam.errors import DataError, ModelError, UnsupportedError
from bayes_nbgam.frame.columns import read_column
from bayes_nbgam.frame.factors import Factor
from bayes_nbgam.inference.beside import column_beside
from bayes_nbgam.specification import Specification

_FOLDS, _FORWARD_FOLDS = 10, 5


@dataclass(frozen=True)
class Plan:
    """Each row's fold, or -1 if it is never held out. `units` marks rows that vary together."""

    folds: Vector
    labels: pd.Index
    description: str
    units: Vector | None = None
    is_forward: bool = False

    def training(self, fold: int) -> Vector:
        """Mark the rows that predict a fold."""
        return self.folds < fold if self.is_forward else self.folds != fold

    @property
    def labels_by_row(self) -> Vector:
        """The label of each row's fold."""
        return pd.Series(self.labels).reindex(self.folds).to_numpy()

    def is_same(self, other: "Plan") -> bool:
        """Tell whether two plans predict each row from the same others."""
        return self.is_forward == other.is_forward and np.array_equal(self.folds, other.folds)


def _codes(spec: Specification, option: str, given: PerRow) -> tuple[Vector, pd.Index]:
    """Number a column's distinct values in their order."""
    column = column_beside(spec, option, given)
    if option == "time":
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
            column = pd.Series(np.asarray(column))
        read, storage = read_column(option, column, as_factor=False)
        if isinstance(read, Factor) and storage.kind != "category":
            raise DataError(
                f"`time` must hold numbers, dates or ordered categories, not text such as "
                f"'{read.levels[0]}'. Convert it, as with pd.to_datetime."
            )
    try:
        codes, values = pd.factorize(column, sort=True)
    except TypeError:
        raise DataError(f"`{option}` must hold one number, date or word in each row.") from None
    if codes.min() < 0:
        raise DataError(f"`{option}` is missing in {(codes < 0).sum():,} of the model's rows.")
    return codes, pd.Index(values)


def _count(folds: object, usual: int, most: int, what: str, least: int = 2) -> int:
    count = min(usual, most) if folds is None else require.whole("folds", folds, least)
    if not least <= count <= most:
        raise DataError(
            f"There are too few {what} for {max(count, least)} folds: the most is {most}."
        )
    return count


def _forward(codes: Vector, count: int) -> Vector:
    """Cut the distinct times into spans, of which the first is only ever trained on."""
    n = codes.max() + 1
    return count - 1 - ((n - 1 - codes) * (count + 1)) // n


def _balanced(codes: Vector, count: int, rng: np.random.Generator) -> Vector:
    """Deal out groups in a random order, each to the fold that has the fewest rows."""
    sizes, loads = np.bincount(codes), np.zeros(count)
    owners = np.empty(len(sizes), dtype=np.intp)
    for group in rng.permutation(len(sizes)):
        owners[group] = loads.argmin()
        loads[owners[group]] += sizes[group]
    return owners[codes]


def plan_of(
    spec: Specification,
    folds: int | PerRow | None,
    groups: PerRow | None,
    time: PerRow | None,
    rng: np.random.Generator,
) -> Plan:
    """Check the options of `Model.cross_validate`, and deal the rows."""
    if not spec.in_memory:
        raise UnsupportedError(
            "cross_validate() needs the rows in memory. Use the Dask frame's compute(), or that of "
            "a sample of it."
        )
    if not spec.design.family.has_likelihood:
        raise UnsupportedError(
            f"The {spec.design.family.name} family has no distribution to score new rows by. For "
            "counts use family='nb1' or 'nb'."
        )
    is_given = isinstance(folds, str) or np.ndim(folds) > 0  # type: ignore[arg-type]
    if is_given + (groups is not None) + (time is not None) > 1:
        raise ModelError("Give only one of `groups`, `time` and each row's fold in `folds`.")
    units, is_forward = None, time is not None
    if is_given:
        codes, labels = _codes(spec, "folds", folds)  # type: ignore[arg-type]
        return Plan(codes, labels, f"{_count(len(labels), 0, len(labels), 'values')} given folds")
    if time is not None:
        units, times = _codes(spec, "time", time)
        count = _count(folds, _FORWARD_FOLDS, len(times) - 1, "times", least=1)
        codes, kind = _forward(units, count), "folds forward in time"
    elif groups is not None:
        units, names = _codes(spec, "groups", groups)
        count = _count(folds, _FOLDS, len(names), "groups")
        codes, kind = _balanced(units, count, rng), "folds of whole groups"
    else:
        count = _count(folds, _FOLDS, spec.rows.n_rows, "rows")
        codes, kind = rng.permutation(spec.rows.n_rows) % count, "random folds"
    return Plan(codes, pd.RangeIndex(count), f"{count} {kind}", units, is_forward)
