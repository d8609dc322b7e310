"""Summaries as text, and as HTML for notebooks."""

import base64
import html
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.defaults import bayesian
from bayes_nbgam.priors import Assigned
from bayes_nbgam.specification import Specification

# Control characters, and the marks that reorder a line, but not line feeds.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_ROWS = 200
_MOST_OTHERS = 20
_FORMATS = {
    **dict.fromkeys(("statistic", "edf", "ref_df", "r_hat", "k_index"), ".3f"),
    "ess_bulk": ".0f",
}
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class Text(str):
    """A string that a prompt or a notebook shows as it would print."""

    __slots__ = ()

    def __new__(cls, text: str) -> Self:
        return super().__new__(cls, printable(text))

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<2e-16" if value < 2e-16 else f"{value:.3g}"
    return format(value, _FORMATS.get(column, ".5g") if abs(value) < 1e6 else ".4g")


def render(table: pd.DataFrame, headings: Mapping[str, str] | None = None) -> str:
    """Lay a table out, with stars beside its p-values and its notes last."""
    shown = table.head(_MOST_ROWS)
    columns = [["", *map(str, shown.index)]]
    for name in (name for name in shown.columns if name != "note"):
        cells = [(headings or {}).get(name, name), *(_cell(name, value) for value in shown[name])]
        columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    if "p_value" in shown:
        columns.append(
            ["", *(next((s for p, s in _STARS if value < p), "") for value in shown["p_value"])]
        )
    if "note" in shown:
        columns.append(["", *shown["note"]])
    widths = [max(map(len, cells)) for cells in columns]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
    rest = len(table) - len(shown)
    return "\n".join(
        lines + [f"... and {rest} more; `of_interest` chooses which are shown"] * (rest > 0)
    )


def html_table(caption: str, *tables: pd.DataFrame) -> str:
    """Give a caption and tables as HTML, with the user's text escaped."""
    shown = (
        table.to_html(float_format="{:.4g}".format, na_rep="", max_rows=40)
        for table in tables
        if len(table)
    )
    return f"<p><code>{html.escape(caption)}</code></p>" + "".join(shown)


def html_image(png: bytes) -> str:
    """Embed an image."""
    return f'<img alt="" src="data:image/png;base64,{base64.b64encode(png).decode()}"/>'


def _heading(spec: Specification) -> list[str]:
    family = spec.design.family
    dropped = f" ({spec.n_dropped:,} dropped for missing values)" * bool(spec.n_dropped)
    formulas = "\n         ".join(spec.formula)
    return [f"Formula: {formulas}", f"Family: {family!r}", f"Rows: {spec.n_rows:,}{dropped}"]


def describe_priors(spec: Specification, priors: Sequence[Assigned]) -> str:
    """List priors, marking the defaults."""
    smooths, lines = {block.label for block, _ in spec.design.smooths}, ["Priors:"]
    for item in priors[:_MOST_ROWS]:
        label = f"sd of {item.label}" if item.target == "sd" else item.label
        label += " (linear part)" * (item.target == "coef" and item.label in smooths)
        label += " (at the covariates' means)" * (item.means is not None)
        lines.append(f"  {label} ~ {item.prior}{'  [default]' * item.is_default}")
    return "\n".join(lines)


def describe_model(spec: Specification) -> str:
    """Describe a model with its priors. That must be quick, so it makes no large fit."""
    design, lines = spec.design, _heading(spec)
    smooth = f", of which {len(design.positions('smooth')):,} are in smooths" * bool(design.smooths)
    lines.append(f"Coefficients: {design.width:,}{smooth}")
    is_slow = design.is_nonlinear and (spec.n_rows > 20_000 or design.dense_width > 500)
    if is_slow or not spec.in_memory:
        lines += [describe_priors(spec, spec.priors)] * bool(spec.priors)
        lines.append(
            "Default priors take a while to scale to the data; a posterior's summary() shows them."
        )
        return "\n".join(lines)
    try:
        lines.append(describe_priors(spec, bayesian(spec).priors))
        lines.append("fit() takes the defaults as flat.")
    except ModelError as error:
        lines.append(str(error))
    return "\n".join(lines)


def _notes(spec: Specification, table: pd.DataFrame) -> pd.DataFrame:
    at = spec.of_interest
    unknown = table["se"].isna().to_numpy()[: len(at)] & table["se"].notna().any()
    unknown |= table["se"].isna().to_numpy()[: len(at)] & spec.design.is_nonlinear
    notes = np.select(
        [spec.aliased[at], ~spec.free[at], unknown], ["aliased", "fixed", "not identified"], ""
    )
    return table.assign(note=[*notes, *[""] * (len(table) - len(at))])


def _dispersion(fit: Any) -> str:
    if np.isnan(fit.theta):
        return f"Scale = {fit.scale:.6g}" * fit.family.is_scaled
    if np.isnan(fit.theta_se):
        how = "searched" if len(fit.family.theta_choices) > 1 else "fixed"
        return f"theta = {fit.theta:.7g} ({how}), alpha = 1/theta = {fit.alpha:.6g}"
    rows = fit.coef_table(dispersion=True).tail(2).dropna(axis=1, how="all")
    return "Dispersion (variance = mu + mu^2/theta, alpha = 1/theta):\n" + render(rows)


