"""The smoothing penalties as diagonal Gaussian precisions, and the parameters that scale them."""

from dataclasses import dataclass

import numpy as np

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design.structure import Design


@dataclass(frozen=True)
class Penalties:
    """Penalty j adds exp(log_sp[j]) * diagonals[j] / scale to the coefficients' precision.

    `log_sp = links @ rho + fixed` for the free parameters rho. The standard deviation that users
    see is sqrt(spread * scale / sp): that of the effects for a random effect, and otherwise the
    prior's root mean square of the curve over the rows, which has no unit of the covariate in it.
    `reach` turns that standard deviation into one of the predictor.
    """

    labels: tuple[str, ...]
    smooths: tuple[str, ...]
    diagonals: Matrix
    links: Matrix
    fixed: Vector
    spread: Vector
    reach: Vector

    @property
    def n_free(self) -> int:
        """The number of free smoothing parameters."""
        return int(self.links.shape[1])

    @property
    def leaders(self) -> Vector:
        """The first penalty that each free parameter scales."""
        return self.links.argmax(axis=0) if len(self.links) else np.zeros(0, dtype=int)

    @property
    def penalised(self) -> Vector:
        """The coefficients that some penalty acts on."""
        return self.diagonals.any(axis=0)

    def log_sp(self, rho: Matrix) -> Matrix:
        """Give each penalty's log smoothing parameter."""
        return rho @ self.links.T + self.fixed


def penalties_of(design: Design) -> Penalties:
    """Collect the penalties of a design's smooths."""
    labels, owners, diagonals, keys, fixed, spread, reach = [], [], [], [], [], [], []
    for block, smooth in design.smooths:
        for j, diagonal in enumerate(smooth.penalties):
            sp = smooth.sp[j]
            if sp == 0 or not diagonal.any():
                continue
            labels.append(f"{block.label}[{j + 1}]" if len(smooth.penalties) > 1 else block.label)
            owners.append(block.label)
            diagonals.append(np.zeros(design.width))
            diagonals[-1][block.positions] = diagonal
            shared = (block.parameter, smooth.id, j) if smooth.id is not None else labels[-1]
            keys.append(shared if sp is None else None)
            fixed.append(0.0 if sp is None else np.log(sp))
            is_effect = smooth.random and len(smooth.penalties) == 1
            spread.append(smooth.variance_scale[j] if is_effect else smooth.reach[j] ** 2)
            reach.append(smooth.reach[j] / np.sqrt(spread[-1]))
    free = list(dict.fromkeys(key for key in keys if key is not None))
    links = np.array([[key == name for name in free] for key in keys], dtype=float)
    return Penalties(
        tuple(labels),
        tuple(owners),
        np.reshape(diagonals, (len(labels), design.width)),
        links.reshape(len(labels), len(free)),
        np.array(fixed),
        np.array(spread),
        np.array(reach),
    )
