"""Describe the names, arguments and flags that programs may use, as plain values."""

import argparse
import inspect
import pkgutil
from dataclasses import fields, is_dataclass

import bayes_nbgam as bn
from bayes_nbgam.cli.arguments import build_parser

# The manual imports these from inside the package, or tells users to subclass or read them.
TAUGHT = [
    "bayes_nbgam.cli:main",
    "bayes_nbgam.data.writing:write_csv",
    "bayes_nbgam.families:Family",
    "bayes_nbgam.families.base:Family",
    "bayes_nbgam.families.base:ScaledFamily",
    "bayes_nbgam.families.counts:CountFamily",
    "bayes_nbgam.smooths:Basis",
    "bayes_nbgam.smooths:BasisSpec",
    "bayes_nbgam.smooths:Traits",
    "bayes_nbgam.smooths:register_basis",
]


def _arguments(function):
    slots = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in slots]


def _described(name, item, constructed=True):
    """Give each callable's arguments, and None for anything else."""
    if not inspect.isclass(item):
        return {name: _arguments(item) if callable(item) else None}
    if issubclass(item, Exception):
        return {f"{name} < {base.__name__}": None for base in item.__mro__}
    found = {name: _arguments(item)} if constructed else {}
    stored = [field.name for field in fields(item)] if is_dataclass(item) else []
    for member in (x for x in {*dir(item), *stored} if not x.startswith("_")):
        value = getattr(item, member, None)
        found[f"{name}.{member}"] = _arguments(value) if callable(value) else None
    return found


def python_surface():
    found = {}
    for name in bn.__all__:
        # Only the library makes results, so their constructors are not for users.
        found |= _described(name, getattr(bn, name), name not in ("Fit", "Posterior"))
    for path in TAUGHT:
        found |= _described(path, pkgutil.resolve_name(path))
    fit = bn.Model("Days ~ Eth", bn.load_dataset("quine")).fit()
    returned = {
        "Fit.check()": fit.check(),
        "Fit.convergence": fit.convergence,
        "Posterior.ppc()": fit.draw(200, seed=1).ppc(seed=1),
    }
    for name, value in returned.items():
        found |= _described(name, type(value), constructed=False)
    return dict(sorted(found.items()))


def command_line_surface():
    """Give how many values each flag and operand takes, and its default."""
    parser, found = build_parser(), {}
    (commands,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    for command, each in {"": parser, **commands.choices}.items():
        for action in (x for x in each._actions if x is not commands):
            for flag in action.option_strings or [action.metavar]:
                found[f"{command} {flag}".strip()] = [action.nargs, repr(action.default)]
    return found
