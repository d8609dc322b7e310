"""Sparse factors and inverses, against dense algebra."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from bayes_nbgam.errors import ModelError
from bayes_nbgam.linalg import BlockDiagonal, Pattern, analysis, factorise
from bayes_nbgam.linalg.factor import Factor


def crossed(rng, first, second, n):
    columns = np.column_stack([rng.integers(first, size=n), first + rng.integers(second, size=n)])
    where = (np.repeat(np.arange(n), 2), columns.ravel())
    z = sparse.csr_array((rng.normal(size=2 * n), where), (n, first + second))
    return sparse.csr_array(z.T @ z + sparse.eye_array(first + second))


def lattice(side):
    path = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sparse.csr_array(sparse.kronsum(path.T @ path, path.T @ path))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(1, 25), st.integers(0, 20))
def test_any_split_into_sparse_and_dense_gives_the_same_inverse(seed, second, n_trailing):
    rng = np.random.default_rng(seed)
    inverse = factorise(matrix := crossed(rng, 30, second, 60))
    pattern, exact = inverse.matrix.pattern, np.linalg.inv(matrix.toarray())
    graph = pattern.matrix(np.arange(1, len(pattern.rows) + 1))
    plan = analysis.Analysis(graph, rng.permutation(len(exact))[:n_trailing])
    factor = Factor(plan, inverse.matrix.values)
    np.testing.assert_allclose(factor.solve(np.eye(len(exact))), exact, atol=1e-12)
    np.testing.assert_allclose(factor.selected(), exact[pattern.rows, pattern.columns], atol=1e-12)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(exact)[1])


def test_crossed_effects_get_a_dense_block_and_a_chain_gets_none():
    plan = factorise(crossed(np.random.default_rng(0), 900, 300, 6000)).matrix.pattern.analysis
    assert 200 < len(plan) - plan.n_leading <= 300
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    assert factorise(chain).matrix.pattern.analysis.n_leading == 5000


@pytest.mark.parametrize("strength", [1.0, 1e18])
def test_constraints_give_the_inverse_on_their_null_space(strength):
    rng = np.random.default_rng(1)
    information = sparse.diags_array(np.append(rng.random(16), np.zeros(9)))
    matrix = strength * sparse.block_diag([lattice(4), lattice(3)]) + information
    rows = linalg.block_diag(rng.random(16), np.ones(9))
    inverse, basis = factorise(matrix, (rows, [3, 20])), linalg.null_space(rows)
    inner = basis.T @ matrix.toarray() @ basis
    exact, close = basis @ np.linalg.inv(inner) @ basis.T, {"atol": 1e-11 / strength}
    np.testing.assert_allclose(inverse @ np.eye(25), exact, **close)
    np.testing.assert_allclose(inverse.selected.values, exact[inverse.matrix.where], **close)
    expected = np.linalg.slogdet(inner)[1] + np.linalg.slogdet(rows @ rows.T)[1]
    assert inverse.log_determinant == pytest.approx(expected)
    asked = sparse.random_array((40, 25), density=0.08, rng=rng, format="csr")
    np.testing.assert_allclose(inverse.between(asked), asked @ exact @ asked.T, **close)
    np.testing.assert_allclose(inverse.variances(asked), np.diag(asked @ exact @ asked.T), **close)
    draws = inverse.draw(40_000, rng)
    np.testing.assert_allclose(np.cov(draws), exact, atol=0.03 * exact.max())


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.integers(1, 8))
def test_blocks_and_a_sparse_matrix_invert_the_same_kept_part(seed, width):
    rng = np.random.default_rng(seed)
    roots, kept = rng.normal(size=(4, width, width + 2)), rng.random(4 * width) < 0.8
    whole, exact = linalg.block_diag(*(roots @ roots.mT)), np.zeros((4 * width,) * 2)
    exact[np.ix_(kept, kept)] = np.linalg.inv(part := whole[np.ix_(kept, kept)])
    for matrix in (BlockDiagonal(roots @ roots.mT), factorise(whole).matrix):
        inverse, logdet = matrix.inverse(kept)
        np.testing.assert_allclose(inverse @ np.eye(len(whole)), exact, atol=1e-9)
        assert logdet == pytest.approx(np.linalg.slogdet(part)[1])


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(value):
    with pytest.raises(np.linalg.LinAlgError):
        factorise(sparse.diags_array([1.0, value, 2.0]))


def test_a_copy_of_a_pattern_shares_its_analysis():
    pattern = Pattern.of(3, np.array([0]), np.array([2]))
    assert pickle.loads(pickle.dumps(pattern)).analysis is pattern.analysis


def test_a_pattern_that_would_fill_in_is_refused_before_it_is_factorised(monkeypatch):
    monkeypatch.setattr(analysis, "MAX_TRAILING", 300)
    monkeypatch.setattr(analysis, "_MOST_ENVELOPE_WORK", 1e8)
    with pytest.raises(ModelError, match="4,000 coefficients .* too tightly linked"):
        factorise(crossed(np.random.default_rng(0), 2000, 2000, 30_000))
