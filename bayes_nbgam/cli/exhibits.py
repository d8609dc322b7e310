"""The plots and checks of a result, as PNGs and text."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from bayes_nbgam.errors import ModelError, ModelWarning, warn
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

DPI = 150


class Exhibit(NamedTuple):
    """A figure, a check in words, or both. `name` is the stem of its file."""

    name: str
    title: str
    png: bytes = b""
    text: str = ""


def exhibits_of(result: Fit | Posterior, level: float, with_text: bool) -> list[Exhibit]:
    """Make all that suits a result. One that cannot be made is left out, with a warning."""
    design = result._spec.design
    suits = {
        "smooths": bool(design.smooths),
        "coefficients": result.coef_table()["se"].notna().any(),
        "effects": any(block.label != "Intercept" for block in design.blocks),
    }
    makers: dict[str, Callable[[], Exhibit]] = {
        kind: partial(_plot, result, kind, level) for kind in suits if suits[kind]
    }
    if isinstance(result, Fit):
        makers["residuals"] = partial(_plot, result, "residuals", level)
        if with_text:
            makers["checks"] = lambda: Exhibit("checks", "Checks", text=str(result.check()))
    else:
        makers["predictive check"] = partial(_predictive_check, result, level)
        if with_text:
            makers["cross-validation"] = partial(_cross_validation, result)
    found = []
    for name, make in makers.items():
        try:
            found.append(make())
        except ModelError as error:
            warn(f"Left out the {name}. {error}", ModelWarning)
    return found


def _png(figure: Any) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=DPI)
    return image.getvalue()


def _plot(result: Fit | Posterior, kind: str, level: float) -> Exhibit:
    return Exhibit(kind, kind.capitalize(), _png(result.plot(kind, level=level)))


def _predictive_check(posterior: Posterior, level: float) -> Exhibit:
    check = posterior.ppc(seed=0, level=level)
    return Exhibit("predictive-check", "Posterior predictive check", _png(check.figure), str(check))


def _cross_validation(posterior: Posterior) -> Exhibit:
    return Exhibit("loo", "Leave-one-out cross-validation", text=str(posterior.loo()))
