"""The bases that `bs=` can name."""

import re

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import FormulaError, ModelError, UnsupportedError, suggestion
from bayes_nbgam.smooths.basis import Basis, BasisSpec, Penalised, unpack

BASES: dict[str, type[Basis]] = {}
# Bases that we lack: a pattern for their names, what they are, and the nearest that we have.
_LACKING = {
    "so|sf|sw": (
        "a soap film",
        "To keep from smoothing across a boundary, cut the region into cells and use s(cell, "
        "bs='mrf', xt=list(nb=neighbours)). Otherwise use bs='ds', m=c(1, 0.5), which stays level "
        "away from the data.",
    ),
    r"t[ei](sm|dm|de|s?c[vx])\w+": (
        "a surface with a shape constraint",
        "Use a shaped curve in each covariate, such as s(x, bs='mpi'), with ti(x, z).",
    ),
    "(mp[id]|m[id]c[xv]|c[xv])By|miso|mifo|[id]?po|cpop|lmpi|lipl": (
        "one of scam's further shapes",
        "The nearest are 'mpi', 'mpd', 'cx' and 'cv', which also take by=.",
    ),
}


def register_basis(name: str, cls: type[Basis]) -> None:
    """Make a basis available as `bs=name`, in `s`, `te`, `ti` and `t2`.

    Parameters
    ----------
    name
        The name to use in formulas. A basis that already has this name is replaced.
    cls
        A frozen dataclass that meets the `Basis` protocol. The manual's page on extending has one.
    """
    for method in ("train", "columns"):
        if not callable(getattr(cls, method, None)):
            raise ModelError(
                f"The basis '{name}' has no method '{method}'. A basis needs the class method "
                "train(x, spec), the method columns(x) and the attribute penalties."
            )
    BASES[name] = cls


def refuse_lacking(label: str, name: object) -> None:
    """Refuse another package's basis by name, with the nearest alternative."""
    for pattern, (what, nearest) in _LACKING.items():
        if isinstance(name, str) and name not in BASES and re.fullmatch(pattern, name):
            raise UnsupportedError(
                f"{label} asks for {what}, bs={name!r}, which is not supported. {nearest}"
            )


def train_basis(name: object, x: Matrix, spec: BasisSpec) -> Penalised:
    """Train the basis of this name."""
    refuse_lacking(spec.label, name)
    if not isinstance(name, str) or name not in BASES:
        raise FormulaError(
            f"{spec.label} asks for the unknown basis bs={name!r}. {suggestion(name, BASES)}"
        )
    return unpack(BASES[name].train(x, spec))


def train_part(name: object, x: Matrix, spec: BasisSpec, fix: str) -> Penalised:
    """Train a basis from which a larger one is made, and which must have one plain penalty."""
    basis = train_basis(name, x, spec)
    if basis.traits.positive:
        raise UnsupportedError(
            f"{spec.label} is made from the basis {name!r}, whose shape constraint would be lost "
            f"in it. For a constrained curve in each group, write s({spec.covariates[0]}, "
            f"bs={name!r}, by=g)."
        )
    if len(basis.penalties) != 1 or basis.traits.contrasts is not None:
        raise UnsupportedError(
            f"{spec.label} is made from the basis {name!r}, which has several penalties or none, "
            f"but must have one. {fix}"
        )
    return basis
