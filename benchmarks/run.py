"""Time this library and its rivals, on the same data and threads.

python -m benchmarks.run [CASE ...] [--quick] [--write]
"""

import argparse
import compileall
import io
import json
import math
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from bayes_nbgam.design.passes import thread_count
from benchmarks import report
from benchmarks.cases import CASES, Case
from benchmarks.measure import HERE, measure, write_rows
from benchmarks.worker import EARLIER

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA")
_PARTITIONS = 20


def _write_data(case: Case, n: int, seed: int, path: Path) -> None:
    if not case.from_parquet:
        write_rows(case.simulate(n, seed).drop(columns="eta", errors="ignore"), path)
        return
    path.mkdir()
    for i in range(_PARTITIONS):
        case.simulate(n // _PARTITIONS, i).to_parquet(path / f"{i:02}.parquet")


def _checked_out(commit: str, scratch: str) -> dict[str, str]:
    """Unpack the library as it was at a commit, and give the setting that makes a worker use it."""
    if not (folder := Path(scratch, commit)).exists():
        command = ["git", "archive", commit, "bayes_nbgam"]
        packed = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
    return {EARLIER: str(folder)}


def _averaged(results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Combine one entrant's results on several data sets."""
    if failed := [result for result in results if "note" in result]:
        return failed[0]
    combine = {"label": max, "peak_bytes": max, "divergences": sum}
    return {key: combine.get(key, fmean)([x[key] for x in results]) for key in results[0]}


def _summarised(case: Case, runs: Sequence[list[dict[str, Any]]]) -> dict[str, Any]:
    """Combine the runs on a case's data sets."""
    if not case.shows_slowest:
        return {"results": [_averaged(each) for each in zip(*runs, strict=True)]}
    slowest = max(runs, key=lambda results: results[0].get("seconds", math.inf))
    return {"results": slowest, "seconds": [[x.get("seconds") for x in run] for run in runs]}


def run_case(case: Case, n: int, seed: int, threads: int, limit: float) -> list[dict[str, Any]]:
    """Measure each entrant in turn, on one data set."""
    usual = os.environ | {f"{name}_NUM_THREADS": str(threads) for name in _THREAD_LIMITS}
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        rows, warm_up, environment = Path(scratch, "rows"), Path(scratch, "warm_up"), usual
        _write_data(case, n, seed, rows)
        write_rows(case.simulate(case.warm_up_rows, 100), warm_up)
        for entrant in case.entrants:
            if entrant.start == "cold":
                cache = tempfile.mkdtemp(dir=scratch)
                flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
                environment = usual | flags
            first = warm_up if entrant.start == "warm" else None
            earlier = _checked_out(entrant.commit, scratch) if entrant.commit else {}
            result = measure(
                entrant.adapter, rows, first, environment | earlier, limit * case.patience
            )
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
        seeds = range(CASES[name].data_sets)
        runs = [run_case(CASES[name], n, seed, options.threads, options.limit) for seed in seeds]
        found[name] = {"rows": n} | _summarised(CASES[name], runs)
        record["cases"] = {name: found[name] for name in CASES if name in found}
        path.write_text(json.dumps(record, indent=1) + "\n")
    print(text := report.markdown(record))
    if options.write:
        report.insert(HERE.parent / "docs" / "benchmarks.md", text)


if __name__ == "__main__":
    main()
