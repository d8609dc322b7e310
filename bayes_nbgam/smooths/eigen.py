"""The dominant eigenpairs of a symmetric matrix that is known through its products."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from bayes_nbgam.arrays import Matrix, Vector

_BLOCK = 4
_EPS = np.finfo(float).eps


def dominant_eigenpairs(
    multiply: Callable[[Matrix], Matrix], size: int, count: int
) -> tuple[Vector, Matrix]:
    """Give the `count` eigenpairs of largest magnitude, in decreasing order of signed value.

    This is block Lanczos with full reorthogonalisation. Gridded covariates give repeated
    eigenvalues, which a single starting vector would miss.
    """
    both = np.empty((2, 0, size))
    block = np.random.default_rng(0).standard_normal((size, _BLOCK))
    n_blocks = 2 * count // _BLOCK + 5
    while (n_blocks + 1) * _BLOCK < size * 0.6:
        filled = both.shape[1]
        both = np.hstack([both, np.empty((2, n_blocks * _BLOCK - filled, size))])
        space, images = both.mT
        for start in range(filled, n_blocks * _BLOCK, _BLOCK):
            for _ in range(2):
                block = _orthonormal(block - space[:, :start] @ (space[:, :start].T @ block))
            space[:, start : start + _BLOCK] = block
            images[:, start : start + _BLOCK] = block = multiply(block)
        values, rotation = _largest(space.T @ images, count)
        vectors = space @ rotation
        error = np.linalg.norm(images @ rotation - vectors * values, axis=0)
        if np.all(error <= 1e-10 * np.abs(values) + 100 * _EPS * np.abs(values).max()):
            return values, vectors
        n_blocks += max(2, n_blocks // 5)
    return _largest(multiply(np.eye(size)), count)


def _orthonormal(block: Matrix) -> Matrix:
    """Give the Q of a QR factorisation, without the overhead of NumPy's wrapper."""
    return lapack.dorgqr(*lapack.dgeqrf(block)[:2], overwrite_a=True)[0]


def _largest(matrix: Matrix, count: int) -> tuple[Vector, Matrix]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    keep = np.sort(np.argsort(-np.abs(values))[:count])[::-1]
    return values[keep], vectors[:, keep]
