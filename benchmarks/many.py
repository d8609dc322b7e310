"""Time `fit_many` beside its rivals, and simulate its false discovery rates."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import bayes_nbgam as bn

CURVE, LINEAR = "~ s(t, bs='cr', k=6) + offset(depth)", "~ t + arm + offset(depth)"
BY_ARM = "~ arm + s(t, by=arm, bs='cr', k=6) + offset(depth)"
_PYDESEQ2 = """
import sys, time, pandas as pd
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
rows = pd.read_csv(sys.argv[1] + "/rows.csv")
counts = pd.read_csv(sys.argv[1] + "/counts.csv", index_col=0)
began = time.perf_counter()
genes = DeseqDataSet(counts=counts, metadata=rows, design="~ t + arm", n_cpus=2, quiet=True)
genes.deseq2()
DeseqStats(genes, ["arm", "b", "a"], n_cpus=2, quiet=True).summary()
print(time.perf_counter() - began)
"""


def covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Simulate a time, a log depth and two arms."""
    arm = np.resize(["a", "b"], n)
    return pd.DataFrame({"t": rng.random(n), "depth": rng.normal(0, 0.4, n), "arm": arm})


def counts_of(
    rng: np.random.Generator, rows: pd.DataFrame, log_means: np.ndarray, effects: Any = None
) -> np.ndarray:
    """Simulate counts with thetas about 3. By default, two in five follow a wave."""
    n = len(log_means)
    if effects is None:
        waves = np.sin(np.outer(rows["t"], rng.uniform(1, 9, n)) + rng.uniform(0, 6, n))
        effects = waves * (rng.random(n) < 0.4) * rng.uniform(0, 1.2, n)
    mu, theta = np.exp(log_means + rows[["depth"]].to_numpy() + effects), rng.lognormal(1, 1, n)
    return rng.poisson(mu * rng.gamma(theta, 1 / theta, mu.shape))


def timed(formula: str, rows: pd.DataFrame, counts: Any) -> tuple[float, pd.DataFrame]:
    """Give the seconds for the fits and their tests, after a small first call."""
    bn.fit_many(formula, rows, counts[:, :3])
    began = time.perf_counter()
    table = bn.fit_many(formula, rows, counts).term_table()
    return time.perf_counter() - began, table


def rival(command: list[str], rows: pd.DataFrame, counts: np.ndarray) -> tuple[float, Any]:
    """Give a rival's seconds, and any p-values."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(f"{folder}/rows.csv", index=False)
        pd.DataFrame(counts).to_csv(f"{folder}/counts.csv")
        run = subprocess.run([*command, folder], capture_output=True, text=True, check=True)
        path = Path(folder, "p.txt")
        return float(run.stdout.split()[-1]), np.loadtxt(path) if path.exists() else None


def _in_r(name: str) -> list[str]:
    return ["Rscript", str(Path(__file__).with_suffix(".R")), name]


def curves() -> None:
    """Time 3,000 responses of 2,000 rows, and a loop of gam over the first 40."""
    for seed, level in enumerate((-1.5, 0.0, 2.0)):
        rows = covariates(rng := np.random.default_rng(seed), 2000)
        counts = counts_of(rng, rows, rng.normal(level, 1.5, 3000))
        (ours, table), (theirs, p) = (
            timed(CURVE, rows, counts),
            rival(_in_r("gam"), rows, counts[:, :40]),
        )
        gap = np.nanmax(np.abs(table["p_value"].to_numpy()[:40] - p))
        print(f"log mean {level}: {ours:.1f} s, {theirs * 75 / ours:.0f}x gam; p within {gap:.1g}")


def linear(python: str) -> None:
    """Time 20,000 responses of 100 rows."""
    rows = covariates(rng := np.random.default_rng(0), 100)
    counts = counts_of(rng, rows, rng.normal(3, 2, 20_000))
    print(f"ours: {(ours := timed(LINEAR, rows, counts)[0]):.1f} s")
    for name, command in (("edgeR", _in_r("edgeR")), ("PyDESeq2", [python, "-c", _PYDESEQ2])):
        print(f"{name}: {(theirs := rival(command, rows, counts)[0]):.1f} s, {theirs / ours:.1f}x")


def scaling() -> None:
    """Time 2,000 and 20,000 sparse responses of 10,000 rows."""
    rows = covariates(rng := np.random.default_rng(0), 10_000)
    parts = (counts_of(rng, rows, rng.normal(-3, 1.2, 200)).astype("f4") for _ in range(100))
    counts = sparse.hstack([sparse.csc_array(x) for x in parts], format="csr")
    few, every = (timed(BY_ARM, rows, x)[0] for x in (counts[:, :2000], counts))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{counts.nnz / 2e8:.0%} non-zero: {every:.0f} s, {every / few:.1f}x a tenth, {peak:.0f} MB"
    )


def false_discoveries(replicates: int) -> None:
    """Give the mean share of false ones among the q < 0.05, of 500 responses with 100 true."""
    found = []
    sizes = (20, 20), (100, 0.3), (100, 20), (500, 0.05), (500, 0.3), (500, 5)
    for (n, mean), seed in product(sizes, range(replicates)):
        rows, is_true = covariates(rng := np.random.default_rng([n, seed]), n), np.arange(500) < 100
        in_b, wave = (rows[["arm"]] == "b").to_numpy(), np.sin(6 * rows[["t"]].to_numpy())
        tests = {
            "Wald, a factor": (LINEAR, None, "arm", 1.2 * in_b * is_true),
            "reduced, a factor": (LINEAR, "~ . - arm", None, 1.2 * in_b * is_true),
            "A smooth": (CURVE, None, "s(t)", wave * is_true),
            "reduced, two curves": (
                BY_ARM,
                CURVE + " + arm",
                None,
                wave * (0.5 - 1.5 * in_b * is_true),
            ),
        }
        for name, (formula, reduced, term, effects) in tests.items():
            if n == 20 and formula == BY_ARM:
                continue
            counts = counts_of(rng, rows, np.full(500, np.log(mean)), effects)
            fits = bn.fit_many(formula, rows, counts, reduced=reduced, cores=1)
            table = fits.term_table().xs(term, level="term") if term else fits.table()
            called = table["q_value"].to_numpy() < 0.05
            shares = (called & ~is_true).sum() / max(called.sum(), 1), called[is_true].mean()
            found.append((name, n, mean, *(100 * x for x in shares)))
    table = pd.DataFrame(found, columns=["test", "rows", "mean", "false", "power"])
    print(table.groupby(["test", "rows", "mean"]).agg(["mean", "sem"]).round(1).to_string())


def main() -> None:
    """Run one of the comparisons."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["curves", "linear", "scaling", "fdr"])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--python", default=sys.executable, help="one that has PyDESeq2")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bn.ModelWarning)
    {
        "curves": curves,
        "linear": lambda: linear(options.python),
        "scaling": scaling,
        "fdr": lambda: false_discoveries(options.replicates),
    }[options.what]()


if __name__ == "__main__":
    main()
