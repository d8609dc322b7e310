"""The PyMC graph, the Laplace fit and the sampler's coordinates describe one model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_nbgam as bn
from bayes_nbgam.graph.defaults import bayesian
from bayes_nbgam.graph.machine import Replay
from bayes_nbgam.graph.nuts import evaluators
from bayes_nbgam.graph.target import Target, reference_fit
from bayes_nbgam.graph.variables import Variables

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

BOUNDED = {
    "z": bn.Prior("HalfNormal", sigma=0.3),
    "g": bn.Prior("Uniform", lower=-0.2, upper=[0.1, 2.0]),
    "theta": bn.Prior("Uniform", lower=0.5, upper=3),
    "s(x)": bn.Prior("Exponential", lam=2),
}
MODELS = {
    "smooth": ("y ~ z + s(x, k=6)", {}),
    "tensor": ("y ~ te(x, z, k=3)", {"weights": "w"}),
    "tail": ("y ~ s(x, k=5) + (1 | site)", {}),
    "tail of blocks": ("y ~ s(x, block, bs='fs', k=5)", {"family": "poisson"}),
    "eliminated": ("y ~ x", {"eliminate": "block"}),
    "bounded priors": ("y ~ z + g + s(x, k=5)", {"priors": BOUNDED}),
    "three predictors": (["inflated ~ s(x, k=5)", "theta ~ z", "zero ~ g"], {"family": "zinb"}),
    "censored hurdle": ("inflated ~ x", {"family": "hurdle_nb", "censored": "flag"}),
    "scale": ("v ~ s(x, k=5) + s(z, k=4, sp=2)", {"family": bn.gamma("log"), "weights": "w"}),
    "binomial": ("cbind(successes, trials - successes) ~ s(x, k=5)", {"family": "binomial"}),
    "nonlinear": ("y ~ g + h + Mult(g, h) + s(x, k=5)", {"family": bn.nb(4)}),
}


def model_of(name, rows):
    formula, options = MODELS[name]
    return bn.Model(formula, rows, **options)


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def graph_point(model, complete, beta, x):
    """Give the graph's free variables for working parameters, and the log Jacobian to them."""
    spec = model._spec
    user, named = spec.design.transform @ beta, Variables(spec, complete.pinned).named(beta, x)
    point, counts, log_jacobian = {}, {"coef": 0, "sd": 0}, 0.0
    for item in complete.priors:
        if item.target == "dispersion":
            point[item.label], log_jacobian = np.exp(x[-1]), log_jacobian + x[-1]
            continue
        if item.target == "sd":
            values = named["smooth_sd"][item.positions]
            log_jacobian += np.log(values).sum()
        else:
            values = user[item.positions] + (0 if item.means is None else user @ item.means)
        counts[item.target] += not item.is_default
        name = f"{item.target}_" + (
            "default" if item.is_default else f"prior_{counts[item.target]}"
        )
        point[name] = np.append(point.get(name, []), values)
    if (at := spec.penalties.penalised).any():
        root = np.sqrt(spec.problem().precisions(x).sum(axis=0)[at])
        point["smooth_z"], log_jacobian = user[at] * root, log_jacobian + np.log(root).sum()
    return point, log_jacobian


