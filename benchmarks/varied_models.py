"""Seeded models of every kind that the sampler meets, with the hard kinds well represented."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_nbgam as bn
from benchmarks.random_models import SHAPES, random_model
from benchmarks.simulation import counts


def _covariates(rng: np.random.Generator, n: int, levels: int) -> pd.DataFrame:
    numbers = {name: rng.uniform(size=n) for name in ("a", "b", "x")}
    site = rng.permutation(n) % levels
    return pd.DataFrame({**numbers, "site": site, "g": rng.choice(list("pqr"), n)}).astype(
        {"site": "category"}
    )


def _curve(rng: np.random.Generator, x: pd.Series) -> np.ndarray:
    values = rng.uniform(0.3, 1.5) * SHAPES[rng.integers(len(SHAPES))](x.to_numpy())
    return values - values.mean()


def _effects(rng: np.random.Generator, levels: pd.Series) -> np.ndarray:
    """Draw an effect for each level, whose sd is zero or nearly so in half of the draws."""
    codes = pd.factorize(levels)[0]
    return rng.normal(0, rng.choice([0, 0.05, 0.3, 0.8]), codes.max() + 1)[codes]


def _model(rng: np.random.Generator, terms: str, data: pd.DataFrame, eta: np.ndarray) -> bn.Model:
    family = str(rng.choice(["nb", "nb", "poisson", "gaussian", "gaussian", "binomial"]))
    mean = np.exp(eta + rng.uniform(0, 2.5))
    y = {
        "nb": counts(rng, mean, 0.7 * 20 ** rng.random()),
        "poisson": rng.poisson(mean),
        "gaussian": rng.normal(eta, rng.uniform(0.2, 1)),
        "binomial": rng.binomial(1, expit(eta)),
    }
    return bn.Model(f"y ~ {terms}", data.assign(y=y[family]), family=family)


def gam(rng: np.random.Generator) -> bn.Model:
    """Draw one of the models that are compared with mgcv."""
    while not (model := random_model(int(rng.integers(2**31))).model()).family.has_likelihood:
        pass
    return model


def random_effects(rng: np.random.Generator) -> bn.Model:
    """Draw plain, nested or crossed effects or slopes, for 8 to 200 levels."""
    levels = int(8 * 25 ** rng.random())
    data = _covariates(rng, levels * int(rng.integers(2, 9)) + 40, levels)
    data["year"] = rng.choice(list("ABCDEFGH"), len(data))
    extra, effects = [
        ("(1 | site)", 0),
        ("(1 | site/g)", _effects(rng, data["site"].astype(str) + data["g"])),
        ("(1 | site) + (1 | year)", _effects(rng, data["year"])),
        ("(1 | site) + a + (0 + a | site)", _effects(rng, data["site"]) * data["a"].to_numpy()),
    ][rng.integers(4)]
    eta = _curve(rng, data["x"]) + _effects(rng, data["site"]) + effects
    return _model(rng, f"{rng.choice(['x', 's(x)'])} + {extra}", data, eta)


def curves_by_level(rng: np.random.Generator) -> bn.Model:
    """Draw a curve for each of 6 to 40 levels, which often do not differ."""
    levels = int(rng.integers(6, 41))
    data = _covariates(rng, levels * int(rng.integers(8, 21)), levels)
    x, site = data["x"].to_numpy(), data["site"]
    eta = _effects(rng, site) + _effects(rng, site) * x + _effects(rng, site) * np.sin(6 * x)
    others = str(rng.choice(["", "s(x) + ", "s(a) + s(b) + "]))
    eta += sum(_curve(rng, data[name]) for name in "abx" if f"({name})" in others)
    return _model(rng, f"{others}s(x, site, bs='fs', k=5)", data, eta)


def faint_structure(rng: np.random.Generator) -> bn.Model:
    """Draw a ripple that the data barely show, under a basis that is large enough for it."""
    n = int(rng.integers(300, 1000))
    data = _covariates(rng, n, 2)
    a, b, waves = data["a"].to_numpy(), data["b"].to_numpy(), rng.uniform(8, 20)
    terms, ripple = [
        ("s(a, b, bs='ts', k=100)", 2 * np.sin(waves * a) * np.sin(waves * b / 2)),
        ("s(a, k=30)", np.sin(3 * waves * a)),
        ("te(a, b, k=7)", 1.5 * np.sin(waves * a) * np.cos(4 * b)),
    ][rng.integers(3)]
    return _model(rng, terms, data, ripple * rng.uniform(3, 7) / np.sqrt(n))


def bounded_mean(rng: np.random.Generator) -> bn.Model:
    """Draw a mean that comes close to an end of its range, under a link that can pass that end."""
    data = _covariates(rng, int(rng.integers(60, 400)), 2)
    terms = str(rng.choice(["x", "x", "x + a", "x + g", "g * x", "s(x)"]))
    rise = data["x"].to_numpy() ** rng.choice([1, 1, 1.5]) + 0.5 * ("a" in terms) * data["a"]
    mean = rng.choice([0, 0.05]) + rng.uniform(2, 15) * rise
    family, y = [
        (bn.poisson("identity"), rng.poisson(mean)),
        (bn.nb(link="identity"), counts(rng, mean, 4)),
        (bn.nb(link="sqrt"), counts(rng, mean**2 / 8, 4)),
        (bn.binomial("log"), rng.binomial(1, np.exp(-mean / 6))),
    ][rng.integers(4)]
    return bn.Model(f"y ~ {terms}", data.assign(y=y), family=family)


def products(rng: np.random.Generator) -> bn.Model:
    """Draw a two-way table with one to three multiplicative components."""
    rank, shape = int(rng.choice([1, 2, 2, 3])), rng.integers(6, 16, 2)
    row, column = (grid.ravel() for grid in np.indices(shape))
    eta = rng.normal(0, 0.3, shape[0])[row] + rng.normal(0, 0.3, shape[1])[column]
    for size in 0.5 * rng.uniform(0.4, 1) ** np.arange(rank):
        eta += size * rng.normal(size=shape[0])[row] * rng.normal(size=shape[1])[column]
    family = str(rng.choice(["poisson", "gaussian"]))
    y = rng.poisson(np.exp(4 + eta)) if family == "poisson" else rng.normal(eta, 0.15)
    data = pd.DataFrame({"r": row, "c": column}, dtype="category").assign(y=y)
    return bn.Model(f"y ~ r + c + instances(Mult(r, c), {rank})", data, family=family)


def modified_counts(rng: np.random.Generator) -> bn.Model:
    """Draw counts with excess or no zeros, or with a formula for theta."""
    data = _covariates(rng, int(rng.integers(200, 800)), 15)
    terms = str(rng.choice(["x + g", "s(x)", "x + (1 | site)"]))
    eta = _curve(rng, data["x"]) + ("site" in terms) * _effects(rng, data["site"])
    y = counts(rng, np.exp(eta + rng.uniform(1, 2.5)), 8 ** rng.random())
    inflated = y * (rng.random(len(y)) > expit(rng.uniform(-2, 0) + data["a"].to_numpy()))
    family, others, y = [
        ("zinb", [], inflated),
        ("zinb", ["zero ~ a"], inflated),
        ("hurdle_nb", ["zero ~ a"], inflated),
        ("truncated_nb", [], np.where(y > 0, y, np.nan)),
        ("nb", ["theta ~ a"], y),
    ][rng.integers(5)]
    return bn.Model([f"y ~ {terms}", *others], data.assign(y=y), family=family)


KINDS: dict[str, Callable[[np.random.Generator], bn.Model]] = {
    kind.__name__: kind
    for kind in (
        gam,
        random_effects,
        curves_by_level,
        faint_structure,
        bounded_mean,
        products,
        modified_counts,
    )
}


def varied_model(kind: str, seed: int) -> bn.Model:
    """Draw a model of one kind, with its data."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
