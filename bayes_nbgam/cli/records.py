"""Results as JSON. Its keys are a promise: later releases only add to them."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior

_FIT_NUMBERS = (
    *("method", "information", "score", "theta", "theta_se", "alpha", "alpha_se", "scale"),
    *("loglik", "aic", "bic", "deviance", "null_deviance", "deviance_explained", "pearson"),
    *("edf_total", "df_resid", "converged", "phi", "power"),
)


def as_json(record: Mapping[str, Any]) -> str:
    """Write strict JSON in ASCII, with null for each number that is not finite."""
    return json.dumps(_plain(record), allow_nan=False, indent=2)


def result_record(result: Fit | Posterior, level: float, exponentiate: bool) -> dict[str, Any]:
    """Describe a fit or a posterior."""
    record: dict[str, Any] = {
        "kind": "fit" if isinstance(result, Fit) else "posterior",
        "formula": result.formula,
        "family": result.family.name,
        "link": result.family.link,
        "n_rows": result.n_rows,
        "n_dropped": result.n_dropped,
        "level": level,
        "coefficients": _rows(coefficients := result.coef_table(level=level)),
        "dispersion": _rows(
            result.coef_table(level=level, dispersion=True)[["estimate", "se", "lower", "upper"]]
        )[len(coefficients) :],
        "variance_components": (
            _rows(result.variance_components(level)) if result._spec.penalties.n_free else []
        ),
    }
    if exponentiate:
        record["exponentiated"] = _rows(result.coef_table(True, level=level))
    if isinstance(result, Fit):
        record["smooths"] = _rows(result.smooth_table())
        record |= {name: getattr(result, name) for name in _FIT_NUMBERS}
        for name in ("marginal_loglik", "marginal_aic"):
            record[name] = None if result._fitted.why_no_marginal else getattr(result, name)
        progress = dataclasses.asdict(result.convergence)
        kept = ("reason", "gradient", "iterations", "failed", "minima")
        return record | {"convergence": {name: progress[name] for name in kept}}
    stats = result.idata["sample_stats"]
    return record | {
        "chains": stats.sizes["chain"],
        "draws": stats.sizes["draw"],
        "divergences": int(stats["diverging"].sum()),
        "diagnostics": _rows(result.diagnostics()),
    }


def _rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    rows = table.to_dict("records")
    return [{"name": name, **row} for name, row in zip(table.index, rows, strict=True)]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return value if isinstance(value, str | int) else str(value)
