"""The bases that `bs=` can name."""

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.errors import FormulaError, ModelError, suggestion
from bayes_nbgam.smooths.basis import Basis, BasisSpec, Penalised, unpack

BASES: dict[str, type[Basis]] = {}


def register_basis(name: str, cls: type[Basis]) -> None:
    """Make a basis available as `bs=name`, in `s`, `te` and `ti`.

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


def train_basis(name: object, x: Matrix, spec: BasisSpec) -> Penalised:
    """Train the basis of this name."""
    if not isinstance(name, str) or name not in BASES:
        raise FormulaError(
            f"{spec.label} asks for the unknown basis bs={name!r}. {suggestion(name, BASES)}"
        )
    return unpack(BASES[name].train(x, spec))
