"""Small maps, counts on them, and their matrices in dense form."""

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import dense


def lattice(rows, columns, stem="a"):
    """Give the neighbours of a grid's cells, across their sides."""
    steps = ((-1, 0), (1, 0), (0, -1), (0, 1))
    return {
        f"{stem}{i:02}_{j:02}": [
            f"{stem}{i + di:02}_{j + dj:02}"
            for di, dj in steps
            if 0 <= i + di < rows and 0 <= j + dj < columns
        ]
        for i in range(rows)
        for j in range(columns)
    }


MAINLAND = lattice(5, 6)
ARCHIPELAGO = lattice(5, 5) | lattice(2, 3, "b") | lattice(1, 2, "c") | {"i": [], "j": []}
WIDE = lattice(25, 26)


def adjacency(neighbours, names=None):
    names = list(neighbours if names is None else names)
    return pd.DataFrame([[1.0 * (b in neighbours[a]) for b in names] for a in names], names, names)


def laplacian(neighbours, names=None):
    links = adjacency(neighbours, names)
    return np.diag(links.sum()) - links


def squares(neighbours):
    """Give a square for each cell of `lattice`, with each stem's grid apart from the others."""
    unit, stems = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]]), sorted({x[0] for x in neighbours})
    places = {x: (int(x[4:] or 0) + 7 * stems.index(x[0]), int(x[1:3] or 0)) for x in neighbours}
    return {name: unit + place for name, place in places.items()}


def counts(neighbours, n=300, without=()):
    """Give unequal numbers of rows to the areas."""
    names = np.array([name for name in neighbours if name not in without])
    i = np.arange(n)
    at = np.where(i < len(names), i, (i * 2**0.5 % 1) ** 1.5 * len(names)).astype(int)
    x = i * 3**0.5 % 1
    eta = 1 + x + 0.7 * np.sin(at / 5) + 0.5 * np.sin(at**2)
    y = np.floor(np.exp(eta + 2.4 * (i * 7**0.5 % 1 - 0.5)))
    return pd.DataFrame({"area": names[at], "x": x, "g": np.where(i % 3, "u", "v"), "y": y})


def prior_covariance(smooth, psi=()):
    """Give the covariance of a dependent term's values for sp = 1, by dense algebra."""
    dependence, root = smooth.dependence, np.sqrt(smooth.penalties[0])
    at = np.flatnonzero(root)
    precision = dependence.matrix(np.array(psi, float), smooth.width).toarray()
    precision = (precision * np.outer(root, root))[np.ix_(at, at)]
    basis = np.eye(len(at))
    if dependence.constraints is not None:
        rows = dependence.constraints[0][:, at]
        basis = np.linalg.svd(rows)[2][len(rows) :].T
    columns = dense(smooth.functions.columns(np.arange(len(smooth.areas))[:, None]))[:, at] @ basis
    return columns @ np.linalg.solve(basis.T @ precision @ basis, columns.T)


if __name__ == "__main__":
    counts(MAINLAND).to_csv("mainland.csv", index=False)
    counts(ARCHIPELAGO).to_csv("archipelago.csv", index=False)
    counts(WIDE, 2000).to_csv("wide.csv", index=False)
