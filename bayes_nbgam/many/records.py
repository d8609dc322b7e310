"""What is kept of each response's fit: arrays by name, with a row for each response.

The names, and the order of `STATUSES`, are part of the file format.
"""

from collections.abc import Sequence

import numpy as np

from bayes_nbgam.arrays import Matrix
from bayes_nbgam.design import Block
from bayes_nbgam.many.shared import Shared
from bayes_nbgam.specification import Specification

STATUSES = ("converged", "no overdispersion", "too few counts", "failed")
CONVERGED, NO_OVERDISPERSION, TOO_FEW, FAILED = range(4)

type Records = dict[str, Matrix]


def linear_terms(spec: Specification) -> list[Block]:
    """List the linear terms that have a Wald test."""
    blocks = spec.design.blocks
    return [x for x in blocks if x.role == "linear" and not x.nested and not x.is_intercept]


def blank(shared: Shared, n: int) -> Records:
    """Make the records of responses that have no fit.

    `tests` has the df, statistic and p-value of the linear terms and then the smooths. A model that
    can be fitted in batches keeps `beta` and its `covariance`, and any other each `estimate`.
    """
    spec, design = shared.spec, shared.spec.design
    n_smooths, width = len(design.smooths), design.width if shared.columns else 0
    shapes = dict.fromkeys(("dispersion", "edf", "deviance", "loglik", "test_df", "ratio"), ()) | {
        "coef": (len(spec.of_interest),),
        "se": (len(spec.of_interest),),
        "smooth_edf": (n_smooths,),
        "tests": (len(linear_terms(spec)) + n_smooths, 3),
        "beta": (width,),
        "covariance": (width, width),
    }
    return {name: np.full((n, *shape), np.nan) for name, shape in shapes.items()} | {
        "status": np.full(n, FAILED, dtype=np.int8),
        "reason": np.full(n, "", dtype=object),
        "is_doubtful": np.zeros(n, dtype=bool),
        "nonzero": np.zeros(n, dtype=np.int64),
        "estimate": np.full(n, None, dtype=object),
    }


def joined(parts: Sequence[Records]) -> Records:
    """Put blocks of records end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
