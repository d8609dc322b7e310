"""Models with the answers of the tools that define them: mgcv, MASS, gnm, pscl and glmmTMB."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_nbgam as bn

type Case = dict[str, Any]

FOLDER = Path(__file__).parent / "reference"
CASES = tuple(sorted(path.stem for path in (FOLDER / "cases").glob("*.json")))


def load_case(name: str) -> Case:
    return json.loads((FOLDER / "cases" / f"{name}.json").read_text(encoding="utf-8"))


def data_of(case: Case) -> pd.DataFrame:
    types = {name: pd.CategoricalDtype(levels) for name, levels in case["levels"].items()}
    return pd.read_csv(FOLDER / "data" / case["data"], dtype=types)


def model_of(case: Case, **changes: Any) -> bn.Model:
    """Build the case's model, with any argument of `Model` changed."""
    family = getattr(bn, case["family"])(**case["family_args"])
    given = {"formula": case["formula"], "data": data_of(case), "family": family}
    return bn.Model(**given | case["model_args"] | changes)


def _link(fit: bn.Fit, case: Case, column: str, **options: Any) -> Any:
    return np.asarray(fit.predict(kind="link", **options)[column])[case["rows"]]


# Any other key of "expect" is an attribute of the fit.
_READERS: dict[str, Callable[[bn.Fit, Case], Any]] = {
    "fitted": lambda fit, case: np.asarray(fit.fitted)[case["rows"]],
    "link": lambda fit, case: _link(fit, case, "estimate"),
    "link_se": lambda fit, case: _link(fit, case, "se"),
    "link_se_unconditional": lambda fit, case: _link(fit, case, "se", unconditional=True),
    "new_link": lambda fit, case: fit.predict(pd.DataFrame(case["new"]), kind="link")["estimate"],
    "std_pearson": lambda fit, case: fit.residuals("pearson", standardized=True),
    "std_deviance": lambda fit, case: fit.residuals("deviance", standardized=True),
    "smooth_statistic": lambda fit, case: fit.smooth_table()["statistic"],
    "smooth_p_value": lambda fit, case: fit.smooth_table()["p_value"],
    "contrast_estimate": lambda fit, case: fit.contrasts(case["contrasts"])["estimate"],
    "contrast_se": lambda fit, case: fit.contrasts(case["contrasts"])["se"],
    "contrast_quasi_se": lambda fit, case: fit.contrasts(case["contrasts"])["quasi_se"],
}


def mismatches(fit: bn.Fit, case: Case) -> list[str]:
    """List the recorded answers that the fit misses."""
    found = [] if fit.converged else ["not converged"]
    for key, expected in case["expect"].items():
        got = _READERS[key](fit, case) if key in _READERS else getattr(fit, key)
        want = expected["value"]
        if isinstance(want, dict):
            got, want = [got[name] for name in want], list(want.values())
        got, want = np.asarray(got, dtype=float), np.asarray(want, dtype=float)
        if got.shape != want.shape:
            found.append(f"{key} has shape {got.shape}, not {want.shape}")
        elif not np.allclose(got, want, atol=expected["atol"], rtol=expected["rtol"]):
            found.append(f"{key} off by {np.max(np.abs(got - want)):.3g}")
    return found


def table(name: str) -> pd.DataFrame:
    """Read a reference table, with its factors as R had them."""
    return data_of(next(case for case in map(load_case, CASES) if case["data"] == f"{name}.csv"))


@cache
def answers() -> dict[str, dict[str, Any]]:
    """Give what `regression/record.R` recorded."""
    return json.loads((FOLDER.parent / "regression" / "answers.json").read_text(encoding="utf-8"))
