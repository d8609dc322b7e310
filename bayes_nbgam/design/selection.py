"""Choosing coefficients by pattern, name, position or mask."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from bayes_nbgam.arrays import Choice, Vector
from bayes_nbgam.errors import ModelError, suggestion
from bayes_nbgam.formula.bars import labels_named

_LEVEL = r"\[[^\]]*\]"


def without_spaces(label: object) -> str:
    """Spell a label so that it matches however the user spaced it."""
    return "".join(str(label).split())


def matching_terms(labels: Sequence[str], given: object, separators: str) -> list[str]:
    """Find a term by its label, where (1 | g) means s(g); or else those that it is the stem of."""
    name = without_spaces(given)
    if named := labels_named(str(given), labels):
        return named
    if name.startswith("(1|"):
        name = f"s({name.removeprefix('(1|')}"
    stems = tuple(name + separator for separator in separators)
    exact = [label for label in labels if without_spaces(label) == name]
    return exact or [label for label in labels if without_spaces(label).startswith(stems)]


def _by_text(names: Sequence[str], text: str, option: str) -> list[int]:
    if text in names:
        return [names.index(text)]
    # A term's own label means its levels, even if it is also part of other labels.
    if found := [i for i, name in enumerate(names) if re.fullmatch(_levels_of(text), name)]:
        return found
    try:
        found = [i for i, name in enumerate(names) if re.search(text, name)]
    except re.error:
        found = []
    found = found or [i for i, name in enumerate(names) if text in name]
    if not found and (labels := labels_named(text, [re.sub(_LEVEL, "", x) for x in names])):
        found = [i for i, name in enumerate(names) if re.sub(_LEVEL, "", name) in labels]
    if not found:
        raise ModelError(f"{option}: no coefficient matches '{text}'. {suggestion(text, names)}")
    return found


def _levels_of(label: str) -> str:
    return ":".join(re.escape(part) + f"({_LEVEL})?" for part in label.split(":"))


def choose(names: Sequence[str] | Vector, choice: Choice, option: str) -> Vector:
    """Give the places in `names` that a pattern, names, positions or a mask choose."""
    names = list(names)
    if isinstance(choice, str):
        return np.array(_by_text(names, choice, option))
    items = np.atleast_1d(np.asarray(list(choice) if isinstance(choice, Iterable) else choice))
    if not items.size:
        return np.zeros(0, dtype=int)
    if items.dtype == bool:
        if items.shape != (len(names),):
            raise ModelError(f"{option}: a mask needs {len(names)} values, not {items.size}.")
        return np.flatnonzero(items)
    if items.dtype.kind in "iu":
        if outside := [int(i) for i in items if not -len(names) <= i < len(names)]:
            raise ModelError(
                f"{option}: position {outside[0]} is outside the {len(names)} coefficients, "
                "which count from 0."
            )
        places = items % len(names)
    else:
        known = {name: i for i, name in enumerate(names)}
        if unknown := [item for item in items.tolist() if item not in known]:
            hint = suggestion(unknown[0], names)
            raise ModelError(f"{option}: there is no coefficient '{unknown[0]}'. {hint}")
        places = np.array([known[item] for item in items.tolist()])
    if len(set(places)) < len(places):
        raise ModelError(f"{option} chooses a coefficient twice.")
    return places
