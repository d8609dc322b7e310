"""The result of `fit_many`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam import require
from bayes_nbgam.arrays import Data, Matrix, Vector
from bayes_nbgam.effects.curves import joined
from bayes_nbgam.effects.scenarios import scenario
from bayes_nbgam.errors import ModelError, suggestion
from bayes_nbgam.frame.layout import Axis
from bayes_nbgam.inference import tables
from bayes_nbgam.inference.beside import used_positions
from bayes_nbgam.inference.multiplicity import adjusted_p
from bayes_nbgam.many.predicting import COLUMNS, predictions
from bayes_nbgam.many.records import STATUSES, TOO_FEW, Records, linear_terms
from bayes_nbgam.many.responses import Responses
from bayes_nbgam.many.shared import Shared, with_column
from bayes_nbgam.model import model_of
from bayes_nbgam.reports.text import Text
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.specification import ModelBase

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND = "fits"
_PREDICTED = ("response", "link", "count", "zero", "theta", "phi", "scale")
_SHOWN = {"heatmap": 50, "top": 9}


def _crossed(names: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Cross responses with terms or rows. Levels keep their order, which `unstack` then follows."""
    codes, labels = pd.factorize(inner, use_na_sentinel=False)
    parts: Any = (
        [names, labels],
        [np.arange(len(names)).repeat(len(inner)), np.tile(codes, len(names))],
    )
    return pd.MultiIndex(parts[0], parts[1], names=[names.name, inner.name])


