"""Lay out the benchmark's results in Markdown."""

import platform
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES, Case, Entrant

type Result = dict[str, Any]

BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"
_ANSWERS = ("theta", "edf", "slope", "deviance", "sd", "cor", "share", "loglik")
_HEADINGS = ("Work", "Program", "Seconds", "Peak MB", "Our speed-up", "Target", "Answers")


def processor() -> str:
    """Name the processor."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _agreement(entrant: Entrant, result: Result, ours: Result) -> str:
    gap = max(abs(result[name] / ours[name] - 1) for name in _ANSWERS if name in result)
    return f"{'agree' if gap <= entrant.tolerance else '**differ**'} ({gap:.0e})"


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _cells(case: Case, entrant: Entrant, result: Result, ours: Result) -> list[str]:
    if "over" in result and "note" not in ours and entrant.target and not case.by_ess:
        least = result["over"] / ours["seconds"]
        target = f"{entrant.target:.3g}x{', met' * (least >= entrant.target)}"
        return [f"over {result['over']:g}", "", f"over {least:.0f}x", target, result["note"]]
    if "note" in result:
        return ["", "", "", "", result["note"]]
    speed_up, target, notes = "", "", []
    peak = result.get("worker_bytes", result["peak_bytes"])
    if entrant.adapter.startswith("ours.") and not entrant.commit:
        notes += [f"{name} {result[name]:.6g}" for name in _ANSWERS if name in result]
        notes += ["**not converged**"] * (result.get("converged") == 0)
        if case.most_gb:
            target = f"under {case.most_gb:g} GB, {_verdict(peak < case.most_gb * 1e9)}"
        if case.without_divergence:
            target = f"no divergence, {_verdict(not result['divergences'])}"
        if "r_hat" in result:
            is_clean = not result["divergences"] and result["r_hat"] < 1.01 and result["ess"] > 800
            target = f"no divergence, R-hat under 1.01, ESS over 800, {_verdict(is_clean)}"
    elif "note" not in ours:
        ratio = result["seconds"] / ours["seconds"]
        ratio *= ours["ess"] / result["ess"] if case.by_ess else 1
        speed_up, notes = f"{ratio:.{1 + (ratio < 3)}f}x", [_agreement(entrant, result, ours)]
        if entrant.target:
            target = f"{round(entrant.target, 2):g}x, {_verdict(ratio >= entrant.target)}"
    if "ess" in result:
        notes.append(
            f"ESS {result['ess']:.0f}, or {result['ess'] / result['seconds']:.1f} a second"
        )
    notes += [f"R-hat {result['r_hat']:.3f}"] if "r_hat" in result else []
    notes += [f"{result['divergences']:.0f} divergences"] if result.get("divergences") else []
    memory = f"{peak / 1e6:,.0f}"
    memory += " a worker" * ("worker_bytes" in result)
    return [f"{result['seconds']:.3g}", memory, speed_up, target, "; ".join(notes)]


def _ranges(case: Case, seconds: list[list[float | None]]) -> list[str]:
    """Give the least and the greatest ratio of each entrant's time to ours, over the data sets."""
    times = np.array(seconds, dtype=float)
    ranges = [
        f"{entrant.label}, {ratios.min():.2f} to {ratios.max():.2f}"
        for entrant, ratios in zip(case.entrants[1:], times.T[1:] / times.T[0], strict=True)
        if np.isfinite(ratios).all()
    ]
    where = f"Over the {len(times)} data sets of {case.rows} rows, each time as a multiple of ours"
    return [f"{where}: {'; '.join(ranges)}."] if ranges else []


def _remarks(cases: dict[str, Result]) -> list[str]:
    ours = {name: case["results"][0] for name, case in cases.items()}
    ours = {name: result for name, result in ours.items() if "note" not in result}
    remarks = []
    if "gam_1e5" in ours and "gam_1e6" in ours:
        ratio = ours["gam_1e6"]["seconds"] / ours["gam_1e5"]["seconds"]
        remarks.append(f"Ten times the rows cost {ratio:.1f} times the time (target: at most 12).")
    if "mrf" in ours and "mrf_large" in ours:
        ratio = ours["mrf_large"]["seconds"] / ours["mrf"]["seconds"]
        remarks.append(f"Ten times the areas cost {ratio:.1f} times the time (target: at most 30).")
    if "gam_400" in ours:
        remarks += _ranges(CASES["gam_400"], cases["gam_400"]["seconds"])
        remarks.append(f"`import bayes_nbgam` took {ours['gam_400']['import_seconds']:.2f} s.")
    return remarks


def markdown(record: Result) -> str:
    """Give the table, with the machine above it and the derived figures below."""
    rows = [list(_HEADINGS), ["---", "---", "---:", "---:", "---:", "---", "---"]]
    for name, found in record["cases"].items():
        case, results = CASES[name], found["results"]
        for i, (entrant, result) in enumerate(zip(case.entrants, results, strict=True)):
            work = "" if i else f"{case.title}, {found['rows']:,} rows"
            rows.append(
                [work, entrant.label, *_cells(case, entrant, result, results[entrant.against])]
            )
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    machine = f"{record['processor']}, {record['threads']} threads, Python {record['python']}."
    return "\n\n".join([machine, table, " ".join(_remarks(record["cases"]))]).strip()


def insert(page: Path, text: str) -> None:
    """Replace what lies between the page's two markers."""
    before, rest = page.read_text().split(BEGIN)
    page.write_text(f"{before}{BEGIN}\n{text}\n{END}{rest.split(END)[1]}")
