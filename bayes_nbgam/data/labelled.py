"""Columns of codes with value labels, as Stata, SPSS, SAS and R's haven keep them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from bayes_nbgam.data.conversion import without_codes
from bayes_nbgam.data.spacing import tidy
from bayes_nbgam.errors import DataWarning, listing, warn

type Labels = Mapping[Any, str]

_PHRASE = (
    r"(refused|refusal|(refused|declined) to answer|missing( data| value)?|unknown|inapplicable|"
    r"(do ?n.?t|does ?n.?t|not) known?|no (answer|response|data)|dk|n/?a|"
    r"not (applicable|answered|ascertained|asked|available|recorded|reported|stated))"
)
# The whole label, after any code, is made of such phrases. "No missing teeth" is a value.
_NO_ANSWER = re.compile(rf"(?i)[\W\d]*{_PHRASE}(\W+(or )?{_PHRASE})*\W*")


def apply_labels(
    frame: pd.DataFrame,
    labels: Mapping[str, Labels],
    missing: Collection[str],
    factors: Collection[str],
) -> pd.DataFrame:
    """Make a factor of each column whose values all have labels. Other numbers stay numbers."""
    columns = {}
    blanked: dict[str, Labels] = {}
    kept: dict[str, Labels] = {}
    for name, given in labels.items():
        column, is_text = without_codes(frame[name], missing), frame[name].dtype.kind not in "iuf"
        names = {code: tidy(label) or _text(code) for code, label in given.items()}
        gaps = [code for code in names if names[code] in missing or _text(code) in missing]
        column = column.mask(column.isin(gaps))
        names = {code: names[code] for code in names if code not in gaps}
        held = set(column.dropna().unique())
        # A label that only repeats its number tells nothing.
        used = {x: names[x] for x in sorted(held & names.keys()) if names[x] != _text(x)}
        if name in factors or (used and (is_text or held <= names.keys())):
            column = _factor(column, sorted(held | names.keys()), names)
        elif used:
            blanked[name] = {
                x: label for x, label in used.items() if _NO_ANSWER.fullmatch(label) and not missing
            }
            kept[name] = {x: label for x, label in used.items() if x not in blanked[name]}
            column = column.mask(column.isin(blanked[name].keys()))
        columns[name] = column
    _warn(
        blanked,
        "Codes whose labels say that there is no value were read as missing",
        "to confirm that, other words to keep them",
    )
    _warn(
        kept,
        "Only some values have labels, so they were kept as numbers",
        "if they stand for no value",
    )
    return pd.DataFrame(
        {name: columns.get(name, frame[name]) for name in frame.columns}, copy=False
    )


def _text(code: object) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _factor(column: pd.Series, codes: list[Any], names: Labels) -> pd.Series:
    levels = [names.get(code, _text(code)) for code in codes]
    uses = Counter(levels)
    levels = [
        x if uses[x] == 1 else f"{x} ({_text(c)})" for c, x in zip(codes, levels, strict=True)
    ]
    factor = pd.Categorical.from_codes(
        pd.Index(codes).get_indexer(pd.Index(column)), pd.Index(levels)
    )
    return pd.Series(factor, column.index)


def _warn(found: Mapping[str, Labels], what: str, aim: str) -> None:
    found = {name: labels for name, labels in found.items() if labels}
    if not found:
        return
    cases = [
        f"{_text(code)} ('{label}') in '{name}'"
        for name, labels in found.items()
        for code, label in labels.items()
    ]
    name = next(iter(found))
    # Quoted as Python would, because "Don't know" is among the commonest labels.
    words = list(found[name].values())[:5]
    others = f", and others in {listing(list(found)[1:] or found)}" if len(cases) > 5 else ""
    warn(
        f"{what}: {', '.join(cases[:5])}{others}. Pass missing={words} {aim}, or "
        f"factors=['{name}'] for a factor.",
        DataWarning,
    )