@pytest.mark.parametrize("name", MODELS)
def test_laplace_coordinates_have_the_plain_graphs_posterior(name, rows):
    model = model_of(name, rows)
    complete = bayesian(model._spec)
    problem, estimate = reference_fit(model._spec, complete)
    target, graph = Target(problem, estimate), remove_value_transforms(model.to_pymc())
    logp, width = compiled(graph.value_vars, graph.logp()), model._spec.design.width
    moving, gaps = np.append(problem.free, estimate.varied), []
    for position in np.random.default_rng(0).standard_normal((3, target.size)):
        steps = 1e-6 * np.eye(target.size)
        slopes = [target.parameters(position + h) - target.parameters(position - h) for h in steps]
        to_working = np.linalg.slogdet(np.array(slopes)[:, moving] / 2e-6)[1]
        point, to_graph = graph_point(
            model, complete, *np.split(target.parameters(position), [width])
        )
        gaps.append(logp(**point) + to_working + to_graph - target.density(position)[-1])
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_the_tape_gives_the_density_and_its_exact_gradient(name, rows):
    spec = model_of(name, rows)._spec
    target = Target(*reference_fit(spec, bayesian(spec)))
    density, parameters = evaluators(target)
    assert isinstance(density, Replay)
    position, *directions = np.random.default_rng(1).standard_normal((4, target.size))
    result = density(position)
    np.testing.assert_allclose(result, target.density(position), rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(parameters(position), target.parameters(position), atol=1e-9)
    for way in directions:
        slope = (density(position + 1e-5 * way)[-1] - density(position - 1e-5 * way)[-1]) / 2e-5
        assert slope == pytest.approx(result[:-1] @ way, rel=1e-5, abs=1e-5)


def test_a_function_that_the_tape_lacks_still_samples(rows):
    model = bn.Model("flag ~ x", rows, family=bn.binomial("probit"))
    spec = model._spec
    assert not isinstance(evaluators(Target(*reference_fit(spec, bayesian(spec))))[0], Replay)
    table = model.sample(draws=200, tune=100, chains=1, seed=0).coef_table()
    fit = model.fit()
    assert (abs(table["estimate"] - fit.coef) < 0.4 * fit.se).all()


def derivatives_at(graph, point, names):
    """Give the gradient and Hessian of the graph's logp in some of its variables."""
    graph = remove_value_transforms(graph)
    variables = {variable.name: variable for variable in graph.value_vars}
    slopes = pytensor.grad(graph.logp(), [variables[name] for name in names])
    gradient = compiled(graph.value_vars, pt.concatenate([slope.ravel() for slope in slopes]))
    shapes = [np.shape(point[name]) for name in names]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def moved(change):
        parts = zip(names, shapes, np.split(change, ends[:-1]), strict=True)
        return gradient(
            **point | {name: point[name] + d.reshape(shape) for name, shape, d in parts}
        )

    hessian = np.array([moved(h) - moved(-h) for h in 1e-5 * np.eye(ends[-1])]) / 2e-5
    return moved(np.zeros(ends[-1])), hessian


def test_a_smooth_fit_is_a_stationary_point_of_the_graph_with_its_hessian():
    model = bn.Model("y ~ x1 + s(x0) + s(x2)", bn.load_dataset("gamsim"))
    fit, penalised = model.fit(information="observed"), model._spec.penalties.penalised
    user = model._spec.design.transform @ fit._estimate.beta
    root = np.sqrt(fit._inference.penalty[penalised])
    point = {
        "coef_default": user[~penalised],
        "smooth_z": user[penalised] * root,
        "sd_default": fit.variance_components()["estimate"].to_numpy(),
        "theta": np.array(fit.theta),
    }
    gradient, hessian = derivatives_at(
        model.to_pymc(flat=True), point, ["coef_default", "smooth_z"]
    )
    assert np.abs(gradient).max() < 1e-6
    rows = model._spec.design.transform.toarray()
    rows = np.vstack([rows[~penalised], rows[penalised] * root[:, None]])
    np.testing.assert_allclose(
        np.linalg.inv(-hessian), fit._inference.covariance.between(rows), atol=1e-7
    )


def test_a_regression_fit_is_the_graphs_joint_mode_with_its_hessian():
    model = bn.Model(
        "survived ~ age + sex + class + offset(log(cases))", bn.load_dataset("titanic")
    )
    fit = model.fit()
    point = {"coef_default": fit.coef.to_numpy(), "theta": np.array(fit.theta)}
    gradient, hessian = derivatives_at(model.to_pymc(flat=True), point, list(point))
    assert np.abs(gradient).max() < 1e-6
    np.testing.assert_allclose(
        np.sqrt(np.diag(np.linalg.inv(-hessian))), [*fit.se, fit.theta_se], rtol=1e-5
    )


def test_the_graphs_likelihood_is_pymcs_own_negative_binomial(rows):
    graph = remove_value_transforms(bn.Model("y ~ x", rows).to_pymc(flat=True))
    ours = compiled(graph.value_vars, graph.logp())(coef_default=[1.0, 0.5], theta=2.5)
    theirs = pm.logp(
        pm.NegativeBinomial.dist(mu=np.exp(1 + 0.5 * rows["x"].to_numpy()), alpha=2.5),
        rows["y"].to_numpy(),
    )
    assert ours == pytest.approx(compiled([], theirs.sum())(), rel=1e-12)


def test_the_graph_has_named_dims_and_draws_responses(rows):
    graph = bn.Model("y ~ g + s(x, k=5)", rows).to_pymc(linear_predictor=True)
    assert graph.coords["coef_name"] == ("Intercept", "g[b]", "g[c]")
    assert graph.coords["penalty"] == ("s(x)",)
    assert graph.named_vars_to_dims["linear_predictor"] == ("row",)
    prior = pm.sample_prior_predictive(
        5, model=graph, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert {"coef", "smooth_coef", "smooth_sd", "theta"} <= set(prior["prior"].data_vars)
    assert prior["prior_predictive"]["y"].shape == (1, 5, len(rows))
    assert (prior["prior_predictive"]["y"] >= 0).all()
