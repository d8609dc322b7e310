"""Compare the processor time of `read_table` with that of `pandas.read_csv` on clean files.

python -m benchmarks.reading [--rows 1000000] [--repeats 3]
"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_nbgam as bn


def tables(n: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, object]]]:
    """Give each kind of table, with the options of `to_csv` that write it."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(
        {"y": rng.poisson(5, n), "x": rng.normal(size=n), "z": rng.uniform(0, 50, n).round(2)}
    )
    sites = np.array([f"site {number}" for number in range(500)])
    factors = numbers.assign(site=rng.choice(sites, n), sex=rng.choice(["female", "male"], n))
    moments = pd.Series(pd.to_datetime(rng.integers(1.5e9, 1.7e9, n), unit="s"))
    yield "Numbers only", numbers, {}
    yield "Whole numbers only", pd.DataFrame(rng.poisson(5, (n, 4)), columns=list("abcd")), {}
    yield "Text factors", factors, {}
    yield "A different label in each row", numbers.assign(id=[f"id{i}" for i in range(n)]), {}
    yield "Dates", factors.assign(day=moments.dt.normalize()), {}
    yield "Times to the second", numbers.assign(time=moments), {}
    yield "Quoted, with row names", factors, {"quoting": csv.QUOTE_ALL, "index": True}
    yield "Missing values", factors.mask(rng.random(factors.shape) < 0.05), {"na_rep": "NA"}
    yield "Semicolons and decimal commas", factors, {"sep": ";", "decimal": ","}
    yield "Windows line ends", factors, {"lineterminator": "\r\n"}


def seconds(read: Callable[[], object]) -> float:
    """Give the processor time of one call."""
    start = time.process_time()
    read()
    return time.process_time() - start


def main() -> None:
    """Print a row for each kind of table, from the best of several readings."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| Table | `read_table`, s | `read_csv`, s | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, options in tables(arguments.rows):
            table.to_csv(path, **{"index": False} | options)
            told = {key: options[key] for key in ("sep", "decimal") if key in options}
            readers = partial(bn.read_table, path), partial(pd.read_csv, path, **told)
            times = [[seconds(read) for read in readers] for _ in range(arguments.repeats)]
            ours, theirs = np.min(times, axis=0)
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
