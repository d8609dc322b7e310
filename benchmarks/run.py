"""Time this library and its rivals, on the same data and threads.

python -m benchmarks.run [CASE ...] [--quick] [--write]
"""

import argparse
import json
import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

from bayes_nbgam.design.passes import thread_count
from benchmarks import report
from benchmarks.cases import CASES, Case
from benchmarks.measure import HERE, measure, write_rows

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA")
_PARTITIONS = 20
_WARM_UP_ROWS = 600


def _write_data(case: Case, n: int, path: Path) -> None:
    if not case.from_parquet:
        write_rows(case.simulate(n, 0).drop(columns="eta", errors="ignore"), path)
        return
    path.mkdir()
    for i in range(_PARTITIONS):
        case.simulate(n // _PARTITIONS, i).to_parquet(path / f"{i:02}.parquet")


def run_case(case: Case, n: int, threads: int, limit: float) -> list[dict[str, Any]]:
    """Measure each entrant in turn."""
    usual = os.environ | {f"{name}_NUM_THREADS": str(threads) for name in _THREAD_LIMITS}
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        rows, warm_up, environment = Path(scratch, "rows"), Path(scratch, "warm_up"), usual
        _write_data(case, n, rows)
        write_rows(case.simulate(_WARM_UP_ROWS, 1), warm_up)
        for entrant in case.entrants:
            if entrant.start == "cold":
                cache = tempfile.mkdtemp(dir=scratch)
                flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                environment = usual | flags
            first = warm_up if entrant.start == "warm" else None
            result = measure(entrant.adapter, rows, first, environment, limit)
            outcome = result.get("note") or f"{result['seconds']:.3g} s"
            print(f"{case.title}, {n:,} rows: {entrant.label}: {outcome}", file=sys.stderr)
            results.append({"label": entrant.label, **result})
    return results


def main() -> None:
    """Run the cases asked for, print the table, and keep the figures as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="use few rows, to try the adapters")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    parser.add_argument("--json", type=Path, help="where to keep the figures")
    parser.add_argument("--threads", type=int, default=thread_count())
    parser.add_argument("--limit", type=float, default=180, help="seconds allowed each program")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case '{min(unknown)}'. Choose from {', '.join(CASES)}.")
    if options.quick and options.write:
        parser.error("--quick figures mean nothing, so --write does not take them.")
    path = options.json or (
        HERE / "results.json" if options.write else HERE.parent / "build" / "benchmarks.json"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    record = {"processor": report.processor(), "threads": options.threads}
    record["python"] = platform.python_version()
    # A run of some cases updates the published rows, if those came from a machine like this one.
    kept = json.loads(path.read_text()) if options.write and path.exists() else {}
    found = kept["cases"] if record.items() <= kept.items() else {}
    for name in options.cases or CASES:
        n = CASES[name].quick_rows if options.quick else CASES[name].rows
        results = run_case(CASES[name], n, options.threads, options.limit)
        found[name] = {"rows": n, "results": results}
        record["cases"] = {name: found[name] for name in CASES if name in found}
        path.write_text(json.dumps(record, indent=1) + "\n")
    print(text := report.markdown(record))
    if options.write:
        report.insert(HERE.parent / "docs" / "benchmarks.md", text)


if __name__ == "__main__":
    main()
