"""Record marginaleffects' answers for statsmodels fits. Run it in this folder, after record.R.

They came from marginaleffects 0.6.1, which needs a Polars before 2.
"""

import json
from pathlib import Path

# The formula and the family.
MODELS = {
    "poisson": ("y ~ g * h + x + I(x**2) + z + law", "poisson"),
    "gamma": ("hours ~ g + z * x", "gamma"),
    "binomial": ("law ~ g + x * z", "binomial"),
}
# The model, the method, and its arguments there and here.
CALLS = [
    ("poisson", "avg_predictions", {}, {}),
    ("poisson", "avg_predictions", {"by": "g"}, {"by": "g"}),
    ("poisson", "avg_comparisons", {"variables": "g"}, {"variable": "g"}),
    ("poisson", "avg_comparisons", {"variables": "law"}, {"variable": "law"}),
    (
        "poisson",
        "avg_comparisons",
        {"variables": {"g": "pairwise"}},
        {"variable": {"g": "pairwise"}},
    ),
    (
        "poisson",
        "avg_comparisons",
        {"variables": {"x": [1, 2]}, "by": "h"},
        {"variable": {"x": [1, 2]}, "by": "h"},
    ),
    (
        "poisson",
        "avg_comparisons",
        {"variables": "h", "comparison": "ratioavg"},
        {"variable": "h", "comparison": "ratio"},
    ),
    (
        "poisson",
        "avg_comparisons",
        {"variables": "h", "comparison": "lnratioavg"},
        {"variable": "h", "comparison": "lnratio"},
    ),
    (
        "binomial",
        "avg_comparisons",
        {"variables": "g", "comparison": "lnoravg"},
        {"variable": "g", "comparison": "lnor"},
    ),
    *(
        (model, "avg_slopes", {"variables": "x", "slope": slope}, {"variable": "x", "slope": slope})
        for model, slope in [
            ("poisson", "dydx"),
            ("poisson", "eyex"),
            ("gamma", "eydx"),
            ("binomial", "dyex"),
        ]
    ),
    ("gamma", "avg_slopes", {"variables": "z", "by": "g"}, {"variable": "z", "by": "g"}),
]


def main():
    import marginaleffects
    import pandas as pd
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data = pd.read_csv("data.csv").astype({"g": "category", "h": "category"})
    families = {
        "poisson": sm.families.Poisson,
        "gamma": sm.families.Gamma,
        "binomial": sm.families.Binomial,
    }
    lines = []
    for model, method, theirs, ours in CALLS:
        formula, family = MODELS[model]
        fit = smf.glm(formula, data, family=families[family]()).fit(tol=1e-13)
        table = getattr(marginaleffects, method)(fit, **theirs)
        found = {"estimate": table["estimate"].to_list(), "se": table["std_error"].to_list()}
        lines.append(
            json.dumps(
                {"formula": formula, "family": family, "method": method, "options": ours} | found
            )
        )
    Path("marginaleffects.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main()
