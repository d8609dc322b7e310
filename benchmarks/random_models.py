"""Seeded random GAMs with their data, in a spelling that mgcv reads too."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_nbgam as bn
from benchmarks.simulation import bumps, counts

BASES = ("tp", "tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs")
# A term is written for the covariates {a} and {b}. Its rough width keeps it off small samples.
TERMS = {
    "s({a}, bs='{bs}', k={k})": 10,
    "s({a}, by=g)": 27,
    "s({a}, by=g, id=1, k=6)": 15,
    "s({a}, by=w, bs='cr')": 10,
    "s({a}, id=2) + s({b}, id=2)": 18,
    "s({a}, {b}, k=20)": 19,
    "te({a}, {b})": 24,
    "te({a}, {b}, bs=c('cc', 'ps'), k=c(4, 5))": 14,
    "ti({a}) + ti({b}) + ti({a}, {b}, k=4)": 17,
    "s({a}) + s({b}) + ti({a}, {b}, k=4)": 27,
    "s({a}, k=6) + te({a}, {b}, k=4)": 18,
    "s(id, bs='re')": 12,
    "s({a}, id, bs='re')": 12,
    "s({a}, g, bs='fs', k=5)": 15,
    "s({a}, k=5, fx=TRUE)": 4,
    "s({a}, m=1)": 9,
}
FAMILIES = [
    *[("nb", "log")] * 9,
    *[("negbin", "log")] * 3,
    ("nb", "sqrt"),
    ("nb", "identity"),
    ("poisson", "log"),
    ("quasipoisson", "log"),
    ("binomial", "logit"),
    ("binomial", "cloglog"),
    ("gaussian", "identity"),
    ("gamma", "log"),
]
SHAPES = (
    np.zeros_like,
    lambda x: x,
    lambda x: np.sin(np.pi * x),
    lambda x: np.exp(2 * x) / 6,
    lambda x: bumps(x) / 8,
    lambda x: np.sin(6 * np.pi * x) / 3,
)


@dataclass(frozen=True)
class RandomModel:
    """A model to fit, and its data."""

    seed: int
    formula: str
    family: str
    link: str
    theta: float
    method: str
    select: bool
    gamma: float
    data: pd.DataFrame

    @property
    def is_comparable(self) -> bool:
        """Whether both libraries minimise one criterion; docs/smooths.md lists the exceptions."""
        nested = "k=6) + te(" in self.formula and self.select
        return not (nested or "'cs'" in self.formula or "'fs'" in self.formula)

    def model(self) -> bn.Model:
        """Build our model."""
        known = {"theta": self.theta} if self.family == "negbin" else {}
        family = getattr(bn, self.family)(link=self.link, **known)
        return bn.Model(self.formula, self.data, family=family, select=self.select)

    def fit(self, search: str = "global") -> bn.Fit:
        """Fit our model."""
        return self.model().fit(method=self.method, gamma=self.gamma, search=search)


def _formula(rng: np.random.Generator, n: int) -> str:
    unused, terms, width = [f"x{j}" for j in rng.permutation(6)], ["g"], 3
    templates = list(TERMS)
    for _ in range(rng.integers(1, 5)):
        template = templates[0] if rng.random() < 0.45 else str(rng.choice(templates))
        if len(unused) < 2 or (width + TERMS[template] > min(n / 2, 70) and len(terms) > 1):
            break
        names = {"a": unused.pop(), "b": unused.pop() if "{b}" in template else ""}
        term = template.format(**names, bs=rng.choice(BASES), k=rng.choice([5, 8, 10, 15]))
        terms += [term] * (term not in terms)
        width += TERMS[template]
    return "y ~ " + " + ".join(terms)


def _response(
    rng: np.random.Generator, family: str, link: str, eta: np.ndarray, theta: float
) -> np.ndarray:
    if family == "gaussian":
        return rng.normal(eta, 1 / np.sqrt(theta))
    if family == "binomial":
        return rng.binomial(1, 1 / (1 + np.exp(-eta)))
    mean = np.exp(eta + rng.uniform(0, 2.5)) + 5 * (link != "log")
    if family == "gamma":
        return rng.gamma(1 + theta, mean / (1 + theta))
    return rng.poisson(mean) if family == "poisson" else counts(rng, mean, theta)


def random_model(seed: int) -> RandomModel:
    """Draw a model with 50 to 2,000 rows, and a theta from 0.1 to 100."""
    rng = np.random.default_rng(seed)
    n, theta = int(50 * 40 ** rng.random()), round(0.1 * 1000 ** rng.random(), 3)
    formula, (family, link) = _formula(rng, n), FAMILIES[rng.integers(len(FAMILIES))]
    data = pd.DataFrame({f"x{j}": rng.beta(*rng.uniform(1, 2, 2), n).round(6) for j in range(6)})
    g, subject = rng.permutation(n) % 3, rng.permutation(n) % 12
    eta = 0.3 * g + ("id, bs" in formula) * rng.normal(0, rng.choice([0, 0.5]), 12)[subject]
    for name in (name for name in data if name in formula):
        eta = eta + rng.uniform(0.3, 1.5) * SHAPES[rng.integers(len(SHAPES))](data[name].to_numpy())
    data["g"], data["id"] = np.array(list("abc"))[g], [f"s{i:02}" for i in subject]
    data["w"] = rng.normal(1, 0.5, n).round(6)
    data["y"] = _response(rng, family, link, eta - eta.mean(), theta)
    methods = {"nb": ["REML", "REML", "ML"], "quasipoisson": ["GCV.Cp"]}
    method = str(rng.choice(methods.get(family, ["REML", "ML", "GCV.Cp", "GCV.Cp"])))
    select = bool(rng.random() < 0.2) and "fx=" not in formula
    gamma = 1.4 if rng.random() < 0.1 and "fx=" not in formula else 1.0
    return RandomModel(seed, formula, family, link, theta, method, select, gamma, data)
