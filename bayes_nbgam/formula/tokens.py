"""Cut a formula's text into tokens."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from bayes_nbgam.formula.faults import MAX_LENGTH, Fault

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?:(?P<package>[A-Za-z][A-Za-z0-9.]*):::?)?(?P<name>{_NAME})
    |(?P<quoted>`(?:[^`\\]|\\.)+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|\*\*|[<>=!]=|&&|\|\||[-+*/:^~|&!<>=,()\[\]{{}}])""",
    re.VERBOSE | re.DOTALL,
)
_PACKAGES = ("base", "stats", "mgcv", "gnm", "MASS", "splines", "glmmTMB", "lme4", "pscl")
_HINTS = {
    "$": "Write the column's name alone, without the name of its table.",
    "%": "The operators with '%' are %in%, %% and %/%.",
    **dict.fromkeys("`'\"", "The quotes are empty, or never closed."),
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Use straight quotes."),
    **dict.fromkeys("\u2212\u2013", "Use a plain '-'."),
}


@dataclass(frozen=True)
class Token:
    """A number, name, quoted name, string or symbol, or the end of the text."""

    kind: str
    text: str
    position: int
    package: str | None = None


def is_plain_name(name: str) -> bool:
    """Tell whether a name can be written without backticks."""
    return re.fullmatch(_NAME, name) is not None


def check_packages(text: str, columns: Collection[str]) -> None:
    """Refuse `a::b` where `a` is a column, since dropping the prefix would hide a slip for a:b."""
    for token in tokenise(text):
        if token.package in columns and token.package not in _PACKAGES:
            raise Fault(
                f"'{token.package}' is a column, and not a package. An interaction has one colon.",
                token.position,
            )


def tokenise(text: str) -> list[Token]:
    """Give the tokens of a text, with quotes removed, and an end token."""
    if len(text) > MAX_LENGTH:
        raise Fault(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Use '.' for all other columns.",
            MAX_LENGTH,
        )
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            hint = _HINTS.get(text[position], "Put a column name that holds it in `backticks`.")
            raise Fault(f"Unexpected {text[position]!r}. {hint}", position)
        kind = str(match.lastgroup)
        word = match[kind]
        if kind in ("quoted", "string"):
            word = re.sub(r"""\\([\\`'"])""", r"\1", word[1:-1])
        if kind != "space":
            tokens.append(Token(kind, word, position, match["package"]))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]
