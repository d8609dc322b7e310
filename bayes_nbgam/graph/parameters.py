"""The graph's parameters: their priors, in which each penalty is a Gaussian, and coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from bayes_nbgam.arrays import Matrix, Vector
from bayes_nbgam.calculus import Tensor
from bayes_nbgam.design.hyperparameters import DISPERSION
from bayes_nbgam.graph.approximation import Approximation
from bayes_nbgam.graph.components import Components
from bayes_nbgam.graph.defaults import PriorModel
from bayes_nbgam.graph.hyperparameter_coordinates import Drifting, Logistic, Positive, Shares, Ties
from bayes_nbgam.graph.joint import JointRV, Layout, current_graph
from bayes_nbgam.graph.ops import matvec, opaque, vecmat
from bayes_nbgam.graph.sparse_normal import overlaps_log_determinant, sparse_normal
from bayes_nbgam.graph.transforms import Conditional, Coordinates, SoftClipped
from bayes_nbgam.graph.variables import DEPENDENCE, DIMS, PINNED, Variables, hyperparameter_names
from bayes_nbgam.priors import Assigned, Prior
from bayes_nbgam.priors.density import joined
from bayes_nbgam.priors.named import narrowed
from bayes_nbgam.smooths.dependence import Algebra

_PYTENSOR = Algebra(pt, opaque)


@dataclass(frozen=True, eq=False)
class Origin:
    """What a graph was made from. Its variables carry this through `pm.do` and `pm.observe`.

    With no `approximation`, the variables have no coordinates and can only be drawn from. `data`
    names the `pm.Data`.
    """

    variables: Variables
    model: PriorModel
    approximation: Approximation | None
    data: tuple[str, ...] = ()


def flattened(model: PriorModel) -> PriorModel:
    """Put flat priors, as a fit has, in place of the defaults."""
    flat = {"coef": Prior("Flat"), "dependence": Prior("Beta", alpha=1, beta=1)}
    priors = (
        replace(item, prior=flat.get(item.target, Prior("HalfFlat")), means=None, eta=None)
        if item.is_default and item.prior.name != "Uniform"
        else item
        for item in model.priors
    )
    return replace(model, priors=tuple(priors))


@dataclass(frozen=True)
class _Part:
    """A prior on some places of a variable, and its distribution."""

    prior: Prior
    places: Vector
    dist: Tensor

    def _full(self, value: Any) -> Tensor:
        return opaque(np.zeros(len(self.places))) + value

    def ends(self) -> list[Tensor]:
        """Give the two ends of its support, which may themselves be sampled."""
        interval = self.prior.hyperpriors and _default_transform(self.dist.owner.op, self.dist)
        sampled = interval.args_fn(*self.dist.owner.inputs) if hasattr(interval, "args_fn") else ()
        ends = zip(self.prior.bounds, sampled or (None, None), strict=True)
        n = len(self.places)
        return [
            opaque(np.broadcast_to(fixed, n)) if end is None else self._full(end)
            for fixed, end in ends
        ]

    def normal(self) -> list[Tensor]:
        """For a hierarchical prior, give the mean and precision of a normal of the same height."""
        if not self.prior.hyperpriors:
            return [self._full(0.0)] * 2
        centre = support_point(self.dist)
        return [centre, 2 * np.pi * pt.exp(2 * pm.logp(self.dist, centre))]


def _arranged(layout: Layout, pairs: Sequence[list[Tensor]]) -> list[Tensor]:
    return [layout.arrange(each) for each in zip(*pairs, strict=True)]


def _net_of(fixed: Vector, item: Assigned) -> Assigned:
    """Take out of a centred intercept's normal prior what the fixed coefficients add to it."""
    if item.means is None:
        return item
    shift = item.means @ fixed
    return replace(item, prior=item.prior.replacing(lambda key, x: x - shift * (key == "mu")))


