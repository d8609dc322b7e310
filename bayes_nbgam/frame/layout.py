"""Put results for the used rows back on the rows that the user gave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Vector

if TYPE_CHECKING:
    import xarray as xr

type Aligned = pd.Series | xr.DataArray
"""A value for each of the user's rows, or for each cell of a table."""


@dataclass(frozen=True)
class Axis:
    """A pandas index in plain values, so that it can be saved without pickle."""

    kind: str
    name: Any
    values: Any
    detail: Any = None

    @classmethod
    def of(cls, index: pd.Index) -> "Axis":
        """Take an index apart."""
        name, dtype = _plain(index.name), index.dtype
        if isinstance(index, pd.RangeIndex):
            return cls("range", name, (index.start, index.stop, index.step))
        if isinstance(index, pd.MultiIndex):
            return cls("multi", None, np.array(index.codes), tuple(map(cls.of, index.levels)))
        if isinstance(index, pd.CategoricalIndex):
            detail = (cls.of(index.categories), bool(index.ordered))
            return cls("category", name, index.codes.copy(), detail)
        if isinstance(index, pd.IntervalIndex):
            return cls("interval", name, (cls.of(index.left), cls.of(index.right)), index.closed)
        if isinstance(index, pd.PeriodIndex):
            return cls("period", name, index.asi8.copy(), index.freqstr)
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            zone = getattr(index, "tz", None)
            detail_of_time = (f"{dtype.kind}8[{index.unit}]", None if zone is None else str(zone))
            return cls("time", name, index.asi8.copy(), detail_of_time)
        if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
            return cls("array", name, index.to_numpy(copy=True), str(dtype))
        if index.inferred_type == "date" and not index.hasnans:
            return cls("date", name, pd.to_datetime(index).to_numpy("M8[D]").astype(np.int64))
        if index.inferred_type == "string" and not index.hasnans:
            return cls("array", name, np.array(index.tolist(), dtype=str), str(dtype))
        return cls("array", name, tuple(map(_plain, index)), str(dtype))

    def index(self) -> pd.Index:
        """Put the index together again."""
        values, detail = self.values, self.detail
        match self.kind:
            case "multi":
                levels = [axis.index() for axis in detail]
                return pd.MultiIndex(levels, list(values), names=[axis.name for axis in detail])
            case "range":
                index: pd.Index = pd.RangeIndex(*values)
            case "category":
                index = pd.Index(pd.Categorical.from_codes(values, detail[0].index(), detail[1]))
            case "interval":
                index = pd.IntervalIndex.from_arrays(values[0].index(), values[1].index(), detail)
            case "period":
                index = pd.PeriodIndex.from_ordinals(values, freq=detail)
            case "time":
                index = pd.Index(values.astype(detail[0]))
                if detail[1] is not None:
                    index = index.tz_localize("UTC").tz_convert(detail[1])
            case "date":
                index = pd.Index(values.astype("M8[D]").astype(object), dtype=object)
            case _:
                items = list(values) if isinstance(values, tuple) else values
                index = pd.Index(items, dtype=detail, tupleize_cols=False)
        index.name = self.name
        return index


@dataclass(frozen=True)
class Layout:
    """Where the used rows lie among the user's rows, or among the cells of a table.

    `positions` is None if every row was used. A table has an axis per dimension.
    """

    axes: tuple[Axis, ...]
    positions: Vector | None
    is_table: bool = False
    n_dropped: int = 0

    def align(self, vector: Vector, name: str | None = None) -> Aligned:
        """Give a Series on the input's index, or a DataArray in the table's shape.

        Rows that were dropped as missing hold NaN.
        """
        if not self.is_table:
            index = self._index()
            return pd.Series(self._spread(vector, len(index)), index, name=name)
        import xarray as xr

        coords = {axis.name: axis.index() for axis in self.axes}
        shape = [len(index) for index in coords.values()]
        cells = self._spread(vector, int(np.prod(shape))).reshape(shape)
        return xr.DataArray(cells, coords, list(coords), name)

    def align_frame(self, columns: Mapping[Any, Vector]) -> pd.DataFrame:
        """Give a frame on the input's index, with NaN in the rows dropped as missing."""
        index = self._index()
        return pd.DataFrame({key: self._spread(x, len(index)) for key, x in columns.items()}, index)

    def used_index(self) -> pd.Index:
        """Give the labels of the used rows."""
        index = self._index()
        return index if self.positions is None else index.take(self.positions)

    def _index(self) -> pd.Index:
        indexes = [axis.index() for axis in self.axes]
        return pd.MultiIndex.from_product(indexes) if self.is_table else indexes[0]

    def _spread(self, vector: Vector, size: int) -> Vector:
        vector = np.asarray(vector)
        if self.positions is None:
            return np.array(np.broadcast_to(vector, size))
        spread = np.full(size, np.nan, dtype=float if vector.dtype.kind in "iufb" else object)
        spread[self.positions] = vector
        return spread


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, str | int | float) else str(value)
