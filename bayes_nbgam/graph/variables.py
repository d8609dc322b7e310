"""The names that users see: draws of working parameters as labelled variables, and back."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.design import Role
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.priors.density import log_sd_map
from bayes_nbgam.specification import Specification

if TYPE_CHECKING:
    import xarray as xr

ROW = "row"
RESPONSE = "y"
PINNED = "pinned_coef"
DEPENDENCE = "dependence"
SHAPE = "shape"
NOTHING_FREE = "Every parameter is fixed, so there is nothing to sample."
ROLES: dict[str, Role] = {
    "coef": "linear",
    "smooth_coef": "smooth",
    "eliminated_coef": "eliminated",
    SHAPE: "shape",
}
DIMS = {name: f"{name}_name" for name in ROLES} | {
    "smooth_sd": "penalty",
    DEPENDENCE: "dependence_name",
}


def labels_of_rows(index: pd.Index) -> Vector:
    """Give an index if it is plain and unique, and otherwise positions."""
    if index.is_unique and index.nlevels == 1 and index.inferred_type in ("integer", "string"):
        return np.array(index.tolist())
    return np.arange(len(index))


def hyperpriors_of(prior: Prior, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Prior]]:
    """Go through the priors of a prior's parameters, at any depth, with the keys to each."""
    for key, hyperprior in prior.hyperpriors:
        yield (*path, key), hyperprior
        yield from hyperpriors_of(hyperprior, (*path, key))


def hyperparameter_names(priors: Sequence[Assigned]) -> dict[tuple[str, ...], str]:
    """Name each sampled parameter of a prior by its label and keys, as in `site_sigma`."""
    names: dict[tuple[str, ...], str] = {}
    for item in priors:
        for path, _ in hyperpriors_of(item.prior, (item.label,)):
            name = re.sub(r"\W+", "_", " ".join(path)).strip("_")
            while name in DIMS or name in names.values():
                name += "_"
            names[path] = name
    return names


@dataclass(frozen=True)
class Variables:
    """The variables of a posterior. What is held fixed is left out, since it has no spread.

    So is what is pinned, which has a row of `gauge` if it follows the others.
    """

    spec: Specification
    pinned: Vector
    gauge: Matrix | None = None

    @property
    def free(self) -> Vector:
        """The coefficients that are sampled."""
        return self.spec.free & ~self.pinned

    @property
    def positions(self) -> dict[str, Vector]:
        """The coefficients in each variable that has any."""
        free = self.free
        found = {name: self.spec.design.positions(role) for name, role in ROLES.items()}
        return {name: at[free[at]] for name, at in found.items() if free[at].any()}

    @property
    def estimated_penalties(self) -> Vector:
        """The penalties whose standard deviations are sampled."""
        return np.flatnonzero(self.spec.penalties.links.any(axis=1))

    @property
    def dispersion(self) -> str | None:
        """The name of the dispersion, if it is sampled as one number."""
        design = self.spec.design
        sampled = design.shares_dispersion and len(design.family.theta_choices) != 1
        return design.family.dispersion if sampled else None

    @property
    def names(self) -> list[str]:
        """The names of all the variables."""
        sampled_sd = ["smooth_sd"] * bool(len(self.estimated_penalties))
        dependence = [DEPENDENCE] * bool(self.spec.penalties.dependence_labels)
        return [*self.positions, *sampled_sd, *dependence, *filter(None, [self.dispersion])]

    @property
    def coords(self) -> dict[str, list[str]]:
        """The users' labels along each dimension."""
        coords = {
            DIMS[name]: list(self.spec.design.names[at]) for name, at in self.positions.items()
        }
        if len(at := self.estimated_penalties):
            coords[DIMS["smooth_sd"]] = [self.spec.penalties.labels[j] for j in at]
        if labels := self.spec.penalties.dependence_labels:
            coords[DIMS[DEPENDENCE]] = labels
        return coords

    def named(self, beta: Matrix, x: Matrix) -> dict[str, Matrix]:
        """Turn working parameters, along the last axis, into variables."""
        design = self.spec.design
        user = (design.transform @ beta.reshape(-1, design.width).T).T.reshape(beta.shape)
        found = {name: user[..., at] for name, at in self.positions.items()}
        if len(at := self.estimated_penalties):
            rows, shift = log_sd_map(design, self.spec.penalties)
            found["smooth_sd"] = np.exp(x @ rows[at].T + shift[at])
        if (penalties := self.spec.penalties).dependence_labels:
            parts = [
                term.dependence.natural(x[..., term.parameters]) for term in penalties.dependent
            ]
            found[DEPENDENCE] = np.concatenate(parts, axis=-1)
        if self.dispersion:
            found[self.dispersion] = np.exp(x[..., DISPERSION])
        return found

    def working(
        self, variables: "Mapping[str, Matrix] | xr.Dataset", fixed: Vector, n: int
    ) -> tuple[Matrix, Vector]:
        """Give the working coefficients and the log dispersion, a row for each of n draws."""
        design, user = self.spec.design, np.tile(fixed, (n, 1))
        for name, at in self.positions.items():
            user[:, at] = np.asarray(variables[name]).reshape(n, -1)
        t = np.full(n, design.family.fixed_log_dispersion)
        if self.dispersion:
            t = np.log(np.asarray(variables[self.dispersion]).reshape(n))
        return design.positivity.coefficients(self.completed(user)), t

    def completed(self, user: Matrix) -> Matrix:
        """Let the pinned coefficients follow, in each row, and give the working coefficients."""
        if self.gauge is not None:
            user[:, self.pinned] += user @ self.gauge.T
        return self.spec.design.to_working(user)

    @property
    def row_labels(self) -> Vector:
        """The labels of the used rows."""
        return labels_of_rows(self.spec.rows.index)

    @property
    def response(self) -> Vector:
        """The observed response; for a binomial, the successes."""
        rows = self.spec.design.response.observed(self.spec.rows.values)
        y = rows.y * rows.size if self.spec.design.family.has_trials else rows.y
        is_whole = self.spec.design.family.is_discrete and np.allclose(y, np.rint(y), atol=1e-3)
        return np.rint(y).astype(np.int64) if is_whole else y


def element_labels(variable: "xr.DataArray") -> list[str]:
    """Label the elements of a variable of a posterior, as its tables do."""
    name, axes = str(variable.name), [variable[dim].values.tolist() for dim in variable.dims[2:]]
    if variable.dims[2:] == (DIMS.get(name),):
        return [f"sd {label}" if name == "smooth_sd" else label for label in axes[0]]
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes)]