def fit_line(fit: Any) -> str:
    """Describe a fit in one line."""
    theta = "" if np.isnan(fit.theta) else f", theta={fit.theta:.4g}"
    formula = textwrap.shorten("; ".join(fit.formula), 70, placeholder=" ...")
    return (
        f"<Fit {formula} | {fit.family.name}, n={fit.n_rows:,}, edf={fit.edf_total:.4g}{theta}, "
        f"{fit.method}={fit.score:.7g}{', NOT CONVERGED' * (not fit.converged)}>"
    )


def _footer(fit: Any) -> list[str]:
    known = fit.family.dispersion != "scale"
    score = {"GCV.Cp": "UBRE" if known else "GCV", "perf": "Working-model score"}.get(
        fit.method, f"-{fit.method}"
    )
    lines = [
        f"Deviance = {fit.deviance:.6g} on {fit.df_resid:.6g} df   Pearson = {fit.pearson:.6g}   "
        f"Deviance explained = {fit.deviance_explained:.1%}",
        f"{score} = {fit.score:.7g}",
    ]
    if fit.family.has_likelihood:
        lines[1] += (
            f"   Log likelihood = {fit.loglik:.6g}   AIC = {fit.aic:.6g}   BIC = {fit.bic:.6g}"
        )
    return [*lines, convergence(fit)]


def convergence(fit: Any) -> str:
    """Say how the optimisation ended."""
    record = fit.convergence
    state = "Converged" if fit.converged else f"NOT CONVERGED ({record.reason})"
    line = f"{state} after {record.iterations} steps; largest scaled score {record.gradient:.1e}"
    starts = ", ".join(f"{x:.6g}" for x in record.start_deviances)
    return line + f"\nDeviance from each start: {starts}" * bool(starts)


def fit_summary(fit: Any, spec: Specification, level: float) -> Text:
    """Summarise a fit in the order that mgcv does."""
    scaled, table = fit.family.is_scaled, fit.coef_table(level=level)
    parts = ["\n".join(_heading(spec))]
    if spec.priors:
        parts.append(describe_priors(spec, spec.priors))
    if len(table):
        title = f"Coefficients ({fit.information} information; {table.attrs['interval']}s):"
        parts.append(
            f"{title}\n{render(_notes(spec, table), {'statistic': 't' if scaled else 'z'})}"
        )
    if len(fit.eliminated):
        parts.append(f"{len(fit.eliminated):,} eliminated coefficients are not shown.")
    if spec.design.smooths:
        smooths = render(fit.smooth_table(), {"statistic": "F" if scaled else "chi_sq"})
        parts.append(f"Approximate significance of smooth terms:\n{smooths}")
    effects = {block.label for block, smooth in spec.design.smooths if smooth.random}
    if effects & set(spec.penalties.smooths):
        rows = fit.variance_components(level)[
            [owner in effects for owner in spec.penalties.smooths]
        ]
        parts.append(f"Standard deviations of random effects:\n{render(rows)}")
    return Text("\n\n".join(filter(None, [*parts, _dispersion(fit), "\n".join(_footer(fit))])))


def _sampler_line(posterior: Any) -> str:
    sizes = posterior.idata["posterior"].sizes
    if (k := posterior.pareto_k) is not None:
        verdict = "Laplace is enough" if k <= 0.7 else "use sample()"
        source = f"{sizes['draw']:,} draws from the Laplace approximation"
        return f"{source}; Pareto k = {k:.2f} ({verdict})"
    table, divergent = (
        posterior.diagnostics(),
        int(posterior.idata["sample_stats"]["diverging"].sum()),
    )
    return (
        f"NUTS, {sizes['chain']} chains of {sizes['draw']:,} draws; {divergent} divergences, "
        f"highest R-hat {table['r_hat'].max():.3f}, lowest bulk ESS {table['ess_bulk'].min():,.0f}"
    )


def posterior_line(posterior: Any) -> str:
    """Describe a posterior in one line."""
    formula = textwrap.shorten("; ".join(posterior.formula), 70, placeholder=" ...")
    model = f"{formula} | {posterior.family.name}, n={posterior.n_rows:,}"
    return f"<Posterior {model} | {_sampler_line(posterior)}>"


def posterior_summary(
    posterior: Any, spec: Specification, priors: Sequence[Assigned], level: float
) -> Text:
    """Summarise a posterior."""
    table = _notes(spec, posterior.coef_table(level=level, dispersion=True))
    checks = posterior.diagnostics()
    # A coefficient called theta comes first, and the table puts the dispersion in parentheses.
    checks.index = checks.index.where(~checks.index.duplicated(), "(" + checks.index + ")")
    checks = checks if posterior.pareto_k is None else checks[[]]
    parts = ["\n".join(_heading(spec)), describe_priors(spec, priors)]
    title = f"Posterior means and standard deviations ({table.attrs['interval']}s):"
    parts.append(f"{title}\n{render(table.join(checks.reindex(table.index.unique())))}")
    if spec.penalties.n_free:
        spreads = posterior.variance_components(level)
        spreads = spreads.join(checks.reindex("sd " + spreads.index).set_axis(spreads.index))
        parts.append(f"Standard deviations of smooths and random effects:\n{render(spreads)}")
    if len(others := posterior._other_parameters(level)):
        shown = render(
            others.join(checks.tail(len(others)).set_axis(others.index)).head(_MOST_OTHERS)
        )
        rest = f"\n... and {len(others) - _MOST_OTHERS:,} more in idata" * (
            len(others) > _MOST_OTHERS
        )
        parts.append(f"Other parameters:\n{shown}{rest}")
    if extension := posterior._provenance.extension:
        parts.append(f"{extension}.")
    return Text("\n\n".join([*parts, _sampler_line(posterior)]))
