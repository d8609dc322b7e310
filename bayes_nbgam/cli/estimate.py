"""The `fit` and `sample` commands."""

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

from bayes_nbgam.cli import terminal
from bayes_nbgam.cli.files import check_files, write_files
from bayes_nbgam.cli.maps import map_files, read_maps
from bayes_nbgam.cli.questions import Answer, check_questions, questions
from bayes_nbgam.cli.reading import read_data, with_lags
from bayes_nbgam.cli.records import as_json, result_record
from bayes_nbgam.cli.values import given
from bayes_nbgam.errors import ModelError, ModelWarning, warn
from bayes_nbgam.families import Family
from bayes_nbgam.families.beta import betar
from bayes_nbgam.families.registry import family_function, negbin
from bayes_nbgam.families.tweedie import tw, tweedie
from bayes_nbgam.model import Model
from bayes_nbgam.reports.checks import SerialCheck, check_series
from bayes_nbgam.reports.text import render
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

NOT_CONVERGED = 3
FITTING = ("method", "information", "gamma", "search", "max_iter", "starts", "seed")


def fit(arguments: Namespace, warned: list[str]) -> int:
    """Fit by ML or REML."""
    options = given(arguments, *FITTING)
    model = _model(arguments)
    result = model.fit(**options, progress=not arguments.quiet)
    _deliver(result, questions(model, result, arguments, options), arguments, warned)
    return 0 if result.converged else NOT_CONVERGED


def sample(arguments: Namespace, warned: list[str]) -> int:
    """Sample by NUTS."""
    options = given(arguments, "draws", "tune", "chains", "cores", "target_accept", "seed")
    model = _model(arguments)
    result = model.sample(**options, progress=terminal.shows_sampling(arguments.quiet))
    _deliver(result, questions(model, result, arguments, {}), arguments, warned)
    return 0


def _power_options(function: Callable[..., Family], power: list[float]) -> dict[str, float]:
    if function is tw and len(power) == 2:
        return dict(zip("ab", power, strict=True))
    if function not in (tw, tweedie):
        raise ModelError("--power is for --family tweedie or tw.")
    if len(power) > 1:
        raise ModelError("--power takes one number, or with --family tw the limits LOW,HIGH.")
    return {"theta" if function is tw else "p": power[0]}


def _family(arguments: Namespace) -> Family:
    name, theta = arguments.family, arguments.theta
    function = negbin if name == "negbin" and theta is not None else family_function(name)
    options = given(arguments, "link", "eps")
    if "eps" in options and function is not betar:
        raise ModelError("--eps is for --family betar.")
    if arguments.power is not None:
        options |= _power_options(function, arguments.power)
    if theta is not None:
        if "theta" not in inspect.signature(function).parameters:
            raise ModelError(f"The {name} family has no theta. Remove --theta.")
        if "theta" in options:
            raise ModelError("--theta and --power both give the power of tw. Remove one.")
        if len(theta) > 1 and function is not negbin:
            raise ModelError("--theta takes one number. To search several, add --family negbin.")
        options["theta"] = theta if len(theta) > 1 else theta[0]
    return function(**options)


def model_options(arguments: Namespace) -> dict[str, Any]:
    """Read the flags that stand for the options of `Model`."""
    columns = "weights", "offset", "subset", "censored", "eliminate"
    return given(arguments, *columns, "select", "sp", "constrain", "of_interest") | {
        "family": _family(arguments),
        "missing": "raise" if arguments.refuse_missing else "drop",
        "knots": dict(arguments.knots),
        "priors": dict(arguments.prior),
        "functions": read_maps(arguments),
    }


def _model(arguments: Namespace) -> Model:
    check_files(arguments, [arguments.data, *map_files(arguments)])
    options = model_options(arguments)
    if arguments.group is not None and arguments.time is None and arguments.lags is None:
        raise ModelError("--group separates series, so it needs --time too.")
    data = with_lags(read_data(arguments), arguments)
    check_questions(arguments, list(data.columns))
    return Model(arguments.formula, data, **options)


def _summary(result: Fit | Posterior, arguments: Namespace) -> str:
    text = str(result.summary(arguments.level))
    if arguments.exponentiate:
        ratios = result.coef_table(True, level=arguments.level)
        shown = render(ratios[["estimate", "se", "lower", "upper"]])
        text += f"\n\nExponentiated coefficients ({ratios.attrs['interval']}s):\n{shown}"
    return text


def _serial_check(result: Fit | Posterior, arguments: Namespace) -> SerialCheck | None:
    """A check that cannot be made must not cost the fit."""
    if arguments.time is not None:
        try:
            return check_series(result._fitted, arguments.time, arguments.group, 0)
        except ModelError as error:
            warn(f"Left out the autocorrelation. {error}", ModelWarning)
    return None


def _deliver(
    result: Fit | Posterior,
    asked: Iterable[Callable[[], Answer]],
    arguments: Namespace,
    warned: list[str],
) -> None:
    summary = _summary(result, arguments)
    if serial := _serial_check(result, arguments):
        summary += f"\n\n{serial}"
    answers: list[Answer] = []
    # Files come first, so that a reader who closes the pipe does not lose them. If a question or
    # a file fails, the rest of a long fit is still worth having.
    try:
        try:
            answers.extend(ask() for ask in asked)
        finally:
            write_files(result, summary, arguments, warned, arguments.level, answers)
    finally:
        summary = "\n\n".join([summary, *(answer.text for answer in answers)])
        if arguments.json:
            record = result_record(result, arguments.level, arguments.exponentiate)
            if serial:
                lags = serial.autocorrelation.reset_index().to_dict("records")
                record["autocorrelation"] = {"lags": lags, "readings": serial.readings}
            record |= {answer.name: answer.record for answer in answers}
            summary = as_json(record | {"warnings": warned})
        terminal.show(summary)
