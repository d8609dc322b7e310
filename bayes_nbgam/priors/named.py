"""Match the labels of `priors` to coefficients, standard deviations and the dispersion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bayes_nbgam.arrays import Vector
from bayes_nbgam.calculus import VALUE
from bayes_nbgam.design import Design, Penalties
from bayes_nbgam.design.selection import without_spaces
from bayes_nbgam.errors import ModelError, suggestion
from bayes_nbgam.formula.bars import labels_named
from bayes_nbgam.priors.prior import Prior
from bayes_nbgam.priors.shares import LKJ_NAMES, as_beta

type Target = Literal["coef", "sd", "dependence", "dispersion"]

_POSITIVE = "Use a distribution such as HalfNormal, Exponential, Gamma or LogNormal."


@dataclass(frozen=True)
class Assigned:
    """A prior on coefficients, the sds of free smoothing parameters, dependence or the dispersion.

    With `means`, it is on one intercept plus `means @ coefficients`: the predictor at the
    columns' means. A prior on dependence is a beta for each share; `eta` says if they make an LKJ.
    """

    label: str
    prior: Prior
    target: Target
    positions: Vector
    is_default: bool = False
    means: Vector | None = None
    eta: float | None = None


def _targets(design: Design, penalties: Penalties) -> dict[str, tuple[Target, Vector]]:
    found: dict[str, tuple[Target, Vector]] = {}
    for block in design.blocks:
        if block.role == "linear" and block.nested:
            before = found.get(block.term, ("coef", np.zeros(0, dtype=int)))[1]
            found[block.term] = ("coef", np.concatenate([before, block.positions]))
        if block.role != "smooth":
            found[block.label] = ("coef", block.positions)
    for j, (label, owner) in enumerate(zip(penalties.labels, penalties.smooths, strict=True)):
        # s(x):g names the curves of all levels of g, as does s(x).
        family = owner.rsplit("[", 1)[0] if owner.endswith("]") else owner
        for name in {label, owner, family, family.rsplit("):", 1)[0].removesuffix(")") + ")"}:
            if name in (label, owner) or name not in penalties.smooths:
                before = found.get(name, ("sd", np.zeros(0, dtype=int)))[1]
                found[name] = ("sd", np.union1d(before, np.flatnonzero(penalties.links[j])))
    for position in design.positions("linear"):
        found.setdefault(design.names[position], ("coef", np.array([position])))
    if design.shares_dispersion and len(design.family.theta_choices) != 1:
        name = str(design.family.dispersion)
        if name in found:
            found[f"`{name}`"] = found[name]
        found[name] = ("dispersion", np.zeros(1, dtype=int))
    return found


def _is_valid(prior: Prior) -> bool:
    low, high = prior.bounds
    return bool(
        np.isfinite(prior.log_density(prior.inside(), 0)[VALUE]).all() and (low < high).all()
    )


def _check_parameters(label: str, prior: Prior, n: int) -> None:
    """Check a prior on n values, and the priors of its parameters."""
    for key, value in prior.leaves():
        if isinstance(value, Prior):
            _check_parameters(label, value, n)
        elif isinstance(value, tuple) and len(value) != n:
            raise ModelError(
                f"The prior for '{label}' gives {len(value)} values of {key}, not {n}."
            )
    typical = prior.typical()
    if not _is_valid(typical):
        raise ModelError(f"The prior for '{label}', {prior}, has an invalid parameter.")
    for key, hyperprior in prior.hyperpriors:
        if key not in ("lower", "upper") and (hyperprior.bounds[0] < 0).any():
            negative = typical.replacing(lambda k, value, key=key: -1.0 if k == key else value)  # type: ignore[misc]
            if not _is_valid(negative):
                raise ModelError(
                    f"In the prior for '{label}', {key} must be positive, but {hyperprior} allows "
                    f"negative values. {_POSITIVE}"
                )


def _check(item: Assigned) -> None:
    _check_parameters(item.label, item.prior, len(item.positions))
    if item.target != "coef" and (item.prior.bounds[0] < 0).any():
        what = "a standard deviation" if item.target == "sd" else "positive"
        raise ModelError(
            f"'{item.label}' is {what}, but {item.prior} allows negative values. {_POSITIVE}"
        )


def _check_shapes(item: Assigned, design: Design) -> None:
    """Refuse a prior that reaches beyond a shape's limits."""
    (low, high), shapes = item.prior.bounds, design.family.estimated_shapes
    for at, (name, _, lower, upper) in zip(np.flatnonzero(design.shapes), shapes, strict=True):
        if (
            item.target == "coef"
            and at in item.positions
            and (np.any(low < lower) or np.any(high > upper))
        ):
            raise ModelError(
                f"'{name}' lies between {lower} and {upper}, but {item.prior} allows other values. "
                f"Use Uniform or TruncatedNormal, with lower={lower} and upper={upper} or nearer."
            )


