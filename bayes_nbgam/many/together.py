"""Record the fits of a batch, with the covariances and tests that a single fit has."""

import numpy as np
from scipy import special

from bayes_nbgam.arrays import Matrix, Vector, times
from bayes_nbgam.design import Block
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.inference import smooth_tests
from bayes_nbgam.inference.covariance import is_poisson_limit
from bayes_nbgam.laplace.batch_search import Solved
from bayes_nbgam.laplace.batch_sums import inverted
from bayes_nbgam.laplace.problem import UNBOUNDED_SHARE
from bayes_nbgam.many.records import CONVERGED, NO_OVERDISPERSION, Records, linear_terms
from bayes_nbgam.many.shared import Shared
from bayes_nbgam.specification import Specification

POISSON_LIMIT = "The estimates and standard errors are those of a Poisson model."
UNBOUNDED = (
    "Some coefficients have no finite estimate, as when a level has only zeros. Their values and "
    "Wald tests mean nothing, so test such terms by `reduced`."
)


def _places(spec: Specification, block: Block) -> Vector:
    """Find a block's coefficients among the free ones."""
    return np.flatnonzero(np.isin(np.flatnonzero(spec.free), block.positions))


def _wald(spec: Specification, block: Block, beta: Matrix, covariance: Matrix) -> Matrix:
    rows = spec.design.transform[block.positions[spec.free[block.positions]]].toarray()
    if not len(rows):
        return np.full((len(beta), 3), np.nan)
    values, (inverse, logdet) = (
        beta @ rows.T,
        inverted(rows @ covariance @ rows.T, 0 * beta @ rows.T),
    )
    statistic = np.vecdot(values, times(inverse, values)) + 0 * logdet
    df = np.full(len(beta), len(rows))
    return np.column_stack([df, statistic, special.chdtrc(df, statistic)])


def _smooth(
    spec: Specification,
    block: Block,
    beta: Matrix,
    information: Matrix,
    penalty: Matrix,
    inverse: Matrix,
) -> Matrix:
    if not len(at := _places(spec, block)):
        return np.full((len(beta), 3), np.nan)
    if (penalty[:, at] > 0).all():
        others = penalty * smooth_tests.other_effects(spec.design, block.positions)[spec.free]
        spread = information + others[:, None] * np.eye(beta.shape[1])
        found = smooth_tests.effect_weights(beta, inverse[..., at], at, spread.__matmul__)
        statistic, df, p_value = smooth_tests.weighted_test(*found, np.inf)
    else:
        rank = np.sum((1 - penalty * times(inverse**2, penalty))[:, at], axis=1)
        spread, own = (x[:, at][..., at] for x in (inverse, information))
        statistic, df, p_value = smooth_tests.curve_test(beta[:, at], spread, own, rank, np.inf)
    return np.column_stack([df, statistic, p_value])


@np.errstate(all="ignore")
def record_batch(shared: Shared, solved: Solved, records: Records, places: Vector) -> None:
    """Write the responses that settled into their `places` among the records."""
    spec, design, criterion = shared.spec, shared.spec.design, solved.criterion
    points, places = solved.points.take(solved.is_settled), places[solved.is_settled]
    t, penalty, ridge = (
        points.x[:, DISPERSION],
        criterion.penalty(points.x),
        criterion.ridge[points.at],
    )
    is_expected, has_theta = shared.information == "expected", solved.varied[DISPERSION]
    deviance, squares, information = criterion.batch.goodness(
        points.at, points.beta, t, is_expected
    )
    joint = inverse = inverted(information, penalty + ridge)[0]
    is_limit = has_theta & is_poisson_limit(design.family.dispersion_kind.poisson_side, t, squares)
    if has_theta and not is_expected:
        values, vectors = np.linalg.eigh(criterion.exact_hessian(points, solved.varied))
        variance = np.sum(
            vectors[:, DISPERSION] ** 2 / np.where(values > 0, values, np.inf), axis=1
        )
        along = points.slopes[:, DISPERSION] * np.sqrt(~is_limit * variance)[:, None]
        joint = inverse + along[:, None] * along[..., None]
    embedding = np.eye(design.width)[spec.free]
    beta, covariance = spec.fixed + points.beta @ embedding, embedding.T @ joint @ embedding
    rows, edf = (
        design.transform[spec.of_interest].toarray(),
        1 - penalty * np.linalg.diagonal(inverse),
    )
    found = {
        "dispersion": t,
        "edf": edf.sum(axis=1),
        "deviance": deviance,
        "loglik": points.loglik,
        "test_df": np.inf,
        "coef": np.where(spec.aliased[spec.of_interest], np.nan, beta @ rows.T),
        "se": np.where(
            spec.free[spec.of_interest], np.vecdot(rows @ covariance, rows) ** 0.5, np.nan
        ),
        "beta": beta,
        "covariance": covariance,
        "status": np.where(is_limit, NO_OVERDISPERSION, CONVERGED),
    }
    for name, value in found.items():
        records[name][places] = value
    for i, block in enumerate(terms := linear_terms(spec)):
        records["tests"][places, i] = _wald(spec, block, beta, covariance)
    for i, (block, _) in enumerate(design.smooths):
        records["smooth_edf"][places, i] = edf[:, _places(spec, block)].sum(axis=1)
        test = _smooth(spec, block, points.beta, information, penalty, inverse)
        records["tests"][places, len(terms) + i] = test
    is_unbounded = (ridge * np.linalg.diagonal(inverse) > UNBOUNDED_SHARE).any(axis=1)
    records["is_doubtful"][places] = is_unbounded
    records["reason"][places] = [
        UNBOUNDED if loose else POISSON_LIMIT if limit else f"It took {steps} steps."
        for loose, limit, steps in zip(is_unbounded, is_limit, solved.steps[points.at], strict=True)
    ]
