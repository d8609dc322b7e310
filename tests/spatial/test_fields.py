"""The precisions of spatial terms, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special
from smooths.cases import build, s
from spatial.maps import ARCHIPELAGO, MAINLAND, counts, laplacian, lattice, prior_covariance

from bayes_nbgam.arrays import dense
from bayes_nbgam.smooths.bases import markov


def trained(neighbours, without=(), **options):
    frame = counts(neighbours, without=without).astype({"area": "category", "g": "category"})
    return build(s("area", **{"xt": {"nb": neighbours}} | options), frame=frame)[0]


def values(smooth):
    return dense(smooth.functions.columns(np.arange(len(smooth.areas))[:, None]))


@pytest.mark.parametrize("psi", [-3.0, 0.0, 2.5])
def test_bym2_mixes_scaled_parts_with_independent_effects(psi):
    smooth = trained(ARCHIPELAGO, bs="bym2")
    field = np.linalg.pinv(laplacian(ARCHIPELAGO, smooth.areas).to_numpy())
    stems = np.array([name[0] for name in smooth.areas])
    for stem in "abc":
        at = np.ix_(stems == stem, stems == stem)
        field[at] /= np.exp(np.log(np.diag(field[at])).mean())
    field += np.diag(np.isin(stems, ["i", "j"]))
    share = special.expit(psi)
    expected = share * field + (1 - share) * np.eye(len(field))
    assert_allclose(prior_covariance(smooth, [psi]), expected, atol=1e-10)


@pytest.mark.parametrize(("bs", "psi"), [("bym2", [-1.0]), ("bym2", [3.0]), ("mrf", [])])
def test_the_log_determinant_normalises_the_constrained_density(bs, psi, monkeypatch):
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)
    smooth, psi = trained(ARCHIPELAGO, bs=bs), np.array(psi)
    rows, _ = smooth.dependence.constraints
    basis, precision = linalg.null_space(rows), smooth.dependence.matrix(psi, smooth.width)
    expected = sum(np.linalg.slogdet(x)[1] for x in (basis.T @ precision @ basis, rows @ rows.T))
    assert smooth.dependence.log_determinant(psi) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("neighbours", "without", "options"),
    [
        (MAINLAND, (), {}),
        (ARCHIPELAGO, (), {}),
        (ARCHIPELAGO, ("a01_01", "j"), {}),
        (ARCHIPELAGO, (), {"by": "x"}),
        (MAINLAND, (), {"xt": {"penalty": laplacian(MAINLAND) + 0.1 * np.eye(30)}}),
    ],
)
def test_the_sparse_mrf_has_the_prior_of_the_dense_one(neighbours, without, options, monkeypatch):
    full = trained(neighbours, without, bs="mrf", **options)
    monkeypatch.setattr(markov, "SPARSE_FROM", 0)
    thin = trained(neighbours, without, bs="mrf", **options)
    assert full.dependence is None
    penalised = values(full)[:, full.penalties[0] > 0]
    assert_allclose(prior_covariance(thin), penalised @ penalised.T, atol=1e-9)
    one, other = (values(x)[:, x.penalties[0] == 0] for x in (full, thin))
    assert_allclose(other @ other.T, one @ one.T, atol=1e-12)
    assert_allclose([thin.reach, thin.variance_scale], [full.reach, full.variance_scale])


def test_lanczos_gives_the_low_rank_field_of_a_full_decomposition(monkeypatch):
    neighbours = lattice(9, 12) | lattice(2, 3, "b") | {"i": []}
    full = trained(neighbours, bs="mrf", k=12)
    monkeypatch.setattr(markov, "MAX_DENSE_WIDTH", 20)
    thin = trained(neighbours, bs="mrf", k=12)
    for is_free in (True, False):
        one, other = (values(x)[:, (x.penalties[0] == 0) == is_free] for x in (full, thin))
        assert_allclose(other @ other.T, one @ one.T, atol=1e-7)