class Fits(ModelBase):
    """The fits of one formula to many responses. ``fits[name]`` is one of them, as a `Fit`.

    Tables follow the order of the responses, with NaN for those that have no fit. A `q_value` is
    Benjamini and Hochberg's adjustment of one term's p-values, over the responses that have one.
    """

    def __init__(
        self, shared: Shared, responses: Responses, records: Records, test: tuple[str, int] | None
    ) -> None:
        self._shared, self._spec = shared, shared.spec
        self._responses, self._records, self._test = responses, records, test

    @property
    def names(self) -> pd.Index:
        """The names of the responses."""
        return self._responses.names.rename("response")

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.names)

    def __contains__(self, name: Hashable) -> bool:
        return name in self.names

    def _place(self, name: Hashable) -> int:
        if not isinstance(name, Hashable) or name not in self:
            raise UnknownResponse(f"There is no response {name!r}. {suggestion(name, self.names)}")
        return int(self.names.get_loc(name))  # type: ignore[arg-type]

    def __getitem__(self, name: Hashable) -> Fit:
        y = self._responses.values_of(self._place(name))
        spec = self._shared.spec_for(y)
        if source := self._spec.source:
            column = np.full(self._n_data_rows, np.nan)
            column[used_positions(self._spec, source)] = y
            data = with_column(source.data, spec.design.response.label, column)
            spec = replace(spec, source=replace(source, data=data, rows=spec.rows))
            spec = model_of(spec).update()._spec if np.isnan(y).any() else spec
        return model_of(spec).fit(**self._shared.options)

    @property
    def _n_data_rows(self) -> int:
        assert self._spec.source is not None
        data: Any = self._spec.source.data
        return len(data[self._spec.design.response.label])

    def table(self) -> pd.DataFrame:
        """Give each response's `status` and `reason`, its fit, and any test against `reduced`."""
        records, design = self._records, self._spec.design
        columns: dict[str, Any] = {
            "status": pd.Categorical.from_codes(records["status"], pd.Index(STATUSES)),
            "nonzero": records["nonzero"],
        }
        if design.shares_dispersion:
            columns[str(design.family.dispersion)] = np.exp(records["dispersion"])
        columns |= {name: records[name] for name in ("edf", "deviance", "loglik")}
        if self._test:
            ratio, df = records["ratio"], self._test[1]
            columns |= {"df": df, "statistic": ratio, "p_value": (p := special.chdtrc(df, ratio))}
            columns["q_value"] = adjusted_p(p, "fdr")
        return pd.DataFrame(columns | {"reason": records["reason"]}, self.names, copy=True)

    def _by_term(self, labels: Sequence[str], columns: Mapping[str, Matrix]) -> pd.DataFrame:
        """Stack arrays that have a row for each response and a column for each term."""
        n, k = len(self), len(labels)
        index = _crossed(self.names, pd.Index(labels, dtype=str, name="term"))
        table = pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index, copy=True)
        q_values = np.reshape([adjusted_p(p, "fdr") for p in columns["p_value"].T], (k, n)).T
        table.insert(list(columns).index("p_value") + 1, "q_value", q_values.ravel())
        return table

    def coef_table(self, exponentiate: bool = False, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the linear coefficients by response and term, as `Fit.coef_table` does."""
        coef, se, df = (self._records[name] for name in ("coef", "se", "test_df"))
        estimates, each = pd.Series(coef.ravel()), df.repeat(coef.shape[1])
        table = tables.wald_table(estimates, se.ravel(), each, require.level(level))
        table = tables.exponentiated(table) if exponentiate else table
        columns = {str(name): x.to_numpy().reshape(coef.shape) for name, x in table.items()}
        table = self._by_term(list(self._spec.design.names[self._spec.of_interest]), columns)
        table.attrs["interval"] = f"{level * 100:g}% Wald interval"
        return table

    def smooth_table(self) -> pd.DataFrame:
        """Test each smooth of each response, as `Fit.smooth_table` does."""
        labels = [block.label for block, _ in self._spec.design.smooths]
        tests = self._records["tests"][:, len(linear_terms(self._spec)) :].transpose(2, 0, 1)
        columns = dict(zip(("ref_df", "statistic", "p_value"), tests, strict=True))
        return self._by_term(labels, {"edf": self._records["smooth_edf"]} | columns)

    def term_table(self) -> pd.DataFrame:
        """Test each whole term, such as a factor or a smooth, as ``bn.anova(fit)`` does."""
        blocks = [*linear_terms(self._spec), *(block for block, _ in self._spec.design.smooths)]
        tests = self._records["tests"].transpose(2, 0, 1)
        columns = dict(zip(("df", "statistic", "p_value"), tests, strict=True))
        return self._by_term([block.label for block in blocks], columns)

    def _places(self, responses: Sequence[Hashable] | None) -> Vector:
        if responses is None:
            return np.arange(len(self))
        given = responses if pd.api.types.is_list_like(responses) else [responses]
        return np.array([self._place(name) for name in dict.fromkeys(given)], dtype=int)

    def predict(
        self,
        new: Data | str | Sequence[str] | None = None,
        kind: str = "response",
        level: float = 0.95,
        *,
        exclude: str | Sequence[str] | None = None,
        responses: Sequence[Hashable] | None = None,
        at: Mapping[str, Any] | None = None,
        n: int | None = None,
    ) -> pd.DataFrame:
        """Predict by response and row. ``["estimate"].unstack(0)`` has a column for each response.

        Parameters
        ----------
        new
            Rows, by default the training rows. Or one or two columns to vary over a grid, with
            `at` and `n` as in `Fit.effects`.
        kind, level, exclude
            As in `Fit.predict`, for the kinds that give one estimate of a parameter in each row.
        responses
            The names of those to predict; by default, all.
        """
        require.one_of("kind", kind, _PREDICTED)
        places, grid = self._places(responses), None
        if isinstance(new, str | list | tuple):
            plan = scenario(self._spec, new, at, n)
            exclude = [*plan.left_out, *([exclude] if isinstance(exclude, str) else exclude or ())]
            grid, new = plan.grid, self._spec.design.frame.as_rows(plan.grid, plan.held)
        elif at is not None or n is not None:
            raise ModelError("`at` and `n` shape a grid, so `new` must name its columns.")
        state = self._shared, self._responses, self._records
        found, first = predictions(*state, places, new, kind, level, exclude)  # type: ignore[arg-type]
        index = _crossed(
            self.names[places], first.index.to_flat_index().rename(first.index.name or "row")
        )
        table = pd.DataFrame(found.reshape(-1, 4), columns=COLUMNS)
        if grid is not None:
            table = joined(
                grid.take(np.tile(grid.index, len(places))).reset_index(drop=True), table
            )
        table.index, table.attrs = index, first.attrs
        return table

    def _ranking(self, columns: Sequence[str]) -> pd.DataFrame:
        """Sort the fitted responses by the test against `reduced`, or of the columns' terms."""
        if self._test:
            tests = self.table()
        else:
            design, tests = self._spec.design, self.term_table()
            labels = [
                design.blocks[item.block].label
                for item in design.placements
                if columns[0] in design.frame.columns_of(item.variables)
            ]
            tests = tests[tests.index.isin(labels, "term")].droplevel("term")
        tests = tests.sort_values(["p_value", "statistic"], ascending=[True, False], kind="stable")
        has_fit = self.names[self._records["status"] < TOO_FEW]
        return tests[~tests.index.duplicated() & tests.index.isin(has_fit)]

    def plot(
        self,
        kind: str = "heatmap",
        columns: str | Sequence[str] | None = None,
        *,
        top: int | None = None,
        responses: Sequence[Hashable] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> Figure:
        """Draw a "heatmap" of the responses' curves, or a panel for each of the "top" ones.

        Parameters
        ----------
        columns
            The column along the curves, and any factor that splits them. By default, those of the
            first smooth or term.
        top
            How many responses to show, by their p-values: by default 50 in a heat map, and else 9.
            The test is that against `reduced`, or the best of the terms of the first column.
        responses
            Their names, in place of `top`.
        at, level
            As in `Fit.effects`.
        """
        from bayes_nbgam.many import plots

        require.one_of("kind", kind, tuple(_SHOWN))
        if top is not None and responses is not None:
            raise ModelError("Give `top` or `responses`, and not both.")
        columns = (
            [columns] if isinstance(columns, str) else columns or plots.usual_columns(self._spec)
        )
        grid, ranking = scenario(self._spec, columns, at, None).grid, self._ranking(columns)
        if responses is None:
            responses = list(
                ranking.index[: require.whole("top", _SHOWN[kind] if top is None else top, 1)]
            )
        places = self._places(responses)
        names = self.names[places[self._records["status"][places] < TOO_FEW]]
        if names.empty:
            raise ModelError("None of the responses to draw has a fit and a test. See table().")
        scale = "link" if kind == "heatmap" else "response"
        table = self.predict(columns, scale, level, responses=list(names), at=at)
        if kind == "heatmap":
            return plots.draw_heat_map(
                grid, table["estimate"].to_numpy().reshape(len(names), -1), names
            )
        q_values = ranking["q_value"].reindex(names)
        parts = {
            f"{name} (q = {q:.2g})".removesuffix(" (q = nan)"): table.iloc[i * len(grid) :][
                : len(grid)
            ]
            for i, (name, q) in enumerate(q_values.items())
        }
        return plots.draw_top(grid, parts, table.attrs["interval"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design, the responses and the results to one netCDF file, for `bn.load`."""
        from bayes_nbgam.storage import files

        parts = {"specification": self._spec, "options": self._shared.options, "test": self._test}
        parts |= {"responses": self._responses.matrix, "names": Axis.of(self._responses.names)}
        files.write(path, KIND, parts | {"records": self._records})

    def __repr__(self) -> str:
        formula = "; ".join(self.formula).partition(" ")[2]
        counts = np.bincount(self._records["status"], minlength=len(STATUSES))
        lines = [
            f"{len(self):,} responses {formula}",
            f"Family {self.family!r}; {self.n_rows:,} rows; {self._shared.settings.method}",
            ", ".join(f"{n:,} {x}" for n, x in zip(counts, STATUSES, strict=True) if n),
        ]
        if n_doubtful := self._records["is_doubtful"].sum():
            lines[-1] += f"; {n_doubtful:,} in doubt"
        found: dict[Any, Any] = (
            (self.term_table()["q_value"] < 0.05).groupby("term", sort=False).sum().to_dict()
        )
        if self._test:
            found[f"against {self._test[0]}"] = (self.table()["q_value"] < 0.05).sum()
        lines += ["Responses with q < 0.05:"] * bool(found)
        return Text("\n".join([*lines, *(f"  {term}: {n:,}" for term, n in found.items())]))

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


class UnknownResponse(ModelError, KeyError):
    """A name is none of the responses'."""

    __str__ = ModelError.__str__


def loaded_fits(parts: Mapping[str, Any], _: object) -> Fits:
    """Put together what `Fits.save` wrote."""
    responses = Responses(parts["responses"], parts["names"].index())
    shared = Shared(parts["specification"], parts["options"])
    return Fits(shared, responses, parts["records"], parts["test"])
