"""Predictions, comparisons and slopes, averaged over rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_nbgam import require
from bayes_nbgam.arrays import Data, Matrix
from bayes_nbgam.effects.changes import Change
from bayes_nbgam.effects.conditioning import Expectation, expectation_of
from bayes_nbgam.effects.curves import joined
from bayes_nbgam.effects.marking import tabulated
from bayes_nbgam.effects.pairs import Setting, pairs_of, settings_of
from bayes_nbgam.effects.population import (
    BALANCED,
    Population,
    balanced,
    population_of,
    warn_of_total,
)
from bayes_nbgam.effects.prediction import require_kind
from bayes_nbgam.effects.totals import Summation, Totals
from bayes_nbgam.errors import DataWarning, ModelError, UnsupportedError, listing, suggestion, warn
from bayes_nbgam.frame import ELIMINATE
from bayes_nbgam.inference.estimands import Estimands, Point, Summariser, logit, stacked
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.sampled_fit import SampledFit

KINDS = ("response", "link", "count", "zero")
COMPARISONS = ("difference", "ratio", "lnratio", "lnor")
SLOPES = ("dydx", "eyex", "eydx", "dyex")
_MOST_SETTINGS = 10_000
_SHORTENINGS = 5

type Names = str | Sequence[str] | None
type Variables = Names | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the three kinds of average share. `Fit.avg_predictions` describes them."""

    by: Names = None
    at: Mapping[str, Any] | None = None
    new: Data | str | None = None
    total: bool = False
    rate: bool = False
    kind: str = "response"
    random_effects: str | None = None
    level: float = 0.95
    unconditional: bool = False
    adjust: str | None = None


@dataclass(frozen=True)
class _Question:
    """Some changes of the rows, and what to make of the groups' averages under them."""

    changes: Sequence[Change]
    labels: pd.DataFrame
    combine: Callable[[list[Estimands]], list[Estimands]]


def _names(option: str, given: Names) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
        raise ModelError(
            f"`{option}` must be a column's name or a list of them, not {given!r:.60}."
        )
    return list(dict.fromkeys(names))


