"""The models whose results release 1 saved in files/, and the answers that they must still give."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayes_nbgam as bn

FOLDER = Path(__file__).with_name("files")
NEAR = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
FUNCTIONS = {"Ramp": lambda position: 2 * pt.sigmoid(position)}


@dataclass(frozen=True)
class Steps:
    edges: np.ndarray
    penalties: tuple[np.ndarray, ...]

    @classmethod
    def train(cls, x, spec):
        jumps = np.diff(np.eye(spec.k), axis=0)
        return cls(np.quantile(x, np.arange(1, spec.k) / spec.k), (jumps.T @ jumps,))

    def columns(self, x):
        return np.eye(len(self.edges) + 1)[np.searchsorted(self.edges, x[:, 0])]


def rows(n=60):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(size=n).round(3), "mg/L": rng.uniform(size=n).round(3)})
    data["g"], data["h"] = np.resize(list("abc"), n), rng.choice(list("abc"), n)
    mean = np.exp(1 + np.sin(4 * data["x"]) + (1 + (data["g"] == "a")) * data["mg/L"])
    data["y"] = rng.negative_binomial(4, 4 / (4 + mean))
    data["sparse"] = data["y"] * (rng.uniform(size=n) > 0.3)
    data["z"], data["w"] = data["mg/L"], rng.integers(1, 4, n)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.rint(900 * data["x"]), "D")
    return data.assign(high=data["y"] > 30, share=data["y"] / (data["y"] + 12))


def models(data):
    """Between them, every family, basis and nonlinear term, and every option that is saved."""
    model = partial(bn.Model, data=data)
    return {
        "nb": model("y ~ g + s(x, by=g, k=4) + s(z, bs='ts', k=4)", select=True),
        "negbin": model("y ~ s(day, bs='cr', k=5)", family=bn.negbin(3, "sqrt"), weights="w"),
        "zinb": model(["sparse ~ s(x, bs='cs', k=5)", "zero ~ z"], family="zinb"),
        "hurdle_nb": model(["sparse ~ s(x, bs='cc', k=5)", "theta ~ z"], family="hurdle_nb"),
        "truncated_nb": model("I(y + 1) ~ s(x, bs='ps', k=6)", family="truncated_nb"),
        "poisson": model("y ~ s(x, bs='cp', k=5) + (1 | h)", family="poisson", censored="high"),
        "quasipoisson": model("y ~ s(x, bs='bs', k=6)", family="quasipoisson", offset="z"),
        "binomial": model("cbind(y, w) ~ s(x, g, bs='fs', k=4)", family=bn.binomial("probit")),
        "quasibinomial": model("share ~ x * g", family="quasibinomial", of_interest="g"),
        "wedderburn": model("share ~ s(x, bs='steps', k=4)", family="wedderburn"),
        "gaussian": model("log(y + 1) ~ ti(x, z, k=3) + s(x, k=4)", family="gaussian"),
        "gamma": model(
            "I(y + 1) ~ te(x, z, k=3) + s(g, bs='mrf', xt=list(nb=near))",
            family=bn.gamma("log"),
            functions={"near": NEAR},
        ),
        "inverse_gaussian": model(
            "I(y + 1) ~ s(x, bs='steps', k=4) + z",
            family=bn.inverse_gaussian("log"),
            priors={"z": bn.Prior("Normal", mu=0, sigma=2)},
        ),
        "mult_exp": model("y ~ x + Mult(Exp(z), x)", eliminate="g"),
        "inv": model("y ~ Inv(Const(1) + x - 1) + z", constrain="z", constrain_to=1.0),
        "mult_homog": model("y ~ x + MultHomog(g, h)", family="poisson"),
        "dref": model("y ~ -1 + x + Dref(g, h)", family="poisson"),
        "own_function": model("y ~ x + Ramp(z - 1)", functions=FUNCTIONS),
    }


def answers(result, new):
    """Give tables that between them read every saved part of a result."""
    tables = {
        "predicted": result.predict(new),
        "coef_table": result.coef_table(dispersion=True),
        "training_link": result.predict(kind="link").head(4),
    }
    if result.family.has_likelihood:
        tables["observation"] = result.predict(new, "observation")
    if any(kind in result.formula[0] for kind in ("s(", "te(")):
        tables["smooth_estimates"] = result.smooth_estimates(n=2)
        tables["variance_components"] = result.variance_components()
    if isinstance(result, bn.Fit):
        numbers = ("loglik", "aic", "null_deviance", "edf_total", "score", "scale")
        tables["goodness"] = pd.DataFrame([{name: getattr(result, name) for name in numbers}])
        tables["rows"] = pd.concat([result.residuals(), result.leverage], axis=1).head(4)
    else:
        tables["diagnostics"] = result.diagnostics()
    return {name: table.select_dtypes("number") for name, table in tables.items()}
