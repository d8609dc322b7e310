"""Figures of averages, hypotheses, dropped terms and held-out scores."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.checks.held_out import HeldOut
from bayes_nbgam.errors import ModelError
from bayes_nbgam.inference.dropping import NONE, dropped_in_turn
from bayes_nbgam.inference.fitted import FittedModel
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.reports.plots.page import BLUE, GREY, Page, guide, name, page
from bayes_nbgam.reports.plots.panels import Panel, draw_panels

ANSWERS = ("avg_predictions", "avg_comparisons", "avg_slopes", "hypothesis")
# A number with fewer values than this is drawn as levels, and not as a curve.
_CURVE_FROM = 6
_BINS = 10
_SLOPES = {
    "dydx": "slope",
    "eyex": "elasticity",
    "eydx": "relative slope",
    "dyex": "slope in the log",
}
_COMPARISONS = {"lnratio": "log ratio", "lnor": "log odds ratio"}
_EFFECTS = {"fitted": "as fitted", "zero": "at zero", "integrated": "integrated over"}


def _levels(values: Any) -> pd.Categorical:
    texts = [", ".join(f"{x:g}" for x in value) if np.ndim(value) else value for value in values]
    values = pd.Series(texts, dtype=object).fillna("missing")
    return pd.Categorical(values, values.unique())


def _points(
    title: str, quantity: str, labels: Any, table: pd.DataFrame, null: float | None
) -> Panel:
    return Panel(title, quantity, pd.DataFrame({"": _levels(list(labels))}), table, null)


def _grid(keys: pd.DataFrame, fallback: str) -> pd.DataFrame:
    """Draw along the number with the most values if it has many, and take the rest as levels."""
    keys = keys.reset_index(drop=True)
    if keys.columns.empty:
        return pd.DataFrame({"": _levels([fallback])})
    counts = {
        k: x.nunique() for k, x in keys.items() if x.dtype.kind in "iufMm" and x.notna().all()
    }
    along = max(counts, key=lambda key: counts[key], default=None)
    is_curve = along is not None and counts[along] >= _CURVE_FROM
    return pd.DataFrame({k: x if is_curve and k == along else _levels(x) for k, x in keys.items()})


def _averaged(fit: FittedModel, attrs: dict[Any, Any]) -> str:
    design = fit.spec.design
    is_share = design.family.has_trials and attrs["average"] == "mean"
    what = {
        "response": "proportion" if is_share else design.response.label,
        "link": "linear predictor",
        "count": "count before the zeros",
        "zero": "probability of zero",
    }[attrs["kind"]]
    return f"{what} per exposure" if attrs["average"] == "rate" else f"{attrs['average']} {what}"


def _of_term(term: str, rows: pd.DataFrame, by: list[str], what: str) -> Panel:
    comparison, contrasts = rows.attrs.get("comparison"), rows["contrast"].unique()
    word = _COMPARISONS.get(comparison, comparison) if comparison else _SLOPES[contrasts[0]]
    is_single = len(contrasts) == 1
    title = f"{term}: {contrasts[0]}" if comparison and is_single and by else term
    keys = rows[by] if is_single else rows[["contrast", *by]].rename(columns={"contrast": ""})
    grid, is_ratio = _grid(keys, contrasts[0] if comparison else term), comparison == "ratio"
    is_log = bool(is_ratio and (rows["lower"].dropna() > 0).all())
    return Panel(title, f"{word} of {what}", grid, rows, float(is_ratio), log=is_log)


def draw_answer(fit: FittedModel, kind: str, table: pd.DataFrame) -> Page:
    """Draw one of the tables in `ANSWERS`."""
    if table["estimate"].isna().all():
        raise ModelError("No result is estimable, so there is nothing to draw.")
    caption = table.attrs["interval"].replace("interval", "intervals") + "."
    if kind == "hypothesis":
        return draw_panels([_points("Hypotheses", "estimate", table.index, table, 0.0)], caption)
    if effects := table.attrs.get("random_effects"):
        caption += f" Random effects {_EFFECTS[effects]}."
    keys, what = list(table.columns[: list(table).index("estimate")]), _averaged(fit, table.attrs)
    if kind == "avg_predictions":
        panels = [Panel(" and ".join(keys), what, _grid(table[keys], "all rows"), table)]
    else:
        terms = table["term"].unique()
        panels = [_of_term(x, table[table["term"] == x], keys[2:], what) for x in terms]
    return draw_panels(panels, caption)


def _bars(labels: Any, values: Any, errors: Any, title: str, quantity: str) -> Panel:
    table = pd.DataFrame({"estimate": values, "lower": values - errors, "upper": values + errors})
    return _points(title, quantity, labels, table, 0.0)


def draw_dropped(fit: LaplaceFit) -> Page:
    """Draw what dropping each term costs."""
    table = dropped_in_turn(fit)
    column = "aic" if table["aic"].notna().any() else "deviance"
    rise = (table[column] - table[column].iloc[0]).drop(NONE)
    if rise.empty:
        raise ModelError("The model has no term to drop.")
    p_values = table["p_value"].drop(NONE)
    labels = [f"{term} (p = {p:.2g})".replace(" (p = nan)", "") for term, p in p_values.items()]
    word = "AIC" if column == "aic" else column
    panel = _bars(labels, rise, 0.0, "Dropping each term", f"rise in {word}")
    return draw_panels([panel], "The further right, the more the model needs the term.")


def draw_ranking(table: pd.DataFrame) -> Page:
    """Draw how far each model falls behind the one with the best log score."""
    panels = [
        _bars(
            table.index, -table["delta"], 2 * table["delta_se"], "Log score", "elpd less the best's"
        ),
        _bars(
            table.index,
            table["crps_delta"],
            2 * table["crps_delta_se"],
            "CRPS",
            "CRPS less that model's",
        ),
    ]
    caption = "Paired differences on held-out rows, with two standard errors."
    figure = draw_panels(panels if table["crps"].notna().any() else panels[:1], caption)
    for axes in figure.axes[1:]:
        axes.tick_params(labelleft=False)
    return figure


def draw_held_out(scores: HeldOut) -> Page:
    """Draw each fold's mean log score, and where the responses fall in their distributions."""
    caption = f"{scores.plan.description}. Bars and band: two standard errors."
    figure, (left, right) = page(2, caption)
    folds, logs = np.arange(len(scores.folds)), scores.rows["log_score"]
    means, errors = np.array([scores.mean(logs, scores.plan.folds == fold) for fold in folds]).T
    left.errorbar(folds, means, np.nan_to_num(2 * errors), fmt="o", color=BLUE, markersize=4)
    shown = folds[:: max(1, len(folds) // 10)]
    left.set_xticks(shown, [str(x).replace("$", r"\$") for x in scores.folds.index[shown]])
    guide(left.axhline, scores.mean(logs)[0])
    name(left, "Held-out log score", "fold", "mean for a row")
    pit = scores.rows["pit"].to_numpy()
    weights = scores.weights[known := ~np.isnan(pit)]
    right.hist(
        pit[known], _BINS, range=(0, 1), density=True, weights=weights, color=BLUE, alpha=0.6
    )
    reach = 2 * np.sqrt((_BINS - 1) * (weights @ weights)) / weights.sum()
    right.axhspan(max(1 - reach, 0), 1 + reach, color=GREY, alpha=0.2, linewidth=0)
    name(
        right,
        "Calibration: flat if the model is right",
        "probability of a lower response",
        "density",
    )
    return figure
