"""Text for a terminal: no control codes, and messages that speak of flags."""

import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bayes_nbgam.errors import ModelWarning
from bayes_nbgam.reports.text import printable

_QUOTED = r"""'[^']*'|"[^"]*\""""
_OPTIONS = (
    "sheet|header_row|skip_rows|encoding|separator|decimal|day_first|missing|factors|"
    "method|information|family|link|max_iter|starts|seed|kind|exclude|unconditional|select|"
    "random_effects|pairs|adjust|comparison|rate"
)
_KEYWORD = re.compile(
    rf"(?<![\w(`'\"-])({_OPTIONS})=(\[(?:{_QUOTED}|[^\]'\"])*\]|{_QUOTED}|\w+|(?=\s))"
    r"|(?<![\w`'\"\[-])`?(max_iter|target_accept|of_interest)`?(?![\w'\"\]])"
)
_SPECIAL = {
    "day_first=True": "--day-first",
    "day_first=False": "--month-first",
    "missing='raise'": "--refuse-missing",
    "missing='drop'": "no --refuse-missing",
}


def show(text: str) -> None:
    """Write a result to standard output, whatever its encoding can hold."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def tell(message: str) -> None:
    """Write one line to standard error."""
    print("bayes-nbgam:", printable(message.replace("\n", " ")), file=sys.stderr)


def with_flags(message: str) -> str:
    """Rewrite the keyword arguments that a message recommends as flags."""
    return _KEYWORD.sub(_flag, message)


def _flag(found: re.Match[str]) -> str:
    if found[0] in _SPECIAL:
        return _SPECIAL[found[0]]
    name, value = found[1] or found[3], found[2] or "True"
    flag = "--factor" if name == "factors" else "--" + name.replace("_", "-")
    if value == "True":
        return flag
    items = [x[1:-1] if x[0] in "'\"" else x for x in re.findall(rf"{_QUOTED}|\w+", value)]
    if name == "skip_rows":
        return f"{flag} {','.join(items)}"
    # A value that starts with a dash would pass for a flag, and a lone mark for punctuation.
    quoted = [f"'{x}'" if x in (".", ",") else _shell_word(x) for x in items]
    return " ".join(f"{flag}{'=' if x.startswith('-') else ' '}{x}" for x in quoted) or flag


def _shell_word(text: str) -> str:
    is_plain_but_for_apostrophes = "'" in text and re.fullmatch(r"[\w' ]+", text)
    return f'"{text}"' if is_plain_but_for_apostrophes else shlex.quote(text)


@contextmanager
def reported_warnings() -> Iterator[list[str]]:
    """Print each distinct warning as it arises, and keep a list of them."""
    warned: list[str] = []

    def report(message: object, *_: object) -> None:
        if (text := with_flags(str(message))) not in warned:
            warned.append(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = report  # type: ignore[assignment]
        yield warned


def shows_sampling(quiet: bool) -> bool:
    """Say whether to show the priors and a progress bar. A log gets one line in their place."""
    if not quiet and not sys.stderr.isatty():
        tell("sampling ...")
    return not quiet and sys.stderr.isatty()
