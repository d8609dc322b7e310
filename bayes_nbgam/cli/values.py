"""Read the values of flags."""

import ast
import csv
from argparse import ArgumentTypeError, Namespace
from typing import Any

from bayes_nbgam.errors import ModelError
from bayes_nbgam.priors import Prior


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Leave out the flags that are absent, so that the library's defaults are the only ones."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def numbers(text: str) -> list[float]:
    """Read numbers with commas between them."""
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"needs numbers such as 0.5,12.5, not '{text}'") from None


def whole_numbers(text: str) -> list[int]:
    """Read whole numbers with commas between them."""
    try:
        return [int(item) for item in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"needs whole numbers such as 2,3, not '{text}'") from None


def probability(text: str) -> float:
    """Read a number between zero and one."""
    values = numbers(text)
    if len(values) > 1 or not 0 < values[0] < 1:
        raise ArgumentTypeError(f"needs a number between 0 and 1, such as 0.95, not '{text}'")
    return values[0]


def separator(text: str) -> str:
    """Accept a tab in the ways that can be typed."""
    return "\t" if text in ("tab", r"\t") else text


def knots(text: str) -> tuple[str, list[float]]:
    """Read COLUMN=NUMBERS."""
    name, _, places = text.rpartition("=")
    if not name:
        raise ArgumentTypeError(f"needs a column and knots, as in month=0.5,12.5, not '{text}'")
    return name.strip(), numbers(places)


def lags(text: str) -> tuple[list[str], int | list[int]]:
    """Read COLUMNS=LONGEST or COLUMNS=LAGS."""
    names, _, numbers = text.rpartition("=")
    if not names:
        raise ArgumentTypeError(f"needs columns and the longest lag, as in temp=21, not '{text}'")
    first, *others = whole_numbers(numbers)
    return [name.strip() for name in names.split(",")], [first, *others] if others else first


def settings(text: str) -> tuple[str, list[str] | None]:
    """Read COLUMN or COLUMN=VALUES, where a value that holds a comma is in double quotes."""
    name, sign, given = text.partition("=")
    if sign and not given.strip():
        raise ArgumentTypeError(f"needs values after the '=', as in dose=0,5, not '{text}'")
    return name.strip(), next(csv.reader([given], skipinitialspace=True)) if sign else None


def named_file(text: str) -> tuple[str | None, str]:
    """Read FILE or NAME=FILE."""
    name, _, path = text.partition("=")
    return (name, path) if path and name.isidentifier() else (None, text)


def prior(text: str) -> tuple[str, Prior]:
    """Read LABEL ~ Name(parameter=value, ...), as summaries print it. Nothing is evaluated."""
    label, _, distribution = text.rpartition("~")
    try:
        if label.strip():
            return label.strip(), _distribution(ast.parse(distribution.strip(), mode="eval").body)
    except ModelError as error:
        raise ArgumentTypeError(str(error)) from None
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise ArgumentTypeError(
        f"needs a label and named numbers, as in 'x ~ Normal(mu=0, sigma=5)', not '{text}'"
    )


def _distribution(node: ast.expr) -> Prior:
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name) or node.args:
        raise ValueError
    parameters = {
        str(item.arg): (_distribution if isinstance(item.value, ast.Call) else ast.literal_eval)(
            item.value
        )
        for item in node.keywords
    }
    return Prior(node.func.id, **parameters)
