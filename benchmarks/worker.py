"""Time one Python adapter, in a process of its own.

python -m benchmarks.worker ADAPTER FUNCTION DATA RESULT [WARM_UP_DATA]

After a warm-up, the time is the median of up to 25 calls. With none, it is that of the imports
and the first call.
"""

import gc
import importlib
import json
import os
import statistics
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

MISSING = 3
# Names a folder with an earlier `bayes_nbgam`, to import in place of this one.
EARLIER = "BAYES_NBGAM_EARLIER"


def read_rows(path: Path) -> Any:
    """Read the columns that `measure.write_rows` wrote. A folder of Parquet files stays a path."""
    import numpy as np
    import pandas as pd

    if path.is_dir():
        return path
    names = Path(f"{path}.names").read_text().split()
    return pd.DataFrame(dict(zip(names, np.fromfile(path).reshape(len(names), -1), strict=True)))


def main(adapter: str, function: str, rows: str, result: str, warm_up: str | None = None) -> None:
    """Write the time and the answers to `result`."""
    if EARLIER in os.environ:
        sys.path.insert(0, os.environ[EARLIER])
    start = perf_counter()
    fit = getattr(importlib.import_module(f"benchmarks.adapters.{adapter}"), function)
    loading = perf_counter() - start
    data, times = read_rows(Path(rows)), []
    if warm_up:
        fit(read_rows(Path(warm_up)))
    while len(times) < (25 if warm_up else 1) and sum(times) < 3:
        gc.collect()
        start = perf_counter()
        answers = fit(data)
        times.append(perf_counter() - start - answers.pop("untimed", 0.0))
    seconds = statistics.median(times) + loading * (not warm_up)
    found = {"seconds": seconds, "import_seconds": loading, **answers}
    Path(result).write_text(json.dumps({name: float(value) for name, value in found.items()}))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except ModuleNotFoundError as error:
        print(error, file=sys.stderr)
        sys.exit(MISSING)