class _Averager:
    """Checks the options, and answers questions under them."""

    def __init__(self, fit: FittedModel, options: Options) -> None:
        self.fit, self.options, self.frame = fit, options, fit.spec.design.frame
        for name in ("total", "rate"):
            if not isinstance(getattr(options, name), bool | np.bool_):
                raise ModelError(f"`{name}` must be True or False, not {getattr(options, name)!r}.")
        is_balanced = isinstance(options.new, str)
        if is_balanced and options.new != BALANCED:
            raise ModelError(
                f"`new` must be rows or {BALANCED!r}, not {options.new!r}. Read a file with "
                "read_table()."
            )
        kind = require_kind(fit.spec.design.family, options.kind, KINDS)
        usual = "zero" if is_balanced else "fitted"
        self.expectation = expectation_of(fit, kind, options.random_effects or usual)
        unconditional = options.unconditional or self.expectation.variances is not None
        self.summariser = Summariser(fit, options.level, unconditional, options.adjust)
        self.columns = list(self.frame.columns_of(self.expectation.labels))
        self.at = dict(require.mapping("at", options.at))
        for name in self.at:
            self.require_used(name)
        if options.rate:
            self._require_exposure()
        fit.extension.check_prediction(kind)

    def _require_exposure(self) -> None:
        design, options = self.fit.spec.design, self.options
        if options.total:
            raise ModelError("`total` gives a sum and `rate` a ratio of sums. Ask for one of them.")
        if not design.leaves[design.nodes[0].leaf].offsets or design.family.link != "log":
            raise UnsupportedError(
                "rate=True divides by the exposure, so it needs the log link and an offset such "
                "as offset(log(hours))."
            )
        if options.kind not in ("response", "count"):
            raise UnsupportedError(f"kind={options.kind!r} has no rate. Set the exposure by `at`.")

    def require_used(self, name: str) -> None:
        """Refuse a column that would change nothing."""
        if name in self.columns:
            return
        if name in self.fit.spec.design.term_columns:
            raise ModelError(
                f"'{name}' does not act on kind={self.options.kind!r} with random_effects="
                f"{self.expectation.treatment!r}. Leave it out, or change one of those."
            )
        raise ModelError(f"No term uses a column '{name}'. {suggestion(name, self.columns)}")

    def variables(self, given: Variables, suits: Callable[[str], bool]) -> dict[str, Any]:
        """Read the columns that are asked about. By default they are all the terms' that suit."""
        design = self.fit.spec.design
        if given is None:
            eliminated = self.frame.columns_of({ELIMINATE} & {*self.frame.variables})
            nuisance = {*self.expectation.random_columns, *eliminated}
            names = (x for x in self.columns if x in design.term_columns and x not in nuisance)
            given = [x for x in names if x not in self.frame.repeated and suits(x)]
        found = (
            dict(given) if isinstance(given, Mapping) else dict.fromkeys(_names("variable", given))
        )
        if not found:
            raise ModelError("The model has no column that suits this. Name one as `variable`.")
        exposures = self.frame.columns_of(design.leaves[design.nodes[0].leaf].offsets)
        for name in found:
            self.require_used(name)
            if self.options.rate and name in exposures:
                raise UnsupportedError(f"'{name}' is in the exposure, so it takes no `rate`.")
            if name in self.frame.repeated:
                raise ModelError(f"'{name}' is a matrix that all rows share. Use lag_effects().")
        return found

    @property
    def scale(self) -> str | None:
        """The scale on which an average of predictions is unbounded."""
        low, high = self.fit.spec.design.family.mean_range
        if self.options.kind == "link" or low != 0:
            return None
        return (
            "logit"
            if (high == 1 or self.options.kind == "zero") and not self.options.total
            else "log"
        )

    @cached_property
    def _population(self) -> Population:
        by = [name for name in _names("by", self.options.by) if name not in self.at]
        if not isinstance(new := self.options.new, str):
            return population_of(self.fit.spec, new, by)
        return balanced(self.fit.spec, [x for x in self.columns if x not in self.at], by)

    @cached_property
    def _grid(self) -> tuple[list[dict[str, Setting]], pd.DataFrame]:
        """Cross the values of `at`, the last column varying fastest."""
        axes = {name: settings_of(self.frame, name, given) for name, given in self.at.items()}
        if (count := np.prod([float(len(x)) for x in axes.values()])) > _MOST_SETTINGS:
            raise ModelError(
                f"`at` has {count:,.0f} combinations; the limit is {_MOST_SETTINGS:,}."
            )
        rows = [dict(zip(axes, each, strict=True)) for each in product(*axes.values())]
        shown = pd.DataFrame(
            [{k: x.shown for k, x in row.items()} for row in rows], range(len(rows))
        )
        for name in (name for name in axes if self.frame.is_discrete(name)):
            shown[name] = pd.Categorical(shown[name], [x.shown for x in axes[name]])
        return rows, shown

    def _totals(self, point: Point, changes: Sequence[Change], of_logs: bool) -> Totals:
        """Sum the rows under each change, at each value of `at`."""
        expectation = self.expectation
        if point.order and isinstance(self.fit, SampledFit):
            expectation = expectation.at_mode()
        fixed = [{name: x.column for name, x in row.items()} for row in self._grid[0]]
        crossed = tuple(change.after(row) for row in fixed for change in changes)
        how = self._population.weights, self.options.rate, of_logs
        return Summation(expectation, point, crossed, *how).over(self._population)

    def nudges(self, up: Change, of_logs: bool) -> list[Change]:
        """Give a derivative's two changes, short enough for a smooth whose knots crowd together."""
        design = self.fit.spec.design
        read = (
            x
            for item in design.placements
            if design.blocks[item.block].smooth
            for x in item.variables
        )

        def both(change: Change) -> list[Change]:
            return [replace(change, nudge=-change.nudge), change]

        def ends(change: Change) -> Matrix:
            sums = self._totals(self.summariser.mode, both(change), of_logs).sums.values
            return sums.reshape(len(self._grid[0]), 2, -1).swapaxes(0, 1)

        if up.moved in self.frame.columns_of(read):
            trial, least, (low, high) = up, np.inf, ends(up)
            for _ in range(_SHORTENINGS):
                shorter = replace(trial, nudge=trial.nudge / 30)
                longer, (low, high) = high - low, ends(shorter)
                room = 1e-7 * abs(longer) + 1e-14 * abs(high) + 1e-300
                gap = float(np.nan_to_num(abs(high - low - longer) / room).max())
                # Past the best step, rounding makes the gap grow again.
                if gap < least:
                    up, least = trial, gap
                if gap <= 1:
                    break
                trial = shorter
        return both(up)

    def table(
        self,
        questions: Sequence[_Question],
        null: float | None,
        scale: str | None,
        of_logs: bool = False,
    ) -> pd.DataFrame:
        """Answer each question at each value of `at`, in each group."""
        grid, shown = self._grid
        labels, notes = list[pd.DataFrame](), list[Totals]()
        if self.options.total and not isinstance(self.options.new, str):
            warn_of_total(self._population)

        def evaluate(point: Point) -> Estimands:
            parts = []
            for question in questions:
                totals = self._totals(point, question.changes, of_logs)
                n_changes = len(grid) * len(question.changes)
                each = [totals.of(i, not self.options.total) for i in range(n_changes)]
                n = len(question.changes)
                by_row = [question.combine(each[i : i + n]) for i in range(0, len(each), n)]
                parts += [part for answers in zip(*by_row, strict=True) for part in answers]
                if len(labels) < len(questions):
                    labels.append(_crossed(question.labels, shown, totals.groups))
                    notes.append(totals)
            return stacked(parts)

        table = tabulated(self.summariser, evaluate, null, scale)
        if self.expectation.random_terms:
            table["random_effects"] = table.attrs["random_effects"] = self.expectation.treatment
        result = joined(_as_typed(pd.concat(labels, ignore_index=True)), table)
        what = "total" if self.options.total else "rate" if self.options.rate else "mean"
        result.attrs = (
            table.attrs | {"kind": self.options.kind, "average": what} | self._notes(notes)
        )
        return result

    def _notes(self, found: Sequence[Totals]) -> dict[str, str]:
        """Warn of what the rows lacked, and say what became of any new levels."""
        outside, first = found[0].outside, found[0]
        for totals in found:
            outside |= totals.outside
        self.expectation.reader.warn_of_range(outside)
        if first.n_dropped and self.options.new is not None:
            warn(
                f"{max(x.n_dropped for x in found):,} of the new rows have a missing value, and "
                f"are left out of the {'total' if self.options.total else 'average'}.",
                DataWarning,
            )
        if not first.unseen or self.expectation.treatment != "fitted":
            return {}
        note = f"The effects of the new levels of {listing(sorted(first.unseen))} are zero."
        warn(f"{note} To average over such levels, use random_effects='integrated'.", DataWarning)
        return {"new_levels": note}


