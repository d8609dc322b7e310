"""The data sets that ship with the library."""

from importlib import resources
from typing import NamedTuple

import pandas as pd

from bayes_nbgam.errors import DataError, suggestion


class _Dataset(NamedTuple):
    source: str
    # Each factor's levels in R's order, which decides the reference level. None stands for the
    # order in which they first appear in the file.
    levels: dict[str, list[str] | None]


def _numbered(count: int) -> list[str]:
    return [str(level) for level in range(1, count + 1)]


_DATASETS = {
    "seatbelts": _Dataset("Harvey and Durbin (1986), from Seatbelts in R's datasets", {}),
    "titanic": _Dataset("Zwilling (2013), The Mathematica Journal 15", {"class": _numbered(3)}),
    "quine": _Dataset(
        "S. Quine, quoted in Aitkin (1978), from quine in the R package MASS",
        {
            "Eth": ["A", "N"],
            "Sex": ["F", "M"],
            "Age": ["F0", "F1", "F2", "F3"],
            "Lrn": ["AL", "SL"],
        },
    ),
    "nmes": _Dataset(
        "Deb and Trivedi (1997), from NMES1988 in the R package AER",
        {
            "health": ["poor", "average", "excellent"],
            "gender": ["female", "male"],
            "insurance": ["no", "yes"],
        },
    ),
    "biochemists": _Dataset(
        "Long (1990), from bioChemists in the R package pscl",
        {"fem": ["Men", "Women"], "mar": ["Single", "Married"]},
    ),
    "owls": _Dataset(
        "Roulin and Bersier (2007), from Owls in the R package glmmTMB",
        {"Nest": None, "FoodTreatment": ["Deprived", "Satiated"], "SexParent": ["Female", "Male"]},
    ),
    "cautres": _Dataset(
        "Cautres, Heath and Firth (1998), from cautres in the R package gnm",
        {
            "vote": _numbered(2),
            "class": _numbered(6),
            "religion": _numbered(4),
            "election": _numbered(4),
        },
    ),
    "occupational_status": _Dataset(
        "Goodman (1979), from occupationalStatus in R's datasets",
        {"origin": _numbered(8), "destination": _numbered(8)},
    ),
    "pertussis": _Dataset(
        "Project Tycho (van Panhuis et al. 2013), from us_contagious_diseases in the R package "
        "dslabs (Artistic-2.0), cut to 48 states and the years from 1990",
        {"state": None},
    ),
    "us_states": _Dataset(
        "Simplified from us48 in the Python package libpysal (BSD)", {"state": None}
    ),
    "chicago": _Dataset(
        "The National Morbidity, Mortality and Air Pollution Study (NMMAPS), from chicagoNMMAPS "
        "in the R package dlnm, cut to four columns and rounded to one decimal",
        {},
    ),
    "mite": _Dataset(
        "Borcard and Legendre (1994), from mite and mite.env in the R package vegan",
        {
            "Substrate": [*(f"Sphagn{i}" for i in range(1, 5)), "Litter", "Barepeat", "Interface"],
            "Shrub": ["None", "Few", "Many"],
            "Topo": ["Blanket", "Hummock"],
        },
    ),
    "gamsim": _Dataset("Simulated from gamSim(1) in the R package mgcv, with theta 3", {}),
    "mortality": _Dataset(
        "Simulated from a Lee-Carter model, with theta 40",
        {"age": _numbered(15), "year": _numbered(20)},
    ),
}


def load_dataset(name: str) -> pd.DataFrame:
    """Load a bundled data set, with its factors as categorical columns in R's level order.

    Parameters
    ----------
    name
        One of ``seatbelts``, ``titanic``, ``quine``, ``nmes``, ``biochemists``, ``owls``,
        ``cautres``, ``occupational_status``, ``pertussis``, ``us_states``, ``chicago``, ``mite``,
        ``gamsim`` and ``mortality``. The last two are simulated.

    Returns
    -------
    pandas.DataFrame
        A fresh copy. ``attrs["source"]`` says whom to credit.

    Examples
    --------
    >>> visits = load_dataset("nmes")
    >>> list(visits["health"].cat.categories)
    ['poor', 'average', 'excellent']
    >>> visits.attrs["source"]
    'Deb and Trivedi (1997), from NMES1988 in the R package AER'
    """
    if not isinstance(name, str) or name not in _DATASETS:
        raise DataError(f"There is no data set '{name}'. {suggestion(name, _DATASETS)}")
    source, factors = _DATASETS[name]
    with resources.files("bayes_nbgam.data").joinpath("bundled", f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, converters=dict.fromkeys(factors, str))
    if "date" in frame:
        frame["date"] = pd.to_datetime(frame["date"], format="ISO8601")
    for column, levels in factors.items():
        frame[column] = pd.Categorical(frame[column], levels or frame[column].unique())
    frame.attrs["source"] = source
    return frame