def _on_dependence(given: str, prior: Prior, penalties: Penalties) -> list[Assigned]:
    """Match "term: parameter", where "cor" is all of a term's correlations, as is an LKJ prior."""
    stem, colon, name = str(given).rpartition("):")
    stem, name = (stem + ")", name) if colon else (str(given), "cor" * (prior.name in LKJ_NAMES))
    if exact := [
        x for x in penalties.dependence_labels if without_spaces(x) == without_spaces(given)
    ]:
        stem, name = next(
            (x.label, exact[0][len(x.label) + 2 :])
            for x in penalties.dependent
            if exact[0].startswith(f"{x.label}: ")
        )
    labels, name, found = [x.label for x in penalties.dependent], without_spaces(name), []
    owners = [x for x in labels if without_spaces(x) == without_spaces(stem)]
    for label, dependence, _, at in penalties.dependent:
        own = [without_spaces(x) for x in dependence.labels]
        chosen = np.flatnonzero([name in (x, x.partition("[")[0]) for x in own])
        if len(chosen) and label in (owners or labels_named(stem, labels)):
            beta, eta = as_beta(given, prior, dependence, len(chosen))
            positions = chosen + at.start - penalties.n_variances
            shown = label if len(chosen) == len(own) else penalties.dependence_labels[positions[0]]
            found.append(Assigned(shown, beta, "dependence", positions, eta=eta))
    return found


def assign(
    priors: Mapping[str, Prior], design: Design, penalties: Penalties, free: Vector
) -> tuple[Assigned, ...]:
    """Resolve the user's priors. One for a coefficient overrides one for its whole term."""
    if not priors:
        return ()
    targets = _targets(design, penalties)
    spellings = {without_spaces(label): label for label in targets}
    for block, smooth in design.smooths:
        is_plain = smooth.random and not smooth.dependence
        if is_plain and len(smooth.covariates) <= 2 and block.label in targets:
            group, *slope = smooth.covariates
            bar = f"{'0+' + slope[0] if slope else 1}|{group}"
            owner = block.label.removesuffix(smooth.label)
            spellings |= dict.fromkeys((f"{owner}({bar})", owner + bar), block.label)
    items = []
    for given, prior in priors.items():
        if not isinstance(prior, Prior):
            raise ModelError(f"The prior for '{given}' must be a bn.Prior, not {prior!r}.")
        if found := _on_dependence(given, prior, penalties):
            items += found
            continue
        label = given if given in targets else spellings.get(without_spaces(given))
        labels = [label] if label else labels_named(str(given), list(targets))
        if not labels:
            hint = suggestion(given, [*targets, *penalties.dependence_labels])
            raise ModelError(f"'{given}' is no estimated part of the model. {hint}")
        for label in labels:
            items.append(Assigned(label, prior, *targets[label]))
            _check(items[-1])
            _check_shapes(items[-1], design)
    items.sort(key=lambda item: len(item.positions))
    kept = without_overlap(items, ~free)
    if None in kept:
        raise ModelError(
            f"The prior for '{items[kept.index(None)].label}' would have no effect: what it names "
            "is fixed, aliased, or has another prior."
        )
    return tuple(filter(None, kept))


def without_overlap(items: Sequence[Assigned], unused: Vector) -> list[Assigned | None]:
    """Leave each parameter to the first prior that names it, and `unused` coefficients to none.

    A prior that keeps no parameter becomes None.
    """
    taken = {
        "coef": set(np.flatnonzero(unused)),
        "sd": set(),
        "dependence": set(),
        "dispersion": set(),
    }
    result = []
    for item in items:
        kept = np.array([i not in taken[item.target] for i in item.positions], dtype=bool)
        result.append(narrowed(item, kept) if kept.any() else None)
        taken[item.target].update(item.positions)
    return result


def narrowed(item: Assigned, kept: Vector) -> Assigned:
    """Keep a prior on some of its positions."""

    def subset(_: str, value: Any) -> Any:
        if isinstance(value, Prior):
            return value.replacing(subset)
        return np.array(value)[kept] if isinstance(value, tuple) else value

    return replace(item, prior=item.prior.replacing(subset), positions=item.positions[kept])
