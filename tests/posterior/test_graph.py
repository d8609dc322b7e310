"""The PyMC graph, its coordinates and the Laplace fit describe one model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import bayes_nbgam as bn
from bayes_nbgam.graph.provenance import origin_of
from bayes_nbgam.graph.uncompiled import Uncompiled
from bayes_nbgam.sampling.density import LogDensity
from bayes_nbgam.sampling.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::bayes_nbgam.ModelWarning")

BOUNDED = {
    "z": bn.Prior("HalfNormal", sigma=0.3),
    "g": bn.Prior("Uniform", lower=-0.2, upper=[0.1, 2.0]),
    "theta": bn.Prior("Uniform", lower=0.5, upper=3),
    "s(x)": bn.Prior("Exponential", lam=2),
}
POSITIVE = bn.Prior("HalfNormal", sigma=2)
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
    "tied": ("y ~ g + s(x, by=g, k=4, id=1)", {}),
    "tail first": ("u ~ 0 + (1 | site) + s(x, k=5)", {"family": "gaussian"}),
    "eliminated and smooth": ("y ~ z + I(z^2) + s(x, k=4)", {"eliminate": "block"}),
    "constrained": ("y ~ z + x + g", {"constrain": "x", "constrain_to": 0.3}),
    "bounded eliminated": ("y ~ x", {"eliminate": "block", "priors": {"block": POSITIVE}}),
    "edge": ("rising ~ s(x, k=4) + (1 | block)", {"family": bn.poisson("identity")}),
    "two edges": ("I(1 * (x > z)) ~ x", {"family": bn.binomial("identity")}),
    "two modes": (
        "ripple ~ s(x, bs='cr', k=25)",
        {"family": "gaussian", "priors": {"scale": bn.Prior("Uniform", lower=0.5, upper=3)}},
    ),
    "correlated": ("y ~ s(x, k=4) + (x + z | g)", {}),
    "serial": (["inflated ~ z + ar1(w | block)", "zero ~ (x | g)"], {"family": "hurdle_nb"}),
    "serial beside eliminated": ("u ~ x + ou(w | g)", {"family": "gaussian", "eliminate": "h"}),
    "shapes": ("y ~ g + s(x, bs='cv', k=6) + s(z, bs='mpi', k=5) + (1 | block)", {}),
    "overlapping": ("y ~ s(x, k=4) + s(g, x, bs='sz', k=4)", {"family": "nb1"}),
    "power": (["I(v * (inflated > 0)) ~ s(x, k=4)", "scale ~ z"], {"family": "tw"}),
    "nonlinear": ("y ~ g + h + Mult(g, h) + s(x, k=5)", {"family": bn.nb(4)}),
}
HIERARCHICAL = {
    "hierarchical": (
        "y ~ block + s(x, k=4)",
        {
            "priors": {
                "block": bn.Prior("StudentT", nu=5, mu=bn.Prior("Normal"), sigma=POSITIVE),
                "s(x)": bn.Prior("Exponential", lam=POSITIVE),
            }
        },
    ),
    "hierarchical and bounded": (
        "y ~ z + g",
        {"priors": {"z": POSITIVE, "g": bn.Prior("HalfNormal", sigma=POSITIVE)}},
    ),
    "sampled bounds": (
        "y ~ x",
        {
            "eliminate": "block",
            "priors": {
                "block": bn.Prior("Uniform", lower=0, upper=bn.Prior("LogNormal", mu=1, sigma=0.1)),
                "theta": bn.Prior(
                    "Uniform", lower=0.5, upper=bn.Prior("LogNormal", mu=2, sigma=0.1)
                ),
            },
        },
    ),
}


def model_of(name, rows):
    formula, options = (MODELS | HIERARCHICAL)[name]
    return bn.Model(formula, rows, **options)


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")


def central_differences(function, at, step=1e-5):
    return np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]) / (
        2 * step
    )


@pytest.fixture(scope="module", params=[*MODELS, *HIERARCHICAL])
def density(request, rows):
    return LogDensity(Space(model_of(request.param, rows).to_pymc()), None)


def test_the_coordinates_change_the_density_by_their_jacobian(density):
    space, graph = density.space, density.space.graph
    plain, values = remove_value_transforms(graph), space.function(graph.free_RVs)
    inputs = [plain.rvs_to_values[plain[item.name]] for item in graph.free_RVs]
    logp, gaps = Uncompiled(inputs, [plain.logp()]), []
    flat, way = (
        pt.concatenate([x.ravel() for x in graph.replace_rvs_by_values(graph.free_RVs)]),
        pt.vector(),
    )
    pulled = Uncompiled([*space.inputs, way], pytensor.grad(flat @ way, space.inputs))
    for noise in np.random.default_rng(0).standard_normal((3, len(space.centre))):
        position = space.centre + noise
        ways = np.eye(sum(map(np.size, values(position))))
        slopes = np.array(
            [np.concatenate(pulled(*space.split(position), x), axis=None) for x in ways]
        )
        # Tied standard deviations repeat a column, which this counts as a constant factor.
        log_jacobian = np.log(np.linalg.svdvals(slopes)).sum()
        gaps.append(logp(*values(position))[0] + log_jacobian - density(position)[0])
    is_square = slopes.shape[0] == slopes.shape[1]
    np.testing.assert_allclose(gaps, 0 if is_square else gaps[0], atol=1e-7)


def test_the_gradient_agrees_with_finite_differences(density):
    centre = density.space.centre
    noise, *directions = np.random.default_rng(1).standard_normal((4, len(centre)))
    position = centre + noise
    for way in directions:
        slope = (density(position + 1e-5 * way)[0] - density(position - 1e-5 * way)[0]) / 2e-5
        assert slope == pytest.approx(density(position)[1] @ way, rel=1e-5, abs=1e-5)


def test_pytensors_own_evaluation_agrees_at_pymcs_initial_point(density):
    graph = density.space.graph
    point = graph.initial_point()
    np.testing.assert_allclose(
        np.concatenate([*point.values()], axis=None), density.space.centre, atol=1e-6
    )
    found = compiled(graph.value_vars, graph.logp())(**point)
    assert found == pytest.approx(density(density.space.centre)[0])


def test_each_transform_undoes_itself(density):
    space, graph = density.space, density.space.graph
    position = space.centre + np.random.default_rng(2).standard_normal(len(space.centre))
    back = [
        transform.forward(item, *item.owner.inputs)
        if (transform := graph.rvs_to_transforms[item])
        else item
        for item in graph.free_RVs
    ]
    np.testing.assert_allclose(
        np.concatenate(space.function(back)(position), axis=None), position, atol=1e-6
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_has_the_density_that_the_laplace_fit_works_with(name, rows):
    model = model_of(name, rows)
    graph = model.to_pymc()
    laplace, density = origin_of(graph, model._spec).approximation, LogDensity(Space(graph), None)
    positions = np.random.default_rng(3).standard_normal((4, laplace.size))
    # Only the coefficients move, since the two order and mix the hyperparameters differently.
    positions[:, : laplace.size - laplace.variables.free.sum()] = 0
    expected = laplace.evaluate(positions, len(positions))[2]
    assert np.ptp([density(position)[0] for position in positions] - expected) < 1e-6


@pytest.mark.parametrize(
    "name",
    [
        *("smooth", "tail", "tail of blocks", "tail first", "eliminated and smooth"),
        *("constrained", "correlated", "serial beside eliminated"),
    ],
)
def test_the_coefficients_are_nearly_standard_normal_in_their_coordinates(name, rows):
    model = model_of(name, rows)
    density, n = LogDensity(Space(model.to_pymc()), None), model._spec.free.sum()
    centre = density.space.centre
    hessian = central_differences(lambda x: density(x)[1], centre)[-n:, -n:]
    np.testing.assert_allclose(np.linalg.eigvalsh(-hessian), 1, atol=0.25)
    assert np.abs(density(centre)[1][-n:]).max() < 0.25


def test_the_scale_follows_a_smooth_from_its_flat_mode_to_its_wiggly_one(rows):
    graph = model_of("two modes", rows).to_pymc()
    space = Space(graph)
    density, values = LogDensity(space, None), space.function([graph["smooth_sd"], graph["scale"]])
    ends = np.outer([-1.5, 1.5], np.arange(len(space.centre)) == 0)
    (flat_sd, flat_scale), (wiggly_sd, wiggly_scale) = map(values, ends)
    assert (wiggly_sd > 10 * flat_sd, wiggly_scale < 0.9 * flat_scale) == (True, True)
    assert density(ends[0])[0] == pytest.approx(density(ends[1])[0], abs=0.3)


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
    fit = model.fit(information="observed")
    user = model._spec.design.transform @ fit._fitted.estimate.beta
    linear, smooth = (model._spec.design.positions(role) for role in ("linear", "smooth"))
    point = {
        "coef": user[linear],
        "smooth_coef": user[smooth],
        "smooth_sd": fit.variance_components()["estimate"].to_numpy(),
        "theta": np.array(fit.theta),
    }
    gradient, hessian = derivatives_at(model.to_pymc(flat=True), point, ["coef", "smooth_coef"])
    assert np.abs(gradient).max() < 1e-6
    rows = model._spec.design.transform.toarray()
    rows = rows[np.append(linear, smooth)]
    np.testing.assert_allclose(
        np.linalg.inv(-hessian), fit._fitted.inference.covariance.between(rows), atol=1e-7
    )


def test_a_regression_fit_is_the_graphs_joint_mode_with_its_hessian():
    model = bn.Model(
        "survived ~ age + sex + class + offset(log(cases))", bn.load_dataset("titanic")
    )
    fit = model.fit()
    point = {"coef": fit.coef.to_numpy(), "theta": np.array(fit.theta)}
    gradient, hessian = derivatives_at(model.to_pymc(flat=True), point, list(point))
    assert np.abs(gradient).max() < 1e-6
    np.testing.assert_allclose(
        np.sqrt(np.diag(np.linalg.inv(-hessian))), [*fit.se, fit.theta_se], rtol=1e-5
    )


def test_the_graphs_likelihood_is_pymcs_own_negative_binomial(rows):
    graph = remove_value_transforms(bn.Model("y ~ x", rows).to_pymc(flat=True))
    ours = compiled(graph.value_vars, graph.logp())(coef=[1.0, 0.5], theta=2.5)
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


@pytest.mark.parametrize("name", ["smooth", "tail"])
def test_the_density_factorises_its_matrix_once(name, rows):
    form = LogDensity(Space(model_of(name, rows).to_pymc()), None).form
    assert form.name.count("normal.NormalFromPrecision") == 1
