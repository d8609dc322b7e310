"""Write what `--save`, `--plots` and `--report` ask for."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.exhibits import exhibits_of
from bayes_nbgam.cli.paths import check_outputs
from bayes_nbgam.cli.report import page
from bayes_nbgam.data.writing import replacing
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior


def check_files(arguments: Namespace, inputs: Sequence[str]) -> None:
    """Refuse places that cannot be written, before the work."""
    files = {"--save": arguments.save, "--report": arguments.report}
    check_outputs(inputs, files, arguments.plots)


def write_files(
    result: Fit | Posterior, summary: str, arguments: Namespace, warned: list[str], level: float
) -> None:
    """Write the model first, because it is the costliest to lose."""

    def wrote(path: object) -> None:
        if not arguments.quiet:
            terminal.tell(f"wrote {path}")

    folder = None if arguments.plots is None else Path(os.path.expanduser(arguments.plots))
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    if arguments.save is not None:
        result.save(arguments.save)
        wrote(arguments.save)
    if folder is None and arguments.report is None:
        return
    exhibits = exhibits_of(result, level, with_text=arguments.report is not None)
    for exhibit in exhibits:
        if folder is not None and exhibit.png:
            with replacing(folder / f"{exhibit.name}.png") as draft:
                draft.write_bytes(exhibit.png)
            wrote(folder / f"{exhibit.name}.png")
    if arguments.report is not None:
        with replacing(arguments.report) as draft:
            draft.write_text(page(result.formula, summary, warned, exhibits), encoding="utf-8")
        wrote(arguments.report)
