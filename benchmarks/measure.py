"""Run an adapter in a fresh process, and measure it."""

import json
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.worker import MISSING

HERE = Path(__file__).parent
SAMPLED = ["coef", "smooth_coef", "smooth_sd", "theta"]


def write_rows(data: pd.DataFrame, path: Path) -> None:
    """Write columns of doubles, which R and NumPy both read exactly, and at once."""
    data.to_numpy(float).T.tofile(path)
    Path(f"{path}.names").write_text("\n".join(data.columns) + "\n")


def peak_bytes(pid: int) -> int:
    """Give a process's peak resident memory on Linux, and its present one elsewhere."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    with suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss
    return 0


def lowest_ess(trace: Any) -> float:
    """Give the lowest bulk ESS among the coefficients, the smooths' deviations and theta."""
    from arviz_stats import ess

    found = ess(trace, var_names=SAMPLED, method="bulk")
    return min(float(values.min()) for values in found.data_vars.values())


def of_disease_map(idata: Any, coef: Any, sd: Any, share: Any, effects: Any) -> dict[str, float]:
    """Summarise draws of a BYM2 model, by chain. The worker does not count this time."""
    from arviz_stats.base import array_stats

    start, draws = monotonic(), np.dstack([coef, sd, share, effects])
    found = {
        "slope": coef[..., 1].mean(),
        "sd": sd.mean(),
        "share": share.mean(),
        "ess": array_stats.ess(draws, chain_axis=0, draw_axis=1).min(),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }
    return found | {"untimed": monotonic() - start}


def _wait(process: psutil.Popen, limit: float) -> int | None:
    """Give the peak memory of the largest process in the tree, or None if time runs out."""
    deadline, peak = monotonic() + limit, 0
    try:
        while process.poll() is None and monotonic() < deadline:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                for _ in range(10):
                    peak = max(peak, *(peak_bytes(member.pid) for member in family))
                    sleep(0.03)
        return None if process.poll() is None else peak
    finally:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                with suppress(psutil.Error):
                    member.kill()
            process.wait()


def measure(
    adapter: str, rows: Path, warm_up: Path | None, environment: dict[str, str], limit: float
) -> dict[str, Any]:
    """Time "file.R" or "module.function" of `adapters`. A "note" says why there is no time."""
    name, function = adapter.split(".")
    if function != "R":
        command = [sys.executable, "-m", "benchmarks.worker", name]
    elif shutil.which("Rscript"):
        command = ["Rscript", HERE / "worker.R", HERE / "adapters" / adapter]
    else:
        return {"note": "skipped: R is not installed"}
    result, log = rows.with_name("result.json"), rows.with_name("errors.log")
    command += [function, rows, result, *([warm_up] if warm_up else [])]
    with log.open("w") as errors:
        process = psutil.Popen(
            command, env=environment, cwd=HERE.parent, stdout=subprocess.DEVNULL, stderr=errors
        )
        peak = _wait(process, limit)
    if peak is None:
        return {"note": f"stopped after {limit:g} s", **({} if warm_up else {"over": limit})}
    if process.returncode:
        print(log.read_text()[-2000:], file=sys.stderr)
        return {"note": "skipped: not installed" if process.returncode == MISSING else "failed"}
    return {**json.loads(result.read_text()), "peak_bytes": peak}
