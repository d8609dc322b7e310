"""The coverage of a fit's 95% intervals, and the size of its 5% tests, for each count family.

Each replicate simulates a regression, a GAM and a mixed model, fits them with default settings, and
gives a value of every rate. With a file, a run saves each replicate, and skips those already there.

python -m benchmarks.coverage [--replicates 120] [--file replicates.jsonl]
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_nbgam as bn

FAMILIES = ("poisson", "quasipoisson", "nb", "truncated_nb", "hurdle_nb", "zinb")
GROUPS_BY_ROWS = {50: 5, 300: 15, 3000: 50}
INTERCEPT, THETA, SCALE, ZERO, GROUP_SD = 1.8, 3.0, 2.5, 0.25, 0.6
SLOPES = {"a": 0.4, "b": -0.3, "c": 0.0, "d": 0.0}
CURVES = {"a": lambda x: 0.7 * np.sin(2 * np.pi * x), "b": lambda x: 1.2 * x**3}
# Each family that is the next one with a parameter at the edge of its range.
WIDER = {"poisson": "nb", "nb": "zinb"}
SAMPLED = ", sampled"

# Each rate's key in a replicate, and its name in the table.
COVERAGES = {
    "Coef.": "Coefficient",
    "Theta": "Theta",
    "Curve": "Curve",
    "Curve, u.": "Curve, unconditional",
    "Band": "Band",
    "Band, u.": "Band, unconditional",
    "Group": "A group's effect",
    "Mean group": "Mean of groups",
}
DISCRETE = {"New count": "New count", "New group": "New group"}
SIZES = {
    "Wald z": "Test of a coefficient",
    "Wald term": "Test of a factor, Wald",
    "LR or F": "Test of a factor, two fits",
    "Edge LR": "Test of the family",
    "Smooth": "Test of a smooth, Wald",
    "Smooth LR": "Test of a smooth, two fits",
    "Random effect": "Test of a random effect",
}
NODES, WEIGHTS = special.roots_hermitenorm(40)

type Rates = dict[str, float]


@dataclass(frozen=True)
class Truth:
    """A family's true distribution, written apart from the library's."""

    family: str

    def _parent(self, eta: np.ndarray) -> stats.rv_discrete:
        mu = np.exp(eta)
        if self.family == "poisson":
            return stats.poisson(mu)
        theta = mu / (SCALE - 1) if self.family == "quasipoisson" else THETA
        return stats.nbinom(theta, theta / (theta + mu))

    def _positive(self, parent: stats.rv_discrete) -> np.ndarray | float:
        """Give the probability of a positive count."""
        known = {"truncated_nb": 1.0, "hurdle_nb": 1 - ZERO, "zinb": (1 - ZERO) * parent.sf(0)}
        return known.get(self.family, parent.sf(0))

    def cdf(self, count: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Give P(Y <= count)."""
        parent = self._parent(eta)
        return (count >= 0) * (1 - self._positive(parent) * parent.sf(count) / parent.sf(0))

    def draw(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw counts: zeros first, and then positive ones by rejection."""
        y = np.zeros(len(eta), dtype=int)
        wanted = rng.uniform(size=len(eta)) < self._positive(self._parent(eta))
        while (redo := wanted & (y == 0)).any():
            y[redo] = self._parent(eta[redo]).rvs(random_state=rng)
        return y

    def new_counts(self, name: str, table: pd.DataFrame, eta: np.ndarray, sd: float) -> Rates:
        """Give the exact probability of some intervals, and of those that the truth would give."""
        nodes, weights = (NODES, WEIGHTS / WEIGHTS.sum()) if sd else (np.zeros(1), np.ones(1))
        eta = eta + sd * nodes[:, None]
        lower, upper = table[["lower", "upper"]].to_numpy().T
        found = weights @ (self.cdf(upper, eta) - self.cdf(lower - 1, eta))
        cdf = weights @ self.cdf(np.arange(-1, 150)[:, None, None], eta)
        ideal = np.where(cdf >= 0.975, cdf, 1).min(0) - np.where(cdf < 0.025, cdf, 0).max(0)
        return {name: found.mean(), f"{name}, ideal": ideal.mean()}


def holds(table: pd.DataFrame, truth: object) -> pd.Series:
    """Mark the intervals that hold the truth. One that is missing does not."""
    return (table["lower"] <= truth) & (truth <= table["upper"])


def rejects(p_values: pd.Series) -> float:
    """Give the share of tests that reject. One with no p-value does not."""
    return (p_values < 0.05).mean()


def solved(model: bn.Model, sampled: bool) -> bn.Fit | bn.Posterior:
    """Fit or sample."""
    return model.sample(tune=300, chains=1, seed=1, progress=False) if sampled else model.fit()


def ratio_test(small: bn.Fit, large: bn.Fit) -> float:
    """Tell whether the test of two nested fits rejects."""
    return rejects(bn.anova({"small": small, "large": large})["p_value"].tail(1))


def edge_test(small: bn.Fit, data: pd.DataFrame, wider: str) -> float:
    """Tell whether a wider family is preferred. Counts with no zero cannot have too many."""
    if wider == "zinb" and data["y"].all():
        return 0.0
    return ratio_test(small, bn.Model(small.formula[0], data, family=wider).fit())


def regression(truth: Truth, n: int, rng: np.random.Generator, sampled: bool) -> Rates:
    """Fit four slopes, of which two are zero, and a factor that has no effect."""
    data = pd.DataFrame({name: rng.normal(size=n) for name in SLOPES} | {"f": np.arange(n) % 3})
    data["y"] = truth.draw(INTERCEPT + data[[*SLOPES]].to_numpy() @ [*SLOPES.values()], rng)
    model = bn.Model("y ~ a + b + c + d + factor(f)", data, family=truth.family)
    result = solved(model, sampled)
    known = pd.Series({"Intercept": INTERCEPT, **SLOPES, "zero~Intercept": special.logit(ZERO)})
    table = result.coef_table(dispersion=True)
    values = known.reindex(table.index.difference(["theta", "alpha", "scale"]), fill_value=0)
    rates = {"Coef.": holds(table.loc[values.index], values).mean()}
    if "theta" in table.index:
        rates["Theta"] = holds(table.loc[["theta"]], THETA).mean()
    if sampled:
        return rates
    small = model.update("~ . - factor(f)").fit()
    rates["Wald z"] = rejects(table.loc[values.index[values == 0], "p_value"])
    rates["Wald term"] = rejects(bn.anova(result).loc[["factor(f)"], "p_value"])
    rates["LR or F"] = ratio_test(small, result)
    if truth.family in WIDER:
        rates["Edge LR"] = edge_test(small, data, WIDER[truth.family])
    return rates


def gam(truth: Truth, n: int, rng: np.random.Generator, sampled: bool) -> Rates:
    """Fit a wave and a gentle bend, and test a smooth of noise beside them."""
    data = pd.DataFrame({name: rng.uniform(size=n) for name in "abc"})
    eta = INTERCEPT - 0.3 + sum(curve(data[name].to_numpy()) for name, curve in CURVES.items())
    data["y"] = truth.draw(eta, rng)
    model = bn.Model("y ~ s(a) + s(b)", data, family=truth.family)
    result, rates = solved(model, sampled), {}
    for name, unconditional in product(("Curve", "Band"), (False, True)):
        options, held = {"simultaneous": name == "Band", "unconditional": unconditional}, []
        for x, curve in CURVES.items():
            table = result.smooth_estimates(f"s({x})", n=30, **options)
            inside = holds(table, curve(table[x]) - curve(data[x]).mean())
            held.append(inside.all() if name == "Band" else inside.mean())
        rates[name + ", u." * unconditional] = np.mean(held)
    if result.family.has_likelihood:
        table = result.predict(data.head(10), "observation")
        rates |= truth.new_counts("New count", table, eta[:10], 0.0)
    if not sampled:
        large = model.update("~ . + s(c)").fit()
        rates["Smooth"] = rejects(large.smooth_table().loc[["s(c)"], "p_value"])
        rates["Smooth LR"] = ratio_test(result, large)
    return rates


def mixed(truth: Truth, n: int, rng: np.random.Generator, sampled: bool) -> Rates:
    """Fit a slope, an effect of groups, and a crossed effect that is absent."""
    groups = np.arange(n) % GROUPS_BY_ROWS[n]
    effects = rng.normal(0, GROUP_SD, GROUPS_BY_ROWS[n])
    data = pd.DataFrame({"a": rng.normal(size=n), "g": groups, "h": rng.permutation(groups)})
    data["y"] = truth.draw(INTERCEPT + SLOPES["a"] * data["a"].to_numpy() + effects[groups], rng)
    result = solved(bn.Model("y ~ a + (1 | g) + (1 | h)", data, family=truth.family), sampled)
    rates = {
        "Group": holds(result.random_effects("s(g)"), effects).mean(),
        "Mean group": holds(result.coef_table().head(1), INTERCEPT).mean(),
    }
    if result.family.has_likelihood:
        new = data.head(1).assign(g=-1)
        eta = INTERCEPT + SLOPES["a"] * new["a"].to_numpy()
        rates |= truth.new_counts("New group", result.predict(new, "observation"), eta, GROUP_SD)
    if not sampled:
        rates["Random effect"] = rejects(result.smooth_table().loc[["s(h)"], "p_value"])
    return rates


STUDIES = (regression, gam, mixed)


def replicate(study: int, family: str, n: int, number: int) -> Rates:
    """Run one study once, from a seed of its own. A result that warns counts like any other."""
    name = family.removesuffix(SAMPLED)
    rng = np.random.default_rng([study, FAMILIES.index(name), n, number])
    with warnings.catch_warnings(action="ignore", category=bn.ModelWarning):
        return STUDIES[study](Truth(name), n, rng, name != family)


def plan(replicates: int) -> Iterator[tuple[int, str, int, int]]:
    """List the runs by study, family, rows and number. Every second replicate is sampled too."""
    for number in range(replicates):
        cases = [*product(FAMILIES, GROUPS_BY_ROWS), *[("nb" + SAMPLED, 50)] * (number % 2 == 0)]
        for (family, n), study in product(cases, range(len(STUDIES))):
            yield study, family, n, number


def measure(replicates: int, path: Path | None) -> pd.DataFrame:
    """Give a row for each run of the plan, from the file if it is there."""
    keys = ("study", "family", "rows", "number")
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    found = {tuple(row[key] for key in keys): row for row in map(json.loads, lines)}
    for run in (run for run in plan(replicates) if run not in found):
        found[run] = dict(zip(keys, run, strict=True)) | replicate(*run)
        if path:
            with path.open("a", encoding="utf-8") as file:
                print(json.dumps(found[run]), file=file)
    return pd.DataFrame([found[run] for run in plan(replicates)])


def _cell(key: str, values: pd.DataFrame, sd: float) -> str:
    """Give a rate in percent; in bold if it misses by over 2 points and 2 standard errors."""
    if not (count := values[key].count()):
        return ""
    rate, target = 100 * values[key].mean(), 5.0 if key in SIZES else 95.0
    if key in DISCRETE:
        target = 100 * values[f"{key}, ideal"].mean()
    mark = "**" * int(abs(rate - target) > 2 * max(1, 100 * sd / np.sqrt(count)))
    return f"{mark}{rate:.1f}{mark}"


def _with_error(key: str, values: pd.DataFrame) -> str:
    """Give a rate with its standard error, and for counts the rate of the true distribution."""
    if not (cell := _cell(key, values, values[key].std())):
        return ""
    ideal = f" ({100 * values[f'{key}, ideal'].mean():.1f})" if key in DISCRETE else ""
    return f"{cell} ± {100 * values[key].sem():.1f}{ideal}"


def markdown(found: pd.DataFrame) -> str:
    """Tabulate each rate at each size: by family, for all fits, and for posteriors."""
    head = ["Rate", "Rows", *(f"`{x}`" for x in FAMILIES), "±", "All fits", "`nb`, sampled"]
    lines = [head, ["---", *["---:"] * (len(head) - 1)]]
    for key, name in (COVERAGES | DISCRETE | SIZES).items():
        for i, (n, rows) in enumerate(found.groupby("rows")):
            is_fit = rows["family"].isin(FAMILIES)
            fits, sd = rows[is_fit], rows.loc[is_fit, key].std()
            cells = [_cell(key, fits[fits["family"] == family], sd) for family in FAMILIES]
            error = f"{100 * sd / np.sqrt(fits['number'].nunique()):.1f}"
            pooled = (_with_error(key, values) for values in (fits, rows[~is_fit]))
            lines.append(["" if i else name, f"{n:,}", *cells, error, *pooled])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main() -> None:
    """Print the table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=120)
    parser.add_argument("--file", type=Path)
    options = parser.parse_args()
    print(markdown(measure(options.replicates, options.file)))


if __name__ == "__main__":
    main()