def _centring(items: Sequence[Assigned], at: Vector) -> tuple[Matrix, Matrix]:
    """Give each centred intercept as a row of the identity, and its covariates' means."""
    centred = [(item.positions[0], item.means) for item in items if item.means is not None]
    # A row of zeros gives models with and without a centred intercept one form.
    units, means = np.zeros((2, len(centred) or 1, len(at)))
    for i, (position, row) in enumerate(centred):
        units[i], means[i] = at == position, row[at]
    return units, means


class Parameters:
    """Add a model's parameters to the PyMC model in context.

    Attributes
    ----------
    coefficients
        The variables of coefficients, by name, and how far the pinned ones move with them.
    log_dispersion
        That which all rows share, sampled or fixed.
    """

    def __init__(self, origin: Origin) -> None:
        self._origin, self._variables = origin, origin.variables
        self._laplace, self._spec = origin.approximation, origin.variables.spec
        self._names = hyperparameter_names(origin.model.priors)
        self._drift = self._laplace.hyperparameters.drift if self._laplace else None
        self.log_dispersion = self._log_dispersion()
        self.coefficients: dict[str, Tensor] = {}
        self._factor = self._laplace.loss(self.log_dispersion) if self._laplace else None
        if "smooth_coef" in self._variables.positions:
            self.coefficients["smooth_coef"] = self._penalised(self._precisions())
        for name in ("shape", "coef", "eliminated_coef"):
            if name in self._variables.positions:
                self.coefficients[name] = self._unpenalised(name)
        if (gauge := self._variables.gauge) is not None and "coef" in self.coefficients:
            slopes = opaque(gauge[:, self._variables.positions["coef"]])
            self.coefficients[PINNED] = matvec(slopes, self.coefficients["coef"])

    def _arguments(
        self, prior: Prior, path: tuple[str, ...], labels: Vector, shape: tuple[int, ...]
    ) -> dict[str, Any]:
        """Give a prior's arguments, and add a variable for each that has a prior of its own.

        Numbers take the variable's shape, so that its form is the same whether or not they differ.
        """

        def convert(key: str, value: Any) -> Any:
            if not isinstance(value, Prior):
                # PyMC looks for a constant infinity, to tell that a side has no bound.
                return (
                    opaque(np.full(shape, value)) if np.isfinite(value).all() else np.array(value)
                )
            name, dims = self._names[*path, key], None
            if value.size > 1:
                current_graph().add_coord(dims := f"{name}_name", list(labels))
            arguments = self._arguments(value, (*path, key), labels, shape if dims else ())
            return value.distribution()(name, **arguments, dims=dims)

        return prior.arguments(convert)

    def _parts(self, items: Sequence[Assigned], at: Vector, labels: Vector) -> list[_Part]:
        """Make the priors of the parameters `at`, with the defaults joined into one."""
        own = [
            narrowed(item, kept) for item in items if (kept := np.isin(item.positions, at)).any()
        ]
        if defaults := [item for item in own if item.is_default]:
            positions = np.concatenate([item.positions for item in defaults])
            own = [item for item in own if not item.is_default]
            own.append(replace(defaults[0], prior=joined(defaults), positions=positions))
        order, parts = np.argsort(at), []
        for item in own:
            prior, shape = item.prior, () if item.target == "dispersion" else item.positions.shape
            arguments = self._arguments(prior, (item.label,), labels[item.positions], shape)
            dist = prior.distribution().dist(**arguments)
            if dist.ndim < len(shape):
                dist = change_dist_size(dist, [opaque(shape[0])])
            places = order[np.searchsorted(at, item.positions, sorter=order)]
            parts.append(_Part(prior, places, dist))
        return parts

    def _on(self, target: str) -> list[Assigned]:
        return [item for item in self._origin.model.priors if item.target == target]

    def _add(
        self,
        name: str,
        parts: Sequence[_Part],
        layout: Layout,
        coordinates: Coordinates | None,
        parents: Sequence[Tensor],
    ) -> Tensor:
        label = ", ".join(dict.fromkeys(part.prior.name for part in parts))
        layout = replace(layout, is_hierarchical=any(part.prior.hyperpriors for part in parts))
        inputs, dims = [*(part.dist for part in parts), *parents], DIMS.get(name)
        variable = JointRV(inputs, layout, coordinates, label, self._origin)(*inputs)
        return current_graph().register_rv(
            variable, name, dims=dims and (dims,), default_transform=coordinates
        )

    def _positive(
        self, name: str, parts: Sequence[_Part], ties: Ties | None, at: slice | int
    ) -> Tensor:
        """Add the hyperparameters that lie `at` this place among those of the approximation."""
        layout = Layout(tuple(part.places for part in parts), ties=ties)
        if not self._laplace:
            return self._add(name, parts, layout, None, [])
        logs: Coordinates = self._laplace.hyperparameters.warped(at)
        parents, n = [], self._spec.penalties.n_free
        if at == DISPERSION and self._spec.penalties.dependence_labels:
            logs = self._laplace.hyperparameters.conditional(slice(n, n + 1), is_single=True)
            parents = [self._rho]
        if self._drift and at == DISPERSION:
            logs, parents = Drifting(logs, self._drift), [*parents, self._rho]
        if any(
            (part.prior.bounds[0] > 0).any() or np.isfinite(part.prior.bounds[1]).any()
            for part in parts
        ):
            logs = SoftClipped(logs, self._laplace.widths[at])
            ends = [pt.log(end) for end in _arranged(layout, [part.ends() for part in parts])]
            parents += ends if logs.shape else [end[0] for end in ends]
        return self._add(name, parts, layout, Positive(logs, ties), parents)

    def _log_dispersion(self) -> Tensor:
        if not (name := self._variables.dispersion):
            return opaque(self._spec.design.family.fixed_log_dispersion)
        parts = self._parts(self._on("dispersion"), np.arange(1), np.array([name]))
        return pt.log(self._positive(name, parts, None, DISPERSION))

    @cached_property
    def _ties(self) -> Ties | None:
        penalties, estimated = self._spec.penalties, self._variables.estimated_penalties
        if len(estimated) == penalties.n_variances:
            return None
        follows, spread = penalties.links[estimated].argmax(axis=1), penalties.spread[estimated]
        leaders = np.searchsorted(estimated, penalties.leaders)
        return Ties(leaders, follows, np.sqrt(spread / spread[leaders][follows]))

    @cached_property
    def _smooth_sd(self) -> Tensor:
        """The variable, which is added when it is first needed."""
        penalties, n = self._spec.penalties, self._spec.penalties.n_variances
        labels = np.array(penalties.labels)[penalties.leaders]
        parts = self._parts(self._on("sd"), np.arange(n), labels)
        return self._positive("smooth_sd", parts, self._ties, slice(n))

    @cached_property
    def _log_sd(self) -> list[Tensor]:
        """The logs of the standard deviations that vary freely, if there are any."""
        if not self._spec.penalties.n_variances:
            return []
        return [pt.log(self._ties.leading(self._smooth_sd) if self._ties else self._smooth_sd)]

    @cached_property
    def _psi(self) -> Tensor:
        """The logits behind the variable `dependence`, which is added when it is first needed."""
        penalties = self._spec.penalties
        if not len(labels := np.array(penalties.dependence_labels)):
            return opaque(np.zeros(0))
        parts = self._parts(self._on("dependence"), np.arange(len(labels)), labels)
        shares, coordinates, parents = Shares(penalties.is_signed), None, []
        if self._laplace:
            logits = self._laplace.hyperparameters.conditional(penalties.psi)
            coordinates, parents = Logistic(logits, shares), self._log_sd
        layout = Layout(tuple(part.places for part in parts), shares=shares)
        return shares.logit(self._add(DEPENDENCE, parts, layout, coordinates, parents))

    @cached_property
    def _rho(self) -> Tensor:
        """The hyperparameters of the approximation that come before the dispersion."""
        has_psi = self._spec.penalties.dependence_labels
        return pt.concatenate([*self._log_sd, self._psi]) if has_psi else self._log_sd[0]

    def _precisions(self) -> Tensor:
        """Give the multiplier of each penalty's diagonal."""
        penalties, estimated = self._spec.penalties, self._variables.estimated_penalties
        log_scale = self.log_dispersion if self._spec.design.is_scaled else 0.0
        fixed = opaque(np.exp(penalties.fixed)) * pt.exp(-log_scale)
        if not penalties.n_variances:
            return fixed
        sampled = opaque(penalties.spread[estimated]) / self._smooth_sd**2
        return (
            sampled
            if len(estimated) == len(penalties.labels)
            else fixed[opaque(estimated)].set(sampled)
        )

    def _penalised(self, precisions: Tensor) -> Tensor:
        """Add `smooth_coef`. Where no penalty reaches, the default is normal about 0, or flat."""
        at, design = self._variables.positions["smooth_coef"], self._spec.design
        defaults, is_normal = np.zeros(design.width), self._spec.penalties.penalised[at]
        for item in self._on("coef"):
            if (
                item.is_default
                and item.prior.name == "Normal"
                and not np.any(dict(item.prior.parameters)["mu"])
            ):
                defaults[item.positions] = np.power(dict(item.prior.parameters)["sigma"], -2.0)
        is_normal = is_normal | (defaults[at] > 0)
        parts = self._parts(self._on("coef"), at[~is_normal], design.names)
        parts = [replace(part, places=np.flatnonzero(~is_normal)[part.places]) for part in parts]
        numbers = precisions
        if self._spec.penalties.dependent or self._spec.penalties.overlapping:
            built = self._laplace.components if self._laplace else None
            components = built or Components(self._spec.penalties)
            numbers = components.of(precisions, self._psi, _PYTENSOR)
            logdet = components.log_determinant(precisions, self._psi, _PYTENSOR)
            if len(overlapped := np.flatnonzero(self._spec.penalties.overlapped)):
                logdet += overlaps_log_determinant(components, overlapped, numbers)
            places = np.argsort(at)[components.is_coupled[np.sort(at)]]
            dist = sparse_normal(design, components, numbers, logdet)
            parts.append(_Part(Prior("SparseNormal"), places, dist))
            is_normal[places] = False
        if len(normal := at[is_normal]):
            diagonals = opaque(self._spec.penalties.diagonals[:, normal])
            sigma = 1 / pt.sqrt(vecmat(precisions, diagonals) + opaque(defaults[normal]))
            parts.append(
                _Part(Prior("Normal"), np.flatnonzero(is_normal), pm.Normal.dist(0, sigma))
            )
        layout = Layout(tuple(part.places for part in parts))
        if not self._laplace:
            return self._add("smooth_coef", parts, layout, None, [])
        coordinates = self._laplace.coefficients["smooth_coef"]
        return self._add("smooth_coef", parts, layout, coordinates, [self._factor, numbers])

    def _unpenalised(self, name: str) -> Tensor:
        at, fixed = self._variables.positions[name], self._origin.model.fixed
        items = [_net_of(fixed, item) for item in self._on("coef")]
        parts = self._parts(items, at, self._spec.design.names)
        centring = _centring(items, at) if name == "coef" else None
        layout = Layout(tuple(part.places for part in parts), centring)
        if not self._laplace:
            return self._add(name, parts, layout, None, [])
        normal = self._laplace.coefficients[name]
        parents = [self._factor, *self.coefficients.values()]
        assert isinstance(normal, Conditional)
        if any(part.prior.hyperpriors for part in parts):
            normal = replace(normal, follows_prior=True)
            parents += _arranged(layout, [part.normal() for part in parts])
        coordinates: Coordinates = normal
        if any(np.isfinite(part.prior.bounds).any() for part in parts):
            coordinates = SoftClipped(normal, normal.deviations / 2)
            parents += _arranged(layout, [part.ends() for part in parts])
        return self._add(name, parts, layout, self._laplace.folded(name, coordinates), parents)