def _crossed(*parts: pd.DataFrame) -> pd.DataFrame:
    """Cross the rows of some tables, the last varying fastest."""
    places = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
    taken = [part.take(at).reset_index(drop=True) for part, at in zip(parts, places, strict=True)]
    table = joined(*taken[1:], taken[0])
    return table.iloc[:, np.roll(np.arange(table.shape[1]), parts[0].shape[1])]


def _as_typed(table: pd.DataFrame) -> pd.DataFrame:
    """Show whole numbers as such, since the model reads every number as a float."""
    floats = table.select_dtypes("float")
    is_whole = ((floats % 1 == 0) & (floats.abs() < 1e15)).all()
    return table.astype(dict.fromkeys(floats.columns[is_whole.to_numpy()], "int64"))


def avg_predictions(fit: FittedModel, options: Options) -> pd.DataFrame:
    """Tabulate mean or total predictions."""
    averager = _Averager(fit, options)
    question = _Question([Change()], pd.DataFrame(index=range(1)), list)
    return averager.table([question], None, averager.scale)


def _compared(comparison: str, low: Estimands, high: Estimands) -> Estimands:
    if comparison == "difference":
        return high - low
    if comparison == "ratio":
        return high.divided(low)
    function = pt.log if comparison == "lnratio" else logit
    return high.mapped(function) - low.mapped(function)


