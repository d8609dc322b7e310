"""Sample varied models with two chains and otherwise the default settings.

Run it with `python -m benchmarks.sampler [--each 24] [--first-seed 1000] [KIND ...]`.
"""

import argparse
import warnings

import pandas as pd

import bayes_nbgam as bn
from benchmarks.varied_models import KINDS, varied_model


def diagnose(kind: str, seed: int) -> dict[str, object]:
    """Sample one model, and judge its worst parameter."""
    model = varied_model(kind, seed)
    posterior = model.sample(chains=2, seed=seed, progress=False)
    table = posterior.diagnostics()
    divergences = int(posterior.idata["sample_stats"]["diverging"].sum())
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    is_clean = divergences == 0 and r_hat < 1.02 and ess > 200
    print(
        f"{kind} {seed}: {'clean' if is_clean else 'FAILED'}, {divergences} divergences, R-hat "
        f"{r_hat:.3f}, ESS {ess:.0f}; {model.family!r}, {'; '.join(model.formula)}",
        flush=True,
    )
    return {"kind": kind, "clean": is_clean, "ess": ess}


def main() -> None:
    """Print each model's diagnostics, and then a table by kind."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--each", type=int, default=24, help="models of each kind")
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", bn.ModelWarning)
    seeds = range(args.first_seed, args.first_seed + args.each)
    found = pd.DataFrame([diagnose(kind, seed) for kind in args.kinds or KINDS for seed in seeds])
    print("\n| Kind | Clean | Lowest ESS, median | Lowest ESS, worst |\n|---|---|---|---|")
    for kind, rows in [*found.groupby("kind", sort=False), ("all", found)]:
        clean, ess = f"{rows['clean'].sum()} of {len(rows)}", rows["ess"]
        print(f"| {kind} | {clean} | {ess.median():,.0f} | {ess.min():,.0f} |")


if __name__ == "__main__":
    main()
