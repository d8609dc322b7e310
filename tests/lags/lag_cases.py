"""The data of record.R, and its answers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import bayes_nbgam as bn

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())
ANSWERS |= json.loads((HERE / "recent.json").read_text())
DLNM = ANSWERS.pop("dlnm")


@cache
def city():
    days, n = bn.load_dataset("chicago")[:707], 700
    temp, o3 = (np.column_stack([days[x].shift(j)[7:] for j in range(8)]) for x in ("temp", "o3"))
    death, wave = days["death"].to_numpy()[7:], np.linspace(0, 1, 40)
    i, j = np.arange(1, n + 1)[:, None], np.arange(1, 41)
    signal = np.sin(i * j / 7 + i**2 / 11)
    summer = (temp[:, 0] > 15) * 1.0
    return {
        "death": death,
        "day": np.arange(1, n + 1),
        "temp": temp,
        "o3": o3,
        "lag": np.tile(np.arange(8), (n, 1)),
        "share": (o3 + 1) / (o3 + 1).sum(axis=1, keepdims=True),
        "change": np.tile([1, -1, 0, 0, 0, 0, 0, 0], (n, 1)),
        "now": o3[:, 0],
        "wide": np.tile(o3[:, :1], 8),
        "summer": summer,
        "summers": np.tile(summer[:, None], 8),
        "deaths": np.column_stack([death, 400 - death]),
        "wave": np.tile(wave, (n, 1)),
        "signal": signal,
        "octane": signal @ stats.norm.pdf(wave, 0.4, 0.15) / 10 + death / 30,
    }


def rows_of(columns, at):
    return {name: x[at] for name, x in columns.items()}


def fit_of(formula, data=None, family="poisson", **options):
    model = bn.Model(formula, city() if data is None else data, family=family, **options)
    return model.fit(search="local")


@cache
def fitted(name):
    case = ANSWERS[name]
    # That criterion has two minima, and which one a local search reaches is down to rounding.
    sp = [-1, -1, -1, case["sp"][3]] if name == "nested" else None
    model = bn.Model(case["formula"], city(), family=case["family"], select=case["select"], sp=sp)
    return model.fit(method=case["method"], search="local")
