"""What was done to a graph before it was sampled, and what a posterior can then still say."""

from dataclasses import dataclass

from bayes_nbgam.errors import ModelWarning, UnsupportedError, listing, warn


@dataclass(frozen=True)
class Extension:
    """How a sampled graph differs from the one that `to_pymc()` gave.

    Attributes
    ----------
    variables
        The free variables that were added.
    observed, potentials
        The observed variables and the potentials that were added.
    replaced
        The model's own variables that `pm.do` or `pm.observe` took out of the sampler's hands.
    changes_response
        Whether the response no longer has the formula's distribution.
    changes_rows
        Whether the responses or their weights are not the model's, or are used twice.
    """

    variables: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    potentials: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    changes_response: bool = False
    changes_rows: bool = False

    @property
    def _added(self) -> tuple[str, ...]:
        return (*self.variables, *self.observed, *self.potentials)

    def __str__(self) -> str:
        changes = {
            f"adds {listing(self._added)}": self._added,
            f"replaces {listing(self.replaced)}": self.replaced,
            "changes the likelihood of the response": self.changes_response or self.changes_rows,
        }
        return "The sampled graph " + " and ".join(text for text, does in changes.items() if does)

    def check_likelihood(self, what: str, instead: str = "sample_posterior_predictive") -> None:
        """Refuse what rests on the formula's likelihood, if the graph had another."""
        if self.changes_response or self.changes_rows:
            raise UnsupportedError(
                f"{self}, so {what} would be wrong: it uses the formula's own. Use PyMC's "
                f"{instead}(posterior.idata, model=graph)."
            )
        if self.potentials:
            warn(
                f"{what} takes the potential {listing(self.potentials)} as part of the prior. If "
                "it is part of the response's likelihood, the result is wrong.",
                ModelWarning,
            )

    def check_pointwise(self, what: str) -> None:
        """Refuse or qualify what takes the likelihood row by row."""
        self.check_likelihood(what, "compute_log_likelihood")
        if self.observed:
            warn(
                f"{what} covers the response alone. The graph's {listing(self.observed)} is never "
                "left out or scored.",
                ModelWarning,
            )

    def check_prediction(self, kind: str) -> None:
        """Refuse to describe new responses that the formula does not, and qualify the rest."""
        if (self.changes_response or self.potentials) and kind in ("observation", "probability"):
            self.check_likelihood(f"kind='{kind}'")
        if self.changes_response and kind != "terms":
            warn(f"{self}. These predictions are of the formula alone, without that.", ModelWarning)

    def check_priors(self) -> None:
        """Refuse the formula's log prior, if the graph had another."""
        if self._added or self.replaced:
            raise UnsupportedError(
                f"{self}, so log_prior would be wrong or incomplete. Use "
                "pm.stats.compute_log_prior(posterior.idata, model=graph)."
            )
