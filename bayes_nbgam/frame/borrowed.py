"""A transform from formulae's registry: trained on whole columns once, then applied to any rows."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
import pandas as pd

from bayes_nbgam.errors import UnsupportedError
from bayes_nbgam.formula import registered
from bayes_nbgam.formula.syntax import Expression, Transform
from bayes_nbgam.frame.columns import Column
from bayes_nbgam.frame.factors import Factor, as_float, factorise, level_text
from bayes_nbgam.frame.splines import MAX_COLUMNS, Range, warn_outside
from bayes_nbgam.frame.state import restored, state_of
from bayes_nbgam.saved import saved_as

MAX_DISTANCES = 100_000_000
_CHUNK = 8192
_PROBE_ROWS = 5


@saved_as("formulae transform")
@dataclass(frozen=True)
class Borrowed:
    """A registered name, its constant arguments, and what it learnt.

    Attributes
    ----------
    keys
        The keyword or position of each argument that is a column.
    state
        The attributes of the trained instance, or None for a plain function.
    levels
        Those of the result, if it is a factor.
    reach
        For B-splines, the range outside which they are polynomials that no row has informed.
    probe
        A few rows' arguments and their result. Files hold no code, so this is how to know that
        the code which has that name now is still the one that was trained.
    source
        The class or function itself, which is not saved.
    """

    label: str
    name: str
    keys: tuple[str, ...]
    options: dict[str, Any]
    state: dict[str, Any] | None = None
    levels: tuple[str, ...] | None = None
    reach: Range | None = None
    probe: tuple[Any, ...] = ()
    version: str = ""
    source: Any = field(default=None, metadata={"saved": False})

    @classmethod
    def trained(
        cls, label: str, name: str, columns: Sequence[Column], options: Mapping[str, Any]
    ) -> "Borrowed":
        """Let a transform learn from the training rows, and check that it kept what it learnt."""
        constants, source = dict(options), registered.transforms()[name]
        keys, reach = constants.pop(registered.DATA_KEYS), None
        if registered.is_formulaes_own(source) and name in registered.SPLINES:
            constants, reach = _for_spline(name, columns[0], constants)
        draft = cls(label, name, keys, constants, version=registered.version(), source=source)
        function = source() if registered.is_stateful(source) else source
        whole = _as_column(draft._call(function, columns), _length(columns[0]))
        draft = replace(
            draft,
            state=state_of(function) if function is not source else None,
            levels=whole.levels if isinstance(whole, Factor) else None,
        )
        at = np.unique(np.linspace(0, _length(whole) - 1, _PROBE_ROWS + 2, dtype=int)[1:-1])
        few = [_rows(x, at) for x in columns]
        draft = replace(draft, probe=(tuple(map(_plain, few)), _numbers(_rows(whole, at))))
        if not draft._repeats(source):
            raise ValueError(
                f"{name}() gives other values for a few rows than it gave them among all the rows, "
                "so it could not predict. It must learn on its first call only, and keep what it "
                "learns in its attributes"
            )
        return replace(draft, reach=reach)

    def apply(self, columns: Sequence[Column]) -> Column:
        """Transform rows as the training rows were."""
        if self.reach is not None:
            warn_outside(self.label, _numbers(columns[0]), self.reach)
        return self._apply(self.source or self._found(), columns)

    def _found(self) -> Any:
        source = registered.transforms().get(self.name)
        if source is not None and self._repeats(source):
            return source
        problem = "is not registered" if source is None else "now gives other values"
        raise UnsupportedError(
            f"'{self.label}' needs the transform {self.name}(), which {problem}, and files hold no "
            "code. If it is your own, register it with formulae as you did for the fit. Otherwise "
            f"install formulae {self.version}, or fit the model again."
        )

    def _repeats(self, source: Any) -> bool:
        arguments, expected = self.probe
        few = [Factor(*x) if isinstance(x, tuple) else x for x in arguments]
        try:
            found = _numbers(self._apply(source, few))
        except (TypeError, ValueError, AttributeError, LookupError):
            return False
        slack = 1e-7 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
        return found.shape == expected.shape and np.allclose(found, expected, 0, slack, True)

    def _apply(self, source: Any, columns: Sequence[Column]) -> Column:
        if not (n_rows := _length(columns[0])):
            if self.levels is not None:
                return Factor(np.zeros(0, dtype=np.intp), self.levels)
            return self.probe[1][:0]
        function = source if self.state is None else restored(source, self.state)
        # In chunks, because tp() measures each row's distance to thousands of knots.
        chunks = (slice(start, start + _CHUNK) for start in range(0, n_rows, _CHUNK))
        parts = [self._call(function, [_rows(x, at) for x in columns]) for at in chunks]
        found = _as_column(parts[0] if len(parts) == 1 else np.concatenate(parts), n_rows)
        return found.onto(self.levels) if self.levels and isinstance(found, Factor) else found

    def _call(self, function: Callable[..., Any], columns: Sequence[Column]) -> Any:
        arguments = {key: _as_python(value) for key, value in self.options.items()}
        arguments |= dict(zip(self.keys, map(_as_pandas, columns), strict=True))
        try:
            return registered.call_with(function, arguments)
        except (AttributeError, LookupError, ArithmeticError) as error:
            raise ValueError(f"{self.name}() raised {error!r}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        # The user's class may be unknown to the other process, so it travels by value.
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def is_either_bs(node: Expression) -> bool:
    """Tell whether formulae has centred a call of `bs` that R could read too."""
    borrowed = node.options.get("transform") if isinstance(node, Transform) else None
    if borrowed is None or borrowed.name != "bs" or not (borrowed.state or {}).get("_center"):
        return False
    return not borrowed.options.keys() & {"center", "lower_bound", "upper_bound"}


def _unpickled(fields: bytes) -> Borrowed:
    return Borrowed(**pickle.loads(fields))


def _for_spline(name: str, x: Column, given: dict[str, Any]) -> tuple[dict[str, Any], Range | None]:
    """Check what formulae's splines leave unchecked, and allow R's looser types."""
    if not isinstance(x, np.ndarray) or x.ndim != 1:
        raise TypeError("it needs a single column of numbers")
    if (low := float(x.min())) == (high := float(x.max())):
        raise ValueError("its column is constant")
    options = dict(given)
    for key, most in (("df", MAX_COLUMNS), ("degree", 5)):
        if isinstance(size := options.get(key), int | float):
            if size not in range(most + 1):
                raise ValueError(f"its {key} must be a whole number up to {most}")
            options[key] = int(size)
    if isinstance(options.get("knots"), int | float):
        options["knots"] = (options["knots"],)
    if name == "tp":
        n_knots = min(len(pd.unique(x)), options.get("max_knots", 2000))
        if len(x) * n_knots > MAX_DISTANCES:
            raise ValueError(
                f"formulae would hold the distances from {len(x):,} rows to {n_knots:,} knots at "
                "once. Lower max_knots, or use s(x, fx=TRUE)"
            )
    ends = [end for key in ("lower_bound", "upper_bound") if (end := options.get(key)) is not None]
    return options, (min([low, *ends]), max([high, *ends])) if name == "bs" else None


def _as_python(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    return np.array(value) if all(isinstance(x, int | float) for x in value) else list(value)


def _as_pandas(x: Any) -> Any:
    """Give a column as formulae would. It is a copy, which the transform may change."""
    if not isinstance(x, Factor):
        return pd.Series(x, copy=True) if x.ndim == 1 else x.copy()
    if x.storage == "logical":
        return pd.Series(x.codes == 1)
    if x.storage == "text":
        return pd.Series(np.array(x.levels, dtype=object)[x.codes])
    numbers = [as_float(level) for level in x.levels]
    levels = pd.Index(x.levels if None in numbers else pd.to_numeric(list(x.levels)))
    return pd.Series(pd.Categorical.from_codes(x.codes, levels, x.ordered))


def _as_column(result: Any, n_rows: int) -> Column:
    values = np.asarray(result)
    if values.ndim not in (1, 2) or len(values) != n_rows:
        raise TypeError("it must give a number, a level or a row of numbers for each row")
    is_declared = isinstance(getattr(result, "dtype", None), pd.CategoricalDtype)
    if values.ndim == 2 or (values.dtype.kind in "biuf" and not is_declared):
        return values.astype(float)
    factor = factorise(values)[0]
    if not is_declared:
        return factor
    return factor.onto(tuple(map(level_text, result.dtype.categories.tolist())))


def _length(x: Any) -> int:
    if np.ndim(values := _numbers(x)) == 0:
        raise TypeError("it needs a column")
    return len(values)


def _numbers(x: Column) -> Any:
    return x.codes if isinstance(x, Factor) else x


def _rows(x: Column, at: Any) -> Column:
    return replace(x, codes=x.codes[at]) if isinstance(x, Factor) else x[at]


def _plain(x: Column) -> Any:
    return (x.codes, x.levels, x.ordered, x.storage) if isinstance(x, Factor) else x
