"""Sample every reference case that has a likelihood, with the default settings.

Run it with `python -m benchmarks.reference_sampling [PREFIX ...]`.
"""

import sys
import warnings

import bayes_nbgam as bn
from tests.reference_cases import CASES, load_case, model_of


def main() -> None:
    """Print each case's diagnostics, and the share with no divergence and R-hat under 1.01."""
    warnings.simplefilter("ignore", bn.ModelWarning)
    print("| Case | Divergences | Highest R-hat | Lowest bulk ESS |\n|---|---|---|---|")
    passed = []
    for name in CASES:
        if not name.startswith(tuple(sys.argv[1:]) or ""):
            continue
        if (model := model_of(load_case(name))).family.has_likelihood:
            posterior = model.sample(seed=1, progress=False)
            table = posterior.diagnostics()
            divergences = int(posterior.idata["sample_stats"]["diverging"].sum())
            r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
            passed.append(divergences == 0 and r_hat < 1.01)
            print(f"| {name} | {divergences} | {r_hat:.3f} | {ess:,.0f} |", flush=True)
    print(f"\n{sum(passed)} of {len(passed)} have no divergence and R-hat under 1.01.")


if __name__ == "__main__":
    main()
