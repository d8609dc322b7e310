"""Arrow matrices and their inverses, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from bayes_nbgam.design.arrow import Arrow


def written_out(arrow):
    tail = linalg.block_diag(np.zeros((0, 0)), *arrow.tail.values)
    return np.block([[arrow.corner, arrow.edge.T], [arrow.edge, tail]])


@pytest.fixture(params=[(5, 0, 1), (4, 7, 1), (3, 5, 3), (0, 4, 2)], ids=str)
def arrow(request):
    dense, groups, width = request.param
    size = dense + groups * width
    root = np.random.default_rng(0).normal(size=(size, size))
    return Arrow.zeros(dense, groups, width).like(root @ root.T + 3 * size * np.eye(size))


@pytest.fixture
def inverses(arrow):
    kept = np.arange(len(arrow.diagonal())) % 4 != 1
    part, whole = written_out(arrow)[np.ix_(kept, kept)], np.zeros_like(written_out(arrow))
    whole[np.ix_(kept, kept)] = np.linalg.inv(part)
    return arrow.inverse(kept), whole, np.linalg.slogdet(part)[1]


def test_sums_and_products_are_those_of_the_dense_matrix(arrow):
    dense = written_out(arrow)
    other = np.random.default_rng(1).normal(size=(len(dense), 3))
    assert_allclose(arrow @ other, dense @ other)
    assert_allclose(arrow @ other[:, 0], dense @ other[:, 0])
    assert_allclose(written_out(arrow + arrow * 2.0), 3 * dense)
    assert_allclose(written_out(arrow.plus_diagonal(other[:, 0])), dense + np.diag(other[:, 0]))


def test_the_inverse_is_that_of_the_kept_rows_and_columns(arrow, inverses):
    inverse, dense, logdet = inverses
    assert inverse.logdet == pytest.approx(logdet)
    assert_allclose(inverse @ np.eye(len(dense)), dense, atol=1e-15)
    assert_allclose(written_out(inverse.selected), written_out(arrow.like(dense)), atol=1e-15)


def test_quadratic_forms_of_the_inverse_are_the_dense_ones(inverses):
    inverse, dense, _ = inverses
    rows = np.random.default_rng(2).normal(size=(6, len(dense)))
    assert_allclose(inverse.squares_times(rows.T), dense**2 @ rows.T, atol=1e-15)
    for given in (rows, sparse.csr_array(rows)):
        assert_allclose(inverse.between(given), rows @ dense @ rows.T)
        assert_allclose(inverse.variances(given), np.diag(rows @ dense @ rows.T))


def test_draws_have_the_inverse_as_their_covariance(inverses):
    inverse, dense, _ = inverses
    draws = inverse.draw(40_000, np.random.default_rng(3))
    assert_allclose(np.cov(draws.T), dense, atol=0.03 * dense.max())


def test_an_indefinite_matrix_has_no_inverse(arrow):
    shift = -2 * arrow.diagonal() * (np.arange(len(arrow.diagonal())) == len(arrow.diagonal()) - 1)
    with pytest.raises(np.linalg.LinAlgError):
        arrow.plus_diagonal(shift).inverse(np.ones(len(shift), dtype=bool))