def avg_comparisons(
    fit: FittedModel, variable: Variables, comparison: str, pairs: str, ref: Any, options: Options
) -> pd.DataFrame:
    """Tabulate differences or ratios of such means or totals, between values of a column."""
    averager, questions = _Averager(fit, options), []
    require.one_of("comparison", comparison, COMPARISONS)
    if comparison in ("ratio", "lnratio") and options.kind == "link":
        raise UnsupportedError("A linear predictor has no zero to take ratios from. Drop `kind`.")
    if comparison == "lnor" and averager.scale != "logit":
        raise UnsupportedError("comparison='lnor' is for means of probabilities. Use 'lnratio'.")
    variables = averager.variables(variable, lambda name: name not in averager.at)
    if len(variables) > 1 and (ref is not None or {*variables} & {*averager.at}):
        raise ModelError(
            "With several variables, give each one's values in a dict, the reference first, and "
            "not by `ref` or `at`."
        )
    for name, how in variables.items():
        found = pairs_of(fit.spec, name, how, averager.at.pop(name, None), pairs, ref)
        labels = found.labels("-" if comparison == "difference" else "/")

        def combine(each: list[Estimands], places: Any = found.places) -> list[Estimands]:
            return [_compared(comparison, each[low], each[high]) for low, high in places]

        questions.append(
            _Question(found.changes, pd.DataFrame({"term": name, "contrast": labels}), combine)
        )
    is_ratio = comparison == "ratio"
    table = averager.table(
        questions, float(is_ratio), "log" if is_ratio and averager.scale else None
    )
    table.attrs["comparison"] = comparison
    return table


def _why_no_slope(expectation: Expectation, name: str) -> str | None:
    frame = expectation.design.frame
    if frame.is_discrete(name):
        return f"'{name}' has levels"
    for label in (x for x in expectation.labels if name in frame.columns_of([x])):
        if frame.levels(label):
            return f"'{name}' makes the levels of '{label}'"
        if label in expectation.times:
            return f"'{name}' is the time of a series (random_effects='zero' leaves that out)"
    return None


def avg_slopes(fit: FittedModel, variable: Names, slope: str, options: Options) -> pd.DataFrame:
    """Tabulate the rows' mean derivatives or elasticities."""
    averager, questions = _Averager(fit, options), []
    of_logs, is_relative = (
        require.one_of("slope", slope, SLOPES).startswith("ey"),
        slope.endswith("ex"),
    )
    if of_logs and options.kind == "link":
        raise UnsupportedError(f"slope={slope!r} takes the log of a prediction. Drop `kind`.")
    named = None if variable is None else _names("variable", variable)
    for name in averager.variables(named, lambda x: not _why_no_slope(averager.expectation, x)):
        if reason := _why_no_slope(averager.expectation, name):
            raise ModelError(f"{reason}, so it has no slope. Use avg_comparisons('{name}').")
        storage = averager.frame.storage[name]
        if is_relative and (storage.width or storage.kind == "date"):
            raise UnsupportedError(f"'{name}' is not one number, so it has no relative change.")
        changes = averager.nudges(Change(moved=name, nudge=1, is_relative=is_relative), of_logs)
        labels = pd.DataFrame({"term": [name], "contrast": slope})
        questions.append(_Question(changes, labels, _difference))
    return averager.table(questions, 0.0, None, of_logs)


def _difference(each: list[Estimands]) -> list[Estimands]:
    return [each[1] - each[0]]
