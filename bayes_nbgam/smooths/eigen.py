"""The dominant eigenpairs of a symmetric matrix that is known through its products."""

from collections.abc import Callable

import numpy as np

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
    space = images = np.empty((size, 0))
    block = np.random.default_rng(0).standard_normal((size, _BLOCK))
    next_check = 2 * count + 4 * _BLOCK
    while next_check + _BLOCK < size * 0.6:
        for _ in range(2):
            block = np.linalg.qr(block - space @ (space.T @ block))[0]
        space = np.hstack([space, block])
        block = multiply(block)
        images = np.hstack([images, block])
        if space.shape[1] >= next_check:
            values, rotation = _largest(space.T @ images, count)
            vectors = space @ rotation
            error = np.linalg.norm(images @ rotation - vectors * values, axis=0)
            if np.all(error <= 1e-10 * np.abs(values) + 100 * _EPS * np.abs(values).max()):
                return values, vectors
            next_check += max(2 * _BLOCK, next_check // 5)
    return _largest(multiply(np.eye(size)), count)


def _largest(matrix: Matrix, count: int) -> tuple[Vector, Matrix]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    keep = np.sort(np.argsort(-np.abs(values))[:count])[::-1]
    return values[keep], vectors[:, keep]
