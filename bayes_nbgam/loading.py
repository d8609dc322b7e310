"""Open a saved result."""

import os
from collections.abc import Mapping
from typing import Any

from bayes_nbgam.inference.laplace_fit import LaplaceFit
from bayes_nbgam.many.fits import KIND, Fits, loaded_fits
from bayes_nbgam.model import model_of
from bayes_nbgam.results.fit import Fit
from bayes_nbgam.results.posterior import Posterior


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, object] | None = None
) -> Fit | Posterior | Fits:
    """Read a file that a result's `save` wrote. Loading runs no code from the file.

    Parameters
    ----------
    path
        The file.
    functions
        Your own nonlinear functions, as they were given to `Model`. Your own bases must be
        registered again too.

    Examples
    --------
    >>> import tempfile
    >>> import bayes_nbgam as bn
    >>> fit = bn.Model("Days ~ Eth", bn.load_dataset("quine")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/days.nc")
    ...     load(f"{folder}/days.nc").theta == fit.theta
    True
    """
    from bayes_nbgam.storage import files

    makers = {"fit": files.loaded_fit, "posterior": files.loaded_posterior, KIND: loaded_fits}
    found: Any = files.read(path, functions, makers)
    if isinstance(found, Fits):
        return found
    model = model_of(found.spec)
    return Fit(found, model) if isinstance(found, LaplaceFit) else Posterior(found, model)
