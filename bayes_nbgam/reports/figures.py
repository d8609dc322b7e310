"""Each kind of figure: the tables that it needs, handed to `plots`."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import spatial, special

from bayes_nbgam import require
from bayes_nbgam.arrays import Choice, Vector
from bayes_nbgam.checks import residuals as rowwise
from bayes_nbgam.design.new_levels import is_serial
from bayes_nbgam.effects import curves
from bayes_nbgam.effects.contrasts import Reference, Scale, contrast_table
from bayes_nbgam.effects.curves import Curve, Terms
from bayes_nbgam.effects.exposures import exposures_of
from bayes_nbgam.effects.lags import At, lag_contrasts
from bayes_nbgam.effects.scenarios import scenario
from bayes_nbgam.errors import ModelError, UnsupportedError, suggestion
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.reports.answers import ANSWERS, draw_dropped
from bayes_nbgam.reports.lags import lag_panels
from bayes_nbgam.reports.plots.page import Page
from bayes_nbgam.reports.plots.panels import Panel, draw_panels
from bayes_nbgam.reports.plots.residuals import draw_leverage, draw_residuals
from bayes_nbgam.smooths.summation import cells_of

_MOST_PANELS = 48
_MOST_MARKS = 3000
# As in mgcv, a surface is blank beyond this distance from the data, in the unit square.
_TOO_FAR = 0.1


def _page(panels: Sequence[Panel], caption: str, same_scale: bool = False) -> Page:
    if len(panels) > _MOST_PANELS:
        raise ModelError(
            f"That would be {len(panels)} panels, and a page holds {_MOST_PANELS}. "
            "Name the terms or columns to draw."
        )
    return draw_panels(panels, caption, same_scale)


def _labels(name: str, labels: Iterable[object]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Categorical(list(labels))})


def _quantity(result: FittedModel, curve: Curve) -> str:
    if curve.block.nested:
        return f"value of {curve.smooth.label}"
    names = {
        "mean": f"{result.spec.design.family.link} scale",
        "theta": "log theta",
        "zero": "logit of zero",
        "scale": "log scale",
        "phi": "log phi",
    }
    per_unit = curve.smooth.by is not None and curve.smooth.by_level is None
    return f"effect ({names[curve.block.parameter]})" + f" per {curve.smooth.by}" * per_unit


def _panel(result: FittedModel, curve: Curve, values: pd.DataFrame) -> Panel:
    title = curve.label + ", before summing" * curve.smooth.is_summed
    title += "\n(depends on identifying constraints)" * (not curve.is_identified(result))
    grid, ranked = curve.grid, curves.is_random_effect(curve.smooth) and not is_serial(curve.smooth)
    if ranked and grid.dtypes.iloc[0] != "category":
        grid = _labels("", curve.smooth.column_names)
    if curve.smooth.on_sphere:
        grid = grid[grid.columns[::-1]]
    return Panel(
        title,
        _quantity(result, curve),
        grid,
        values,
        0.0,
        ranked=ranked,
        outlines=curve.smooth.outlines,
    )


def _near_data(panel: Panel, data: pd.DataFrame) -> Panel:
    grid, seen = panel.grid[panel.measures[:2]], data[panel.measures[:2]]
    low, span = grid.min(), grid.max() - grid.min()
    unit = [
        np.column_stack([(table[key] - low[key]) / span[key] for key in grid.columns])
        for table in (seen, grid)
    ]
    near = spatial.KDTree(unit[0]).query(unit[1])[0] <= _TOO_FAR
    values = panel.values.assign(estimate=panel.values["estimate"].where(near))
    return replace(panel, values=values) if near.any() else panel


def _adds_to_mean(curve: Curve) -> bool:
    unscaled = curve.smooth.by is None or curve.smooth.by_level is not None
    unscaled = unscaled and not curve.smooth.is_summed
    return unscaled and curve.block.parameter == "mean" and not curve.block.nested


def _with_data(
    result: FittedModel, curve: Curve, panel: Panel, rug: bool, working: Vector | None
) -> Panel:
    spec, smooth = result.spec, curve.smooth
    if not spec.in_memory or not panel.measures or is_serial(smooth):
        return panel
    values, at = spec.rows.values, np.arange(spec.rows.n_rows)
    if smooth.by_level is not None:
        at = at[values[str(smooth.by)] == smooth.by_level]
    if len(at) > _MOST_MARKS:
        at = np.random.default_rng(0).choice(at, _MOST_MARKS, replace=False)
    seen = {label: values[label][at] for label in smooth.covariates}
    if smooth.is_summed:
        cells = np.array(cells_of(list(seen.values())))
        cells = np.random.default_rng(0).permutation(np.unique(cells, axis=1), axis=1)
        seen = dict(zip(seen, cells[:, :_MOST_MARKS], strict=True))
    data, points = curves.as_shown(spec.design.frame, seen), None
    if len(panel.measures) > 1:
        # The space between two lags is no gap in the data.
        has_lags = any(map(spec.rows.is_repeated, smooth.covariates))
        panel = panel if has_lags else _near_data(panel, data)
    elif working is not None and _adds_to_mean(curve):
        rows = curves.rows_at(spec.design, curve.block, smooth, seen)
        points = rows @ result.point[0] + working[at]
    return replace(panel, data=data, points=points) if rug or points is not None else panel


def _curve_panels(
    result: FittedModel,
    found: Iterable[Curve],
    level: float,
    simultaneous: bool,
    unconditional: bool,
) -> tuple[list[Panel], str]:
    level, distribution = require.level(level), result.distribution(unconditional)
    panels = [
        _panel(result, item, item.summarise(distribution, level, simultaneous)) for item in found
    ]
    return panels, _intervals(result, level, simultaneous, unconditional)


def _intervals(result: FittedModel, level: float, simultaneous: bool, unconditional: bool) -> str:
    kind = result.distribution(unconditional).interval(level, simultaneous)
    caption = f"{kind}s{', pointwise' * (not simultaneous)}"
    return caption + ", with the uncertainty of smoothness" * bool(unconditional) + "."


def _smooths(
    result: FittedModel,
    term: Terms = None,
    *,
    n: int | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    unconditional: bool = False,
    rug: bool = True,
    residuals: bool = False,
    same_scale: bool = True,
) -> Page:
    found, working = list(curves.estimates(result.spec.design, term, n)), None
    panels, caption = _curve_panels(result, found, level, simultaneous, unconditional)
    if residuals:
        result.extension.check_likelihood("partial residuals")
        working = rowwise.residuals(result, "working")
    panels = [_with_data(result, *pair, rug, working) for pair in zip(found, panels, strict=True)]
    if residuals and all(panel.points is None for panel in panels):
        raise UnsupportedError("Partial residuals need a curve that adds to the mean's predictor.")
    return _page(
        panels, caption + " Points: partial working residuals." * bool(residuals), same_scale
    )


def _derivatives(
    result: FittedModel,
    term: Terms = None,
    *,
    order: int = 1,
    n: int | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    unconditional: bool = False,
) -> Page:
    found = curves.derivatives(result.spec.design, term, n, order)
    panels, caption = _curve_panels(result, found, level, simultaneous, unconditional)
    word = "slope" if order == 1 else "second derivative"
    return _page([replace(p, quantity=f"{word} of {p.quantity}") for p in panels], caption)


def _differences(
    result: FittedModel,
    term: Terms = None,
    *,
    means: bool = True,
    n: int | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    unconditional: bool = False,
) -> Page:
    found = curves.differences(result.spec.design, term, n, means)
    panels, caption = _curve_panels(result, found, level, simultaneous, unconditional)
    panels = [replace(p, quantity=p.quantity.replace("effect", "difference", 1)) for p in panels]
    return _page(panels, f"{caption} The factor's main effect is {'in' if means else 'ex'}cluded.")


def _effects(
    result: FittedModel,
    columns: str | Sequence[str] | None = None,
    *,
    at: Mapping[str, object] | None = None,
    scale: str = "response",
    n: int | None = None,
    level: float = 0.95,
    unconditional: bool = False,
) -> Page:
    design, panels = result.spec.design, []
    held: dict[str, object] = {}
    response = design.response.label
    names = {"response": f"expected {response}", "observation": response, "theta": "theta"}
    names |= {"link": "linear predictor", "count": "mean count", "zero": "probability of zero"}
    names |= {"scale": "scale", "phi": "phi"}
    if design.family.has_trials:
        names["response"] = "expected proportion"
    varying = [name for name in design.term_columns if name not in design.frame.repeated]
    choices = varying if columns is None else [columns]
    if not choices:
        raise ModelError("No term of the model uses a column, so there are no effects to draw.")
    for choice in choices:
        # On a page of all the columns, `at` holds a column in the other panels only.
        others = {k: v for k, v in at.items() if k != choice} if at and columns is None else at
        rows = scenario(result.spec, choice, others, n)
        values, grid = rows.predict(result, scale, level, unconditional), rows.grid
        if grid.shape[1] == 2:
            grid = grid.astype({key: "category" for key in grid if grid[key].nunique() <= 7})
        panels.append(Panel(" and ".join(grid.columns), names[scale], grid, values))
        held |= rows.held
    return _page(panels, f"{values.attrs['interval']}s.{_held(result, held)}")


def _held(result: FittedModel, held: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if np.ndim(value):
            low, high = text(float(np.min(value))), text(float(np.max(value)))
            return low if low == high else f"{low} to {high}"
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    shown = [
        f"{k} = {text(v)}" for k, v in held.items() if k not in result.spec.design.frame.repeated
    ]
    return f" Held at {', '.join(shown).replace(' 00:00:00', '')}." * bool(shown)


def _lags(
    result: FittedModel,
    exposure: str | None = None,
    *,
    at: At = None,
    ref: float | None = None,
    lags: ArrayLike | None = None,
    cumulative: bool | None = None,
    total: bool = False,
    exponentiate: bool = False,
    parameter: str = "mean",
    level: float = 0.95,
    simultaneous: bool = False,
    unconditional: bool = False,
) -> Page:
    kinds: tuple[str, ...] = ("each", "cumulative", "total")
    if total or cumulative is not None:
        kinds = ("total" if total else "cumulative" if cumulative else "each",)
    names, panels, held = [exposure], list[Panel](), dict[str, object]()
    if exposure is None and at is None and ref is None:
        names = [item.name for item in exposures_of(result.spec.design, parameter)] or names
    for name in names:
        found = lag_contrasts(result, name, at, ref, lags, parameter)
        panels += lag_panels(found, kinds, exponentiate, (level, simultaneous, unconditional))
        held |= found.held
    caption = _intervals(result, level, simultaneous, unconditional)
    return _page(panels, caption + _held(result, held))


def _coefficients(
    result: FittedModel, exponentiate: bool = False, *, intercept: bool = False, **options: Any
) -> Page:
    require_options("coefficients", result.coef_table, (), options)
    table = result.coef_table(exponentiate, **options)
    interval, table = table.attrs["interval"], table[table["se"].notna()]
    if table.empty:
        raise ModelError("No coefficient has a standard error. Try 'contrasts' or 'effects'.")
    slopes = table[[label.split("~")[-1] != "Intercept" for label in table.index]]
    table = table if intercept or slopes.empty else slopes
    quantity = "exp(coefficient)" if exponentiate else "coefficient"
    grid, title = _labels("", table.index), result.spec.design.response.label
    panel = Panel(title, quantity, grid, table, float(exponentiate), log=exponentiate)
    return _page([panel], f"{interval}s.")


def _contrasts(
    result: FittedModel,
    pattern_or_names: Choice,
    ref: Reference = "first",
    *,
    scale: Scale | None = None,
    scale_ref: Reference | None = None,
    level: float = 0.95,
) -> Page:
    table = contrast_table(result, pattern_or_names, ref, scale, scale_ref, level)
    caption, stems = f"{table.attrs['interval']}s.", {x.partition("[")[0] for x in table.index}
    if table["quasi_se"].notna().all():
        reach = special.ndtri((1 + level) / 2) * table["quasi_se"]
        table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
        caption = f"{level * 100:g}% comparison intervals, from quasi-standard errors."
    title = stems.pop() if len(stems) == 1 else ""
    labels = [x[len(title) + 1 : -1] if title and x.count("[") == 1 else x for x in table.index]
    return _page([Panel(title, "contrast", _labels("", labels), table, 0.0)], caption)


def _residuals(fit: LaplaceFit, *, seed: int | None = 0, level: float = 0.95) -> Page:
    spec, family = fit.spec, fit.spec.design.family
    kind = "quantile" if family.has_likelihood else "deviance"
    unit = 1.0 if family.has_likelihood else np.sqrt(fit.inference.scale)
    columns = {
        "residual": rowwise.residuals(fit, kind, seed) / unit,
        "link": spec.by_row(lambda chunk: chunk.predictor_values(*fit.point)[0]),
        "fitted": rowwise.fitted_means(fit),
    }
    observed = spec.design.response.observed(spec.rows.values)
    label = "observed proportion" if family.has_trials else spec.design.response.label
    table = pd.DataFrame(columns).assign(response=observed.y)[observed.weights > 0]
    return draw_residuals(table, label, kind, require.level(level))


def _leverage(fit: LaplaceFit) -> Page:
    columns = {
        "leverage": fit.leverage,
        "residual": rowwise.standardized_residuals(fit, "deviance"),
    }
    return draw_leverage(fit.spec.rows.layout.align_frame(columns))


def _stacked(
    grid: pd.DataFrame, fit: pd.DataFrame, posterior: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    sources = pd.Categorical(np.repeat(["mode", "posterior"], len(grid)))
    both = pd.concat([grid, grid], ignore_index=True).assign(**{" ": sources})
    return both, pd.concat([fit, posterior], ignore_index=True)


def _beside(posterior: SampledFit, fit: LaplaceFit, *, level: float = 0.95) -> Page:
    table, panels = posterior.beside(fit, level), []
    table = table[table["posterior", "se"] > 0]
    if len(table):
        centre, unit = table["posterior", "estimate"], table["posterior", "se"]
        sides = (
            pd.DataFrame(table[x]).sub(centre, axis=0).div(unit, axis=0)
            for x in ("fit", "posterior")
        )
        # A variance at its boundary has a Wald interval that would flatten all the others.
        both = _stacked(_labels("", table.index), *(side.clip(-6, 6) for side in sides))
        quantity = "posterior sds from its mean, up to 6"
        panels.append(Panel("Parameters", quantity, *both, 0.0))
    if posterior.spec.design.smooths:
        each = (curves.estimates(result.spec.design, None, None) for result in (fit, posterior))
        for mode, drawn in zip(*each, strict=True):
            is_curve = mode.grid.shape[1] == 1 and mode.smooth.ranges[0] and not mode.smooth.random
            if is_curve and mode.is_identified(fit):
                first = mode.summarise(fit.distribution(), level, False)
                both = _stacked(
                    mode.grid, first, drawn.summarise(posterior.distribution(), level, False)
                )
                panels.append(Panel(mode.label, _quantity(fit, mode), *both, 0.0))
    if not panels:
        raise ModelError("No parameter is identified alone. Compare contrasts() or effects().")
    return _page(panels, f"{table.attrs['interval']}.")


_KINDS: dict[str, tuple[type[FittedModel], Callable[..., Page]]] = {
    "smooths": (FittedModel, _smooths),
    "coefficients": (FittedModel, _coefficients),
    "contrasts": (FittedModel, _contrasts),
    "effects": (FittedModel, _effects),
    "derivatives": (FittedModel, _derivatives),
    "differences": (FittedModel, _differences),
    "lags": (FittedModel, _lags),
    "drop1": (LaplaceFit, draw_dropped),
    "residuals": (LaplaceFit, _residuals),
    "leverage": (LaplaceFit, _leverage),
    "beside": (SampledFit, _beside),
}


def require_options(
    kind: str,
    function: Callable[..., object],
    args: Sequence[object],
    options: Mapping[str, object],
) -> None:
    signature = inspect.signature(function)
    try:
        signature.bind(*args, **options)
    except TypeError as error:
        valid = list(signature.parameters)
        unknown = next((name for name in options if name not in valid), "")
        raise ModelError(f"plot('{kind}'): {error}. {suggestion(unknown, valid)}") from None


def _default_kind(result: FittedModel) -> str:
    design = result.spec.design
    if design.smooths:
        return "smooths"
    known, at = result.identification, result.spec.of_interest
    is_loose = known.pinned[at] | known.unidentified(design.transform[at])
    return "effects" if design.is_nonlinear and is_loose.all() else "coefficients"


def draw(
    result: FittedModel, kind: str | None, args: Sequence[object], options: Mapping[str, object]
) -> Page:
    """Draw a figure of this kind."""
    if kind is None:
        kind = _default_kind(result)
    owner, function = _KINDS[require.one_of("kind", kind, (*_KINDS, *ANSWERS))]
    if not isinstance(result, owner):
        whose = "Fit. A posterior has ppc()" if owner is LaplaceFit else "Posterior"
        raise UnsupportedError(f"plot('{kind}') is for a {whose}.")
    require_options(kind, partial(function, result), args, options)
    return function(result, *args, **options)
