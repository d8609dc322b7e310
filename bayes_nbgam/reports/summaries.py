"""What a model, a fit and a posterior print of themselves."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_nbgam.checks.held_out import HeldOut
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.defaults import prior_model
from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.inference.sampled_fit import GOOD_K, SampledFit
from bayes_nbgam.inference.smooth_tests import smooth_table
from bayes_nbgam.priors import Assigned
from bayes_nbgam.reports.text import MOST_ROWS, Text, render
from bayes_nbgam.specification import Specification

_MOST_OTHERS = 20


def _heading(spec: Specification) -> list[str]:
    family = spec.design.family
    dropped = f" ({spec.n_dropped:,} dropped for missing values)" * bool(spec.n_dropped)
    formulas = "\n         ".join(spec.formula)
    return [f"Formula: {formulas}", f"Family: {family!r}", f"Rows: {spec.n_rows:,}{dropped}"]


def _share_label(spec: Specification, item: Assigned) -> str:
    """Say what a prior on dependence is a prior of."""
    penalties, first = spec.penalties, item.positions[0]
    label = penalties.dependence_labels[first] if len(item.positions) == 1 else f"{item.label}: cor"
    return f"(1 + {label}) / 2" if penalties.is_signed[first] and not item.eta else label


def describe_priors(spec: Specification, priors: Sequence[Assigned]) -> str:
    """List priors, marking the defaults."""
    smooths, lines = {block.label for block, _ in spec.design.smooths}, ["Priors:"]
    for item in priors[:MOST_ROWS]:
        label = f"sd of {item.label}" if item.target == "sd" else item.label
        label += " (linear part)" * (item.target == "coef" and item.label in smooths)
        label += " (at the covariates' means)" * (item.means is not None)
        prior = f"LKJCorr(eta={item.eta:g})" if item.eta else item.prior
        if item.target == "dependence":
            label = _share_label(spec, item)
        lines.append(f"  {label} ~ {prior}{'  [default]' * item.is_default}")
    return Text("\n".join(lines))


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
        lines.append(describe_priors(spec, prior_model(spec).priors))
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


def _random_labels(spec: Specification) -> list[str]:
    """List the terms whose variances, or dependence, are results in their own right."""
    return [
        block.label
        for block, smooth in spec.design.smooths
        if smooth.random or (smooth.dependence and smooth.dependence.labels)
    ]


def _and_dependence(spec: Specification) -> str:
    return " and dependence" * bool(spec.penalties.dependence_labels)


def _dispersion(fit: LaplaceFit) -> str:
    family = fit.spec.design.family
    if not fit.has_dispersion:
        return f"Scale = {fit.inference.scale:.6g}" if fit.spec.design.is_scaled else ""
    kind = family.dispersion_kind
    if np.isnan(fit.log_dispersion_se):
        how = "searched" if len(family.theta_choices) > 1 else "fixed"
        value = fit.dispersion(kind.name)
        inverse = f", {kind.reciprocal} = 1/{kind.name} = {1 / value:.6g}" * bool(kind.reciprocal)
        return f"{kind.name} = {value:.7g} ({how}){inverse}"
    rows = fit.coef_table(dispersion=True).tail(len(kind.names)).dropna(axis=1, how="all")
    return f"Dispersion{f' ({kind.meaning})' * bool(kind.meaning)}:\n{render(rows)}"


def _shapes(fit: LaplaceFit, level: float) -> list[str]:
    lines, table = [], fit.shape_table(level)
    for shape in fit.spec.design.family.shapes:
        value, se, lower, upper = table.loc[shape.name].to_numpy(float)
        note = f"se {se:.3g}, {level * 100:g}% interval {lower:.4g} to {upper:.4g}"
        if np.isnan(se):
            note = "fixed" if shape.is_fixed else "at its limit"
        lines.append(f"{shape.name.capitalize()} = {value:.6g} ({note})")
    return lines


def _model_line(spec: Specification) -> str:
    formula = textwrap.shorten("; ".join(spec.formula), 70, placeholder=" ...")
    return f"{formula} | {spec.design.family.name}, n={spec.n_rows:,}"


def fit_line(fit: LaplaceFit) -> str:
    """Describe a fit in one line."""
    name, estimate = str(fit.spec.design.family.dispersion), fit.estimate
    dispersion = f", {name}={fit.dispersion(name):.4g}" * fit.has_dispersion
    return (
        f"<Fit {_model_line(fit.spec)}, edf={fit.edf.sum():.4g}{dispersion}, "
        f"{estimate.method}={estimate.score:.7g}{'' if estimate.converged else ', NOT CONVERGED'}>"
    )


def _footer(fit: LaplaceFit) -> list[str]:
    family, method, sums = fit.spec.design.family, fit.estimate.method, fit.inference
    names = {"GCV.Cp": "GCV" if family.is_scaled else "UBRE", "perf": "Working-model score"}
    deviance = (
        f"Deviance = {sums.deviance:.6g} on {fit.df_resid:.6g} df   Pearson = {sums.pearson:.6g}   "
        f"Deviance explained = {fit.deviance_explained:.1%}"
    )
    scores = f"{names.get(method, f'-{method}')} = {fit.estimate.score:.7g}"
    if not family.has_likelihood:
        return [deviance, scores, convergence_line(fit)]
    own = f"likelihood = {sums.loglik:.6g}   AIC = {fit.aic:.6g}   BIC = {fit.bic:.6g}"
    if not fit.spec.penalties.labels:
        return [deviance, f"{scores}   Log {own}", convergence_line(fit)]
    lines = [deviance, scores, f"Conditional log {own}"]
    # It takes a second fit, which only those who could hold it against a mixed model's will want.
    if (fit.is_off_mode or _random_labels(fit.spec)) and not fit.why_no_marginal:
        count = fit.n_marginal_parameters
        lines.append(
            f"Marginal log likelihood = {fit.marginal_loglik():.3f}   AIC = "
            f"{fit.marginal_aic():.3f}   ({count:.0f} parameters, "
            f"{'' if fit.is_off_mode else 'refitted '}by maximum likelihood)"
        )
    return [*lines, convergence_line(fit)]


def convergence_line(fit: LaplaceFit) -> str:
    """Say how the optimisation ended."""
    record = fit.estimate.convergence
    state = "Converged" if fit.estimate.converged else f"NOT CONVERGED ({record.reason})"
    line = f"{state} after {record.iterations} steps; largest scaled score {record.gradient:.1e}"
    starts = ", ".join(f"{x:.6g}" for x in record.start_deviances)
    if record.minima:
        line += (
            f"\nThe search left a local minimum of {record.minima[0]:.7g} for a lower one, "
            f'{record.minima[1]:.7g}; search="local" stops at the first'
        )
    if record.at_infinity is not None:
        line += (
            f"\nThe score falls to {record.at_infinity:.7g} where some coefficients are infinite"
        )
    if fit.inference.is_exact:
        line += (
            "\nThe fit is exact, or nearly: rounding limits its tests, smoothness and likelihood"
        )
    if fit.estimate.zeros_profiled:
        line += "\nThe zero part is weakly determined, so REML maximises over its coefficients"
    return line + f"\nDeviance from each start: {starts}" * bool(starts)


def fit_summary(fit: LaplaceFit, level: float) -> Text:
    """Summarise a fit in the order that mgcv does."""
    spec, table = fit.spec, fit.coef_table(level=level)
    scaled = fit.has_t_tests
    parts = ["\n".join(_heading(spec))]
    if spec.priors:
        parts.append(describe_priors(spec, spec.priors))
    if len(table):
        title = f"Coefficients ({fit.inference.kind} information; {table.attrs['interval']}s):"
        parts.append(
            f"{title}\n{render(_notes(spec, table), {'statistic': 't' if scaled else 'z'})}"
        )
    if n_eliminated := len(spec.design.positions("eliminated")):
        parts.append(f"{n_eliminated:,} eliminated coefficients are not shown.")
    if spec.design.smooths:
        smooths = render(smooth_table(fit), {"statistic": "F" if scaled else "chi_sq"})
        parts.append(f"Approximate significance of smooth terms:\n{smooths}")
    if (shown := np.isin(spec.penalties.smooths, _random_labels(spec))).any():
        rows = render(fit.variance_components(level, shown))
        parts.append(f"Standard deviations{_and_dependence(spec)} of random effects:\n{rows}")
    dispersion = "   ".join(filter(None, [_dispersion(fit), *_shapes(fit, level)]))
    return Text("\n\n".join(filter(None, [*parts, dispersion, "\n".join(_footer(fit))])))


def _sampler_line(posterior: SampledFit) -> str:
    sizes = posterior.idata["posterior"].sizes
    if (k := posterior.provenance.pareto_k) is not None:
        verdict = "Laplace is enough" if k <= GOOD_K else "use sample()"
        source = f"{sizes['draw']:,} draws from the Laplace approximation"
        return f"{source}; Pareto k = {k:.2f} ({verdict})"
    table = posterior.diagnostics
    divergent = int(posterior.idata["sample_stats"]["diverging"].sum())
    return (
        f"NUTS, {sizes['chain']} chains of {sizes['draw']:,} draws; {divergent} divergences, "
        f"highest R-hat {table['r_hat'].max():.3f}, lowest bulk ESS {table['ess_bulk'].min():,.0f}"
    )


def posterior_line(posterior: SampledFit) -> str:
    """Describe a posterior in one line."""
    return f"<Posterior {_model_line(posterior.spec)} | {_sampler_line(posterior)}>"


def posterior_summary(posterior: SampledFit, level: float) -> Text:
    """Summarise a posterior."""
    spec, priors = posterior.spec, posterior.provenance.priors
    table = _notes(spec, posterior.coef_table(level=level, dispersion=True))
    checks = posterior.diagnostics.copy()
    # A coefficient called theta comes first, and the table puts the dispersion in parentheses.
    checks.index = checks.index.where(~checks.index.duplicated(), "(" + checks.index + ")")
    checks = checks if posterior.provenance.pareto_k is None else checks[[]]
    parts = ["\n".join(_heading(spec)), describe_priors(spec, priors)]
    title = f"Posterior means and standard deviations ({table.attrs['interval']}s):"
    parts.append(f"{title}\n{render(table.join(checks.reindex(table.index.unique())))}")
    if spec.penalties.n_free:
        spreads = posterior.variance_components(level)
        names = [f"sd {x}" if x in spec.penalties.labels else x for x in spreads.index]
        spreads = spreads.join(checks.reindex(names).set_axis(spreads.index))
        title = f"Standard deviations{_and_dependence(spec)} of smooths and random effects"
        parts.append(f"{title}:\n{render(spreads)}")
    if len(others := posterior.other_parameters(level)):
        others = others.join(checks.tail(len(others)).set_axis(others.index))
        parts.append(f"Other parameters:\n{render(others.head(_MOST_OTHERS))}")
        if len(others) > _MOST_OTHERS:
            parts[-1] += f"\n... and {len(others) - _MOST_OTHERS:,} more in idata"
    if extension := posterior.provenance.extension:
        parts.append(f"{extension}.")
    return Text("\n\n".join([*parts, _sampler_line(posterior)]))


def held_out_summary(scores: HeldOut) -> str:
    """Describe a cross-validation, with each fold that did not go well."""
    (elpd, se), rows = scores.total(scores.rows["log_score"]), scores.rows
    lines = [
        f"{scores.plan.description}; {scores.is_scored.sum():,} of {len(rows):,} rows scored",
        f"Log score (elpd) {elpd:.2f}, se {se:.2f}",
    ]
    if rows["crps"].isna().all():
        lines.append("Censored responses have no CRPS and no coverage")
    else:
        covered = scores.mean(rows["covered"])[0]
        lines.append(f"CRPS {scores.mean(rows['crps'])[0]:.5g}")
        lines.append(f"Coverage of {scores.level * 100:g}% intervals {covered:.1%}")
    faults = scores.folds[scores.folds["status"] != "ok"]
    lines += [
        f"Fold {label}, {x['status']}: {x['note']}" for label, x in faults.head(20).iterrows()
    ]
    return Text("\n".join(lines))
