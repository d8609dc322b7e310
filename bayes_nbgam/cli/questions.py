"""The comparisons and the cross-validation that `fit` and `sample` add on request."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from bayes_nbgam import require
from bayes_nbgam.cli import values
from bayes_nbgam.effects.averages import COMPARISONS
from bayes_nbgam.effects.conditioning import TREATMENTS
from bayes_nbgam.effects.pairs import PAIRS
from bayes_nbgam.errors import ModelError
from bayes_nbgam.inference.multiplicity import ADJUSTMENTS
from bayes_nbgam.model import Model
from bayes_nbgam.reports.text import render
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_COMPARISONS = ("comparison", "pairs", "ref", "adjust", "by", "total", "rate", "random_effects")


@dataclass(frozen=True)
class Answer:
    """A result in words, as JSON and as a figure. `name` is its key, and the stem of its file."""

    name: str
    title: str
    text: str
    record: Any
    draw: Callable[[], "Figure"]


def add_questions(parser: ArgumentParser) -> None:
    """Describe the flags."""
    add = parser.add_argument_group("comparisons", "Averages over the rows.").add_argument
    named: dict[str, Any] = {"type": values.settings, "action": "append"}
    add(
        "--compare",
        **named,
        metavar="COLUMN[=A,B]",
        help="its levels, these, or one step; repeatable",
    )
    add("--comparison", choices=COMPARISONS, help="(default: difference)")
    add("--pairs", choices=PAIRS, help="what each value is set against (default: reference)")
    add("--ref", metavar="VALUE", help="the reference (default: the first)")
    add("--adjust", choices=ADJUSTMENTS, help="allow for there being many comparisons")
    add("--by", action="append", metavar="COLUMN", help="compare within its groups; repeatable")
    add("--at", **named, metavar="COLUMN=A,B", help="give all rows each value; repeatable")
    add("--total", action="store_const", const=True, help="compare sums, and not means")
    add("--rate", action="store_const", const=True, help="compare rates per unit of exposure")
    add("--random-effects", choices=TREATMENTS, help="(default: fitted)")
    add = parser.add_argument_group("cross-validation", "Any of these asks for it.").add_argument
    add("--cross-validate", action="store_true", help="score held-out rows, in random folds")
    add("--folds", type=int, metavar="N", help="(default: 10, or 5 with --cv-time)")
    add("--cv-groups", metavar="COLUMN", help="hold out whole groups")
    add("--cv-time", metavar="COLUMN", help="predict later times from earlier ones")


def check_questions(arguments: Namespace, columns: Collection[str]) -> None:
    """Refuse what can be seen to be wrong before the fit."""
    for name in values.given(arguments, *_OF_COMPARISONS, "at"):
        if not arguments.compare:
            raise ModelError(
                f"--{name.replace('_', '-')} is for comparisons. Add --compare COLUMN."
            )
    named = {
        flag: [name for name, _ in getattr(arguments, flag) or ()] for flag in ("compare", "at")
    }
    named |= {
        "by": arguments.by or [],
        "cv-groups": [arguments.cv_groups],
        "cv-time": [arguments.cv_time],
    }
    for flag, names in named.items():
        require.columns(f"--{flag}", (x for x in names if x is not None), columns)
        if len(set(names)) < len(names):
            raise ModelError(f"--{flag} names a column twice. List its values, as in dose=0,5.")
    for name in (name for name, given in arguments.at or () if given is None):
        raise ModelError(f"--at needs values, as in --at {name}=1,2.")


def _step_or_values(given: list[str] | None) -> float | list[str] | None:
    try:
        return float(given[0]) if given and len(given) == 1 else given
    except ValueError:
        return given


def _comparisons(result: Fit | Posterior, arguments: Namespace) -> Answer:
    options = values.given(arguments, *_OF_COMPARISONS)
    at = dict(arguments.at or ())
    has_values = arguments.ref is not None or arguments.pairs == "observed"
    variables = {name: x if has_values else _step_or_values(x) for name, x in arguments.compare}
    table = result.avg_comparisons(variables, at=at, level=arguments.level, **options)
    keys = table.columns[: list(table).index("estimate")]
    labels = [
        ", ".join(
            [f"{term}: {contrast}", *(f"{k} = {x}" for k, x in zip(keys[2:], rest, strict=True))]
        )
        for term, contrast, *rest in table[keys].itertuples(index=False)
    ]
    shown = table.drop(columns=[*keys, "random_effects", "estimable"], errors="ignore")
    notes = [
        f"{table.attrs['comparison']} of {table.attrs['average']}s",
        f"{table.attrs['interval']}s",
    ]
    notes += [
        f"{key.replace('_', ' ')}: {table.attrs[key]}"
        for key in ("adjust", "random_effects")
        if key in table.attrs
    ]
    lines = render(shown.set_axis(labels), others="--json has them all")
    text = f"Comparisons ({'; '.join(notes)}):\n{lines}"

    def draw() -> "Figure":
        from bayes_nbgam.reports.answers import draw_answer

        return draw_answer(result._fitted, "avg_comparisons", table)

    record = table.attrs | {"rows": table.to_dict("records")}
    return Answer("comparisons", "Comparisons", text, record, draw)


def _cross_validation(model: Model, arguments: Namespace, fitting: Mapping[str, Any]) -> Answer:
    found = model.cross_validate(
        arguments.folds,
        groups=arguments.cv_groups,
        time=arguments.cv_time,
        seed=arguments.seed or 0,
        level=arguments.level,
        progress=not arguments.quiet,
        **{name: value for name, value in fitting.items() if name != "seed"},
    )
    record = {name: getattr(found, name) for name in ("elpd", "elpd_se", "crps", "coverage")}
    record["folds"] = found.folds.reset_index().to_dict("records")
    text = f"Cross-validation: {found!r}"
    return Answer("cross_validation", "Cross-validation", text, record, found.plot)


def questions(
    model: Model, result: Fit | Posterior, arguments: Namespace, fitting: Mapping[str, Any]
) -> Iterator[Callable[[], Answer]]:
    """Go through what was asked for."""
    if arguments.compare:
        yield partial(_comparisons, result, arguments)
    details = arguments.folds, arguments.cv_groups, arguments.cv_time
    if arguments.cross_validate or any(x is not None for x in details):
        yield partial(_cross_validation, model, arguments, fitting)
