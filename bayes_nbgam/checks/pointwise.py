"""The log likelihood, log prior and new responses under each draw, built in chunks of rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_nbgam import require
from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.design import Chunk, chunk_of, row_slices
from bayes_nbgam.errors import ModelError
from bayes_nbgam.graph.variables import DEPENDENCE, RESPONSE, hyperparameter_names, hyperpriors_of
from bayes_nbgam.inference.distributions import Draws
from bayes_nbgam.inference.sampled_fit import SampledFit
from bayes_nbgam.sampling.datatree import dataset
from bayes_nbgam.specification import Specification

MAX_CELLS = 1_000_000_000
_GROUPS = ("log_likelihood", "log_prior", "posterior_predictive")


def by_chunk(
    spec: Specification, draws: Draws, chosen: Vector | None = None
) -> Iterator[tuple[slice, Chunk, list[Matrix]]]:
    """Go through the training rows, or the chosen ones, with the predictors under every draw."""
    values = spec.rows.values
    values = values if chosen is None else {label: x[chosen] for label, x in values.items()}
    for rows in row_slices(spec.rows.n_rows if chosen is None else len(chosen), draws.chunk_rows):
        chunk = chunk_of(spec.design, values, rows)
        yield rows, chunk, chunk.predictor_values(draws.beta, draws.t)


def _empty(spec: Specification, draws: Draws) -> Matrix:
    shape = (len(draws.beta), len(spec.rows.index))
    if shape[0] * shape[1] > MAX_CELLS:
        raise ModelError(
            f"{shape[0]:,} draws of {shape[1]:,} rows would take {8e-9 * shape[0] * shape[1]:.0f} "
            "GB. Sample fewer draws. predict(), loo() and ppc() need no such array."
        )
    return np.empty(shape)


def log_densities(chunk: Chunk, predictors: list[Matrix]) -> Matrix:
    """Give each row's weighted log density under each draw."""
    rows = chunk.observed
    return chunk.design.density.log_density(rows, predictors, (VALUE,))[VALUE] * rows.weights


def log_likelihood(spec: Specification, draws: Draws) -> Matrix:
    """Give the log density, a row for each draw."""
    result = _empty(spec, draws)
    for rows, chunk, predictors in by_chunk(spec, draws):
        result[:, rows] = log_densities(chunk, predictors)
    return result


def responses(spec: Specification, draws: Draws, rng: np.random.Generator) -> Matrix:
    """Draw new, uncensored responses for the training rows, a row for each draw."""
    result = _empty(spec, draws)
    for rows, chunk, predictors in by_chunk(spec, draws):
        result[:, rows] = spec.design.density.draw(chunk.observed.size, predictors, rng)
    is_whole = spec.design.family.is_discrete and not np.isnan(result).any()
    return result.astype(np.int64) if is_whole else result


def log_prior(fit: SampledFit) -> dict[str, Matrix]:
    """Give the log density of each top-level prior.

    Penalised coefficients get zero, as does whatever has a hierarchical prior: those priors are
    part of the hierarchy, which power-scaling must leave alone.
    """
    variables = fit.variables
    priors = fit.provenance.priors
    posterior = fit.posterior
    draws = fit.draws
    spec, n = fit.spec, len(draws.beta)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    user = (spec.design.transform @ draws.beta.T).T
    by_coef, by_sd, found = np.zeros_like(user), np.zeros((n, len(spec.penalties.labels))), {}
    names = hyperparameter_names(priors)
    for item in priors:
        if item.prior.hyperpriors:
            for path, prior in hyperpriors_of(item.prior, (item.label,)):
                if not prior.hyperpriors:
                    found[names[path]] = prior.log_density(posterior[names[path]].values, 0)[VALUE]
        elif item.target == "coef":
            values = user[:, item.positions] + (
                0.0 if item.means is None else (user @ item.means)[:, None]
            )
            by_coef[:, item.positions] = item.prior.log_density(values, 0)[VALUE]
        elif item.target == "sd":
            at = spec.penalties.leaders[item.positions]
            shown = np.searchsorted(variables.estimated_penalties, at)
            by_sd[:, at] = item.prior.log_density(
                posterior["smooth_sd"].values.reshape(n, -1)[:, shown], 0
            )[VALUE]
        elif item.target == "dependence":
            width = 1.0 + spec.penalties.is_signed[item.positions]
            shares = (posterior[DEPENDENCE].values[..., item.positions] + width - 1) / width
            logs = found.setdefault(DEPENDENCE, np.zeros(posterior[DEPENDENCE].shape))
            logs[..., item.positions] = item.prior.log_density(shares, 0)[VALUE] - np.log(width)
        else:
            found[item.label] = item.prior.log_density(posterior[item.label].values, 0)[VALUE]
    found = {name: np.broadcast_to(x, posterior[name].shape).copy() for name, x in found.items()}
    found |= {name: by_coef[:, at].reshape(*shape, -1) for name, at in variables.positions.items()}
    if len(variables.estimated_penalties):
        found["smooth_sd"] = by_sd[:, variables.estimated_penalties].reshape(*shape, -1)
    return found


def add_group(fit: SampledFit, name: str, rng: np.random.Generator) -> None:
    """Add one group to the DataTree."""
    if name == "log_prior":
        arrays = log_prior(fit)
        fit.idata[name] = fit.posterior[list(arrays)].copy(data=arrays)
        return
    spec, draws, sizes = fit.spec, fit.draws, fit.posterior.sizes
    values = (
        log_likelihood(spec, draws) if name == "log_likelihood" else responses(spec, draws, rng)
    )
    by_chain = values.reshape(sizes["chain"], sizes["draw"], -1)
    fit.idata[name] = dataset(fit.variables, {RESPONSE: by_chain})


def add_groups(fit: SampledFit, names: Sequence[str], rng: np.random.Generator) -> None:
    """Add these groups, or all. If an extension would make one wrong, none is added."""
    chosen = [require.one_of("A group", name, _GROUPS) for name in names or _GROUPS]
    if "log_likelihood" in chosen:
        fit.extension.check_pointwise("log_likelihood")
    if "posterior_predictive" in chosen:
        fit.extension.check_likelihood("posterior_predictive")
    if "log_prior" in chosen:
        fit.extension.check_priors()
    for name in chosen:
        add_group(fit, name, rng)
