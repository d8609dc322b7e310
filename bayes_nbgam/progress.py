"""Show how a long fit is going, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from bayes_nbgam.arrays import Vector

_QUIET_SECONDS = 2.0


def is_watched() -> bool:
    """Tell whether a person is likely to see a live display."""
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def _is_live() -> bool:
    """Tell whether Rich can redraw a line, for which a notebook needs ipywidgets."""
    return is_watched() and ("ipykernel" not in sys.modules or bool(find_spec("ipywidgets")))


@contextmanager
def status(text: str, shown: bool) -> Iterator[None]:
    """Say what is going on: in a line that then vanishes, or in a plain one if nobody watches."""
    if shown and _is_live():
        from rich.console import Console

        with Console(stderr=True).status(text):
            yield
        return
    if shown:
        print(text, file=sys.stderr)
    yield


@contextmanager
def counting(text: str, total: int, progress: bool | None) -> Iterator[Callable[..., None]]:
    """Give a function to call as jobs end. A person sees a bar, and a log a line for each call."""
    shown, done, began = is_watched() if progress is None else progress, 0, time.monotonic()

    def log(count: int = 1) -> None:
        nonlocal done
        done += count
        left = (time.monotonic() - began) * (total - done) / done
        line = f"{text}: {done} of {total}" + f", {left:.0f} s left" * (left > 1)
        if shown and is_watched():
            print(f"\r{line:50}", end="\n" * (done == total), file=sys.stderr, flush=True)
        elif shown:
            print(line, file=sys.stderr)

    if not (shown and _is_live()):
        yield log
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        yield partial(bar.advance, bar.add_task(text, total=total))


class FitProgress(ExitStack):
    """Report each step: in a status line once a fit has taken a while, or as a trace.

    `progress=None` shows the status in a terminal or notebook only. `deviance`, if given, is
    evaluated and printed at every step.
    """

    def __init__(
        self, progress: bool | None, deviance: Callable[[Vector, float], float] | None
    ) -> None:
        super().__init__()
        self._shown = is_watched() if progress is None else progress
        self._deviance, self._began, self._last = deviance, time.monotonic(), 0.0
        self._status: Any = None
        self._steps = 0
        self.trace: list[float] = []

    def __call__(self, stage: str, beta: Vector, t: float) -> None:
        self._steps += 1
        elapsed = time.monotonic() - self._began
        if self._deviance:
            self.trace.append(self._deviance(beta, t))
            print(f"step {self._steps} ({stage}): deviance {self.trace[-1]:.10g}", file=sys.stderr)
        elif self._shown and elapsed > _QUIET_SECONDS:
            self._show(f"Fitting: step {self._steps} ({stage}), {elapsed:.0f} s", elapsed)

    def _show(self, text: str, elapsed: float) -> None:
        if not _is_live():
            if elapsed > self._last + _QUIET_SECONDS:
                self._last = elapsed
                print(text, file=sys.stderr)
            return
        if self._status is None:
            from rich.console import Console

            self._status = self.enter_context(Console(stderr=True).status(text))
        self._status.update(text)
