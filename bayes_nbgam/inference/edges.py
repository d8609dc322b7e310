"""The null distribution of a marginal likelihood ratio, when parameters lie on their boundary."""

import math

from scipy import special

from bayes_nbgam.smooths import Smooth
from bayes_nbgam.smooths.dependence import Autoregressive, Unstructured
from bayes_nbgam.specification import Specification


def _only_in(spec: Specification, other: Specification) -> list[Smooth]:
    """List the penalised terms that the other model lacks."""
    known = {(b.label, type(x.dependence)) for b, x in other.design.smooths}
    return [
        smooth
        for block, smooth in spec.design.smooths
        if block.label in spec.penalties.smooths
        and (block.label, type(smooth.dependence)) not in known
    ]


def _variables(smooth: Smooth) -> set[str]:
    return {*smooth.covariates, *filter(None, [smooth.by])}


def unmatched_terms(small: Specification, large: Specification) -> list[str]:
    """Name the smaller model's penalised terms that no term of the larger could contain."""
    wider = [_variables(smooth) for _, smooth in large.design.smooths]
    return [x.label for x in _only_in(small, large) if not any(_variables(x) <= y for y in wider)]


def n_on_boundary(small: Specification, large: Specification) -> int:
    """Count the larger model's variances, correlations and shares that the smaller has at an edge.

    A series or a spatial mixture can take the place of a plain term, which is one end of its range.
    Only independent times lie inside the range, of an autoregression.
    """
    count = large.penalties.n_variances - small.penalties.n_variances
    plain = [x for x in _only_in(small, large) if not (x.dependence and x.dependence.labels)]
    for new in _only_in(large, small):
        dependence = new.dependence
        if not dependence or not dependence.labels or isinstance(dependence, Unstructured):
            continue
        if old := next((x for x in plain if _variables(x) <= _variables(new)), None):
            plain.remove(old)
            same = _variables(old) == _variables(new)
            count += not (same and isinstance(dependence, Autoregressive))
    return count


def mixture_tail(statistic: float, df: int, edges: int) -> float:
    """Give the upper tail of chi-squared on df less Binomial(edges, 1/2) degrees of freedom.

    That is exact for one edge, or for uncorrelated ones (Self and Liang 1987; Stram and Lee 1994).
    """
    tails = (
        special.chdtrc(df - j, statistic) if df > j else statistic <= 0 for j in range(edges + 1)
    )
    return float(sum(math.comb(edges, j) * tail for j, tail in enumerate(tails)) / 2**edges)


def mixture_name(df: int, edges: int) -> str:
    """Describe that distribution."""
    if not edges:
        return f"chi2({df})"
    weights = ":".join(str(math.comb(edges, j)) for j in range(edges + 1))
    return f"{weights} mixture of chi2({', '.join(map(str, range(df - edges, df + 1)))})"
