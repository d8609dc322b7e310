"""The parts of a fit's tables."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_nbgam.arrays import Broadcast, Vector


def wald_table(estimate: pd.Series, se: Vector, df: Broadcast, level: float) -> pd.DataFrame:
    """Give t tests and intervals on `df` degrees of freedom; z tests if that is infinite."""
    statistic, reach = estimate / se, special.stdtrit(df, (1 + level) / 2) * se
    p_value = 2 * special.stdtr(df, -np.abs(statistic))
    columns = {"estimate": estimate, "se": se, "statistic": statistic, "p_value": p_value}
    return pd.DataFrame(columns | {"lower": estimate - reach, "upper": estimate + reach})


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table into one of ratios, with standard errors by the delta method."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(se=table["se"] * ratios["estimate"], **ratios)


def log_scale_table(logs: pd.Series, se: Vector, level: float) -> pd.DataFrame:
    """Tabulate positive parameters, with intervals taken on the log scale."""
    return exponentiated(wald_table(logs, se, np.inf, level)).drop(columns=["statistic", "p_value"])


def with_dispersion(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Append rows for the dispersion, in parentheses if a coefficient has one of their names."""
    if rows.index.isin(table.index).any():
        rows = rows.rename(index="({})".format)
    return pd.concat([table, rows])
