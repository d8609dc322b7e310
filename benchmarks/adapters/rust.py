"""mgcv-rust, with its default cubic regression splines."""

import mgcv_rust
import pandas as pd


def gam(data: pd.DataFrame, discrete: bool = False) -> dict[str, float]:
    model = mgcv_rust.Gam(family="nb", method="REML", k_default=10, discrete=discrete)
    fit = model.fit(data[["x0", "x1", "x2", "x3"]], data["y"].to_numpy(float))
    return {"theta": fit._native.get_family_params()["theta"]}


def discrete_gam(data: pd.DataFrame) -> dict[str, float]:
    return gam(data, discrete=True)
