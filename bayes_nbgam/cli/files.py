"""Write what `--save`, `--plots` and `--report` ask for."""

from __future__ import annotations

import io
import os
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.paths import check_outputs
from bayes_nbgam.cli.questions import Answer
from bayes_nbgam.data.writing import replacing
from bayes_nbgam.effects.exposures import exposures_of
from bayes_nbgam.errors import ModelError, ModelWarning, warn
from bayes_nbgam.many.fits import Fits
from bayes_nbgam.reports.html import DPI, Section, page
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_files(arguments: Namespace, inputs: Sequence[str]) -> None:
    """Refuse places that cannot be written, before the work."""
    files = {"--save": arguments.save, "--report": arguments.report}
    check_outputs(inputs, files, arguments.plots)


def write_files(
    result: Fit | Posterior,
    summary: str,
    arguments: Namespace,
    warned: list[str],
    level: float,
    answers: Sequence[Answer] = (),
) -> None:
    """Write the model first, because it is the costliest to lose."""
    folder = save_result(result, arguments)
    if folder is None and arguments.report is None:
        return
    parts = _sections(result, answers, level, with_text=arguments.report is not None)
    if folder is not None:
        write_plots(parts, folder, arguments)
    if arguments.report is not None:
        with replacing(arguments.report) as draft:
            draft.write_text(page(result.formula, summary, warned, parts), encoding="utf-8")
        wrote(arguments.report, arguments)


def wrote(path: object, arguments: Namespace) -> None:
    """Say that a file is written."""
    if not arguments.quiet:
        terminal.tell(f"wrote {path}")


def save_result(result: Fit | Posterior | Fits, arguments: Namespace) -> Path | None:
    """Make and give any folder for plots, which may hold the other files too, and save."""
    folder = None if arguments.plots is None else Path(os.path.expanduser(arguments.plots))
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    if arguments.save is not None:
        result.save(arguments.save)
        wrote(arguments.save, arguments)
    return folder


def write_plots(parts: Sequence[Section], folder: Path, arguments: Namespace) -> None:
    """Write each figure under its own name."""
    for part in parts:
        if part.png:
            with replacing(path := folder / f"{part.name}.png") as draft:
                draft.write_bytes(part.png)
            wrote(path, arguments)


def _sections(
    result: Fit | Posterior, answers: Sequence[Answer], level: float, with_text: bool
) -> list[Section]:
    """Make all that suits a result."""
    design = result._spec.design
    suits = {
        "smooths": bool(design.smooths),
        "lags": bool(exposures_of(design, "mean")),
        "coefficients": result.coef_table()["se"].notna().any(),
        "effects": any(block.label != "Intercept" for block in design.blocks),
    }
    makers: dict[str, Callable[[], Section]] = {x.name: partial(_answer, x) for x in answers}
    makers |= {kind: partial(plot_section, result, kind, level) for kind in suits if suits[kind]}
    if isinstance(result, Fit):
        makers["residuals"] = partial(plot_section, result, "residuals", level)
        if with_text:
            makers["checks"] = lambda: Section("checks", "Checks", text=str(result.check()))
    else:
        makers["predictive check"] = partial(_predictive_check, result, level)
        if with_text:
            makers["cross-validation"] = partial(_cross_validation, result)
    return sections_of(makers)


def sections_of(makers: Mapping[str, Callable[[], Section]]) -> list[Section]:
    """Make each. One that cannot be made is left out, with a warning."""
    found = []
    for name, make in makers.items():
        try:
            found.append(make())
        except ModelError as error:
            warn(f"Left out the {name}. {error}", ModelWarning)
    return found


def _png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=DPI)
    return image.getvalue()


def plot_section(result: Fit | Posterior | Fits, kind: str, level: float = 0.95) -> Section:
    """Draw one kind of a result's plots."""
    return Section(kind, kind.capitalize(), _png(result.plot(kind, level=level)))


def _answer(answer: Answer) -> Section:
    return Section(answer.name.replace("_", "-"), answer.title, _png(answer.draw()), answer.text)


def _predictive_check(posterior: Posterior, level: float) -> Section:
    check = posterior.ppc(seed=0, level=level)
    return Section("predictive-check", "Posterior predictive check", _png(check.figure), str(check))


def _cross_validation(posterior: Posterior) -> Section:
    return Section("loo", "Leave-one-out cross-validation", text=str(posterior.loo()))
