"""Write the files in format1/, and what they predict.

The files stand for those on users' disks. Once a release has shipped, add cases but never write
an existing one again: a failing test means that the library must change. So this script skips
any file that exists.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_nbgam as bn

FOLDER = Path(__file__).with_name("format1")


def rows(n):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(size=n).round(3), "mg/L": rng.uniform(size=n).round(3)})
    data["g"], data["h"] = np.resize(list("abc"), n), rng.choice(list("abc"), n)
    mean = np.exp(1 + np.sin(4 * data["x"]) + (1 + (data["g"] == "a")) * data["mg/L"])
    data["y"] = rng.negative_binomial(4, 4 / (4 + mean))
    return data.assign(sparse=data["y"] * (rng.uniform(size=n) > 0.3))


def results(data):
    priors = {"g": bn.Prior("StudentT", nu=4, mu=0, sigma=2)}
    gam = bn.Model("y ~ g + s(x, k=5) + offset(log(1 + `mg/L`))", data, priors=priors)
    near = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
    bases = "te(x, `mg/L`, k=3) + s(h, bs='re') + s(g, bs='mrf', xt=list(nb=near))"
    surfaces = "s(x, `mg/L`, k=6) + s(x, g, bs='fs', k=4)"
    inflated = ["sparse ~ poly(x, 2) + I(-(x - 1) * `mg/L`)", "zero ~ relevel(g, 'b')"]
    return {
        "gam": gam.fit,
        "posterior": lambda: gam.sample(draws=25, tune=100, chains=2, seed=1),
        "laplace_draws": lambda: bn.Model("y ~ x", data).fit().draw(50, seed=1),
        "bases": bn.Model(f"y ~ {bases}", data, functions={"near": near}).fit,
        "surfaces": bn.Model(f"y ~ {surfaces}", data, family="quasipoisson").fit,
        "inflated": bn.Model(inflated, data, family="zinb").fit,
        "nonlinear": bn.Model("y ~ g + Mult(g, x + `mg/L`)", data, family="poisson").fit,
    }


def main():
    data = rows(60)
    new = data.head(4)
    for name, make in results(data).items():
        if not (FOLDER / f"{name}.nc").exists():
            result = make()
            result.save(FOLDER / f"{name}.nc")
            expected = {
                "new": new.to_dict("list"),
                "predicted": result.predict(new).to_dict("list"),
            }
            (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bn.ModelWarning)
    main()
