"""statsmodels' NB2 regression, by its default optimiser."""

import pandas as pd
import statsmodels.formula.api as smf


def regression(data: pd.DataFrame) -> dict[str, float]:
    fit = smf.negativebinomial("y ~ x0 + x1 + x2 + x3", data).fit(disp=False)
    return {"theta": 1 / fit.params["alpha"], "slope": fit.params["x0"]}
